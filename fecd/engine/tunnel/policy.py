"""How an end protects what it sends, given its budget and what it has measured."""

import math

from fecd.engine.send.streams.window_stream import Protection
from fecd.engine.tunnel.meters import LossMeter

_STEPS, _STEP_LIMITS = 24, (0.001, 0.01)
"""A request is repeated this often within the budget, as far as these limits in seconds allow."""
ACK_STEPS = 5
"""Steps of silence after which the last packets are acknowledged."""
BUSY_INTERVAL = 0.25
"""Seconds between statuses while data flows, which keeps the measurements fresh."""
_SPARE_STEPS = 3
"""What a request must leave of the budget, so that it can be repeated."""
_DEVIATIONS = 4.5
"""Repair packets in a window, beyond its mean loss. In simulations that leaves 1 in 10,000."""
_WINDOW = 256
"""The window of a fast stream."""
_MOST_REDUNDANCY = 0.99
"""More would mostly add to the congestion that such a loss suggests."""
_RISK, _TRIES = 1e-5, (2, 6)
"""A packet's last chance is tried often enough for this risk, within these limits."""


def step_of(latency: float) -> float:
    low, high = _STEP_LIMITS
    return min(max(latency / _STEPS, low), high)


def tries(loss: LossMeter) -> int:
    share = min(loss.share, 0.5)
    again = max(share, 1 - 1 / loss.run)
    low, high = _TRIES
    return min(max(math.ceil(math.log(_RISK / share) / math.log(again)), low), high)


def protection(latency: float, round_trip: float, loss: LossMeter, packets: int) -> Protection:
    """For a stream that has sent so many `packets` within the last budget.

    A hole shows when the next packet comes. If a request then still fits, nothing goes ahead.
    """
    step = step_of(latency)
    time_to_notice = latency - round_trip - _SPARE_STEPS * step
    if time_to_notice >= latency / packets:
        overdue = round_trip + (ACK_STEPS + 1) * step
        return Protection(0.0, False, min(overdue, time_to_notice), tries(loss))
    window, share = min(packets, _WINDOW), min(loss.share, 0.5)
    losses = window * share
    repairs = (losses + _DEVIATIONS * math.sqrt(losses * (2 * loss.run - 1))) / (1 - share)
    redundancy = min(max(repairs, 1) / window, _MOST_REDUNDANCY)
    return Protection(redundancy, False, latency / 2, tries(loss))
