"""Adapts a file sender's rate and redundancy to what its receivers report.

The rate control judges a receiver's path by its packet counts. A receiver of release 0.1 or 0.2
sends none, and one in a crowd reports too seldom. For those it goes by their own verdicts instead.
"""

import math
from dataclasses import dataclass, field

from cachetools import LRUCache

from fecd.engine.feedback.poll_share import Poll
from fecd.engine.rate.control import RateControl
from fecd.engine.rate.path import PathMonitor
from fecd.engine.rate.span import Feedback
from fecd.wire.control import PacketCounts, Report

_LOSS_MEMORY = 2.0
"""The worst loss that was reported stands for this many seconds, unless a worse one comes."""
_MOST_PATHS = 1024
"""The paths of this many receivers are followed at once, which takes up to 20 MiB."""
_PREVIEW_WAIT = 32
"""A receiver gives counts once it has heard a transfer's preview, within this many reports."""
_WORSE_LINK = 0.05
"""A receiver whose own loss rises by this share after a complaint has taken the complaint back."""


@dataclass
class _Followed:
    """This is what is known of the path to one receiver."""

    path: PathMonitor = field(default_factory=PathMonitor)
    counted: bool = False
    """True if the path was last given the receiver's own counts."""
    without_counts: int = 0
    """So many reports in a row have had no counts."""
    arrived: float = 0.0
    """Without counts, so many packets have arrived by the rates that the receiver has reported."""
    loss_at_complaint: float = 1.0
    complains: bool = False
    """True if the receiver's latest report had no counts, and said that it is congested."""

    def estimate_counts(self, report: Report, now: float) -> PacketCounts:
        """Returns counts without loss, which rise at the rate that the receiver reports."""
        if latest := self.path.latest:
            self.arrived += report.arrival_rate * (now - latest.heard_at)
        return PacketCounts(round(self.arrived), round(self.arrived), 0)


class Adaptation:
    """This sets the rate by the slowest receiver, and the redundancy by the one that loses most."""

    def __init__(self, cap: float, frame_bits: int, *, adapt_first: bool) -> None:
        self.control = RateControl(cap)
        self.loss = 0.0
        self._frame_bits = frame_bits
        self._adapts = adapt_first
        self._loss_at = -math.inf
        self._followed: LRUCache[bytes, _Followed] = LRUCache(_MOST_PATHS)
        self._slowed_for: bytes | None = None
        self._begun_at = -math.inf
        """Earlier polls left at a rate that something else had set."""

    @property
    def slowed_for(self) -> bytes | None:
        """This is the receiver whose path holds the rate down, if any does."""
        return self._slowed_for if self.control.limiter else None

    def repair_for(self, k: int) -> int | None:
        """Returns enough repair packets for most generations, or None if the loss is not known.

        Receivers ask for more for the other generations.
        """
        if not self._adapts:
            return None
        loss = min(self.loss, 0.75)
        mean = k * loss / (1 - loss)
        return 0 if mean < 0.05 else math.ceil(mean + 1.5 * math.sqrt(mean) + 1)

    def loss_of(self, report: Report) -> float:
        """Returns the share of packets that a receiver loses while the rate suits it."""
        followed = self._followed.get(report.receiver)
        usual = followed.path.loss.usual if followed and followed.counted else None
        return report.loss if usual is None else usual

    def own_loss(self, receiver: bytes) -> float:
        """Returns the share that a receiver's link is known to lose whatever the rate."""
        followed = self._followed.get(receiver)
        if followed and not followed.counted and followed.loss_at_complaint < 1:
            return followed.loss_at_complaint
        return followed.path.loss.own if followed else 0.0

    def is_congested(self, receiver: bytes) -> bool:
        """Says whether a receiver's latest report showed any sign of congestion."""
        if (followed := self._followed.get(receiver)) is None:
            return False
        return followed.complains or followed.path.queue.late or bool(followed.path.loss.excess)

    def steer_rate(self, report: Report, poll: Poll, now: float, *, crowd: bool) -> None:
        """Gives the rate control a report. In a `crowd` its counts are too far apart to serve."""
        if poll.sent_at < self._begun_at or not (
            followed := self._follow(report, now, crowd=crowd)
        ):
            return
        counts = report.counts if followed.counted else None
        counts = counts or followed.estimate_counts(report, now)
        feedback = Feedback(poll.sent_at, now, counts, self._frame_bits, poll.busy)
        path = followed.path
        followed.complains = not followed.counted and report.congested and poll.busy
        if followed.complains:
            followed.loss_at_complaint = min(followed.loss_at_complaint, report.loss)
            self.control.handle_complaint(path, feedback, report.arrival_rate * self._frame_bits)
        elif report.loss > followed.loss_at_complaint + _WORSE_LINK:
            followed.loss_at_complaint = 1.0
            self.control.release(path, now)
        else:
            self.control.handle_feedback(path, feedback)
        if path is self.control.limiter:
            self._slowed_for = report.receiver

    def _follow(self, report: Report, now: float, *, crowd: bool) -> _Followed | None:
        """Decides whether a path goes by counts. Returns None while it is worth awaiting them."""
        counted = report.counts is not None and not crowd
        followed = self._followed.get(report.receiver) or _Followed(counted=counted)
        followed.without_counts = 0 if counted else followed.without_counts + 1
        if counted and not followed.counted:  # What was guessed without them would mislead.
            self.control.retract(followed.path, now)
            followed = _Followed(counted=True)
        elif followed.counted and not counted:
            if not crowd and followed.without_counts <= _PREVIEW_WAIT:
                return None
            followed.counted = False
            followed.path.start_counts_again()
        self._followed[report.receiver] = followed
        return followed

    def release(self, receiver: bytes, now: float) -> None:
        """Lets the rate rise without regard to a receiver, until that reports again."""
        if followed := self._followed.pop(receiver, None):
            self.control.release(followed.path, now)

    def begin_transfer(self, now: float) -> None:
        """Expects the receivers' counts to start again. Their paths are still known."""
        self._begun_at = now
        for followed in list(self._followed.values()):
            followed.path.start_counts_again()

    def follow_loss(self, report: Report, now: float, share: float, *, alone: bool) -> None:
        """Takes in a report's loss. A lower one counts little, unless its receiver is `alone`."""
        self._adapts |= report.arrival_rate > 0
        loss = self.loss_of(report)
        if loss >= self.loss or alone or now > self._loss_at + _LOSS_MEMORY:
            self.loss = loss
            self._loss_at = now
        else:
            self.loss += (loss - self.loss) * share / 16
