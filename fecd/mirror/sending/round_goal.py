"""This module says when a round is over, and what kept its hosts from taking it."""

import math
from collections.abc import Set

from fecd.engine.feedback.audience import Audience
from fecd.engine.feedback.goal import PollGoal
from fecd.engine.feedback.slow_receivers import SlowReceivers
from fecd.wire.control import Report
from fecd.wire.roll_call import HostTrouble


class RoundGoal(PollGoal):
    """This goal waits until the hosts that a round is for have finished, and for no other."""

    def __init__(self, audience: Audience, served: Set[bytes], slow: SlowReceivers | None) -> None:
        """All the hosts will answer at first, whether or not they are `served`."""
        self.audience = audience
        self._served, self._slow = served, slow
        self._began_at = math.inf
        self.troubles: dict[bytes, HostTrouble] = {}
        """These have kept some of those hosts from storing their parcels."""

    @property
    def succeeded(self) -> bool:
        return all(map(self._is_done, self._served))

    @property
    def all_resumed(self) -> bool:
        return self._served <= self.audience.resumed

    def is_over(self, now: float, *, idle: bool) -> bool:
        audience, self._began_at = self.audience, min(self._began_at, now)
        may_join = now - self._began_at < audience.patience
        members = map(audience.members.get, self.awaited)
        return not any(
            audience.is_worth_waiting_for(each, now) if each else may_join for each in members
        )

    def note_report(self, report: Report, now: float, *, served: bool) -> None:
        if report.receiver in self._served:
            trouble = report.condition.trouble if report.condition else HostTrouble.NONE
            if not trouble and self.audience.members[report.receiver].starvation.starved:
                trouble = HostTrouble.NO_DATA
            self.troubles[report.receiver] = trouble

    @property
    def awaited(self) -> Set[bytes]:
        """A host that has proved slow gets a round of its own, since the others may need more."""
        return (self._slow and self._served - self._slow.aside.keys()) or self._served

    @property
    def only_troubled_remain(self) -> bool:
        return all(self._is_done(each) or self.troubles.get(each) for each in self.awaited)

    def _is_done(self, receiver: bytes) -> bool:
        return receiver in self.audience.members and self.audience.members[receiver].done
