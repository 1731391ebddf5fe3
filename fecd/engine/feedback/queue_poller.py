"""Polls the receivers during one offer of a queued shipment."""

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import replace

from fecd.engine.feedback.poller import Member, Poller, PollSettings
from fecd.wire.control import Control, Report
from fecd.wire.shipment import RECEIVER_ID_SIZE, QueueStatus

_DOZE_AFTER = 1.0
"""After this many seconds with nobody to serve, polls only look for a receiver that is back."""
_DOZING_INTERVAL = 0.5
"""Those polls are this many seconds apart."""


class QueuePoller(Poller):
    """This poller never gives up: its transfer ends only once the shipment is confirmed."""

    def __init__(
        self,
        settings: PollSettings,
        *,
        confirmed: Mapping[bytes, bytes],
        awaited: Set[bytes],
        oldest: int,
        is_behind: Callable[[bytes], bool],
    ) -> None:
        """Begins an offer, which does not end before the `awaited` receivers have answered.

        `confirmed` has the names of the receivers that confirmed in earlier offers, by their ids.
        `oldest` is the lowest number in the queue, and `is_behind` says whether a receiver lacks an
        earlier shipment.
        """
        expected = settings.expected
        super().__init__(replace(settings, expected=expected and max(1, expected - len(confirmed))))
        self.expected = expected
        self.confirmed = len(confirmed)
        for receiver, name in confirmed.items():
            self.members[receiver] = Member(name, -math.inf, -math.inf, done=True)
        self._resumed.update(confirmed)
        self._awaited = awaited
        self.complete = False
        """This is True if the latest poll found the shipment confirmed by all that it needs."""
        self.least = 1
        """This many confirmations are needed if no number of receivers is expected."""
        self.heard: set[bytes] = set()
        self.behind: set[bytes] = set()
        """These receivers lack an earlier shipment. They may store this one, and then wait."""
        self._oldest = oldest
        self._is_behind = is_behind
        self._to_clear: dict[bytes, None] = {}
        """These receivers are to be told that they need wait for no earlier shipment."""
        self._served_at = -math.inf

    def handle_report(self, report: Report, now: float, *, busy: bool) -> bool:
        receiver = report.receiver
        if (member := self.members.get(receiver)) and member.done:
            report = report._replace(done=True, failed=False)
        worth_it = super().handle_report(report, now, busy=busy)
        if receiver not in self.members:
            return False
        if receiver not in self.heard and self._is_behind(receiver):
            self.behind.add(receiver)
        if receiver not in self.heard or (worth_it and receiver not in self.behind):
            self._served_at = now
        self.heard.add(receiver)
        if worth_it and receiver not in self.behind:
            self._to_clear[receiver] = None
        return worth_it

    def queue_status(self, room: int) -> list[Control]:
        cleared = tuple(self._to_clear)[: room // RECEIVER_ID_SIZE - 1]
        for receiver in cleared:
            del self._to_clear[receiver]
        return [QueueStatus(self._oldest, cleared)]

    def is_over(self, now: float, *, idle: bool) -> bool:
        if not idle or self._served_at == -math.inf:
            self._served_at = now
        self.complete = self.has_enough and super().is_over(now, idle=idle)
        return self.complete

    @property
    def has_enough(self) -> bool:
        """Says whether enough receivers have confirmed, and every awaited one has answered."""
        enough = self.succeeded and (self.expected is not None or self.confirmed >= self.least)
        return enough and self._awaited <= self.heard

    def interval(self, now: float, *, idle: bool) -> float:
        idle &= not self.has_enough
        return _DOZING_INTERVAL if self._dozes(now, idle=idle) else super().interval(now, idle=idle)

    def is_waiting(self, now: float, *, idle: bool) -> bool:
        return super().is_waiting(now, idle=idle) and not self._dozes(now, idle=idle)

    def _dozes(self, now: float, *, idle: bool) -> bool:
        return idle and not self.has_enough and self.rested(now) > _DOZE_AFTER

    def _excuse(self, seconds: float, now: float) -> None:
        super()._excuse(seconds, now)
        self._served_at = min(self._served_at + seconds, now)

    def rested(self, now: float) -> float:
        """Returns for how many seconds there has been nothing to do for any receiver."""
        self._catch_up(now)
        return 0.0 if self._served_at == -math.inf or self.serving(now) else now - self._served_at

    def serving(self, now: float) -> bool:
        """Says whether a receiver that needs this shipment next is still worth waiting for."""
        return any(
            receiver not in self.behind and self._worth_waiting_for(member, now)
            for receiver, member in self.members.items()
        )

    def failed(self, now: float) -> set[bytes]:
        """Returns the receivers that have given this shipment up, or gain nothing from answers."""
        return {
            receiver
            for receiver, member in self.members.items()
            if not member.done and (member.failed or self._is_futile(receiver, member, now))
        }

    def _is_futile(self, receiver: bytes, member: Member, now: float) -> bool:
        there = now - member.heard_at < self._settings.patience / 2
        return there and receiver not in self.behind and self._is_stalled(member, now)
