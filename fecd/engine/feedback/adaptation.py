"""Adapts a sender's rate and redundancy to what its receivers report."""

import math

from fecd.engine.feedback.congestion import Drain, RateControl
from fecd.wire.control import Report

_LOSS_MEMORY = 2.0
"""The worst loss that was reported stands for this many seconds, unless a worse one comes."""


class Adaptation:
    """The rate follows the slowest receiver, and the redundancy follows the one that loses most."""

    def __init__(self, cap: float, frame_bits: int, *, adapt_first: bool) -> None:
        self.control = RateControl(cap)
        self.loss = 0.0
        self.slowed_for: bytes | None = None
        """This is the receiver for which the rate was last lowered."""
        self._frame_bits = frame_bits
        self._adapts = adapt_first
        self._loss_at = -math.inf

    def repair_for(self, k: int) -> int | None:
        """Returns enough repair packets for most generations, or None if the loss is not known.

        Receivers ask for more for the other generations.
        """
        if not self._adapts:
            return None
        loss = min(self.loss, 0.75)
        mean = k * loss / (1 - loss)
        return 0 if mean < 0.05 else math.ceil(mean + 1.5 * math.sqrt(mean) + 1)

    def steer_rate(
        self, report: Report, next_poll: int, drain: Drain | None, *, queued: bool
    ) -> None:
        """Takes in a report. `drain` and `queued` describe the queue on the way to its receiver."""
        control, before = self.control, self.control.rate
        if report.congested or (drain and not drain.shrinking):
            arrival = drain.rate if drain and not report.congested else report.arrival_rate
            control.handle_congestion(report.poll, next_poll, arrival * self._frame_bits)
            if control.rate < before:
                self.slowed_for = report.receiver
        elif drain and report.receiver == self.slowed_for:
            control.handle_relief(drain.rate * self._frame_bits)
        elif not queued:
            control.handle_clear(report.poll, next_poll)

    def follow_loss(self, report: Report, now: float, share: float, *, alone: bool) -> None:
        """Takes in a report's loss. A lower one counts little, unless its receiver is `alone`."""
        self._adapts |= report.arrival_rate > 0
        if report.loss >= self.loss or alone or now > self._loss_at + _LOSS_MEMORY:
            self.loss = report.loss
            self._loss_at = now
        else:
            self.loss += (report.loss - self.loss) * share / 16
