"""A framer that follows proto/framing.md, and shares no code with fecd's, makes the same frames."""

import itertools
import random
from pathlib import Path

import pytest
from blake3 import blake3

from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import PREAMBLE, frame, frame_size

CODES = {
    None: (0, 0, 0, 0),
    "ebch:128,120": (1, 128, 120, 0b10000011),
    "ebch:64,57": (2, 64, 57, 0b1000011),
    "ebch:32,26": (3, 32, 26, 0b100101),
}
GOLDEN = Path(__file__).parents[2] / "proto/golden/frames.txt"


def bits_of(data):
    return [byte >> shift & 1 for byte in data for shift in range(7, -1, -1)]


def extend(bits, generator):
    degree, remainder = generator.bit_length() - 1, 0
    for bit in [*bits, *[0] * degree]:
        remainder = remainder << 1 | bit
        remainder ^= generator * (remainder >> degree)
    word = [*bits, *(remainder >> shift & 1 for shift in range(degree - 1, -1, -1))]
    return [*word, sum(word) % 2]


def body_by_the_book(packet, code):
    if code is None:
        rows = (packet[at : at + 12].ljust(13, b"\0") for at in range(0, len(packet), 12))
        return bits_of(b"".join(rows))
    _, _, k, generator = CODES[code]
    blocks = next(b for b in itertools.count(1) if b * k * k >= 8 * len(packet))
    side = next(s for s in itertools.count(1) if blocks * s * s >= 8 * len(packet))
    bits, body = itertools.chain(bits_of(packet), itertools.repeat(0)), []
    for _ in range(blocks):
        rows = [extend(list(itertools.islice(bits, side)), generator) for _ in range(side)]
        columns = [extend(column, generator) for column in zip(*rows, strict=True)]
        body += itertools.chain(*zip(*columns, strict=True))
    return body


def frame_by_the_book(packet, code):
    value = CODES[code][0] * 65536 + len(packet)
    bits = [(value >> 5 * j & 31 & 16 + i).bit_count() % 2 for i in range(16) for j in range(4)]
    bits += body_by_the_book(packet, code)
    bits += [0] * (-len(bits) % 8)
    size = len(bits) // 8
    plain = int("".join(map(str, bits)), 2)
    scrambled = plain ^ int.from_bytes(blake3(b"fecd 1 scrambler").digest(size))
    return bytes.fromhex("034776C7272895B0") + scrambled.to_bytes(size)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("size", [1, 12, 84, 85, 160, 406, 407, 1436, 1800, 1801])
def test_frames_are_as_specified(code, size):
    packet = random.Random(size).randbytes(size)
    expected = frame_by_the_book(packet, code)
    assert frame(packet, code) == expected
    assert frame_size(size, code) == len(expected)


def test_the_preamble_is_as_specified():
    assert blake3(b"fecd 1 scrambler").digest(128) == PREAMBLE


def test_the_golden_frames_are_written_and_read():
    samples = [line.split() for line in GOLDEN.read_text().splitlines()]
    assert {name for name, _, _ in samples} == {code or "none" for code in CODES}
    for name, *hexadecimal in samples:
        packet, framed = map(bytes.fromhex, hexadecimal)
        assert frame(packet, None if name == "none" else name) == framed
        assert Deframer(None, FrameCounters()).feed(framed) == [packet]
