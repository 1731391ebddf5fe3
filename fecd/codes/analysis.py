"""Closed forms for independent loss (Jones, Chatzigeorgiou and Tassi, 2015).

Throughout, `n` packets are sent for `k` source packets, each is lost with probability `loss`, and
coefficients are uniform over a field of `q` elements. Failure is summed from positive terms, never
taken as one minus success, so it keeps its relative accuracy far below 1e-15.
"""

import numpy as np
from numpy.typing import NDArray

from fecd.errors import UsageError

_Floats = NDArray[np.float64]
_Counts = NDArray[np.int64]

_MAX_SURPLUS = 128
"""With this many equations to spare, the chance of a deficient rank is below 2**-128."""
_NEGLIGIBLE = 1e-40


def failure_probability(k: int, n: int, loss: float, q: int = 2) -> float:
    """The chance that systematic RLC leaves a source packet undecoded."""
    _check(k, n, loss, q)
    if n < k:
        return 1.0
    missing = _losses(k, loss)
    likely = np.flatnonzero(missing > _NEGLIGIBLE)
    return min(1.0, float(missing[likely] @ _unsolved(likely, n - k, loss, q)))


def full_recovery(k: int, n: int, loss: float, q: int = 2) -> float:
    """The chance that systematic RLC recovers all `k`: the paper's equations 7 and 13."""
    return 1.0 - failure_probability(k, n, loss, q)


def partial_recovery(k: int, n: int, loss: float, at_least: int, q: int = 2) -> float:
    """The chance that systematic RLC recovers `at_least` source packets: equation 14.

    It counts only the source packets that arrive. So it is exact up to `n = k`, and beyond that a
    lower bound, tight when few are lost. For all `k` packets it is `full_recovery`.
    """
    _check(k, n, loss, q)
    if at_least == k:
        return full_recovery(k, n, loss, q)
    return _at_least(_losses(min(k, n), loss)[::-1], at_least)


def nonsystematic_recovery(k: int, n: int, loss: float, q: int = 2) -> float:
    """The chance of recovering all `k` when every packet sent is a random combination."""
    _check(k, n, loss, q)
    return max(0.0, 1.0 - float(_unsolved(np.array([k]), n, loss, q)[0])) if n >= k else 0.0


def repetition_recovery(k: int, n: int, loss: float, at_least: int | None = None) -> float:
    """The chance of `at_least` source packets, or of all, when they are sent in turn, uncoded."""
    _check(k, n, loss)
    rounds, extra = divmod(n, k)
    missing = np.convolve(_losses(extra, loss ** (rounds + 1)), _losses(k - extra, loss**rounds))
    return _at_least(missing[::-1], k if at_least is None else at_least)


def _check(k: int, n: int, loss: float, q: int = 2) -> None:
    if not (k >= 1 and n >= 0 and 0 <= loss <= 1 and q >= 2):
        raise UsageError(f"need k >= 1, n >= 0, loss in 0..1 and q >= 2, not {k}, {n}, {loss}, {q}")


def _at_least(distribution: _Floats, count: int) -> float:
    return min(1.0, float(distribution[max(count, 0) :].sum()))


def _losses(sent: int, loss: float) -> _Floats:
    """The binomial distribution of the number lost, built from the ratios of its terms."""
    lost = np.arange(sent + 1)
    if loss in (0, 1):
        return np.where(lost == loss * sent, 1.0, 0.0)
    ratios = np.log((sent - lost[:-1]) / lost[1:]) + np.log(loss) - np.log1p(-loss)
    logs = np.concatenate([[0.0], np.cumsum(ratios)])
    terms: _Floats = np.exp(logs - logs.max())
    return terms / float(terms.sum())


def _unsolved(unknowns: _Counts, coded: int, loss: float, q: int) -> _Floats:
    """For each number of unknowns, the chance that what arrives of `coded` packets falls short."""
    size = max(coded, int(unknowns.max())) + _MAX_SURPLUS + 1
    arrived = np.zeros(size)
    arrived[: coded + 1] = _losses(coded, loss)[::-1]
    too_few = np.concatenate([[0.0], np.cumsum(arrived)])[unknowns]

    # Equation 6: c equations have full rank in u unknowns with probability
    # prod(1 - q**-i for c - u < i <= c). `tail[j]` is the logarithm of that product over i > j.
    tail = np.cumsum(np.log1p(-np.exp(-np.log(float(q)) * np.arange(size, 0, -1))))[::-1]
    surplus = np.arange(_MAX_SURPLUS)
    equations = unknowns[:, None] + surplus
    deficient = -np.expm1(tail[surplus] - tail[equations])
    total: _Floats = too_few + (arrived[equations] * deficient).sum(axis=1)
    return total
