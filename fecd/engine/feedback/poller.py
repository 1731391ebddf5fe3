"""Polls the receivers of one transfer, when they give feedback.

Every notice is then a poll, which some of the receivers answer with a report. A receiver whose
confirmation has been acknowledged falls silent, so that the rest are heard more often.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fecd.engine.feedback.adaptation import Adaptation
from fecd.engine.feedback.audience import Audience, Member
from fecd.engine.feedback.deferral import Deferral
from fecd.engine.feedback.goal import PollGoal, Quorum
from fecd.engine.feedback.poll_share import REPORTS_PER_POLL, Poll
from fecd.engine.feedback.roster import Roster
from fecd.engine.feedback.slow_receivers import SlowReceivers
from fecd.engine.rate.control import Cause
from fecd.wire.control import Control, Need, Notice, Report
from fecd.wire.header import MAX_GENERATIONS

_PACKETS_PER_POLL = 256
"""A fast sender to a few receivers polls after this many packets, to follow them closely."""
_OPENING_POLLS = 40
"""This many first polls are closer still, to find the rate soon. They suffice for any rate."""
_OPENING_PACKETS = 24
"""Those first polls are this many packets apart, which is as long as a step of the search lasts."""
_CRUISING = 4
"""After those, a busy sender waits this many times the least interval, as polls cost both ends."""
_LULL_SHARE = 1 / 8
"""While receivers only deliver, polls are apart by this share of the time since they last asked."""
_GREETING = 0.5
"""The sender waits this many seconds for a first report, and then sends as if without feedback."""
_GREETING_POLLS = 8
"""It also waits for this many polls to leave, of which the last five ask every receiver."""
_DROWNED = 1.0
"""If reports stop for this many seconds during a search, its packets may crowd out the polls."""
_QUIET_RATE = 250e3
"""The sender then slows to this many bits a second, at which polls pass a link a tenth as fast."""
_GIVEN_UP = 8.0
"""After this many seconds of silence even so, it is the receivers that have gone."""
_MAX_MEMBERS = 100_000
"""Further receivers than this many are ignored unless expected, to bound the memory they take."""
_PROBE = 4
"""A receiver that no data reaches is sent this many packets an answer, until one arrives."""
_CROWD = 2 * REPORTS_PER_POLL
"""Among more receivers than this, each answers fewer than half of the polls."""
_DOZING_INTERVAL = 0.5
"""While the goal lets them doze, polls are this many seconds apart."""
_STOPPED = 1.0
"""After this many seconds without progress, a receiver's output counts as stopped."""


@dataclass(frozen=True)
class PollSettings:
    """These say how a sender polls. They are the same for all its transfers."""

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
    poll_interval: float
    """Polls are at most this many seconds apart."""
    quickest_polls: float
    """Polls are at least this many seconds apart."""
    slow: SlowReceivers | None = None
    """If there is a minimum rate, this knows the receivers that cannot take it."""
    roster: Roster = field(default_factory=Roster)
    """This is told of each report. If it expects any names, those decide, and not `expected`."""
    on_line: bool = False
    """A serial line or radio needs no search: its rate is the cap, and its receivers are few."""


class Brake(NamedTuple):
    """A brake is the receiver that holds the rate down."""

    name: bytes
    cause: Cause
    others_wait: bool


class Poller:
    """A poller turns notices into polls, and sets the sender's pace by the reports."""

    def __init__(self, settings: PollSettings, goal: PollGoal | None = None) -> None:
        """Without a `goal`, the transfer waits for the receivers that the settings expect."""
        self._settings = settings
        self._roster = settings.roster
        self._goal = goal or Quorum(Audience(settings.expected, settings.patience), self._roster)
        self.audience = self._goal.audience
        self.members, self._polls = self.audience.members, self.audience.polls
        if settings.on_line:
            self._polls.expect_few()
        self.limit = MAX_GENERATIONS
        """Some receiver has no room yet for generations from this one on."""
        self.greeting = True
        """This is True while data waits for the first report."""
        self._slowest: Member | None = None
        """This is the receiver that sets the `limit`."""
        self._limits: dict[bytes, int] = {}
        self._to_acknowledge: dict[bytes, None] = {}
        self._usual = Adaptation(
            settings.cap, settings.frame_bits, adapt_first=settings.adapt_first
        )
        """This follows the receivers that are not set aside."""
        self._deferral = Deferral(settings.slow) if settings.slow else None
        self._reported_at = math.inf
        self._round_trip = 0.0
        """The latest report came at that time, after this many seconds."""
        self._now = -math.inf
        """This is the time of the latest poll or report."""
        self._started: float | None = None
        self._asked_at = math.inf
        """At this time a receiver last reported while it still wanted packets."""

    @property
    def serves_slow(self) -> bool:
        """Says whether the receivers that were set aside are being served."""
        return self._deferral is not None and self._deferral.serves_slow

    @property
    def _adaptation(self) -> Adaptation:
        slow = self._settings.slow
        return slow.adaptation if slow and self.serves_slow else self._usual

    @property
    def brake(self) -> Brake | None:
        member = self.members.get(self._adaptation.slowed_for or b"")
        if member is None or (cause := self._adaptation.control.cause) is None:
            return None
        return Brake(member.name, cause, others_wait=self.audience.takers - self.confirmed > 1)

    @property
    def rate(self) -> float:
        """Returns the rate to send at. If nobody reports, that is the configured rate."""
        following = self.audience.takers or self.greeting
        if self._settings.on_line or not following:
            return self._settings.cap
        control = self._adaptation.control
        rate, silence = control.rate_at(self._now), self._now - self._reported_at
        drowns = control.searching and _DROWNED < silence - self._round_trip < _GIVEN_UP
        return min(rate, _QUIET_RATE) if drowns else rate

    @property
    def may_speed_up(self) -> bool:
        """Says whether a search is under way that may yet raise the rate."""
        return self._adaptation.control.searching and self.rate < self._settings.cap

    def limit_rate(self, cap: float) -> None:
        self._settings = replace(self._settings, cap=cap)
        self._usual.control.change_cap(cap)
        if slow := self._settings.slow:
            slow.adaptation.control.change_cap(cap)

    def interval(self, now: float, *, idle: bool) -> float:
        """Returns the seconds between polls. The sender is `idle` if it has only polls to send."""
        if idle and self._goal.may_doze(now):
            return _DOZING_INTERVAL
        settings, idle = self._settings, idle and not self._goal.has_enough
        crowd = settings.poll_interval * len(self.members) / REPORTS_PER_POLL
        opening = self._polls.next_index < _OPENING_POLLS and self._adaptation.control.searching
        packets = _OPENING_PACKETS if opening else _PACKETS_PER_POLL
        least = settings.quickest_polls * (1 if opening or idle else _CRUISING)
        sample = packets * settings.frame_bits / self._adaptation.control.rate
        lull = _LULL_SHARE * (now - self._asked_at) if idle else 0.0
        return min(max(crowd, sample, least, lull), settings.poll_interval)

    @property
    def confirmed(self) -> int:
        return self.audience.confirmed

    @property
    def any_waiting(self) -> bool:
        return self.confirmed < self.audience.takers

    @property
    def succeeded(self) -> bool:
        return self._goal.succeeded

    @property
    def all_resumed(self) -> bool:
        return self._goal.all_resumed

    def is_over(self, now: float, *, idle: bool) -> bool:
        self.audience.catch_up(now)
        return self._goal.is_over(now, idle=idle)

    def queue_status(self, room: int) -> list[Control]:
        return self._goal.messages(room)

    def carry_on_from(self, other: "Poller") -> None:
        """Starts with what a transfer that has just ended has learnt, if any confirmed it."""
        if other.confirmed:
            self._usual = other._usual
            self._usual.begin_transfer(other._now)

    def loss_of(self, report: Report) -> float:
        """Returns the share of packets that an answer to this report should expect to lose."""
        return self._adaptation.loss_of(self._corrected(report))

    def needs_of(self, report: Report) -> tuple[Need, ...]:
        """Returns the needs of a report that are worth an answer."""
        member = self.members.get(report.receiver)
        if member and member.starvation.starved:
            return tuple(Need(need.first, 1, min(need.lack, _PROBE)) for need in report.needs[:1])
        return report.needs

    def repair_for(self, k: int) -> int | None:
        """Returns the repair packets for a generation, or None for the configured number."""
        return self._adaptation.repair_for(k) if self.audience.takers else None

    def poll(
        self, notice: Notice, index: int, now: float, room: int, *, busy: bool = False
    ) -> Notice:
        """Makes a poll of a notice, with up to `room` acknowledgements. It is `busy` amid data."""
        audience = self.audience
        if self._started is None:
            self._started = audience.busy_at = now
        audience.catch_up(now)
        self._now = audience.polled_at = now
        self.greeting &= now < self._started + _GREETING or len(self._polls.polls) < _GREETING_POLLS
        self._polls.open_poll(index, now, busy=busy, number_known=audience.expected is not None)
        self._roster.note_poll(self._polls.share)
        if self._deferral:
            self._defer(self._deferral, notice, index, now)
        self._adjust_limit(now)
        acknowledged = tuple(self._to_acknowledge)[:room]
        for receiver in acknowledged:
            del self._to_acknowledge[receiver]
        return notice._replace(
            share=self._polls.share, calibrated=self._polls.calibrated, acknowledged=acknowledged
        )

    def is_waiting(self, now: float, *, idle: bool) -> bool:
        """Says whether the transfer can go no further until receivers answer."""
        return not self._goal.may_doze(now) if idle else self.greeting

    def holding_up(self, now: float) -> bytes | None:
        """Returns the name of the receiver that sets the `limit`, if it has come to a stop."""
        member = self._slowest
        return member.name if member and now - member.progress_at > _STOPPED else None

    def _defer(self, deferral: Deferral, notice: Notice, index: int, now: float) -> None:
        """A deferred receiver may be too swamped to hear polls, so its silence does not count."""
        for receiver in filter(deferral.defers, deferral.slow.aside.keys() & self.members.keys()):
            self.members[receiver].heard_at = self.members[receiver].progress_at = now
        deferral.handle_poll(notice, index, now, self.audience.worth_waiting_for(now), self._usual)

    def _defers(self, receiver: bytes) -> bool:
        return self._deferral is not None and self._deferral.defers(receiver)

    def _corrected(self, report: Report) -> Report:
        return self._settings.slow.corrected(report) if self._settings.slow else report

    def _adjust_limit(self, now: float) -> None:
        """Finds the lowest limit among the receivers that are still worth waiting for."""
        self.limit, self._slowest = MAX_GENERATIONS, None
        for receiver, limit in self._limits.items():
            if self._defers(receiver):
                continue
            member = self.members[receiver]
            if limit < self.limit and self.audience.is_worth_waiting_for(member, now):
                self.limit, self._slowest = limit, member

    def handle_report(self, report: Report, now: float, *, busy: bool) -> bool:
        """Takes in a report, and says whether its needs deserve an answer.

        The sender is `busy` while it sends data. Only then does a report show what the link takes.
        """
        report = self._goal.interpret(report)
        served = self._take(report, now, busy=busy)
        if report.receiver in self.members:
            self._goal.note_report(report, now, served=served)
        return served

    def _take(self, report: Report, now: float, *, busy: bool) -> bool:
        poll, member = self._polls.polls.get(report.poll), self.members.get(report.receiver)
        if poll is None or (member is None and not self._has_room_for(report)):
            return False
        if member is None:
            member = self.members[report.receiver] = Member(report.name, now, now)
        if report.poll <= member.poll:
            return False
        finished_before = member.done or member.failed
        self._record(member, report, poll, now, busy=busy)
        if report.done or report.failed:
            self._to_acknowledge[report.receiver] = None
            if not finished_before:
                self.audience.busy_at = now
                poll.quiet = False
            return False
        if self.audience.is_stalled(member, now):
            return False
        poll.quiet = False
        report = self._corrected(report)
        if busy:
            self.audience.busy_at = now
        if not self._defers(report.receiver):
            self._adapt(report, poll, now)
        if self._deferral:
            self._deferral.handle_report(report, poll.sent_at, now, self._adaptation, busy=busy)
        return not self._defers(report.receiver)

    def _record(
        self, member: Member, report: Report, poll: Poll, now: float, *, busy: bool
    ) -> None:
        self.greeting = False
        self.audience.catch_up(now)
        self._polls.note_report(poll, now)
        self._now = self._reported_at = now
        self._round_trip = now - poll.sent_at
        self.audience.update(member, report, now, busy=busy)
        answers = member.answers_since_progress
        member.starvation.handle_report(report, now, busy=poll.busy, answers=answers)
        self._roster.handle_report(report, now, starved=member.starvation.starved)
        if busy or report.needs or report.limit is not None:
            self._asked_at = now
        self._limits.pop(report.receiver, None)
        if report.limit is not None:
            self._limits[report.receiver] = report.limit

    def _has_room_for(self, report: Report) -> bool:
        return len(self.members) < _MAX_MEMBERS * (1 + (report.name in self._roster.expected))

    def note_answer(self, receiver: bytes) -> None:
        """Notes that packets will be sent because this receiver asked for them."""
        self.members[receiver].answers_since_progress += 1

    def _adapt(self, report: Report, poll: Poll, now: float) -> None:
        crowd = len(self.members) > _CROWD
        self._adaptation.steer_rate(report, poll, now, crowd=crowd)
        if poll.busy:
            alone = len(self.members) == 1
            self._adaptation.follow_loss(report, now, self._polls.share, alone=alone)
