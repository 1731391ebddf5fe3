"""Finds the receivers that cannot take `--min-rate`, and remembers them from transfer to transfer.

While one receiver holds the rate down, nothing shows what the others could take. So a receiver
that pulls the rate under the minimum is first set aside on *trial*, of which the user is not told.
The rate then rises without it, and the trial ends in one of three ways:

- The others take the minimum and it does not. It is named, and stays aside.
- It takes the minimum after all. That was a false alarm, and it counts again.
- The others cannot take the minimum either. It counts again, and no trial is made for a while.
"""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass

from cachetools import LRUCache

from fecd.engine.feedback.adaptation import Adaptation
from fecd.engine.feedback.intake import IntakeMeter
from fecd.engine.rate.control import Cause
from fecd.wire.control import Report

_TRIAL = 2.0
"""A trial fails if the rate is held under the minimum after this many seconds."""
_FIRST_PAUSE = 10.0
"""The next trial then waits this many seconds, since each one overloads a link. That doubles."""
_LONGEST_PAUSE = 160.0
"""The wait stops doubling at this many seconds, where trials take about 1% of the time."""
_PERSISTENT = 5.0
"""A receiver that has passed a trial gets another once it holds the rate down this many seconds.

The rate recovers from a false alarm in less.
"""
_VERDICT_LIFE = 60.0
"""For this many seconds it is remembered that a receiver passed, or that it shares its link."""
_FORGOTTEN = 3600.0
"""A receiver that has not reported for this many seconds is no longer set aside."""
_MOST_PASSED = 1024
"""This many receivers that have passed a trial are remembered."""


@dataclass
class _Aside:
    own_loss: float
    """The link lost this share before it was swamped. The receiver may since have learnt more."""
    heard_at: float
    shared_until: float
    """Until this time it stays aside whatever it gets, since it would take that from others."""
    named: bool = False


class SlowReceivers:
    """This sets aside, for all transfers, the receivers that cannot take the minimum rate."""

    def __init__(
        self,
        min_rate: float,
        frame_bits: int,
        adaptation: Adaptation,
        on_verdict: Callable[[bytes, bool], None],
    ) -> None:
        """`on_verdict` is given a receiver's name, and True if it is slow or False if no longer."""
        self._on_verdict = on_verdict
        self._min_rate = min_rate
        self.adaptation = adaptation
        """This sets the rate and the redundancy while the slow receivers are served."""
        self.aside: dict[bytes, _Aside] = {}
        self.named = 0
        """This many receivers are set aside, apart from those on trial."""
        self._frame_bits = frame_bits
        self._meter = IntakeMeter(min_rate, frame_bits)
        self._passed_at: LRUCache[bytes, float] = LRUCache(_MOST_PASSED)
        self._others_keep_up = False
        self._held_for = 0.0
        """The rate has been under the minimum for this many seconds of sending."""
        self._reviewed_at = math.inf
        self._reviewed_rate = 0.0
        self._trial_ends = math.inf
        self._trial_due = -math.inf
        self._pause = _FIRST_PAUSE

    def change_min_rate(self, min_rate: float) -> None:
        self._min_rate = min_rate
        self._meter = IntakeMeter(min_rate, self._frame_bits)
        self._passed_at.clear()

    def start_counts_again(self, now: float) -> None:
        """Call this when a transfer begins, and when it turns to or from the slow receivers."""
        self.pause()
        self._reviewed_rate = 0.0
        self.adaptation.begin_transfer(now)
        self._others_keep_up = False
        self._trial_ends = math.inf
        for receiver, aside in list(self.aside.items()):
            if now > aside.heard_at + _FORGOTTEN:
                self.named -= self.aside.pop(receiver).named

    def pause(self) -> None:
        """Notes that the sender had nothing to send, which says nothing of any receiver."""
        self._meter.clear()
        self._reviewed_at = math.inf

    def corrected(self, report: Report) -> Report:
        """Returns a report without the loss that the sender has caused by outrunning its link."""
        if (aside := self.aside.get(report.receiver)) is None or report.loss <= aside.own_loss:
            return report
        arriving = report.arrival_rate * (1 - report.loss) / (1 - aside.own_loss)
        return report._replace(loss=aside.own_loss, arrival_rate=arriving)

    def measure(self, report: Report, asked_at: float, now: float, pace: Adaptation) -> None:
        """Takes in a report on packets whose rate was set by `pace`, and judges its receiver."""
        receiver, rate = report.receiver, pace.control.rate
        keeps_up = self._meter.add(report, asked_at, now, rate, pace.loss_of(report))
        if (aside := self.aside.get(receiver)) is None:
            if keeps_up and pace is not self.adaptation:
                self._others_keep_up = True
                self._trial_ends, self._pause = math.inf, _FIRST_PAUSE
            return
        aside.heard_at = now
        if keeps_up and now >= aside.shared_until:
            self._passed_at[receiver] = now
            self._announce(report, aside=False)
            del self.aside[receiver]
        elif keeps_up is not None and self._others_keep_up:
            self._announce(report, aside=True)
        elif pace is self.adaptation and pace.slowed_for == receiver and rate < self._min_rate:
            self._announce(report, aside=True)  # The others were done before the trial was.

    def review(self, report: Report, now: float, pace: Adaptation, waiting: Set[bytes]) -> None:
        """Begins or ends a trial, after `pace` has taken in a report.

        The `waiting` receivers want packets, and are not set aside.
        """
        control = pace.control
        self._held_for += max(now - self._reviewed_at, 0.0)
        rate_before = self._reviewed_rate
        self._reviewed_at, self._reviewed_rate = now, control.rate
        if control.rate >= self._min_rate:
            self._held_for = 0.0
            return
        if pace.slowed_for != report.receiver or now < self._trial_due:
            return
        if now > self._trial_ends:
            self.aside = {key: each for key, each in self.aside.items() if each.named}
            self._trial_ends, self._trial_due = math.inf, now + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            return
        persistent = self._held_for > _PERSISTENT
        if self._has_passed(report.receiver, now) and not persistent:
            return
        # All the hosts behind one slow link go together, or each would need a search of its own.
        congested = {each for each in waiting if each not in self.aside and pace.is_congested(each)}
        if report.receiver in congested and waiting - congested - self.aside.keys():
            shared = persistent and control.cause is Cause.CONTENTION
            for receiver in congested:
                contends = shared and self._has_passed(receiver, now)
                shared_until = now + _VERDICT_LIFE if contends else -math.inf
                self.aside[receiver] = _Aside(pace.own_loss(receiver), now, shared_until)
                pace.release(receiver, now)
            # Each group goes on from the rate that it is known to take.
            self.adaptation.control.go_on_from(min(self.adaptation.control.rate, control.rate))
            control.go_on_from(max(control.rate, rate_before))
            self._trial_ends = min(self._trial_ends, now + _TRIAL)

    def _has_passed(self, receiver: bytes, now: float) -> bool:
        return now < self._passed_at.get(receiver, -math.inf) + _VERDICT_LIFE

    def _announce(self, report: Report, *, aside: bool) -> None:
        if (entry := self.aside[report.receiver]).named != aside:
            entry.named = aside
            self.named += 1 if aside else -1
            self._on_verdict(report.name, aside)
