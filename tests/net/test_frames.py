import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.capture.extractor import Extractor, Uncounted
from fecd.net.capture.flows import Wanted
from fecd.net.capture.links import BY_DATA_LINK
from fecd.wire.inner import protect
from rig import frames
from rig.frames import LINKS, V4, V6, datagram
from rig.noisy_lan import Wire

ETHERNET = LINKS["ethernet"]
ROUTER_ALERT = b"\x94\x04\x00\x00"


def payloads(count, size=200, seed=0):
    chance = random.Random(seed)
    return [chance.randbytes(size) for _ in range(count)]


class Reader:
    def __init__(self, link=ETHERNET, wanted=None):
        self.counters = Uncounted()
        wanted = wanted or Wanted.of(5000, [V4.host, V6.host])
        self.extractor = Extractor(BY_DATA_LINK[link.data_link], wanted, self.counters)
        self.origins = set()

    def read(self, all_frames, at_once=16, snap=None):
        packets = []
        for at in range(0, len(all_frames), at_once):
            group, last = all_frames[at : at + at_once], at + at_once >= len(all_frames)
            batch = Batch.of([frame[:snap] for frame in group])
            out = self.extractor.extract(batch, Batch.of(group).sizes, 0.0, last=last)
            packets += out.packets.datagrams()
            self.origins |= {out.origin(start) for start in out.packets.starts}
        return packets


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_reads_each_kind_of_frame_as_we_do(tmp_path):
    sent, ours, files = payloads(1, 5) + payloads(1, 201), [], []
    for name, link in LINKS.items():
        packets = [datagram(flow, each) for flow in (V4, V6) for each in sent]
        made = [link.wrap(each) for each in (*packets, datagram(V4, sent[1], options=ROUTER_ALERT))]
        if name == "radiotap":
            made.append(frames.radiotap(*packets, qos=True, check=True))
        ours += Reader(link).read(made)
        files.append(frames.write_pcap(tmp_path / name, link.number, made))
    subprocess.run(["mergecap", "-a", "-w", tmp_path / "all", *files], check=True)
    command = ["tshark", "-r", tmp_path / "all", "-o", "udp.check_checksum:TRUE", "-T", "fields"]
    command += ["-Y", "udp.checksum.status == 1 && udp.dstport == 5000", "-e", "udp.payload"]
    theirs = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert [each.hex() for each in ours] == theirs.replace(",", " ").split()
    assert len(ours) == 5 * len(LINKS) + 4


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("flow", [V4, V6], ids=["v4", "v6"])
def test_no_byte_of_the_outer_headers_is_needed(link, flow):
    (payload,) = payloads(1)
    frame, reader = link.wrap(datagram(flow, payload)), Reader(link)
    hit = []
    for at in range(len(link.damage(frame, lambda _: b"")), frame.index(payload)):
        hit += [frame[:at] + bytes([frame[at] ^ bits]) + frame[at + 1 :] for bits in (4, 0xFF)]
    assert reader.read([frame] * 100 + hit, 1000) == [payload] * (100 + len(hit))
    assert reader.origins == {Address(flow.source, flow.source_port)}


@pytest.mark.parametrize("name", ["ethernet", "stacked-vlan-check", "radiotap-qos-check"])
@pytest.mark.parametrize("flow", [V4, V6], ids=["v4", "v6"])
@pytest.mark.parametrize("burst", [1, 4])
def test_our_flow_is_told_from_its_neighbours_though_no_frame_is_intact(name, flow, burst):
    link, wire = LINKS[name], Wire(0, 1e-2, burst, seed=1)
    next_port = flow._replace(source_port=51877, port=5001)
    next_host = flow._replace(source_port=33410, host=flow.host[:-1] + "3")
    sizes = {flow: 400, next_port: 401, next_host: 402}
    made = [link.wrap(datagram(each, payloads(1, size)[0])) for each, size in sizes.items()]
    reader = Reader(link)
    taken = reader.read([link.damage(frame, wire.carry) for frame in made * 1000])
    assert sum(len(each) == 400 for each in taken) >= 970
    assert sum(len(each) != 400 for each in taken) <= 2
    assert reader.counters.frames_rescued > 200


@pytest.mark.parametrize("name", ["ethernet", "ethernet-check"])
def test_the_very_first_frame_may_have_a_wrong_length(name):
    (payload,) = payloads(1)
    frame = bytearray(LINKS[name].wrap(datagram(V4, payload)))
    frame[16] ^= 0x10
    assert Reader().read([bytes(frame)]) == [payload]


def test_a_link_that_starts_to_show_its_check_is_followed():
    (payload,) = payloads(1)
    plain, checked = (frames.ethernet(datagram(V4, payload), check=on) for on in (False, True))
    both_lengths_hit = bytearray(checked)
    both_lengths_hit[17] ^= 4
    both_lengths_hit[38] ^= 1
    assert Reader().read([plain] * 20 + [checked] * 20 + [both_lengths_hit]) == [payload] * 41


def test_other_traffic_is_left_alone():
    (payload,) = payloads(1)
    quoted = frames.ip(V4, bytes([3, 3]) + bytes(6) + datagram(V4, payload), 1)
    packets = [quoted, frames.ip(V4, frames.udp(V4, b"")[:4] + payload, 6)]
    packets += [
        datagram(V4._replace(port=5001), payload),
        datagram(V4._replace(host="10.77.0.3"), payload),
    ]
    reader = Reader()
    assert reader.read([*map(frames.ethernet, packets), *payloads(500), b""]) == []
    assert reader.counters == Uncounted(frames_ignored=505)


def test_a_source_can_be_required():
    mine, theirs = payloads(2)
    made = [datagram(V4, mine), datagram(V4._replace(source="10.77.0.9"), theirs)]
    reader = Reader(LINKS["raw"], Wanted.of(5000, sources=[V4.source]))
    assert reader.read(made) == [mine]


def test_an_origin_that_nothing_vouches_for_is_not_given():
    reader, made = Reader(), [frames.ethernet(datagram(V4, each, "none")) for each in payloads(2)]
    assert reader.read(made[:1]) and reader.origins == {None}
    assert reader.read(made[1:]) and Address(V4.source, V4.source_port) in reader.origins


@pytest.mark.parametrize("flow", [V4, V6], ids=["v4", "v6"])
def test_fragments_are_joined_in_any_order(flow):
    (payload,) = payloads(1, 4000)
    pieces = list(map(frames.ethernet, frames.fragments(flow, payload, 1232)))
    assert Reader().read(pieces[::-1], 1) == Reader().read(pieces) == [payload]
    assert Reader().read(pieces[1:]) == []


def test_a_frame_that_was_recorded_in_part_is_counted_unless_only_its_check_is_missing():
    sent, reader = payloads(3), Reader()
    made = [frames.ethernet(datagram(V4, each), check=True) for each in sent]
    assert reader.read(made, snap=242) == sent
    assert reader.read(made, snap=241) == []
    assert reader.counters.frames_truncated == 3


def equal_packets(data):
    """The data is doubled, since a smaller message gets shorter packets."""
    return [each for each in frames.encode(2 * data) if len(each) == 1436][:12]


@pytest.mark.parametrize("data", [bytes(30_000), payloads(1, 30_000)[0]], ids=["zeros", "random"])
@pytest.mark.parametrize("kind", ["long", "short"])
@pytest.mark.parametrize("strength", [0, 4])
def test_trains_are_split_and_lone_packets_are_not(data, kind, strength):
    packets = equal_packets(data)
    if kind == "short":
        packets = [
            b"\x0c\x5a\xc3\x17\x9e" + bytes([n, 0, 0]) + data[n : n + 292] for n in range(12)
        ]
    packets = protect(Batch.of(packets), strength).datagrams() if strength else packets
    trains = [packets[:1], packets[1:3], packets[3:]]
    if kind == "long":
        trains.append([*packets[:2], packets[2][:99]])
    made = [frames.ethernet(datagram(V4, b"".join(train), "offloaded")) for train in trains]
    assert Reader().read(made) == [packet for train in trains for packet in train]


def test_a_damaged_train_is_split():
    wire, packets = Wire(0, 1e-2, 4, seed=1), equal_packets(payloads(1, 30_000)[0])
    trains = [[wire.carry(each) for each in packets] for _ in range(60)]
    made = [frames.ethernet(datagram(V4, b"".join(train), "offloaded")) for train in trains]
    assert Reader().read(made) == [packet for train in trains for packet in train]


@pytest.mark.slow
def test_fuzzing_with_bounds_checking():
    done = subprocess.run(
        [sys.executable, "-m", "checks.fuzz_frames", f"--rounds={len(LINKS)}"],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_an_intact_frame_is_not_taken_for_a_damaged_one_with_the_options_of_earlier_frames():
    link, payload = ETHERNET, b"\0\xcc" + bytes(198)
    extractor = Extractor(BY_DATA_LINK[link.data_link], Wanted.of(5000), Uncounted())
    for options in bytes(4), b"", bytes(4):
        batch = Batch.of([link.wrap(datagram(V4, payload, "full", options))])
        assert extractor.extract(batch, batch.sizes, 0.0).packets.datagrams() == [payload]
