"""Works out how many repair packets a generation gets.

The same share of repair packets protects a short generation far less than a full one: its losses
stray further from their mean, and a binary code's few extra packets weigh more. So a short
generation gets as many as it needs to survive the worst link that a full one survives.
"""

import functools
import math

import numpy as np

FILE_RISK = 1e-9
"""A generation of a file survives a link if it fails there with at most this chance."""
STREAM_RISK = 1e-6
"""A stream accepts this higher chance, since most of its generations may be short."""
_LONE_RISK = 1e-6
"""So does a transfer of one short generation, which takes that chance only once."""
_BURST_FLOOR = 12
"""Even one source packet gets this many repair packets, since one burst could take a few."""


@functools.lru_cache(maxsize=4096)
def repair_count(
    k: int, full_k: int, redundancy: float, field: int = 2, risk: float = FILE_RISK
) -> int:
    """Returns the repair packets for `k` source packets, where a full generation has `full_k`."""
    full = max(1, round(full_k * redundancy)) if redundancy else 0
    if k >= full_k or full == 0:
        return full
    loss = _tolerated_loss(full_k, full, field, risk)
    low, high = max(round(k * redundancy), min(full, _BURST_FLOOR)), full
    while low < high:
        middle = (low + high) // 2
        if failure_bound(k, middle, loss, field) <= risk:
            high = middle
        else:
            low = middle + 1
    return low


def repair_for_lone(k: int, full_k: int, redundancy: float, field: int) -> int:
    """Returns the repair packets for a transfer that is just one generation of `k` packets."""
    count = repair_count(k, full_k, redundancy, field, _LONE_RISK)
    if k > 1:
        return count
    # No coefficient of a lone packet is zero, so each repair packet is as good as a copy.
    return min(count, max(_BURST_FLOOR, repair_count(k, full_k, redundancy, 256, _LONE_RISK)))


@functools.lru_cache(maxsize=64)
def _tolerated_loss(k: int, repair: int, field: int, risk: float) -> float:
    low, high = 1e-12, 1.0
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if failure_bound(k, repair, middle, field) <= risk else (low, middle)
        )
    return low


def failure_bound(k: int, repair: int, loss: float, field: int) -> float:
    """Returns an upper bound on the chance that random loss leaves a generation short of rank.

    With s packets to spare, rank falls short with a chance below field**-s.
    """
    n = k + repair
    lost = np.arange(1, n + 1)
    log_ways = np.cumsum(np.log((n + 1 - lost) / lost))
    log_chance = log_ways + lost * math.log(loss) + (n - lost) * math.log1p(-loss)
    return float(np.exp(log_chance - np.maximum(repair - lost, 0) * math.log(field)).sum())
