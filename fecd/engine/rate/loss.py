"""Tells a link's own loss from the loss at a bottleneck.

A link's own loss is the same at any rate, and a bottleneck's falls with the rate. So the *baseline*
is the loss among packets that were sent far more slowly than the path has been seen to deliver.
Only a significant excess over the baseline is congestion.
"""

import math
from typing import NamedTuple

from fecd.engine.rate.span import ReportSpan

SIGNIFICANT = 3.0
"""A difference of this many standard deviations comes by chance about once in 700 tries."""
_CHANGED = 4.0
"""It takes this many to discard the baseline, since a new one rests on few packets."""
_PLAIN = 0.2
"""An excess of this share needs no test, which a baseline of few packets could not pass."""
_PLAIN_GAPS = 5
"""Such an excess must lie in this many runs, or it could be a burst of the link's own."""
_SUSPICIOUS = 2.0
"""An excess of this many standard deviations is worth a better baseline."""
_WINDOWS = (64, 512, 4096)
"""Excess is looked for among this many of the latest packets. The few show a great one quickly."""
_BASELINE_MEMORY = 20_000
"""The baseline rests on at most this many packets, so that it can follow a slow change."""
_PRIOR = 30
"""Until it has this many packets, the baseline is made up to that number with ones that arrived."""
_ENOUGH_LOSSES = 25
"""A baseline of packets among which so many would be lost shows when the loss doubles."""
_HEAVY = 0.25
"""A baseline above this share is checked now and then, since a wrong one would hide overload."""
_WORTH_RETRACTING = 0.1
"""An alarm over a smaller share of loss has cost little, and TCP's start can cause as much."""
_ROUGH = 500
"""A baseline of fewer packets than this cannot tell 2% from 5%."""
_EXPLAINED = 0.75
"""An alarm was false if the baseline rises to this share of the loss that raised it."""


class Tally(NamedTuple):
    """A tally counts packets. The older ones may count for less than one each."""

    sent: float = 0.0
    lost: float = 0.0
    gaps: float = 0.0

    @property
    def share(self) -> float:
        return min(max(self.lost / self.sent, 0.0), 1.0) if self.sent else 0.0

    def plus(self, newer: "Tally | ReportSpan", memory: float = math.inf) -> "Tally":
        kept = math.exp(-newer.sent / memory)
        return Tally(
            self.sent * kept + newer.sent,
            self.lost * kept + newer.lost,
            self.gaps * kept + newer.gaps,
        )


def surprise(before: Tally, after: Tally) -> float:
    """Returns by how many standard deviations the loss has risen, by a likelihood ratio test."""
    pooled = before.plus(after)
    if not (before.sent and after.sent and 0 < pooled.share < 1):
        return 0.0
    evidence = sum(each.sent * _divergence(each.share, pooled.share) for each in (before, after))
    run = max(pooled.lost / max(pooled.gaps, 1), after.lost / max(after.gaps, 1))
    spread = variance_factor(run, pooled.share)
    return math.copysign(math.sqrt(max(2 * evidence, 0) / spread), after.share - before.share)


def variance_factor(run: float, loss: float) -> float:
    """Returns how much more a loss varies than by chance alone, if it comes in runs so long."""
    return max(1.0, 2 * run * (1 - loss) - 1)


def _divergence(share: float, expected: float) -> float:
    pairs = (share, expected), (1 - share, 1 - expected)
    return sum(seen * math.log(seen / chance) for seen, chance in pairs if seen)


class LossJudge:
    """A judge learns one link's own loss, and says when there is more than that.

    This is given every span with `add`, and the slow ones among them again with `add_slow`.
    """

    def __init__(self) -> None:
        self._older = Tally()
        self._newer = Tally()
        """The baseline is these two. The newer has the latest run of slow spans."""
        self._windows = [Tally()] * len(_WINDOWS)
        self._usual = Tally()
        """This has the recent packets that showed no excess."""
        self._alarm: Tally | None = None
        """These packets showed the first excess since the path was last clear."""
        self.excess = False
        self.in_doubt = 0
        """So many packets may only be late, on a path that reorders them."""
        self._in_order = math.inf
        """So many packets have come since the path last reordered any."""

    @property
    def own(self) -> float:
        """The link loses this share of packets whatever the rate."""
        return self._baseline.share

    @property
    def is_rough(self) -> bool:
        return self._baseline.sent < _ROUGH

    @property
    def usual(self) -> float | None:
        """Repair packets should allow for this share of loss. It is None until that is known."""
        return self._usual.share if self._usual.sent >= _PRIOR else None

    @property
    def reorders(self) -> bool:
        return self._in_order < _WINDOWS[-1]

    @property
    def _baseline(self) -> Tally:
        known = self._older.plus(self._newer)
        return known._replace(sent=max(known.sent, _PRIOR))

    def add(self, span: ReportSpan, *, current: bool, late_packets: int) -> None:
        """A `current` span was sent at the present rate. Jitter may hold `late_packets` back."""
        filled = span.gaps > max(span.lost, 0) + 1  # More gaps have opened than are left.
        self._in_order = 0 if filled else self._in_order + span.sent
        self.in_doubt = late_packets if self.reorders else 0
        if current:
            pairs = zip(self._windows, _WINDOWS, strict=True)
            self._windows = [window.plus(span, memory) for window, memory in pairs]
            alarm = next(filter(self._is_excess, self._windows), None)
            self.excess, self._alarm = alarm is not None, self._alarm or alarm
        if current and not self.excess:
            self._usual = self._usual.plus(span, _WINDOWS[-1])
        if self.reorders:  # Late packets then count for other spans, so only long sums are right.
            self._older, self._newer = self._usual, Tally()

    def add_interrupted(self, span: ReportSpan) -> None:
        """Adds a span in which the sender paused. It shows the usual loss, but at no known rate."""
        if not (self.excess or self.reorders):
            self._usual = self._usual.plus(span, _WINDOWS[-1])

    def add_slow(self, span: ReportSpan) -> None:
        """Adds a span to the baseline, which starts afresh if the link has changed."""
        if self.reorders:
            if self._alarm:
                self._usual = self._usual.plus(span, _WINDOWS[1])
            return
        self._newer = self._newer.plus(span)
        if abs(surprise(self._older, self._newer)) > _CHANGED:
            self._older, self._usual = Tally(), self._newer

    def end_slow(self) -> None:
        """Ends a run of slow spans. Less loss than the baseline is believed at any rate."""
        self._older, self._newer = self._older.plus(self._newer, _BASELINE_MEMORY), Tally()
        if not self.reorders and surprise(self._older, self._windows[1]) < -_CHANGED:
            self._older = self._usual = self._windows[1]

    def start_again(self) -> None:
        """Forgets the excess so far, since the rate has changed."""
        self._windows = [Tally()] * len(_WINDOWS)
        self.excess = False

    def retracts_alarm(self) -> bool:
        """Says once that the loss which was taken for congestion has proved the link's own."""
        alarm = self._alarm.share if self._alarm else 0.0
        if mistaken := alarm > _WORTH_RETRACTING and self.own >= _EXPLAINED * alarm:
            self._alarm = None
        return mistaken

    def end_alarm(self) -> None:
        self._alarm = None

    def needs_baseline(self, *, bottleneck: bool) -> bool:
        """Says whether it is worth slowing down for a moment, to measure the link's own loss."""
        recent = self._windows[-1]
        if self.reorders and not self.excess:
            return False
        lossy = bottleneck and recent.gaps >= _PLAIN_GAPS
        thin = lossy and recent.share * self._baseline.sent < _ENOUGH_LOSSES
        return thin or self.own > _HEAVY or self._surprise(recent) > _SUSPICIOUS

    def _is_excess(self, window: Tally) -> bool:
        plain = window.lost - self.in_doubt > (self.own + _PLAIN) * max(window.sent, _WINDOWS[0])
        return (plain and window.gaps >= _PLAIN_GAPS) or self._surprise(window) > SIGNIFICANT

    def _surprise(self, window: Tally) -> float:
        return surprise(self._baseline, window._replace(lost=window.lost - self.in_doubt))
