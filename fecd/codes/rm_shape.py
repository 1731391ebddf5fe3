"""The sizes of Reed-Muller codes, and which one serves a generation."""

import functools
from math import comb
from typing import NamedTuple

MAX_VARIABLES = 13
"""The least m that leaves room for parity packets beside 4,096 source packets."""


class Shape(NamedTuple):
    """RM(r, m): the polynomials of degree up to r in m binary variables, at all 2**m points."""

    r: int
    m: int

    def __str__(self) -> str:
        return f"RM({self.r},{self.m})"

    @property
    def length(self) -> int:
        return 1 << self.m

    @property
    def dimension(self) -> int:
        return _dimension(self.r, self.m)

    @property
    def parity(self) -> int:
        return self.length - self.dimension

    def fits(self, k: int) -> bool:
        """Whether the code may be shortened to `k` source packets.

        Work grows with the length, so a short generation cannot name a long code.
        """
        if not 0 <= self.r < self.m <= MAX_VARIABLES:
            return False
        return 1 <= k <= self.dimension and self.length <= max(64, 8 * k)


@functools.cache
def _dimension(r: int, m: int) -> int:
    return sum(comb(m, degree) for degree in range(r + 1))


@functools.lru_cache(maxsize=256)
def choose_shape(k: int, repair: int) -> Shape:
    """Among the two shortest lengths that fit, the most parity packets that `repair` covers."""
    shortest = k.bit_length()
    shapes = [Shape(r, m) for m in (shortest, shortest + 1) for r in range(m)]
    usable = [shape for shape in shapes if shape.fits(k) and shape.parity <= max(repair, 1)]
    return max(usable, key=lambda shape: shape.parity)
