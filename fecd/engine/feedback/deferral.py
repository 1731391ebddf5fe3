"""Has the slow receivers of one transfer wait until no other receiver wants packets."""

import math
from collections.abc import Iterable

from fecd.engine.feedback.adaptation import Adaptation
from fecd.engine.feedback.slow_receivers import SlowReceivers
from fecd.wire.control import Notice, Report


class Deferral:
    """This decides whether a transfer serves its slow receivers now, or defers them.

    A receiver that is deferred keeps what reaches it, but steers nothing and gets no answer.
    """

    def __init__(self, slow: SlowReceivers) -> None:
        self.slow = slow
        self.serves_slow = False
        """This is True while the slow receivers are served, at their own pace."""
        self._begun = False
        self._passed_from = math.inf
        """Polls from this index on have followed the whole first pass."""
        self._content: set[bytes] = set()
        """These receivers have asked for nothing since then, and only deliver or run a hook."""
        self._waiting: set[bytes] = set()

    def defers(self, receiver: bytes) -> bool:
        return receiver in self.slow.aside and not self.serves_slow

    def handle_poll(
        self, notice: Notice, index: int, now: float, unfinished: Iterable[bytes], usual: Adaptation
    ) -> None:
        """Decides whom to serve, among the `unfinished` receivers that are worth waiting for."""
        if notice.frontier >= notice.total:
            self._passed_from = min(self._passed_from, index)
        wanting = set(unfinished) - self._content
        self._waiting = wanting - self.slow.aside.keys()
        serves_slow = not self._waiting if wanting else self.serves_slow
        if serves_slow != self.serves_slow or not self._begun:
            self.serves_slow, self._begun = serves_slow, True
            self.slow.start_counts_again(now)
            usual.begin_transfer(now)

    def handle_report(
        self, report: Report, asked_at: float, now: float, pace: Adaptation, *, busy: bool
    ) -> None:
        """Takes in the report of an unfinished receiver. The sender is `busy` amid data."""
        if report.needs or report.limit is not None or report.poll < self._passed_from:
            self._content.discard(report.receiver)
        else:
            self._content.add(report.receiver)
        if not busy:
            self.slow.pause()
            return
        self.slow.measure(report, asked_at, now, pace)
        if not self.serves_slow and report.receiver not in self.slow.aside:
            self.slow.review(report, now, pace, self._waiting)
