"""These rules set how an end protects its data, from its latency budget and its measurements."""

import math

from fecd.engine.send.streams.window_stream import WindowProtection
from fecd.engine.tunnel.meters import LossMeter

_STEPS = 24
"""A latency budget has this many *steps*. A request is repeated once in each step."""
_SHORTEST_STEP = 0.001
"""A step lasts at least this many seconds, since timers are no finer."""
_LONGEST_STEP = 0.01
"""A step lasts at most this many seconds, so that a large budget does not slow recovery."""
ACK_STEPS = 5
"""The last packets of a stream are acknowledged after this many steps of silence."""
BUSY_INTERVAL = 0.25
"""While data flows a status leaves once in this many seconds, which keeps measurements fresh."""
_SPARE_STEPS = 3
"""A request must leave this many steps of the budget, so that it can be repeated."""
_DEVIATIONS = 4.5
"""A window gets repair packets for its mean loss and this many standard deviations more.

In simulations that leaves 1 packet in 10,000 unrecovered.
"""
_WINDOW = 256
"""The redundancy is reckoned for a window of at most this many packets, as a fast stream has."""
_MOST_REDUNDANCY = 0.99
"""More redundancy than this would mostly add to the congestion that such a loss suggests."""
_RISK = 1e-5
"""A packet's last chance is tried often enough that all tries are lost with this probability."""
_FEWEST_TRIES = 2
"""A last chance is tried at least this often, however clean the link seems."""
_MOST_TRIES = 6
"""A last chance is tried at most this often, however bad the link seems."""


def step_of(latency: float) -> float:
    return min(max(latency / _STEPS, _SHORTEST_STEP), _LONGEST_STEP)


def tries(loss: LossMeter) -> int:
    """Returns how often to send a packet that has no time left for another request."""
    share = min(loss.share, 0.5)
    again = max(share, 1 - 1 / loss.run)
    needed = math.ceil(math.log(_RISK / share) / math.log(again))
    return min(max(needed, _FEWEST_TRIES), _MOST_TRIES)


def protection(
    latency: float, round_trip: float, loss: LossMeter, packets: int
) -> WindowProtection:
    """Returns the protection for a stream that has sent `packets` within the last budget.

    The other end sees a hole when the next packet comes. If a request and its answer then still fit
    the budget, no repair packets are sent in advance.
    """
    step = step_of(latency)
    time_to_notice = latency - round_trip - _SPARE_STEPS * step
    if time_to_notice >= latency / packets:
        overdue = round_trip + (ACK_STEPS + 1) * step
        return WindowProtection(
            0.0, binary=False, silence=min(overdue, time_to_notice), least_tail=tries(loss)
        )
    window, share = min(packets, _WINDOW), min(loss.share, 0.5)
    losses = window * share
    repairs = (losses + _DEVIATIONS * math.sqrt(losses * (2 * loss.run - 1))) / (1 - share)
    redundancy = min(max(repairs, 1) / window, _MOST_REDUNDANCY)
    return WindowProtection(redundancy, binary=False, silence=latency / 2, least_tail=tries(loss))
