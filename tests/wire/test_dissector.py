"""proto/fecd.lua under the real tshark."""

import random
import shutil
import struct
import subprocess
from pathlib import Path

import pytest
from crc32c import crc32c

from fecd.wire.control import Need, Notice, Report, SeriesInfo, Sizes
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.part_ids import PartId, PartIds
from fecd.wire.preview import LoneFile, Preview
from fecd.wire.shipment import QueueStatus
from fecd.wire.window_control import Status
from rig.impostor import HONEST
from tests import golden
from tests.wire import test_window_spec as spec

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")

SCRIPT = Path(__file__).parents[2] / "proto" / "fecd.lua"
HEADER = ["code", "left", "k", "width", "transfer", "generation", "index", "serial", "header_check"]


@pytest.fixture
def dissect(tmp_path):
    """Gives, for each datagram, the values of each field."""

    def run(datagrams, *fields, snap=65535, options=()):
        capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snap, 101)
        for data in datagrams:
            ends = bytes([127, 0, 0, 1, 127, 0, 0, 2])
            frame = struct.pack(">BxH4xBB2x8s", 0x45, 28 + len(data), 64, 17, ends)
            frame += struct.pack(">HHH2x", 40001, 40002, 8 + len(data)) + data
            capture += struct.pack("<8xII", len(frame[:snap]), len(frame)) + frame[:snap]
        command = ["tshark", "-n", "-r-", f"-Xlua_script:{SCRIPT}", "-Tfields", "-Eaggregator=|"]
        command += [*options, "-e_ws.lua.error", *(f"-efecd.{name}" for name in fields)]
        env = {"HOME": str(tmp_path), "PATH": str(Path(shutil.which("tshark")).parent)}
        done = subprocess.run(command, input=capture, capture_output=True, env=env, timeout=30)
        assert done.returncode == 0 and b"Lua" not in done.stderr, done.stderr.decode()
        rows = [line.split("\t") for line in done.stdout.decode().split("\n")[:-1]]
        assert [row[0] for row in rows] == [""] * len(datagrams)
        return [dict(zip(fields, map(values, row[1:]), strict=True)) for row in rows]

    return run


def values(cell):
    """Releases differ in how they print booleans."""
    return [{"True": "1", "False": "0"}.get(word, word) for word in cell.split("|") if word]


def packet(kind, payload, k=0, index=0):
    header = struct.pack("<BBBBHHIIII", 0xF1, kind, 0, 0, k, len(payload) + 4, 7, 0, index, 0)
    check = crc32c(header)
    linear = crc32c(payload) ^ crc32c(bytes(len(payload)))
    return header + struct.pack("<I", check) + payload + struct.pack("<I", linear ^ check)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]


def file_packets():
    return [data for data in golden.read("files-rlc") if data[1] == 0]


def test_every_golden_header_is_read_and_both_checks_pass(dissect):
    packets = [data for name in golden.ALL for data in golden.read(name)]
    others = ("kind", "keyed", "again", "header_ok", "row_ok", "session", "repair")
    rows = dissect(packets, *HEADER, *others)
    for data, row in zip(packets, rows, strict=True):
        expected = struct.unpack_from("<BBHHIIIII", data, 2)
        assert tuple(int(row[name][0], 0) for name in HEADER) == expected
        assert (row["kind"], row["keyed"]) == ([str(data[1] & 63)], [str(data[1] >> 7)])
        assert row["again"] == [str(data[1] >> 6 & 1)]
        if row["kind"] == ["7"]:
            repair = int(row["index"][0]) >= int(row["k"][0])
            assert (row["repair"], row["session"]) == ([str(int(repair))], [])
        assert row["header_ok"] == row["row_ok"] == ["1"]
    assert {tuple(row["repair"]) for row in rows} == {(), ("0",), ("1",)}
    assert {row["keyed"][0] for row in rows if row["session"]} == {"1"}
    sessions = {(*row["transfer"], *row["session"]) for row in rows if row["session"]}
    assert len(sessions) == len(dict(sessions)) == 2


def test_fragments_show_what_they_are_of(dissect):
    packets = [
        data for name in golden.FRAGMENTS for data in golden.read(name) if data[1] & 15 == 15
    ]
    fields = ("fragment.count", "fragment.kind", "fragment.crc")
    for data, row in zip(packets, dissect(packets, *fields, "report_size"), strict=True):
        assert numbers(row, *fields) == (
            *divmod(data[2], 16),
            int.from_bytes(data[28:32], "little"),
        )
        assert row["report_size"] == ["160"] * (data[2] & 15 == 3)
    assert {data[2] & 15 for data in packets} >= {3, 4, 6}


def test_golden_contents_are_read(dissect):
    packets = [*golden.read("bytes-rlc"), *golden.read("files-rlc")]
    fields = ("record.position", "record.data", "block.part_size", "block.manifest_size")
    rows = dissect(packets, *fields, "notice.size")
    pieces = {
        int(row["record.position"][0]): bytes.fromhex(row["record.data"][0])
        for row in rows
        if row["record.data"]
    }
    assert b"".join(pieces[at] for at in sorted(pieces)) == golden.TEXT
    head = next(row for row in rows if row["block.part_size"])
    size = int(head["block.part_size"][0]) - int(head["block.manifest_size"][0])
    assert [str(size)] == rows[-1]["notice.size"] == [str(len(golden.TEXT))]


def test_signed_packets_show_their_signer_unless_a_key_hides_it(dissect):
    names = [*golden.SIGNED, *golden.SIGNED_SHIPMENT, "files-rlc"]
    packets = [data for name in names for data in golden.read(name)]
    fields = ("kind", "signed", "session", "proof.signer", "proof.signature", "proof.path")
    rows = dissect(packets, *fields, "block.generation", "notice.label", "preview.name")
    for data, row in zip(packets, rows, strict=True):
        kind, signed, keyed = data[1] & 0x1F, data[1] >> 5 & 1, data[1] >> 7
        assert numbers(row, "kind", "signed") == (kind, signed)
        sealed = signed and kind != 7 and (kind > 0 or data[16:20] == bytes(4))
        readable = sealed and not keyed
        assert row["session"] == [data[28:44].hex()] * sealed
        assert row["proof.signer"] == [HONEST.public.hex()] * readable
        if readable and kind == 0:
            assert numbers(row, "block.generation") == struct.unpack_from("<I", data, 12)
            assert row["proof.path"] == [data[152:248].hex()]
            assert row["proof.signature"] == [data[280:344].hex()] * (len(data) > 348)
        elif readable:
            assert row["proof.signature"] == [data[-76:-12].hex()]
    shown = {name for row in rows for name in row["notice.label"] + row["preview.name"]}
    assert {"long.txt", "disk.img"} <= shown


def test_compressed_packets_show_their_kind_and_the_sizes_of_their_blocks(dissect):
    packets = [data for name in golden.COMPRESSED for data in golden.read(name)]
    rows = dissect(packets, "kind", "compressed", "block.packed_size", "proof.path")
    for data, row in zip(packets, rows, strict=True):
        assert numbers(row, "kind", "compressed") == (data[1] & 0x0F, 1)
        if data[1] in (0x10, 0x30) and data[16:20] == bytes(4):
            at = 28 + 16 * (signed := data[1] == 0x30) + 108
            assert numbers(row, "block.packed_size") == struct.unpack_from("<I", data, at)
            assert row["proof.path"] == [data[at + 36 : at + 132].hex()] * signed
    assert any(row["proof.path"] for row in rows)


def test_notices_and_reports_are_read(dissect):
    notice = Notice(0, frontier=9, share=0.25, label=b"a/b", acknowledged=(b"A" * 8, b"B" * 8))
    report = Report(b"R" * 8, 5, loss=0.5, name=b"edge", needs=(Need(3, 1, 4), Need(8, 2, 6)))
    expected = {
        "notice.frontier": ["9"],
        "notice.share": ["0.25"],
        "notice.label": ["a/b"],
        "notice.acknowledged": ["41" * 8, "42" * 8],
        "report.poll": ["5"],
        "report.loss": ["0.5"],
        "report.name": ["edge"],
        "need.first": ["3", "8"],
        "need.lack": ["4", "6"],
    }
    packets = [packet(3, notice.pack() + bytes(8)), packet(4, report.pack() + bytes(8))]
    first, second = dissect(packets, *expected)
    assert {name: first[name] + second[name] for name in expected} == expected


def test_series_info_of_every_length_and_sizes_are_read(dissect):
    series_info = SeriesInfo(
        1, 9, oldest=8, age_ms=1500, cross=CrossLayout(90, 64, 1408, 2, 3, 4, 5)
    )
    packets = [
        golden.read("files-passes")[1],
        golden.read("watcher-plain")[-1],
        packet(0x46, series_info.pack() + b"later fields" + bytes(8)),
        packet(8, Sizes(((5, 2), (70_000, 300))).pack() + bytes(8)),
    ]
    fields = [f"outlook.{name}" for name in ("number", "repeats", "oldest", "age")]
    fields += [f"layout.{name}" for name in ("total", "k", "width", "spans", "stripes")]
    fields += ["layout.carriers", "layout.cross_k", "size.generation", "size.k"]
    rows = dissect(packets, *fields)
    assert [" ".join(",".join(row[name]) or "-" for name in fields) for row in rows] == [
        "0 1 - - - - - - - - - - -",
        "1 0 2 60000 - - - - - - - - -",
        "9 0 8 1500 90 64 1408 2 3 4 5 - -",
        "- - - - - - - - - - - 5,70000 2,300",
    ]


def test_previews_and_a_reports_remarks_are_read(dissect):
    files = LoneFile(range(2, 9), b"a.img", False, True), LoneFile(range(9, 10), b"", True, False)
    report = Report(b"R" * 8, 5, needs=(Need(3, 1, 4),), limit=70_000, declined=True)
    expected = {
        "preview.start": ["2"],
        "preview.first": ["2", "9"],
        "preview.sparse": ["1", "0"],
        "preview.name": ["a.img"],
        "need.first": ["3"],
        "report.limit": ["70000"],
        "report.declined": ["1"],
    }
    packets = [packet(11, Preview(2, files).pack() + bytes(8)), packet(4, report.pack() + bytes(8))]
    first, second = dissect(packets, *expected)
    assert {name: first[name] + second[name] for name in expected} == expected


def test_a_roll_call_and_a_receivers_condition_are_read(dissect):
    expected = {
        "call.first": ["256"],
        "call.last": ["512"],
        "call.named": ["00" * 7 + "07"],
        "report.version": ["0x00000300"] * 2,
        "report.repaired": ["12"],
        "report.generations": ["4"],
        "report.trouble": ["2"],
    }
    rows = dissect(golden.read("roll-call-plain"), *expected)
    assert {name: [value for row in rows for value in row[name]] for name in expected} == expected


def test_a_mirrors_offer_and_its_answer_are_read(dissect):
    expected = {
        "offer.since": [str(golden.TIME)],
        "offer.place": [b"anywhere".hex()],
        "offer.acknowledged": [golden.TOKEN.hex()],
        "mirror.held": [b"previous".hex()],
        "mirror.lacking": ["2000"],
        "mirror.wants": ["818080802001feffffff2f03c50101"],
    }
    rows = dissect(golden.read("mirror-plain")[:2], *expected)
    assert {name: [value for row in rows for value in row[name]] for name in expected} == expected


def test_part_ids_and_standings_are_read(dissect):
    ids = PartIds((PartId(0, b"A" * 12, b"B" * 8), PartId(70_000, b"C" * 12, b"D" * 8)))
    messages = [(9, ids), (10, QueueStatus(1 << 40, (b"E" * 8, b"F" * 8))), (10, QueueStatus(3))]
    fields = ("part.first", "part.files", "part.change", "standing.oldest", "standing.cleared")
    rows = dissect([packet(kind, each.pack() + bytes(8)) for kind, each in messages], *fields)
    assert [list(row.values()) for row in rows] == [
        [["0", "70000"], ["41" * 12, "43" * 12], ["42" * 8, "44" * 8], [], []],
        [[], [], [], [str(1 << 40)], ["45" * 8, "46" * 8]],
        [[], [], [], ["3"], []],
    ]


def test_damage_to_any_byte_is_blamed_on_the_right_check(dissect):
    data = file_packets()[0]
    damaged = [flipped(data, at) for at in range(len(data))]
    _, *rows = dissect([data, *damaged], "header_ok", "row_ok")
    assert rows[:28] == [{"header_ok": ["0"], "row_ok": []}] * 28
    assert rows[28:] == [{"header_ok": ["1"], "row_ok": ["0"]}] * (len(data) - 28)


def test_trains_are_split_even_at_damaged_headers(dissect):
    a, b, c, d = file_packets()[:4]
    short = packet(0, b"tail", k=1, index=1)
    trains = [a + b + c + short, flipped(a, 6) + flipped(b, 7) + c + flipped(d, 99)]
    clean, damaged = dissect(trains, "header_ok", "row_ok")
    assert clean == {"header_ok": ["1"] * 4, "row_ok": ["1"] * 4}
    assert damaged == {"header_ok": ["0", "0", "1", "1"], "row_ok": ["1", "0"]}


def test_a_wrong_length_is_told_from_a_short_capture(dissect):
    data = file_packets()[0]
    rows = dissect([data, data[:-1], data + b"x"], "bad_length", "header_ok", "row_ok", snap=96)
    assert [bool(row["bad_length"]) for row in rows] == [False, True, True]
    assert all(row["header_ok"] == ["1"] and not row["row_ok"] for row in rows)


def test_foreign_traffic_is_left_alone_unless_asked_for(dissect):
    foreign = [b"\xf1" + bytes(99)]
    assert dissect(foreign, "header_ok") == [{"header_ok": []}]
    assert dissect(foreign, "header_ok", options=["-dudp.port==40002,fecd"]) == [
        {"header_ok": ["0"]}
    ]


@pytest.mark.slow
def test_nonsense_behind_good_checks_raises_no_error(dissect):
    noise = random.Random(1)
    kinds = (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 0x43, 0x80, 0x81, 0x83, 0xC8)
    packets = [packet(kind, noise.randbytes(size)) for kind in kinds for size in range(1, 130)]
    signed = (0x20, 0x21, 0x23, 0x26, 0x2B, 0xA3)
    packets += [packet(kind, noise.randbytes(size)) for kind in signed for size in range(1, 330)]
    assert all(row["row_ok"] == ["1"] for row in dissect(packets, "row_ok"))


def numbers(row, *names):
    return tuple(int(value, 0) for name in names for value in row[name])


def short_packet(first, body):
    header = struct.pack("<BI3x", first, 7) + b"\1\0\0\0" * (first != spec.SOURCE)
    check, size = crc32c(header), struct.pack("<H", len(body)) * (first == spec.SOURCE)
    return (
        header
        + bytes([check & 0xFF])
        + body
        + struct.pack("<I", spec.remainder(size + body) ^ check)
    )


def test_every_golden_short_packet_is_read_with_no_notice_before_it(dissect):
    names = [*golden.WINDOW, *golden.TUNNEL, golden.EPOCHS]
    packets = [data for name in names for data in golden.read(name) if data[0] != 0xF1]
    fields = (
        "short.type",
        "transfer",
        "short.number",
        "short.count",
        "short.fresh",
        "short.serial",
    )
    rows = dissect(packets, *fields, "header_ok", "row_ok", "repair", "piece.data")
    for short, row in zip(map(spec.read_short, packets), rows, strict=True):
        repair = short.type != spec.SOURCE
        assert numbers(row, *fields) == short[: 6 if repair else 3]
        assert numbers(row, "header_ok", "row_ok", "repair", "piece.data") == (1, 1, repair)


def test_a_notice_or_a_status_tells_how_records_are_read(dissect):
    names = ["window-bytes-rlc", "window-datagrams-rlc", "tunnel-plain"]
    packets = [data for name in names for data in golden.read(name)]
    marks = ("piece.first", "piece.last", "piece.datagram", "piece.flow")
    rows = dissect(packets, "piece.offset", "piece.data", *marks)
    pieces = [(row, bytes.fromhex("".join(row["piece.data"]))) for row in rows]
    of_bytes = [
        (*numbers(row, "piece.offset"), data) for row, data in pieces if row["piece.offset"]
    ]
    assert of_bytes and all(data and golden.TEXT.startswith(data, at) for at, data in of_bytes)
    assert {(numbers(row, *marks), data[:6]) for row, data in pieces} >= {
        ((1, 1, 1), b""),
        ((1, 0, 2), b"line 0"),
        ((1, 1, 3), b"four"),
        ((1, 1, 0, golden.FLOW), b"one"),
    }


def test_window_notices_statuses_challenges_and_queries_are_read(dissect):
    notice, challenge = golden.read("window-bytes-rlc")[-1], golden.read("tunnel-plain")[1]
    holes = range(80, 83), range(89, 90)
    status = Status(True, 300, 0.25, b"C" * 8, 1 << 40, 5, 6, 7, 8, 9, 0.5, 90, 11, 12, 13, holes)
    packets = [notice, packet(13, status.pack() + bytes(8)), challenge, b"\x0f\7\0\0\1"]
    of_notice = [f"window.{name}" for name in spec.Notice._fields]
    of_status = [
        f"status.{name}" for name in spec.Status._fields if name not in ("cookie", "holes")
    ]
    others = ["status.cookie", "hole.below", "hole.length", "challenge.cookie", "challenge.echo"]
    rows = dissect(packets, *of_notice, *of_status, *others, "short.type", "transfer")
    assert numbers(rows[0], *of_notice) == spec.read_notice(spec.read_message(notice))
    expected = (1, 300, 250_000, 1 << 40, 5, 6, 7, 8, 9, 500_000, 90, 11, 12, 13)
    assert numbers(rows[1], *of_status, "hole.below", "hole.length") == (*expected, 10, 1, 3, 1)
    assert rows[1]["status.cookie"] == ["43" * 8]
    assert rows[2]["challenge.cookie"] + rows[2]["challenge.echo"] == [challenge[28:36].hex(), "1"]
    assert numbers(rows[3], "short.type", "transfer") == (15, 0x01000007)


def test_a_statuss_remarks_are_told_from_its_holes(dissect):
    status = Status(False, 300, 0.25, bytes(8), 0, 0, 0, 0, heard_up_to=9, holes=(range(5, 7),))
    status = status._replace(spacing=12.5, changes_keys=True)
    fields = "status.spacing", "hole.below", "hole.length", "status.changes_keys"
    [row] = dissect([packet(13, status.pack() + bytes(8))], *fields)
    assert [numbers(row, name) for name in fields] == [(1250,), (4,), (2,), (1,)]


@pytest.mark.parametrize(("first", "header"), [(spec.SOURCE, 9), (spec.GF256, 13)])
def test_damage_to_a_short_packet_is_blamed_on_the_right_check(dissect, first, header):
    data = short_packet(first, bytes(range(40)))
    damaged = [flipped(data, at) for at in range(len(data))]
    _, *rows = dissect([data, *damaged], "header_ok", "row_ok")
    assert rows[:header] == [{"header_ok": ["0"], "row_ok": []}] * header
    assert rows[header:] == [{"header_ok": ["1"], "row_ok": ["0"]}] * (len(data) - header)


def test_trains_of_short_packets_are_split_and_a_damaged_one_claims_nothing(dissect):
    a, b = short_packet(spec.SOURCE, b"a" * 300), short_packet(spec.BINARY, b"b" * 296)
    trains = [
        a + b + a + short_packet(spec.SOURCE, b"tail"),
        a + flipped(b, 2) + a + flipped(a, 99),
    ]
    stranger, clean, damaged = dissect([flipped(a, 99), *trains], "header_ok", "row_ok")
    assert stranger == {"header_ok": [], "row_ok": []}
    assert clean == {"header_ok": ["1"] * 4, "row_ok": ["1"] * 4}
    assert damaged == {"header_ok": ["1", "0", "1", "1"], "row_ok": ["1", "1", "0"]}


@pytest.mark.parametrize("snap", [65535, 60])
@pytest.mark.slow_except("60")
def test_short_packets_of_any_length_raise_no_error(dissect, snap):
    noise, opener = random.Random(2), packet(13, b"?")
    whole = [
        short_packet(first, noise.randbytes(n)) for first in (12, 13, 14) for n in range(1, 30)
    ]
    cut = [(data * 3)[: noise.randrange(1, 3 * len(data))] for data in whole * 5]
    rows = dissect([opener, *whole, *cut], "header_ok", snap=snap)
    assert all(row["header_ok"] == ["1"] for row in rows[: 1 + len(whole)])


@pytest.mark.parametrize(("name", "plain"), golden.INNER.items())
@pytest.mark.slow_except("inner-files-*")
def test_protected_packets_show_the_packet_within(dissect, name, plain):
    shown, packets = ("transfer", "index", "short.number", "row_ok"), golden.read(name)
    rows = dissect(packets, *shown, "inner.strength")
    assert [row.pop("inner.strength") for row in rows] == [["3"]] * len(packets)
    assert rows == dissect(golden.read(plain), *shown)


def test_a_train_of_protected_packets_is_split(dissect):
    [row] = dissect([b"".join(golden.read("inner-files")[1:6])], "inner.strength", "row_ok")
    assert row == {"inner.strength": ["3"] * 5, "row_ok": ["1"] * 5}
