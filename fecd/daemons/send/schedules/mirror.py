"""A mirror with feedback sends, round after round, what its hosts say that they lack.

A watcher goes on to a new version once the hosts have what they wanted of the last one. It does
not wait for the end of a long round, such as a new host's first copy. That goes on afterwards.
"""

import asyncio
import contextlib
import itertools
import math
from functools import partial

from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.mirror.follower import Follower
from fecd.daemons.send.mirror.offerer import Offerer
from fecd.daemons.send.mirror.rounds import Rounds
from fecd.daemons.send.mirror.standings import Standings
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.engine.feedback.audience import Audience
from fecd.engine.feedback.poller import Poller
from fecd.mirror.sending.packing import new_pages
from fecd.mirror.sending.round_goal import RoundGoal
from fecd.mirror.sending.snapshot import Snapshot
from fecd.mirror.sending.survey import HostSurvey, SurveyedHost
from fecd.mirror.wants import FILES, among, unpack_wants
from fecd.wire.control import Report
from fecd.wire.roll_call import HostTrouble

_CHECK = 0.05
"""The schedule looks at its source and its timeouts once in this many seconds."""
_FEW_HOSTS = 100
"""With up to this many hosts it also looks after each answer. A look goes through them all."""
_LONG_ROUND = 2.0
"""After this many seconds a round gives way to a new version, or twice as many if that was vain."""
_TOP_RATE = 1e9
"""To judge how long a round will take, a higher rate counts as this many bits a second."""
_SMALL_INDEX = 0.02
"""An index that takes under this many seconds is sent whole with its top, which saves a round."""
_LAST_WORD = 0.2
"""A watcher that is stopped waits this many seconds for the hosts that it thinks are behind."""
_FAREWELLS = 4
"""The last acknowledgements are sent this many times. A host that misses all waits 10 s."""


class MirrorSchedule:
    _snapshot: Snapshot

    def __init__(self, runner: TransferRunner, follower: Follower, receivers: Receivers) -> None:
        self._runner, self._daemon = runner, runner.daemon
        self._clock = runner.daemon.environment.clock
        self._follower, self._receivers = follower, receivers
        self._survey = HostSurvey(receivers.patience)
        self._rounds = Rounds(runner, follower)
        self._standings = Standings(
            receivers, self._survey, runner.uplink.destinations, runner.daemon.console
        )
        self.offerer = Offerer(runner, self._survey)
        self.offerer.on_answer = self._handle_answer
        self._answered = asyncio.Event()
        self._likely_pages: list[bytes] = []
        """A host that lacks the top probably lacks these pages too."""
        self._poller: Poller | None = None
        self._gave_way = False
        """True if the latest round ended for a new version, or found its own out of date."""
        self._time_slice = _LONG_ROUND
        self._lacked = math.inf
        """The hosts of the last round that gave way lacked this many bytes."""

    async def run(self) -> bool:
        follower = self._follower
        async with follower.running():
            if follower.latest is None:
                return follower.follows and self._daemon.stopping.is_set()
            self._take_up(follower.latest, None)
            while not (self._daemon.stopping.is_set() or await self._step()):
                pass
            if not all(host.level for host in self._survey.hosts.values()) and follower.follows:
                await self._ask_once_more()
            self.offerer.stop()
            await self.offerer.repeat(_FAREWELLS)
        level = self._standings.conclude(required=not follower.follows)
        return level and (follower.follows or follower.is_whole)

    async def _ask_once_more(self) -> None:
        """A host may have become level since it was last asked."""
        self._survey.begin(self._clock.monotonic(), new_version=False)
        self.offerer.hurry()
        await asyncio.sleep(_LAST_WORD)

    async def _step(self) -> bool:
        """Says whether the sender's work is over."""
        now, survey, follower = self._clock.monotonic(), self._survey, self._follower
        survey.expected = self._receivers.expected
        self._runner.uplink.keys.retire_old()
        wanting = bool(survey.wanting(now))
        newer = follower.latest if follower.latest is not self._snapshot else None
        gathered = (wanting or newer is not None) and survey.is_gathered(now)
        if newer and (self._gave_way or (gathered and not wanting)):
            self._take_up(newer, self._snapshot)
        elif wanting and gathered:
            await self._serve(now)
        elif follower.follows or follower.looking or not self._is_over(now):
            self._answered.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._answered.wait(), _CHECK)
        else:
            return True
        return False

    def _is_over(self, now: float) -> bool:
        return self._survey.is_over(now, all_heard=self._standings.all_heard)

    def _take_up(self, snapshot: Snapshot, before: Snapshot | None) -> None:
        self._snapshot, self._gave_way = snapshot, False
        if self.offerer.begin(snapshot):
            small = 8 * sum(map(len, snapshot.pages)) < _SMALL_INDEX * self._rate
            self._likely_pages = list(new_pages(snapshot, before)) if before or small else []
            self._standings.begin(snapshot)
            self._survey.keep_only(self._receivers.roster.entries)
            self._survey.begin(self._clock.monotonic(), new_version=True)

    @property
    def _rate(self) -> float:
        return min(self._runner.uplink.pacing.rate, _TOP_RATE)

    def _handle_answer(self, origin: Destination, report: Report) -> None:
        now, survey = self._clock.monotonic(), self._survey
        if not (survey.is_news(report) and self._receivers.roster.handle_answer(report, now)):
            return
        host = survey.handle_answer(report, now)
        self._standings.note(origin, report, host)
        if host.level:
            self.offerer.acknowledge(report.receiver)
        if len(survey.hosts) <= _FEW_HOSTS:
            self._answered.set()

    async def _serve(self, now: float) -> None:
        assert self.offerer.offer is not None
        survey, snapshot, receivers = self._survey, self._snapshot, self._receivers
        settings = receivers.poll_settings()
        hosts = survey.choose(now, settings.slow.aside if settings.slow else (), self._long_round)
        asked = {receiver: frozenset(host.wants) for receiver, host in hosts.items()}
        lacked = {receiver: host.lacking for receiver, host in hosts.items()}
        self._doubt_mismatches(hosts)
        goal = RoundGoal(
            Audience(len(survey.hosts), settings.patience), asked.keys(), settings.slow
        )
        poller = Poller(settings, goal)
        if self._poller is not None:
            poller.carry_on_from(self._poller)
        self._poller = poller
        receivers.roster.begin_offer((), 0, 0)
        wants = unpack_wants(set(itertools.chain(*asked.values())))
        pack = partial(self._rounds.packer.pack_wanted, snapshot, wants, self._likely_pages)
        lacking, cut_short = sum(lacked.values()), False

        def gives_way(_: Transfer) -> bool:
            nonlocal cut_short
            lasted = self._clock.monotonic() - now
            cut_short = lasted > self._time_slice and self._follower.latest is not snapshot
            return cut_short or (lasted > _LONG_ROUND and self._holds_up_others(goal))

        await self._rounds.send(self.offerer.offer.edition, pack, enough=gives_way, poller=poller)
        if cut_short:
            self._time_slice = _LONG_ROUND if lacking < self._lacked else 2 * self._time_slice
            self._lacked = lacking
        for receiver in () if cut_short else goal.awaited:
            trouble = goal.troubles.get(receiver)
            hosts[receiver].note_served(asked[receiver], lacked[receiver], trouble)
        self._gave_way = cut_short or bool(self._rounds.left_out)
        survey.begin(self._clock.monotonic(), new_version=False)
        self.offerer.hurry()

    def _holds_up_others(self, goal: RoundGoal) -> bool:
        """Says whether a round goes on only for hosts in trouble, while another wants more."""
        wanting = self._survey.wanting(self._clock.monotonic())
        return goal.only_troubled_remain and not all(map(goal.troubles.get, wanting))

    @property
    def _long_round(self) -> float:
        return _LONG_ROUND * self._rate / 8

    def _doubt_mismatches(self, hosts: dict[bytes, SurveyedHost]) -> None:
        """A file that has come with another digest has changed here, and left no trace."""
        mismatched = (host for host in hosts.values() if host.trouble == HostTrouble.SOURCE_CHANGED)
        wants = unpack_wants(piece for host in mismatched for piece in host.wants)
        records = self._snapshot.records
        self._follower.doubt(records[at].name for at in among(wants, FILES, len(records)))
