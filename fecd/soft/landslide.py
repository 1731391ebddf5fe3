"""The landslide: every set of ranks with a given Hamming weight and logistic weight.

Ranks count from 1, for the least reliable bit. A pattern is an increasing array of `weight`
ranks whose sum is its logistic weight, and patterns come in lexicographic order.
"""

import functools

import numpy as np

from fecd.kernels.arrays import Indexes
from fecd.kernels.jit import inline_routine

_COUNTED_WEIGHTS = 24
_COUNTED_SUMS = 1024
"""Searches under any practical cap stay within these. Beyond them patterns are walked instead."""


@inline_routine
def smallest_sum(weight: int) -> int:
    return weight * (weight + 1) // 2


@inline_routine
def largest_sum(weight: int, n: int) -> int:
    return weight * n - weight * (weight - 1) // 2


@inline_routine
def build_mountain(ranks: Indexes, start: int, weight: int, mass: int, n: int) -> None:
    """Share `mass` among the ranks from `start` on, piling as much as fits onto the last ones."""
    floor = ranks[start - 1] if start else 0
    mass -= (weight - start) * floor + smallest_sum(weight - start)
    headroom = n - floor - (weight - start)
    for part in range(weight - 1, start - 1, -1):
        pile = min(mass, headroom)
        ranks[part] = floor + part - start + 1 + pile
        mass -= pile


@inline_routine
def slide(ranks: Indexes, weight: int, n: int) -> int:
    """Step to the next pattern. Returns the first part that changed, or -1 after the last one."""
    last = weight - 1
    mass = ranks[last]
    for part in range(last - 1, -1, -1):
        if ranks[last] - ranks[part] >= last - part + 2:  # a cliff
            ranks[part] += 1
            build_mountain(ranks, part + 1, weight, mass - 1, n)
            return part
        mass += ranks[part]
    return -1


@functools.lru_cache(maxsize=16)
def pattern_counts(n: int) -> Indexes:
    """How many patterns have each Hamming weight (rows) and logistic weight (columns).

    A count too large for the table is negative.
    """
    counts = np.zeros((_COUNTED_WEIGHTS, _COUNTED_SUMS))
    counts[0, 0] = 1
    for rank in range(1, min(n + 1, _COUNTED_SUMS)):
        counts[1:, rank:] = counts[1:, rank:] + counts[:-1, :-rank]
    return np.where(counts < 2**53, counts, -1).astype(np.int64)
