"""Measures whether each receiver takes a given rate, while at least that rate is sent."""

import math
from dataclasses import dataclass

from fecd.wire.control import PacketCounts, Report
from fecd.wire.header import WRAP

_LEAST_TIME = 0.3
"""A measurement takes this many seconds, so that a busy host's pause hardly shows."""
_LEAST_PACKETS = 200
"""It also takes this many packets, so that chance moves a link's own loss by only a few percent."""
_SHORTEST = 1e-3
"""Two polls count as at least this many seconds apart."""
_NEARLY_ALL = 0.9
"""A receiver that gets this share of what was sent keeps up, even if the sender itself is slow."""


@dataclass(slots=True)
class _Measurement:
    """This is what has happened since a receiver's report at the time `began`."""

    began: float
    asked_at: float
    """The poll for that report left at this time."""
    heard_at: float
    counts: PacketCounts | None
    sent: float = 0.0
    arrived: float = 0.0


class IntakeMeter:
    def __init__(self, least_rate: float, frame_bits: int) -> None:
        self._least_rate = least_rate
        self._frame_bits = frame_bits
        self._measurements: dict[bytes, _Measurement] = {}
        self._fast_since = math.inf

    def clear(self) -> None:
        self._measurements.clear()
        self._fast_since = math.inf

    def add(
        self, report: Report, asked_at: float, now: float, rate: float, own_loss: float
    ) -> bool | None:
        """Says whether the receiver has kept up, if this report completes a measurement.

        The sender is allowed `rate`. Packets that the link loses at any rate count as taken.
        """
        if rate < self._least_rate:
            self.clear()
            return None
        self._fast_since = min(self._fast_since, now)
        if asked_at < self._fast_since:
            return None
        fresh = _Measurement(now, asked_at, now, report.counts)
        so_far = self._measurements.setdefault(report.receiver, fresh)
        if report.counts and so_far.counts:
            so_far.sent += (report.counts.sent - so_far.counts.sent) % WRAP
            so_far.arrived += (report.counts.heard - so_far.counts.heard) % WRAP
        else:  # A receiver of release 0.1 or 0.2 reports only a rate.
            so_far.sent += rate / self._frame_bits * (now - so_far.heard_at)
            so_far.arrived += report.arrival_rate * (1 - report.loss) * (now - so_far.heard_at)
        so_far.heard_at, so_far.counts = now, report.counts
        if now - so_far.began < _LEAST_TIME or so_far.sent < _LEAST_PACKETS:
            return None
        self._measurements[report.receiver] = fresh
        # A long queue loses nothing for a while, so the two rates are compared and not the counts.
        sending = so_far.sent / max(asked_at - so_far.asked_at, _SHORTEST)
        least = min(self._least_rate / self._frame_bits, _NEARLY_ALL * sending)
        return so_far.arrived / (now - so_far.began) >= (1 - own_loss) * least
