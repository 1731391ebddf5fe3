"""The poller of one offer of a queued shipment, which ends only once that is confirmed."""

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from typing import Any

from fecd.engine.feedback.poller import Member, Poller, PollSettings
from fecd.wire.control import Control, Report
from fecd.wire.shipment import RECEIVER_ID_SIZE, QueueStatus

_DOZE_AFTER, _DOZING_INTERVAL = 1.0, 0.5
"""Seconds. With nobody to serve, polls serve only to find a receiver that has come back."""


class QueuePoller(Poller):
    """A receiver that lacks an earlier shipment is *behind*: it may store this one, and waits."""

    def __init__(self, *given: Any, **named: Any) -> None:
        """Give it one `PollSettings`, and the other arguments of `_start` as keywords."""
        if not isinstance(given[0], PollSettings):
            given = (PollSettings(*given[:5]), *given[5:])
        self._start(*given, **named)

    def _start(
        self,
        settings: PollSettings,
        confirmed: Mapping[bytes, bytes],
        awaited: Set[bytes],
        oldest: int,
        is_behind: Callable[[bytes], bool],
    ) -> None:
        """`confirmed` has the names of those that did so in earlier offers, by their ids.

        The offer does not end before the `awaited` receivers have answered.
        """
        expected = settings.expected
        super().__init__(replace(settings, expected=expected and max(1, expected - len(confirmed))))
        self.expected, self.confirmed = expected, len(confirmed)
        for receiver, name in confirmed.items():
            self.members[receiver] = Member(name, -math.inf, -math.inf, done=True)
        self._resumed.update(confirmed)
        self._awaited = awaited
        self.complete = False
        self.least = 1
        """Confirmations that it takes when no number is expected."""
        self.heard: set[bytes] = set()
        self.behind: set[bytes] = set()
        self._oldest, self._is_behind = oldest, is_behind
        self._to_clear: dict[bytes, None] = {}
        self._served_at = self._now = -math.inf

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
        self._now = now
        if not idle or self._served_at == -math.inf:
            self._served_at = now
        self.complete = self.has_enough and super().is_over(now, idle=idle)
        return self.complete

    @property
    def has_enough(self) -> bool:
        enough = self.succeeded and (self.expected is not None or self.confirmed >= self.least)
        return enough and self._awaited <= self.heard

    def interval(self, now: float, *, idle: bool) -> float:
        idle &= not self.has_enough
        dozing = idle and self._now - self._served_at > _DOZE_AFTER and not self._serving(self._now)
        return _DOZING_INTERVAL if dozing else super().interval(now, idle=idle)

    def rested(self, now: float) -> float:
        """For how long there has been nothing to do for any receiver."""
        return 0.0 if self._served_at == -math.inf or self._serving(now) else now - self._served_at

    def _serving(self, now: float) -> bool:
        return any(
            receiver not in self.behind and self._worth_waiting_for(member, now)
            for receiver, member in self.members.items()
        )

    def failed(self, now: float) -> set[bytes]:
        """Those that have given this shipment up, or that gain nothing from its answers."""
        return {
            receiver
            for receiver, member in self.members.items()
            if not member.done and (member.failed or self._futile(receiver, member, now))
        }

    def _futile(self, receiver: bytes, member: Member, now: float) -> bool:
        there = now - member.heard_at < self._patience / 2
        return there and receiver not in self.behind and self._stalled(member, now)
