import random
import tracemalloc

from fecd.links.address import Callsign
from fecd.links.kiss import KissPacking, KissReader

PACKING = KissPacking(Callsign("N0CALL", 7))


def test_a_frame_is_a_ui_frame_with_its_special_bytes_escaped():
    to, source = "8c8a8688 4040 e0", "9c6086829898 6f"
    expected = bytes.fromhex(f"c0 00 {to} {source} 03 f0 01 dbdc dbdd dc c0")
    assert PACKING.pack(b"\x01\xc0\xdb\xdc") == expected


def test_packets_come_back_from_any_chunks():
    rng = random.Random(1)
    packets = [bytes(rng.choices(b"\xc0\xdb\xdc\xdd\x00", k=k)) for k in range(1, 200)]
    data, reader, got = b"".join(map(PACKING.pack, packets)), KissReader(), []
    while data:
        size = rng.randrange(1, 300)
        got += reader.feed(data[:size])
        data = data[size:]
    assert got == packets


def test_a_damaged_header_is_cut_off_and_junk_is_passed_over():
    damaged = b"\xc0\x10" + bytes(range(16)) + b"packet\xc0"
    junk = b"the end of an earlier frame\xc0\xc0\x00short\xc0\x06" + bytes(40) + b"\xc0"
    assert KissReader().feed(junk + damaged) == [b"packet"]


def test_a_frame_without_an_end_is_not_kept():
    reader = KissReader()
    reader.feed(b"\xc0")
    tracemalloc.start()
    assert not any(reader.feed(bytes(10_000)) for _ in range(1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
    assert reader.feed(PACKING.pack(b"next")) == [b"next"]
