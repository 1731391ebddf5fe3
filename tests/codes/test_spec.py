"""A second implementation of proto/codes.md in plain Python, against its vectors and fecd."""

import random
import re
import struct
from functools import reduce
from itertools import accumulate
from math import comb
from operator import xor
from pathlib import Path

import numpy as np
import pytest

from fecd.codes import catalog
from fecd.codes.cross import CrossCode
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.kernels.arrays import new_slab
from fecd.wire.cross_layout import CrossLayout

SPEC = (Path(__file__).parents[2] / "proto" / "codes.md").read_text()
WORD = 2**64


def vectors(heading):
    """The numbers in each row of the table under a heading."""
    section = SPEC.split(f"### {heading}\n")[1].split("\n#")[0]
    rows = [line.strip("|").split("|") for line in re.findall(r"(?m)^\| \d.*", section)]
    assert rows
    return [[cell.strip(" `") for cell in row] for row in rows]


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
    return z ^ z >> 31


def draw(seed, generation, index, bits):
    state, row = mix(mix(seed << 32 | generation) ^ index), 0
    while row == 0:
        for start in range(0, bits, 64):
            state = (state + 0x9E3779B97F4A7C15) % WORD
            row |= mix(state) << start
        row %= 2**bits
    return row


def with_crc(body):
    state = 0
    for byte in body:
        state ^= byte
        for _ in range(8):
            state = state >> 1 ^ (0x82F63B78 if state & 1 else 0)
    return body + state.to_bytes(4, "little")


def times(a, b):
    product = reduce(xor, (a << bit for bit in range(8) if b >> bit & 1), 0)
    for bit in range(14, 7, -1):
        if product >> bit & 1:
            product ^= 0x11D << bit - 8
    return product


def rm_points(r, m, k):
    points = sorted(range(2**m), key=lambda x: x * 0x9E3779B1 % 2**32)
    heavy = sorted((x for x in points if x.bit_count() > r), key=lambda x: -x.bit_count())
    return [x for x in points if x.bit_count() <= r][:k] + heavy


def weights(code_id, k, seed, generation, index):
    if code_id == 1:
        return list(draw(seed, generation, index, 8 * k).to_bytes(k, "little"))
    r, m = code_id & 15, code_id >> 4
    points = rm_points(r, m, k) if code_id else []
    if index >= len(points):
        return [draw(seed, generation, index, k) >> source & 1 for source in range(k)]
    x = points[index]
    return [
        y & x == y and comb(x.bit_count() - y.bit_count() - 1, r - y.bit_count()) % 2
        for y in points[:k]
    ]


def source_rows(k):
    return [with_crc(bytes((31 * i * i + 7 * j + 1) % 256 for j in range(4))) for i in range(k)]


def repair_row(code_id, k, seed, generation, index):
    terms = list(zip(weights(code_id, k, seed, generation, index), source_rows(k), strict=True))
    return with_crc(bytes(reduce(xor, (times(c, row[j]) for c, row in terms)) for j in range(4)))


def slab_of(rows, spare=0):
    slab = new_slab(len(rows) + spare, 8)
    slab[: len(rows), :8] = np.frombuffer(b"".join(rows), np.uint8).reshape(-1, 8)
    return slab


def fecd_row(code_id, k, seed, generation, index):
    rows = slab_of(source_rows(k), spare=1)
    catalog.make_code(code_id, k, seed, generation).encode(rows, 8, index, 1)
    return rows[k, :8].tobytes()


def cross_edges(checks, seed, generation, index):
    dense, drawn = min(32, checks // 4), draw(seed, generation, index, 128)
    x = [drawn >> 32 * n & 2**32 - 1 for n in range(4)]
    b = [dense + (checks - dense) * n // 3 for n in range(4)]
    first = dense + x[0] * (checks - dense) // 2**30 if x[0] < 2**30 else x[0] % dense
    return [first] + [b[n - 1] + x[n] * (b[n] - b[n - 1]) // 2**32 for n in (1, 2, 3)]


def cross_rows(count, seed, generations):
    """`generations` maps the number of each in the stripe to its source rows."""
    checks = [0] * count
    for generation, rows in generations.items():
        for index, row in enumerate(rows):
            for check in cross_edges(count, seed, generation, index):
                checks[check] ^= int.from_bytes(row)
    sums = list(accumulate(checks, xor))
    order = sorted(range(count), key=lambda r: r * 0x9E3779B1 % 2**32)
    return [total.to_bytes(len(row)) for _, total in sorted(zip(order, sums, strict=True))]


def stripes_of(total, spans, stripes):
    """The generations of each stripe, by its span and its number there."""
    members = {}
    for span in range(spans):
        for j, generation in enumerate(range(span * total // spans, (span + 1) * total // spans)):
            members.setdefault((span, (j + j // stripes) % stripes), []).append(generation)
    return members


def cross_generations(layout, seed, rows_of):
    """The source rows of each, by its number. `rows_of` has those of the content's generations."""
    total, _, _, spans, stripes, carriers, cross_k = layout
    carried = {}
    for (span, stripe), members in stripes_of(total, spans, stripes).items():
        rows = cross_rows(carriers * cross_k, seed, {each: rows_of[each] for each in members})
        for c in range(carriers):
            number = total + (span * carriers + c) * stripes + stripe
            carried[number] = rows[c * cross_k : (c + 1) * cross_k]
    return carried


def fecd_cross_generations(layout, seed, rows_of):
    encoder, carried = CrossEncoder(layout, seed, None), {}
    for generation, rows in enumerate(rows_of):
        assert encoder.admit(range(generation, generation + 1))
        encoder.open(generation)
        encoder.add(generation, slab_of(rows), len(rows))
        encoder.close(generation, added=True)
        for number in encoder.take(layout.end):
            slab = new_slab(layout.cross_k, 8)
            assert encoder.load(number, slab)
            carried[number] = [row[:8].tobytes() for row in slab]
    return carried


def test_generator_vectors():
    for *arguments, expected in vectors("Generator vectors"):
        assert draw(*map(int, arguments)) == int(expected, 16)


def test_point_vectors():
    for *arguments, source, parity in vectors("Point vectors"):
        assert rm_points(*map(int, arguments)) == [*map(int, f"{source} {parity}".split())]


def test_packet_vectors():
    for *cells, expected in vectors("Packet vectors"):
        arguments = [int(cell, 0) for cell in cells]
        assert repair_row(*arguments) == fecd_row(*arguments) == bytes.fromhex(expected)


@pytest.mark.parametrize(("code_id", "k"), [(0, 1), (0, 65), (1, 9), (0x30, 1), (0x63, 30)])
def test_fecd_follows_the_specification(code_id, k):
    for index in [*range(k, k + 30), 2**32 - 1]:
        arguments = code_id, k, 2**32 - 1, 2**31 + 5, index
        assert fecd_row(*arguments) == repair_row(*arguments)


@pytest.mark.parametrize(("r", "m", "k"), [(1, 4, 5), (2, 5, 12), (3, 6, 42)])
def test_rm_packets_are_the_values_of_a_polynomial_of_low_degree(r, m, k):
    points, word = rm_points(r, m, k), [0] * 2**m
    rows = source_rows(k) + [fecd_row(m << 4 | r, k, 0, 0, i) for i in range(k, len(points))]
    for point, row in zip(points, rows, strict=True):
        word[point] = int.from_bytes(row)
    for monomial in points[k:]:
        assert reduce(xor, (word[x] for x in range(2**m) if x & monomial == x)) == 0


def test_edge_vectors():
    for *arguments, expected in vectors("Edge vectors"):
        checks, seed, generation, index = map(int, arguments)
        ours = CrossCode(checks, seed).edges(generation, index + 1)[index].tolist()
        assert cross_edges(checks, seed, generation, index) == ours == [*map(int, expected.split())]


def test_cross_row_vectors():
    for *arguments, expected in vectors("Cross row vectors"):
        checks, seed, row = map(int, arguments)
        rows = source_rows(13)
        assert cross_rows(checks, seed, {2: rows[:10], 5: rows[10:]})[row].hex() == expected


def test_stripe_vectors():
    layout = CrossLayout(total=11, k=4, width=8, spans=2, stripes=2, cross_generations=2, cross_k=4)
    for span, stripe, members, carriers in vectors("Stripe vectors"):
        number, expected = 2 * int(span) + int(stripe), [*map(int, members.split())]
        assert stripes_of(11, 2, 2)[int(span), int(stripe)] == expected
        assert layout.members(number).tolist() == expected
        carried = [layout.carried_by(int(each)) for each in carriers.split()]
        assert carried == [(number, 0), (number, 4)]


@pytest.mark.parametrize(
    "layout",
    [
        CrossLayout(1, 4, 8, 1, 1, 1, 4),
        CrossLayout(6, 5, 8, 2, 3, 7, 1),
        CrossLayout(23, 9, 8, 3, 2, 3, 5),
        CrossLayout(17, 70, 8, 1, 5, 2, 67),
        CrossLayout(3, 512, 8, 1, 1, 40, 512),
    ],
    ids=lambda layout: f"{layout.checks} checks",
)
def test_fecds_cross_code_follows_the_specification(layout):
    chance, seed = random.Random(layout.total), 2**32 - 1
    sizes = [chance.choice([layout.k, chance.randint(1, layout.k)]) for _ in range(layout.total)]
    rows_of = [[with_crc(chance.randbytes(4)) for _ in range(k)] for k in sizes]
    assert CrossLayout.unpack(struct.pack("<IHHIIHH", *layout)) == layout
    assert fecd_cross_generations(layout, seed, rows_of) == cross_generations(layout, seed, rows_of)
