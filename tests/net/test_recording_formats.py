"""pcap and pcapng, as the usual tools write them and as the formats allow."""

import random
import shutil
import struct
import subprocess

import pytest

from fecd.errors import UsageError
from fecd.net.capture.file_formats import Corrupt, RecordingParser
from fecd.net.capture.recording import Recording
from rig.frames import Section, write_pcap

USB = 189
needs_wireshark = pytest.mark.skipif(
    not all(map(shutil.which, ("tshark", "editcap"))), reason="needs tshark and editcap"
)


def parse(raw, at_once=1 << 20):
    parser = RecordingParser()
    for at in range(0, len(raw), at_once):
        parser.feed(raw[at : at + at_once])
    return parser, [(f.interface.link_type, f.data, f.length, f.time) for f in parser.take()]


def varied():
    raw = b""
    for order, links in (("<", (1, USB, 101)), (">", (113, 1, USB))):
        section = Section(order)
        section.interface(links[0], snap=100)
        section.frame(0, b"micro", 1_700_000_000_250_000)
        section.block(0x7777, b"unknown")
        section.interface(links[1], resolution=9)
        section.interface(links[2], resolution=0x80 | 10, offset=1_700_000_000)
        section.frame(1, b"nanos!", 1_700_000_001_500_000_000)
        section.frame(2, b"binary", 2 * 1024 + 768)
        section.block(2, struct.pack(f"{order}HHIIII", 2, 0, 0, 3 * 1024, 3, 50) + b"old")
        raw += section.raw
    return raw


@needs_wireshark
@pytest.mark.parametrize("at_once", [1, 7, 1 << 20])
def test_sections_byte_orders_and_resolutions_are_read_as_tshark_does(tmp_path, at_once):
    (path := tmp_path / "a").write_bytes(varied())
    fields = [f"-eframe.{name}" for name in ("cap_len", "len", "time_epoch")]
    theirs = subprocess.check_output(["tshark", "-r", path, "-Tfields", *fields], text=True)
    ours = [each for _, data, *rest in parse(varied(), at_once)[1] for each in (len(data), *rest)]
    assert len(ours) == 24 and ours == pytest.approx(list(map(float, theirs.split())), abs=1e-6)


@needs_wireshark
@pytest.mark.parametrize("kind", ["pcap", "nsecpcap", "modpcap", "pcapng"])
def test_what_editcap_writes_is_read(tmp_path, kind):
    path = write_pcap(tmp_path / "a", 1, [b"one" * 30, b"two"], step=0.25, snap=64)
    subprocess.run(["editcap", "-F", kind, path, tmp_path / "b"], check=True)
    expected = [(1, (b"one" * 30)[:64], 90, 1.7e9), (1, b"two", 3, pytest.approx(1.7e9 + 0.25, 0))]
    assert parse((tmp_path / "b").read_bytes())[1] == expected


def test_a_big_endian_pcap_that_describes_its_frame_check_is_read():
    raw = struct.pack(">IHH8xII4I", 0xA1B2C3D4, 2, 4, 99, 0x24000001, 5, 0, 2, 3) + b"ab"
    assert parse(raw)[1] == [(1, b"ab", 3, 5)]


def test_a_simple_packet_block_is_cut_at_the_snap_length():
    section = Section()
    section.interface(1, snap=5)
    section.block(3, struct.pack("<I", 9) + b"12345")
    assert parse(section.raw)[1] == [(1, b"12345", 9, 0)]


def test_any_cut_is_noticed_and_any_damage_is_read_or_called_corrupt():
    raw, chance, outcomes = varied(), random.Random(0), set()
    assert sum(not parse(raw[:end])[0].is_midway for end in range(1, len(raw) + 1)) == 18
    for _ in range(3000):
        damaged = bytearray(raw)
        damaged[chance.randrange(len(raw))] = chance.choice([0, 1, 4, 12, 0x7F, 0xFF])
        try:
            outcomes.add(len(parse(damaged)[1]) <= 9)
        except Corrupt:
            outcomes.add("corrupt")
    assert outcomes == {True, "corrupt"}


def test_unknown_links_are_passed_over_unless_there_are_no_others(tmp_path):
    (path := tmp_path / "a").write_bytes(varied())
    assert len(Recording(str(path)).read().lengths) == 5
    section = Section()
    section.interface(USB)
    path.write_bytes(section.raw)
    with pytest.raises(UsageError, match="link type 189"):
        Recording(str(path))
