"""The survey keeps what each host says of the version on offer, and decides whom to serve.

Answers are *gathered* afresh after each round and each new version. The next round waits a moment
for the hosts that are still busy, so that one round serves all of them.
"""

import math
from collections.abc import Container
from dataclasses import dataclass, field

from fecd.mirror.wants import MOST_PIECES
from fecd.wire.control import Report
from fecd.wire.roll_call import PLACES, HostTrouble, RollCall

_HOSTS_PER_CALL = 50
"""A call asks this many hosts, whose answers fit the smallest socket buffer at once."""
_QUICKEST = 0.02
"""Calls are at least this many seconds apart, since each costs every host some work."""
_SLOWEST = 1.0
"""Each host is asked once in this many seconds while nothing happens."""
_BACKING_OFF = 1 / 8
"""In between, calls are apart by this share of the time since the gathering began."""
_GATHERING = 2.0
"""A round or a new version waits this many seconds for the hosts that are unsure."""
_FIRST_SWEEPS = 4
"""Unless their number is known, the first round waits until all hosts have been asked so often."""
_LAST_SWEEPS = 12
"""A sender does not end until they have been asked so often, which 50% loss rarely outlasts."""
_TRIES = 3
"""After this many rounds in a row that bring a host nothing, it counts as failing."""
_FIRST_REST = 5.0
"""A watcher then tries it again after this many seconds, and after twice as many each time."""
_LONGEST_REST = 120.0
"""It waits at most this many seconds."""
_LIGHT = 1 / 8
"""A host that lacks at most this share of what another does is served ahead of a long round."""
_BUSY_PATIENCES = 30
"""A busy host that shows no progress is waited for this many times `--patience`."""


@dataclass(slots=True)
class SurveyedHost:
    """This is what one host has said of the version on offer.

    A host is *unsure* until it says that it is level, is stuck, or wants something.
    """

    name: bytes
    heard_at: float
    changed_at: float
    """At this time it last showed progress."""
    call: int = -1
    progress: int = 0
    level: bool = False
    stuck: bool = False
    lacking: int = 0
    wants: set[bytes] = field(default_factory=set)
    passed_over: bool = False
    """True if the sender has gone on without it, and it has been unsure ever since."""
    served: frozenset[bytes] = frozenset()
    lacked: int = 0
    """It had those wants and lacked so much before its latest round, if it has not said since."""
    futile_rounds: int = 0
    rests_until: float = -math.inf
    trouble: HostTrouble = HostTrouble.NONE
    """It gives this reason for not being level."""
    round_trouble: HostTrouble = HostTrouble.NONE

    @property
    def unsure(self) -> bool:
        return not (self.level or self.stuck or self.wants)

    @property
    def given_up(self) -> bool:
        return self.futile_rounds >= _TRIES

    @property
    def failing(self) -> HostTrouble:
        return self.trouble or self.round_trouble or HostTrouble(self.given_up)

    def note_served(
        self, wants: frozenset[bytes], lacked: int, trouble: HostTrouble | None
    ) -> None:
        """Learns that a round for these wants has run to its end, with or without a trouble."""
        self.served, self.lacked, self.round_trouble = wants, lacked, trouble or HostTrouble.NONE


class HostSurvey:
    def __init__(self, patience: float) -> None:
        self._patience = patience
        self.hosts: dict[bytes, SurveyedHost] = {}
        self.expected: int | None = None
        """This many hosts are known to exist."""
        self._next_call = 0
        self._sweeps = 0.0
        self._first_call = self._first_of_version = 0
        self._began_at = self._active_at = -math.inf
        self._waited_since = math.inf

    def begin(self, now: float, *, new_version: bool) -> None:
        """Begins a gathering, in which no answer to an earlier call says what a host wants."""
        self._first_call = self._next_call
        self._began_at = self._active_at = now
        self._waited_since = math.inf
        if new_version:
            self._first_of_version = self._next_call
        for host in self.hosts.values():
            host.wants, host.stuck, host.heard_at, host.changed_at = set(), False, now, now
            if new_version:
                host.level, host.served = False, frozenset()
                host.futile_rounds, host.rests_until = 0, -math.inf

    def keep_only(self, receivers: Container[bytes]) -> None:
        self.hosts = {key: host for key, host in self.hosts.items() if key in receivers}

    @property
    def _slices(self) -> int:
        return -(-max(len(self.hosts), self.expected or 1) // _HOSTS_PER_CALL)

    def interval(self, now: float, *, sending: bool) -> float:
        """Returns the seconds from one call to the next."""
        sweep = _SLOWEST if sending else min(_BACKING_OFF * (now - self._began_at), _SLOWEST)
        return max(sweep / self._slices, _QUICKEST)

    def call(self, number: int) -> RollCall:
        """Returns the call of this number, which asks the next slice of the hosts."""
        slices, at = self._slices, number % self._slices
        self._next_call = number + 1
        self._sweeps += 1 / slices
        return RollCall(PLACES * at // slices, PLACES * (at + 1) // slices - 1)

    def is_news(self, report: Report) -> bool:
        host = self.hosts.get(report.receiver)
        oldest = self._first_of_version if report.done else self._first_call
        timely = max(oldest, host.call if host else 0) <= report.poll < self._next_call
        return timely and report.standing is not None

    def handle_answer(self, report: Report, now: float) -> SurveyedHost:
        """Takes an answer that `is_news`."""
        host, standing = self.hosts.get(report.receiver), report.standing
        assert standing is not None
        if host is None:
            host = self.hosts[report.receiver] = SurveyedHost(report.name, now, now)
            self._active_at = now
        if (report.progress, standing.lacking) != (host.progress, host.lacking):
            host.wants = set()
            host.changed_at = host.changed_at if report.failed else now
        host.call, host.heard_at, host.progress = report.poll, now, report.progress
        host.level, host.stuck, host.lacking = report.done, report.failed, standing.lacking
        if not standing.wants or len(host.wants) > MOST_PIECES:
            host.wants = set()
        if standing.wants:
            host.wants.add(standing.wants)
        host.trouble = report.condition.trouble if report.condition else HostTrouble.NONE
        host.passed_over &= host.unsure
        if host.wants or host.level:
            self._judge_round(host, now)
        return host

    def _judge_round(self, host: SurveyedHost, now: float) -> None:
        if host.served & host.wants and host.lacking >= host.lacked:
            host.futile_rounds += 1
            if host.given_up:
                doublings = min(host.futile_rounds - _TRIES, _LONGEST_REST)
                host.rests_until = now + min(_FIRST_REST * 2**doublings, _LONGEST_REST)
        elif host.served or host.level:
            host.futile_rounds = 0
            host.round_trouble = HostTrouble.NONE if host.level else host.round_trouble
        host.served = frozenset()

    def wanting(self, now: float) -> dict[bytes, SurveyedHost]:
        hosts = self.hosts.items()
        return {key: host for key, host in hosts if host.wants and host.rests_until <= now}

    def is_gathered(self, now: float) -> bool:
        """Says whether every host that is worth waiting for has said how it stands.

        Ask only when there is something to do. The wait begins with the first such question.
        """
        self._waited_since = min(self._waited_since, now)
        if now - self._waited_since > _GATHERING:
            for host in self.hosts.values():
                host.passed_over |= host.unsure
            return True
        found = len(self.hosts) >= (self.expected or math.inf) or self._sweeps >= _FIRST_SWEEPS
        return found and not any(h.unsure and not h.passed_over for h in self.hosts.values())

    def choose(
        self, now: float, slow: Container[bytes], long_round: float
    ) -> dict[bytes, SurveyedHost]:
        """Returns the hosts of the next round, which is long if it has `long_round` bytes."""
        wanting = self.wanting(now)
        wanting = {key: host for key, host in wanting.items() if not host.round_trouble} or wanting
        wanting = {key: host for key, host in wanting.items() if key not in slow} or wanting
        most = max(host.lacking for host in wanting.values())
        light = {key: host for key, host in wanting.items() if host.lacking <= _LIGHT * most}
        return light if light and most > long_round else wanting

    def is_over(self, now: float, *, all_heard: bool) -> bool:
        """Says whether waiting any longer would make no further host level."""
        if any(self._is_worth_waiting_for(host, now) for host in self.hosts.values()):
            return False
        if all_heard and (self.expected or self._sweeps >= _LAST_SWEEPS):
            return True
        return now - self._active_at > self._patience and self._sweeps >= _LAST_SWEEPS

    def _is_worth_waiting_for(self, host: SurveyedHost, now: float) -> bool:
        patience = self._patience * (1 if host.stuck else _BUSY_PATIENCES)
        lively = now - host.heard_at < self._patience and now - host.changed_at < patience
        return lively and not (host.level or host.given_up)
