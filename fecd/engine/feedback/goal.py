"""A goal says whom a transfer with feedback waits for, and so when it is over."""

from typing import Protocol

from fecd.engine.feedback.audience import Audience
from fecd.engine.feedback.roster import Roster
from fecd.wire.control import Control, Report


class PollGoal(Protocol):
    """A goal judges an audience for its poller. All but the first three methods have defaults."""

    audience: Audience

    @property
    def succeeded(self) -> bool:
        """Says whether the receivers that count have confirmed."""

    @property
    def all_resumed(self) -> bool:
        """Says whether those receivers are all known, and each had some of the content before."""

    def is_over(self, now: float, *, idle: bool) -> bool:
        """Says whether the transfer should end. The sender is `idle` if it has only polls."""

    def interpret(self, report: Report) -> Report:
        """Returns a report as the poller is to take it."""
        return report

    def note_report(self, report: Report, now: float, *, served: bool) -> None:
        """Hears of a member's report after the poller, which has `served` it or not."""
        return

    @property
    def has_enough(self) -> bool:
        """True if the transfer only makes sure that nobody is left, which must not be slow."""
        return False

    def may_doze(self, now: float) -> bool:
        """Says whether polls only look for a receiver that is back, so that a few will do."""
        return False

    def messages(self, room: int) -> list[Control]:
        """Returns what is sent after each poll, in a message of up to `room` bytes."""
        return []


class Quorum(PollGoal):
    """This is the usual goal: the expected names, the expected number, or else all that answer."""

    def __init__(self, audience: Audience, roster: Roster) -> None:
        self.audience = audience
        self._roster = roster

    @property
    def succeeded(self) -> bool:
        audience = self.audience
        if names := self._roster.expected:
            before = len(audience.confirmed_before) + len(audience.declined_before)
            if audience.confirmed + audience.declined + before < len(names):
                return False
            return self._roster.is_satisfied(*audience.verdicts())
        if audience.expected is not None:
            return audience.confirmed >= audience.expected
        return 0 < audience.confirmed == audience.takers

    @property
    def all_resumed(self) -> bool:
        expected, takers = self.audience.expected, self.audience.takers
        return expected is not None and len(self.audience.resumed) >= max(expected, takers)

    def is_over(self, now: float, *, idle: bool) -> bool:
        audience = self.audience
        all_counted = audience.expected is not None and audience.confirmed == audience.takers
        met = bool(self._roster.expected or all_counted) and self.succeeded
        if not (met or idle) or any(audience.worth_waiting_for(now)):
            return False
        return met or self._expects_nobody_else(now)

    def _expects_nobody_else(self, now: float) -> bool:
        audience, expected = self.audience, self.audience.expected
        all_heard = audience.takers >= expected if expected else bool(audience.members)
        if self._roster.expected:
            names = {key: each.name for key, each in audience.members.items()}
            all_heard = not self._roster.absent_from(names)
        if all_heard and (expected or audience.polls.all_are_known):
            return True
        return now - audience.busy_at > audience.patience
