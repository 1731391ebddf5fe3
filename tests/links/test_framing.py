import random
import tracemalloc

import numpy as np
import pytest

from checks.fuzz_deframer import fuzz_deframer
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import PREAMBLE, frame, frame_size, usual_packet_size
from rig.air import noisy, symbols_of

CODES = [None, "ebch:128,120", "ebch:64,57", "ebch:32,26"]
pytestmark = pytest.mark.filterwarnings("error")


def packets_of(count, size=400):
    return [random.Random(number).randbytes(size) for number in range(count)]


def framed(packets, code):
    return PREAMBLE + b"".join(frame(packet, code) for packet in packets)


def deframe(data, soft=None):
    counters = FrameCounters()
    deframer = Deframer(soft, counters)
    return deframer.feed(bytes(data)) + deframer.finish(), counters, deframer


def deframe_symbols(symbols):
    return deframe(symbols.astype("<f4").tobytes(), "f32")


def wrong_bytes(one, other):
    return sum(a != b for a, b in zip(one, other, strict=True))


def test_each_frame_names_its_own_code_and_size():
    packets = [bytes([size % 251]) * size for size in (1, 160, 1436, 65507)]
    found, counters, deframer = deframe(b"".join(map(frame, packets, CODES)))
    assert found == packets
    assert counters == FrameCounters(link_frames=4)
    assert (deframer.code, deframer.esn0) == ("ebch:32,26", None)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("gain", [1, -1, 1e-38, -3e38, np.inf])
def test_polarity_and_scale_do_not_matter(code, gain):
    packets = packets_of(2)
    assert deframe_symbols(gain * symbols_of(framed(packets, code)).astype(float))[0] == packets


def test_signed_bytes_are_soft_values_too():
    packets = packets_of(4)
    symbols = noisy(symbols_of(framed(packets, "ebch:32,26")), 2.0, seed=1)
    assert deframe(np.clip(-64 * symbols, -128, 127).astype(np.int8), "i8")[0] == packets


@pytest.mark.parametrize("code", CODES)
def test_hard_bits_may_start_anywhere_and_upside_down(code):
    packets = packets_of(3)
    bits = symbols_of(framed(packets, code))[2003:] > 0
    assert deframe(np.packbits(bits))[0] == packets[1:]


@pytest.mark.parametrize("code", CODES)
def test_noise_between_frames_does_no_harm(code):
    packets, rng = packets_of(5), random.Random(1)
    data = b"".join(rng.randbytes(rng.randrange(3000)) + frame(each, code) for each in packets)
    assert deframe(data)[0] == packets


@pytest.mark.parametrize(
    ("code", "esn0"), [("ebch:128,120", 3.5), ("ebch:64,57", 2.0), ("ebch:32,26", 1.0)]
)
def test_each_code_carries_packets_through_its_noise(code, esn0):
    """About one frame in 100 fails, and some of those settle on another codeword."""
    packets = packets_of(50, usual_packet_size(code))
    clean = symbols_of(framed(packets, code))
    symbols = noisy(clean, esn0, seed=1)
    found, counters, deframer = deframe_symbols(symbols)
    assert counters.link_frames_corrected >= len(set(found) & set(packets)) >= 47
    assert counters.link_bits_corrected == pytest.approx((symbols * clean < 0).sum(), rel=0.06)
    assert deframer.esn0 == pytest.approx(esn0, abs=0.5)


def test_a_frame_beyond_its_code_still_goes_on_to_repair():
    packets = packets_of(3, 1800)
    symbols = noisy(symbols_of(framed(packets, "ebch:128,120")), 2.0, seed=1)
    found, counters, _ = deframe_symbols(symbols)
    assert counters == FrameCounters(link_frames=3, link_frames_uncorrected=3)
    assert all(0 < wrong_bytes(*pair) < 900 for pair in zip(found, packets, strict=True))


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("added", [b"", b"ab"], ids=["dropped", "added"])
def test_a_dropped_or_added_byte_spoils_only_its_own_row(code, added):
    packets = packets_of(2, 1000)
    data = bytearray(framed(packets, code))
    for at in (900, 600, 300):
        data[at : at + 1] = added
    found, counters, _ = deframe(data)
    assert counters.link_frames_realigned == 1
    assert found[1] == packets[1]
    assert wrong_bytes(found[0], packets[0]) <= (0 if code else 3 * 7 + 3)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(
    "harm",
    [lambda rest: rest[1:], lambda rest: np.concatenate([[1], rest]), np.negative],
    ids=["symbol lost", "symbol gained", "phase flip"],
)
def test_a_slip_or_a_flip_costs_only_the_frame_that_it_hits(code, harm):
    packets = packets_of(5)
    symbols = noisy(symbols_of(framed(packets, code)), 12.0, seed=1)
    at = 8 * (len(PREAMBLE) + 5 * frame_size(400, code) // 2)
    found = deframe_symbols(np.concatenate([symbols[:at], harm(symbols[at:])]))[0]
    assert found[:2] + found[3:] == packets[:2] + packets[3:]


@pytest.mark.parametrize("piece", [3, 511, 1 << 20])
@pytest.mark.parametrize("esn0", [5.0, np.inf])
def test_input_may_begin_within_a_float_and_drop_part_of_one(piece, esn0):
    packets = packets_of(7, 20)
    data = bytearray(noisy(symbols_of(framed(packets, "ebch:32,26")), esn0, seed=1).astype("<f4"))
    for number, dropped in [(5, 2), (3, 3), (1, 1)]:
        at = 32 * (len(PREAMBLE) + number * frame_size(20, "ebch:32,26") + 20)
        del data[at : at + dropped]
    deframer = Deframer("f32", FrameCounters())
    pieces = (bytes(data[at : at + piece]) for at in range(2, len(data), piece))
    found = [packet for each in pieces for packet in deframer.feed(each)]
    assert found[::2] == packets[::2]


def test_a_frame_that_was_cut_short_holds_up_no_other():
    packets = packets_of(5)
    data = frame(bytes(60_000), None)[:100] + framed(packets, None)
    assert Deframer(None, FrameCounters()).feed(data) == packets


def test_the_end_of_the_input_gives_what_has_come_of_the_last_frame():
    [packet] = packets_of(1)
    deframer = Deframer(None, FrameCounters())
    assert deframer.feed(frame(packet, "ebch:64,57")[:-5]) == []
    assert deframer.finish() == [packet]


@pytest.mark.parametrize("code", CODES)
def test_zeros_look_like_noise_on_the_air(code):
    symbols = symbols_of(framed([bytes(1000)], code))
    changes = np.flatnonzero(np.diff(symbols))
    assert len(changes) == pytest.approx(len(symbols) / 2, rel=0.05)
    assert np.diff(changes).max() < 20


def test_values_that_are_no_numbers_do_no_harm():
    packets, rng = packets_of(5), np.random.default_rng(1)
    symbols = noisy(symbols_of(framed(packets, "ebch:32,26")), 6.0, seed=1)
    for value in (np.nan, np.inf, -np.inf):
        symbols[rng.integers(len(symbols), size=30)] = value
    found, _, deframer = deframe_symbols(symbols)
    assert found == packets
    assert 3 < deframer.esn0 < 7


@pytest.mark.parametrize("soft", [None, "f32", "i8"])
def test_noise_gives_no_frame_and_is_not_kept(soft):
    deframer, rng = Deframer(soft, FrameCounters()), random.Random(1)
    assert deframer.feed(rng.randbytes(1 << 14)) == []
    tracemalloc.start()
    try:
        assert not any(deframer.feed(rng.randbytes(1 << 14)) for _ in range(200))
        assert tracemalloc.get_traced_memory()[0] < 1 << 20
    finally:
        tracemalloc.stop()
    assert (deframer.finish(), deframer.esn0) == ([], None)


@pytest.mark.parametrize("seed", range(12))
def test_a_round_of_the_fuzzer_passes(seed):
    assert fuzz_deframer(seed) is None
