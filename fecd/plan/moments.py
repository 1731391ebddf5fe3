"""Chernoff's bound on a sum of costs, each of which depends on the link's state.

A sum exceeds c with a chance below E[exp(t * sum)] / exp(t * c), for every t > 0. *Moments* are the
logarithms of such expectations: for each t, a matrix from the link's state before to that after.
"""

import math

import numpy as np

from fecd.soft.arguments import Reals

TILTS = np.geomspace(2e-6, 2, 48)
"""The values of t that are tried. The best is near the inverse of a typical cost, in rows."""
_NEGLIGIBLE = 1e-40
_LEAST_EXPONENT = -200
"""Far below the logarithm of a negligible chance."""


def moments_of(chances: Reals, costs: Reals) -> Reals:
    """`chances[before, after, i]` is the chance of `costs[i]` and of that change of state."""
    possible = (chances > _NEGLIGIBLE).any(axis=(0, 1))
    chances, costs = chances[..., possible], costs[possible]
    # Relative to the largest cost, so that nothing overflows. The floor can only raise a moment.
    weights = np.exp(np.maximum(np.outer(TILTS, costs - costs.max()), _LEAST_EXPONENT))
    with np.errstate(divide="ignore"):
        relative = np.log(np.einsum("ti,abi->tab", weights, chances))
    return np.asarray(relative + TILTS[:, None, None] * costs.max())


def of_sum(moments: Reals, start: Reals, count: int) -> Reals:
    """For each t, the moment of `count` such costs in a row. `start` has each state's chance."""
    if len(start) == 1:
        return count * moments[:, 0, 0]
    total = np.broadcast_to(np.log(start), (len(TILTS), 2))
    while count:
        if count & 1:
            total = np.logaddexp(total[:, :1] + moments[:, 0], total[:, 1:] + moments[:, 1])
        count >>= 1
        moments = np.logaddexp(
            moments[:, :, :1] + moments[:, :1, :], moments[:, :, 1:] + moments[:, 1:, :]
        )
    return np.asarray(np.logaddexp(total[:, 0], total[:, 1]))


def chance_above(moment: Reals, limit: float) -> float:
    """An upper bound, from what `of_sum` gives. The moments of independent sums add."""
    return math.exp(min(0.0, float((moment - TILTS * limit).min())))
