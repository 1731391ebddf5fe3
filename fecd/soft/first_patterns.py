"""ORBGRAND's first patterns are kept in a table, as a chip keeps them.

Most searches of a short code end within a few hundred patterns, and reading one is quicker than
making it with the landslide.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.jit import kernel
from fecd.soft.landslide import build_mountain, largest_sum, slide, smallest_sum

MOST_FLIPS = 7
"""No pattern in the table is heavier."""
_PATTERNS = 768
"""This many are kept for each intercept and parity, which gives a list of 4 for 8 parity checks."""
_INTERCEPTS = 32
"""A larger intercept is rare, except with hard input."""
_LENGTHS = range(24, 256)
"""A shorter code soon needs heavier patterns, and a longer one has ranks that fill no byte."""


class FirstPatterns(NamedTuple):
    """This table lists the noise patterns that ORBGRAND tries first, for words of one length."""

    ranks: NDArray[np.uint8]
    """The axes are intercept, parity, pattern and flip. Zeros fill up a pattern."""
    generated: int
    """A search that reads to the end of a list has generated at most this many patterns."""


NO_PATTERNS = FirstPatterns(np.zeros((0, 2, 0, MOST_FLIPS), np.uint8), 0)


@functools.lru_cache(maxsize=16)
def first_patterns(n: int) -> FirstPatterns:
    if n not in _LENGTHS:
        return NO_PATTERNS
    ranks = np.zeros((_INTERCEPTS, 2, _PATTERNS, MOST_FLIPS), np.uint8)
    return FirstPatterns(ranks, max(_fill(table, c, n) for c, table in enumerate(ranks)))


@kernel
def _fill(table: NDArray[np.uint8], c: int, n: int) -> int:
    """List the patterns of both parities for one intercept, and return how many were generated."""
    counts, ranks = np.zeros(2, np.int64), np.zeros(MOST_FLIPS, np.int64)
    total = 0
    while min(counts[0], counts[1]) < _PATTERNS:
        total += 1
        for weight in range(1, MOST_FLIPS + 1):
            logistic_weight = total - c * weight
            more = smallest_sum(weight) <= logistic_weight <= largest_sum(weight, n)
            if more:
                build_mountain(ranks, 0, weight, logistic_weight, n)
            while more:
                if counts[weight & 1] < _PATTERNS:
                    for part in range(weight):
                        table[weight & 1, counts[weight & 1], part] = ranks[part]
                counts[weight & 1] += 1
                more = slide(ranks, weight, n) >= 0
    return int(1 + counts[0] + counts[1])
