"""Knows who has answered the polls of one transfer, and who is still worth waiting for."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from fecd.engine.feedback.poll_share import PollShare
from fecd.engine.feedback.starvation import Starvation
from fecd.wire.control import RESUMED, Report

_LONGEST_GAP = 1.0
"""A gap between two polls counts for at most this many seconds of a receiver's time.

A longer one is the sender's doing: its link is slow or was down, or its process was held up.
"""
_FUTILE_ANSWERS = 8
"""A receiver that has made no progress from this many answers gains nothing from them."""
_BUSY_PATIENCES = 30
"""Any other receiver may make no progress for this many times `--patience`, as on a slow disk."""


@dataclass(slots=True)
class Member:
    """A member is one receiver, as its reports show it."""

    name: bytes
    heard_at: float
    progress_at: float
    progress: int = 0
    answers_since_progress: int = 0
    poll: int = -1
    """This is the index of the latest poll that the receiver has answered."""
    done: bool = False
    failed: bool = False
    declined: bool = False
    """If True, the receiver has `failed` only because it does not want all the files."""
    starvation: Starvation = field(default_factory=Starvation)


class Audience:
    """An audience is the receivers of one transfer. A poller updates it, and a goal judges it."""

    def __init__(
        self, expected: int | None, patience: float, confirmed: Mapping[bytes, bytes] = {}
    ) -> None:
        """The receivers that have `confirmed` already are given by their ids, with their names."""
        self.expected = expected
        """This many receivers should answer, if their number is known."""
        self.patience = patience
        self.polls = PollShare(expected and max(1, expected - len(confirmed)))
        self.members = {
            receiver: Member(name, -math.inf, -math.inf, done=True)
            for receiver, name in confirmed.items()
        }
        self.confirmed = len(confirmed)
        self.declined = 0
        self.resumed = set(confirmed)
        """These receivers had some of the content before."""
        self.confirmed_before: Mapping[bytes, bytes] = {}
        self.declined_before: Mapping[bytes, bytes] = {}
        """These have names by ids. They stand for expected hosts that have not answered anew."""
        self.busy_at = -math.inf
        """At this time the sender last served a receiver, or heard that one had finished."""
        self.polled_at = math.inf
        """The latest poll left at this time, plus whatever has been excused since."""
        self.on_excuse: Callable[[float, float], None] = lambda *_: None
        """This is given the seconds that are being excused, and the time."""

    @property
    def takers(self) -> int:
        """Returns how many receivers have been heard and have not declined."""
        return len(self.members) - self.declined

    def verdicts(self) -> tuple[dict[bytes, bytes], dict[bytes, bytes]]:
        """Returns the receivers that have confirmed and those that have declined, with names."""
        members = self.members
        confirmed, declined = (
            {key: name for key, name in before.items() if key not in members}
            for before in (self.confirmed_before, self.declined_before)
        )
        confirmed |= {key: each.name for key, each in members.items() if each.done}
        declined |= {key: each.name for key, each in members.items() if each.declined}
        return confirmed, declined

    def update(self, member: Member, report: Report, now: float, *, busy: bool) -> None:
        declined = report.declined and report.failed and not (report.done or member.done)
        self.declined += declined - member.declined
        self.confirmed += report.done and not member.done
        member.poll = report.poll
        member.heard_at = now
        member.done |= report.done
        member.failed = report.failed
        member.declined = declined
        if report.progress != member.progress or (busy and not report.needs):
            member.progress = report.progress
            member.progress_at = now
            member.answers_since_progress = 0
        if report.progress & RESUMED or report.done:
            self.resumed.add(report.receiver)

    def catch_up(self, now: float) -> None:
        """Excuses the time in which no poll could leave, so that no receiver is blamed for it."""
        if (seconds := now - self.polled_at - _LONGEST_GAP) > 0:
            self.polled_at += seconds
            self.busy_at = min(self.busy_at + seconds, now)
            for member in self.members.values():
                member.heard_at = min(member.heard_at + seconds, now)
                member.progress_at = min(member.progress_at + seconds, now)
            self.on_excuse(seconds, now)

    def is_stalled(self, member: Member, now: float) -> bool:
        """Says whether a receiver gains nothing from answers, or has stood still far too long."""
        futile = member.answers_since_progress >= _FUTILE_ANSWERS
        return now - member.progress_at > self.patience * (1 if futile else _BUSY_PATIENCES)

    def is_worth_waiting_for(self, member: Member, now: float) -> bool:
        heard = now - member.heard_at < self.patience / self.polls.share
        return heard and not (member.done or member.failed or self.is_stalled(member, now))

    def worth_waiting_for(self, now: float) -> Iterator[bytes]:
        return (key for key, each in self.members.items() if self.is_worth_waiting_for(each, now))
