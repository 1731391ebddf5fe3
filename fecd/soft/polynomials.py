"""Parity checks of the codes that polynomials define. Bit i of a polynomial stands for x**i."""

import functools
import itertools

import numpy as np

from fecd.soft.algebra import Bits


def remainder_checks(n: int, polynomial: int) -> Bits:
    """The checks that a word, highest power first, is a multiple of `polynomial`."""
    degree = polynomial.bit_length() - 1
    digits = "".join(f"{power:0{degree}b}" for power in reversed(_powers(polynomial, n)))
    return np.array(list(digits), np.uint8).reshape(n, degree).T


def extended_bch_checks(n: int, k: int) -> Bits:
    """A narrow-sense BCH code of length n - 1, followed by an overall parity bit."""
    if n < 4 or n & (n - 1):
        raise ValueError(f"the length of an eBCH code is a power of two from 4 on, not {n}")
    powers = _primitive_powers(n.bit_length() - 1)
    order = n - 1
    roots: set[int] = set()
    leaders: list[int] = []
    larger = order
    # A root brings its conjugates with it, and each of them costs one message bit.
    while order - len(roots) > k:
        larger = order - len(roots)
        leaders.append(next(power for power in itertools.count(1) if power not in roots))
        roots |= {(leaders[-1] << shift) % order for shift in range(order.bit_length())}
    if order - len(roots) != k or not roots:
        nearest = _nearest_dimensions(n, larger, order - len(roots))
        raise ValueError(f"there is no eBCH({n},{k}); try k = {nearest}")
    values = np.array(powers)[np.outer(leaders, np.arange(order)[::-1]) % order]
    rows = values[:, None, :] >> np.arange(order.bit_length())[:, None] & 1
    checks = np.pad(rows.reshape(-1, order).astype(np.uint8), ((0, 1), (0, 1)))
    checks[-1] = 1
    return checks


def _nearest_dimensions(n: int, larger: int, smaller: int) -> str:
    highest = n - n.bit_length()
    return " or ".join(map(str, sorted({min(larger, highest), min(smaller, highest)})))


def _powers(polynomial: int, count: int) -> list[int]:
    """1, x, x**2, ... modulo `polynomial`."""
    top = 1 << polynomial.bit_length() - 1
    powers = [1]
    while len(powers) < count:
        power = powers[-1] << 1
        powers.append(power ^ polynomial if power & top else power)
    return powers


@functools.cache
def _primitive_powers(degree: int) -> list[int]:
    """The non-zero elements of GF(2**degree), by its smallest primitive polynomial."""
    order = (1 << degree) - 1
    cycles = (_powers(polynomial, order) for polynomial in itertools.count(order + 2, 2))
    return next(powers for powers in cycles if len(set(powers)) == order)
