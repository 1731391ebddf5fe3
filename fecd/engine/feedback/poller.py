"""The sender's view of its receivers, when they give feedback.

Every notice is a poll that each receiver answers with a chance that the notice names. The sender
sets that chance to draw about `_REPORTS_PER_POLL` reports, however many receivers there are. A
receiver whose confirmation has been acknowledged falls silent, so the rest are heard more often.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

from fecd.engine.feedback.congestion import RateControl, RoundTrips, StandingQueue
from fecd.wire.control import RESUMED, Control, Notice, Report
from fecd.wire.header import MAX_GENERATIONS

_REPORTS_PER_POLL = 24
_POLL_INTERVAL, _QUICKEST_POLLS = 0.05, 0.006
_PACKETS_PER_POLL = 256
"""A fast sender to a few receivers polls more often, to follow them closely."""
_OPENING_POLLS, _OPENING_PACKETS = 24, 48
"""The first polls are closer still, to find the rate soon. These many are enough for any."""
_CRUISING = 4
"""After those, a busy sender waits this many times the least interval. Polls cost both ends."""
_LULL_SHARE = 1 / 8
"""While receivers only deliver, polls are apart by this share of the time since they asked."""
_FIRST_SHARE = 1 / 64
"""Where the number of receivers is unknown. It grows fourfold a poll until someone answers."""
_GREETING = 0.5
"""Seconds to wait for a first report before sending as if there were no feedback."""
_QUIET_POLLS = 4
_FUTILE_ANSWERS = 8
_MAX_MEMBERS, _MAX_POLLS = 100_000, 256
_LOSS_MEMORY = 2.0
_STOPPED = 1.0
"""Seconds without progress after which an output is more than slow."""


@dataclass(frozen=True)
class PollSettings:
    """A poller is given these, and they are the same for all of a sender's transfers."""

    expected: int | None
    """The sender waits for this many receivers, or with None for all that answer."""
    patience: float
    """A receiver that is silent or makes no progress is waited for this many seconds."""
    cap: float
    """The rate never exceeds this many bits a second."""
    frame_bits: int
    """A full packet takes this many bits on the wire."""
    adapt_first: bool
    """If this is False, the configured redundancy is used until loss has been measured."""
    poll_interval: float = field(default_factory=lambda: _POLL_INTERVAL)
    """Polls are at most this many seconds apart."""
    quickest_polls: float = field(default_factory=lambda: _QUICKEST_POLLS)
    """Polls are at least this many seconds apart."""


@dataclass(slots=True)
class Member:
    """A receiver, as its reports show it."""

    name: bytes
    heard_at: float
    progress_at: float
    round_trips: RoundTrips = field(default_factory=RoundTrips)
    queue: StandingQueue = field(default_factory=StandingQueue)
    progress: int = 0
    answers_since_progress: int = 0
    poll: int = -1
    done: bool = False
    failed: bool = False
    declined: bool = False
    """It has `failed` only in that it does not want all the files."""


@dataclass(slots=True)
class _Poll:
    sent_at: float
    share: float
    reports: int = 0
    counted: bool = False
    quiet: bool = True
    """No report told of a new receiver, or of one that is still worth waiting for."""


class Poller:
    """Turns a sender's notices into polls, and learns from the reports who lacks what."""

    def __init__(self, settings: Any, *rest: Any, **named: Any) -> None:
        """Give it one `PollSettings`. The fields of that may also be given one by one."""
        if not isinstance(settings, PollSettings):
            settings = PollSettings(settings, *rest, **named)
        self._settings: PollSettings = settings
        expected, cap = self._settings.expected, self._settings.cap
        self.expected: int | None = expected
        self.members: dict[bytes, Member] = {}
        self.confirmed = self.declined = 0
        self.limit = MAX_GENERATIONS
        """Some receiver has no room yet for generations from this one on."""
        self._slowest: Member | None = None
        self._limits: dict[bytes, int] = {}
        self.greeting = True
        self.loss = 0.0
        self._patience: float = self._settings.patience
        self._frame_bits = self._settings.frame_bits
        self._measured = self._settings.adapt_first
        self._control = RateControl(cap)
        self._slowed_for: Member | None = None
        self._cap = cap
        self._share = min(1.0, _REPORTS_PER_POLL / expected) if expected else _FIRST_SHARE
        self._polls: OrderedDict[int, _Poll] = OrderedDict()
        self._next_poll = 0
        self._round_trip: float | None = None
        self._started: float | None = None
        self._busy_at = self._loss_at = -math.inf
        self._asked_at = math.inf
        self._quiet_polls = 0
        self._to_acknowledge: dict[bytes, None] = {}
        self._resumed: set[bytes] = set()

    @property
    def takers(self) -> int:
        """The receivers that have been heard, less those that have declined."""
        return len(self.members) - self.declined

    @property
    def rate(self) -> float:
        """With nobody reporting there is nothing to follow, and the configured rate stands."""
        return self._control.rate if self.takers or self.greeting else self._cap

    def interval(self, now: float, *, idle: bool) -> float:
        """Seconds between polls. The sender is `idle` if it has nothing else to send."""
        longest, quickest = self._settings.poll_interval, self._settings.quickest_polls
        crowd = longest * len(self.members) / _REPORTS_PER_POLL
        opening = self._next_poll < _OPENING_POLLS and self._slowed_for is None
        packets = _OPENING_PACKETS if opening else _PACKETS_PER_POLL
        least = quickest if opening or idle else _CRUISING * quickest
        sample = packets * self._frame_bits / self._control.rate
        lull = _LULL_SHARE * (now - self._asked_at) if idle else 0.0
        return min(max(crowd, sample, least, lull), longest)

    @property
    def succeeded(self) -> bool:
        if self.expected is not None:
            return self.confirmed >= self.expected
        return 0 < self.confirmed == self.takers

    @property
    def satisfied(self) -> bool:
        """The expected number has confirmed, and no other receiver that we know is waiting."""
        enough = self.expected is not None and self.succeeded
        return enough and self.confirmed == self.takers

    @property
    def any_waiting(self) -> bool:
        return self.confirmed < self.takers

    @property
    def all_resumed(self) -> bool:
        """Whether every receiver is known, and had some of the content before."""
        return self.expected is not None and len(self._resumed) >= max(self.expected, self.takers)

    def is_over(self, now: float, *, idle: bool) -> bool:
        """Whether the transfer should end."""
        return self.satisfied or (idle and self.nothing_to_wait_for(now))

    def queue_status(self, room: int) -> list[Control]:
        """What follows each poll, in a message of up to `room` bytes."""
        return []

    def carry_on_from(self, other: "Poller") -> None:
        """Start at the pace of a transfer that has just ended."""
        if other.confirmed:
            self._control.rate, self.loss = other._control.rate, other.loss

    def repair_for(self, k: int) -> int | None:
        """Enough for most generations at the worst loss reported. Reports bring in the rest."""
        if not (self.takers and self._measured):
            return None
        loss = min(self.loss, 0.75)
        mean = k * loss / (1 - loss)
        return 0 if mean < 0.05 else math.ceil(mean + 1.5 * math.sqrt(mean) + 1)

    def poll(self, notice: Notice, index: int, now: float, room: int) -> Notice:
        """Make a poll of a notice, with up to `room` acknowledgements."""
        if self._started is None:
            self._started = self._busy_at = now
        self.greeting &= now < self._started + _GREETING
        self._adjust_share(now)
        self._adjust_limit(now)
        self._polls[index], self._next_poll = _Poll(now, self._share), index + 1
        if len(self._polls) > _MAX_POLLS:
            self._polls.popitem(last=False)
        acknowledged = tuple(self._to_acknowledge)[:room]
        for receiver in acknowledged:
            del self._to_acknowledge[receiver]
        calibrated = self._round_trip is not None
        return notice._replace(share=self._share, calibrated=calibrated, acknowledged=acknowledged)

    def excuse(self, seconds: float) -> None:
        """No poll could leave for this long, so that silence is not the receivers'."""
        self._busy_at += seconds
        for member in self.members.values():
            member.heard_at += seconds
            member.progress_at += seconds

    def holding_up(self, now: float) -> bytes | None:
        """The name of the receiver that sets the `limit`, if it has come to a stop."""
        member = self._slowest
        return member.name if member and now - member.progress_at > _STOPPED else None

    def _adjust_limit(self, now: float) -> None:
        """A receiver that is no longer worth waiting for holds up no other."""
        self.limit, self._slowest = MAX_GENERATIONS, None
        for receiver, limit in self._limits.items():
            if limit < self.limit and self._worth_waiting_for(self.members[receiver], now):
                self.limit, self._slowest = limit, self.members[receiver]

    def _adjust_share(self, now: float) -> None:
        if self._round_trip is None:
            if self._polls and self.expected is None:
                self._share = min(1.0, 4 * self._share)
            return
        for poll in self._polls.values():
            if not poll.counted and now - poll.sent_at > 1.25 * self._round_trip + 0.01:
                poll.counted = True
                growth = min(2.0, _REPORTS_PER_POLL / max(poll.reports, 1))
                self._share = min(1.0, poll.share * growth)
                quiet = poll.share == 1 and poll.quiet
                self._quiet_polls = self._quiet_polls + 1 if quiet else 0

    def handle_report(self, report: Report, now: float, *, busy: bool) -> bool:
        """Take in a report, and say whether its needs deserve an answer."""
        poll, member = self._polls.get(report.poll), self.members.get(report.receiver)
        if poll is None or (member is None and len(self.members) >= _MAX_MEMBERS):
            return False
        if member is None:
            member = self.members[report.receiver] = Member(report.name, now, now)
        if report.poll <= member.poll:
            return False
        member.poll, member.heard_at = report.poll, now
        poll.reports += 1
        if report.progress & RESUMED or report.done:
            self._resumed.add(report.receiver)
        self.greeting = False
        round_trip = now - poll.sent_at
        self._round_trip = max(round_trip, 0.95 * (self._round_trip or 0))
        queueing = member.round_trips.queueing(round_trip, now)
        settled_before, member.failed = member.done or member.failed, report.failed
        declined = report.declined and report.failed and not (report.done or member.done)
        self.declined, member.declined = self.declined + declined - member.declined, declined
        if busy or report.needs or report.limit is not None:
            self._asked_at = now
        self._limits.pop(report.receiver, None)
        if report.limit is not None:
            self._limits[report.receiver] = report.limit
        if report.progress != member.progress or (busy and not report.needs):
            member.progress, member.progress_at = report.progress, now
            member.answers_since_progress = 0
        if report.done or report.failed:
            self._to_acknowledge[report.receiver] = None
            self.confirmed += report.done and not member.done
            member.done |= report.done
            if not settled_before:
                self._busy_at, poll.quiet = now, False
            return False
        if self._stalled(member, now):
            return False
        poll.quiet = False
        if busy:
            self._busy_at = now
            self._steer(report, member, queueing, now)
        return True

    def note_answer(self, receiver: bytes) -> None:
        self.members[receiver].answers_since_progress += 1

    def _steer(self, report: Report, member: Member, delay: float, now: float) -> None:
        control, before = self._control, self._control.rate
        drain = member.queue.observe(delay, report.arrival_rate, now)
        if report.congested or (drain and not drain.shrinking):
            arrival = drain.rate if drain and not report.congested else report.arrival_rate
            control.handle_congestion(report.poll, self._next_poll, arrival * self._frame_bits)
            self._slowed_for = member if control.rate < before else self._slowed_for
        elif drain and member is self._slowed_for:
            control.handle_relief(drain.rate * self._frame_bits)
        elif not member.queue.present:
            control.handle_clear(report.poll, self._next_poll)
        self._measured |= report.arrival_rate > 0
        if report.loss >= self.loss or len(self.members) == 1 or now > self._loss_at + _LOSS_MEMORY:
            self.loss, self._loss_at = report.loss, now
        else:
            self.loss += (report.loss - self.loss) * self._share / 16

    def _stalled(self, member: Member, now: float) -> bool:
        """It gains nothing from our answers, or has asked for nothing for far too long."""
        waited = now - member.progress_at
        futile = member.answers_since_progress >= _FUTILE_ANSWERS
        return waited > self._patience * (1 if futile else 30)

    def _worth_waiting_for(self, member: Member, now: float) -> bool:
        heard = now - member.heard_at < self._patience / self._share
        return heard and not (member.done or member.failed or self._stalled(member, now))

    def nothing_to_wait_for(self, now: float) -> bool:
        """Asked while the sender is idle."""
        if any(self._worth_waiting_for(member, now) for member in self.members.values()):
            return False
        all_heard = self.takers >= self.expected if self.expected else bool(self.members)
        if all_heard and (self.expected or self._quiet_polls >= _QUIET_POLLS):
            return True
        return now - self._busy_at > self._patience
