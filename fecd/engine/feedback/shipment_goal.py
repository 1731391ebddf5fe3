"""Says when one offer of a queued shipment has done its work, and whom it still serves."""

import math
from collections.abc import Callable, Set

from fecd.engine.feedback.audience import Audience, Member
from fecd.engine.feedback.goal import PollGoal, Quorum
from fecd.engine.feedback.roster import Roster
from fecd.wire.control import Control, Report
from fecd.wire.shipment import RECEIVER_ID_SIZE, QueueStatus

_DOZE_AFTER = 1.0
"""After this many seconds with nobody to serve, polls only look for a receiver that is back."""


class ShipmentGoal(PollGoal):
    """This goal never gives up: its transfer ends only once the shipment is confirmed."""

    def __init__(
        self,
        audience: Audience,
        roster: Roster,
        *,
        awaited: Set[bytes],
        oldest: int,
        is_behind: Callable[[bytes], bool],
    ) -> None:
        """Begins an offer, which does not end before the `awaited` receivers have answered.

        `oldest` is the lowest number in the queue, and `is_behind` says whether a receiver lacks an
        earlier shipment.
        """
        self.audience = audience
        audience.on_excuse = self._excuse
        self._quorum = Quorum(audience, roster)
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

    @property
    def succeeded(self) -> bool:
        return self._quorum.succeeded

    @property
    def all_resumed(self) -> bool:
        return self._quorum.all_resumed

    def is_over(self, now: float, *, idle: bool) -> bool:
        if not idle or self._served_at == -math.inf:
            self._served_at = now
        self.complete = self.has_enough and self._quorum.is_over(now, idle=idle)
        return self.complete

    def interpret(self, report: Report) -> Report:
        """A receiver that has confirmed the shipment is not sent it again, whatever it says."""
        member = self.audience.members.get(report.receiver)
        return report._replace(done=True, failed=False) if member and member.done else report

    def note_report(self, report: Report, now: float, *, served: bool) -> None:
        if (receiver := report.receiver) not in self.heard:
            self.heard.add(receiver)
            self._served_at = now
            if self._is_behind(receiver):
                self.behind.add(receiver)
        if served and receiver not in self.behind:
            self._served_at = now
            self._to_clear[receiver] = None

    @property
    def has_enough(self) -> bool:
        """Says whether enough receivers have confirmed, and every awaited one has answered."""
        enough = self.audience.expected is not None or self.audience.confirmed >= self.least
        return self.succeeded and enough and self._awaited <= self.heard

    def may_doze(self, now: float) -> bool:
        return not self.has_enough and self.rested(now) > _DOZE_AFTER

    def messages(self, room: int) -> list[Control]:
        cleared = tuple(self._to_clear)[: room // RECEIVER_ID_SIZE - 1]
        for receiver in cleared:
            del self._to_clear[receiver]
        return [QueueStatus(self._oldest, cleared)]

    def _excuse(self, seconds: float, now: float) -> None:
        self._served_at = min(self._served_at + seconds, now)

    def rested(self, now: float) -> float:
        """Returns for how many seconds there has been nothing to do for any receiver."""
        self.audience.catch_up(now)
        return 0.0 if self._served_at == -math.inf or self.serving(now) else now - self._served_at

    def serving(self, now: float) -> bool:
        """Says whether a receiver that needs this shipment next is still worth waiting for."""
        return any(each not in self.behind for each in self.audience.worth_waiting_for(now))

    def failed(self, now: float) -> set[bytes]:
        """Returns the receivers that have given this shipment up, or gain nothing from answers."""
        return {
            receiver
            for receiver, member in self.audience.members.items()
            if not member.done and (member.failed or self._is_futile(receiver, member, now))
        }

    def _is_futile(self, receiver: bytes, member: Member, now: float) -> bool:
        there = now - member.heard_at < self.audience.patience / 2
        return there and receiver not in self.behind and self.audience.is_stalled(member, now)
