"""A sender with feedback watches its hosts all the time, whether or not it has a transfer."""

import math
from collections.abc import Callable, Iterable, Sequence

from fecd.counting import Gauge
from fecd.daemons.daemon import Daemon, Timer
from fecd.daemons.send.fleet.gauges import FleetGauges
from fecd.daemons.send.fleet.no_answer import NoAnswer
from fecd.daemons.send.fleet.view import FleetView, describe_shared, in_words
from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.roll_caller import STEP, RollCaller
from fecd.engine.feedback.roster import SILENT_AFTER, Roster, RosterEntry
from fecd.engine.send.files.call_channel import CallChannel
from fecd.journal import Priority
from fecd.kernels.batch import Batch
from fecd.status.report import HostStatus, Problem
from fecd.wire.roll_call import NOBODY, HostTrouble

_FIRST_CALL = 1.0
"""The first call waits this many seconds, so that a short transfer ends with none."""
_REVIEW = 1.0
"""Once in this many seconds the roster is reviewed, and its news announced."""


class FleetWatch:
    """A watch keeps a sender's knowledge of its hosts fresh, and says when one changes its state.

    Without feedback a watch is never started, and has no hosts.
    """

    def __init__(self, daemon: Daemon, uplink: Uplink, settings: SendSettings) -> None:
        self._daemon = daemon
        self._console = daemon.console
        self._clock = daemon.environment.clock
        self._uplink = uplink
        self.roster = Roster(settings.expected_names)
        self.view = FleetView(self.roster, self._clock)
        self._no_answer = NoAnswer(uplink, settings)
        self._gauges = FleetGauges()
        self._caller = RollCaller(self.roster, settings.receivers or 0)
        self._channel: CallChannel | None = None
        self._timer = Timer(self._tick, daemon.environment)
        self._call_due = self._review_due = -math.inf
        self._unanswered_since = math.inf
        """Since this time the sender has waited for hosts, and has had none but silent ones."""
        self._announced: dict[RosterEntry, tuple[bool, HostTrouble]] = {}
        """This has what was last said of each host that is amiss: if silent, and its trouble."""
        self._announced_missing: set[bytes] = set()
        self._announced_shared: set[bytes] = set()

    def hosts(self) -> list[HostStatus]:
        """Returns every host, the worst first. Call it on the loop, and do not change the list."""
        return self.view.hosts()

    def problems(self) -> list[Problem]:
        """Returns what is wrong with the hosts, and with the way to them. Call it on the loop."""
        problems = self.view.problems()
        if self._clock.monotonic() - self._unanswered_since >= SILENT_AFTER:
            holds_files = len(self.roster.holdings) > 0
            problems.insert(0, Problem("no_answer", self.nobody_answered(), grave=holds_files))
        return problems

    def gauges(self) -> list[Gauge]:
        return self._gauges.gauges()

    def nobody_answered(self) -> str:
        return f"no receiver answered; {self.why_no_answer(self._uplink.destinations)}"

    def why_no_answer(self, destinations: Sequence[Destination]) -> str:
        self._no_answer.look(self._clock.monotonic())
        return self._no_answer.explain(destinations)

    def expect(self, names: Iterable[bytes]) -> None:
        before = set(self.roster.expected)
        self.roster.expect(names)
        self._announced_missing &= self.roster.expected.keys()
        if self.roster.expected.keys() - before:
            self.view.expecting_since = self._clock.monotonic()

    def start(self, on_reports: Callable[[Destination, Batch], bool]) -> None:
        """Reads what the destinations send back from now on, and calls the roll.

        `on_reports` gets all that answers no call, and says whether it had a genuine report.
        """

        def read(origin: Destination, batch: Batch) -> bool:
            now = self._clock.monotonic()
            answers, others = self._current_channel().sort_out(batch)
            heard = sum(self._caller.handle_answer(each, now) for each in answers)
            if genuine := on_reports(origin, others) or heard > 0:
                self._no_answer.note_answer(origin, now)
                self._unanswered_since = math.inf
            return genuine

        for destination in self._uplink.destinations:
            destination.read_with(read)
        now = self.view.expecting_since = self._clock.monotonic()
        self._probe(now)
        self._call_due = max(now + _FIRST_CALL, self._current_channel().paid_until)
        self._tick()

    def stop(self) -> None:
        self._timer.cancel()

    def _tick(self) -> None:
        now = self._clock.monotonic()
        if now >= self._review_due:
            self._review_due = now + _REVIEW - STEP / 2
            self._review(now)
        if now >= max(self._call_due, self._current_channel().paid_until):
            self._call(now)
            self._probe(now)
        self._timer.fire_by(now + STEP, now)

    def _current_channel(self) -> CallChannel:
        uplink = self._uplink
        if self._channel is None or not uplink.keys.are_current(self._channel.identity):
            self._channel = CallChannel(uplink.new_identity(), uplink.coding, uplink.counters)
        return self._channel

    def _call(self, now: float) -> None:
        channel, number = self._current_channel(), self._caller.calls
        if (call := self._caller.poll_call(now, channel.room)) is None:
            return
        batch = channel.pack(call, number, self._uplink.pacing, now)
        for each in self._uplink.destinations:
            each.send_call(batch)

    def _probe(self, now: float) -> None:
        def packet() -> bytes:
            number = self._caller.take_number()
            batch = self._current_channel().pack(NOBODY, number, self._uplink.pacing, now)
            return batch.datagrams()[0]

        self._no_answer.probe(now, packet)

    def _review(self, now: float) -> None:
        roster = self.roster
        if roster.review(now):
            self._unanswered_since = min(self._unanswered_since, now)
        else:
            self._unanswered_since = math.inf
        self._no_answer.look(now)
        self._announce_changes()
        self._announce_missing(now)
        if shared := set(roster.shared_names()) - self._announced_shared:
            self._console.warn("same name", describe_shared(sorted(shared)), varies=True)
        self._announced_shared = set(roster.shared_names())
        if self._daemon.exporter is not None:
            self._gauges.update(self.hosts(), now - self.view.expecting_since)

    def _announce_changes(self) -> None:
        """Names the hosts that have fallen silent or begun to fail, and those that are back."""
        before, entries = self._announced, self.roster.entries
        amiss = self._announced = {
            entry: (entry.silent, HostTrouble.NONE if entry.silent else entry.trouble)
            for entry in entries.values()
            if entry.silent or entry.troubles
        }
        if worse := self.view.describe(e for e, state in amiss.items() if before.get(e) != state):
            self._announce(worse, in_words(worse), Priority.WARNING)
        well = []
        for entry in (each for each in before if each not in amiss and each.receiver in entries):
            was_silent, _ = before[entry]
            if was_silent or not self.roster.holdings.lacks_any(entry.receiver):
                well.append(entry)
            else:  # It is only having another try.
                amiss[entry] = before[entry]
        if better := self.view.describe(well):
            verb = f"and {len(better) - 1} more are" if len(better) > 1 else "is"
            self._announce(better, f"{better[0].name} {verb} well again", Priority.INFO)

    def _announce_missing(self, now: float) -> None:
        if now - self.view.expecting_since < SILENT_AFTER:
            return
        never = self.roster.never_heard()
        if news := self.view.describe((), (n for n in never if n not in self._announced_missing)):
            self._announced_missing.update(never)
            clauses = [in_words(news)]
            if not (self._uplink.counters.generations or len(self.roster.holdings)):
                clauses.append("a receiver before release 0.3 answers only once it is sent a file")
            if not self.roster.entries:
                clauses.append(self.why_no_answer(self._uplink.destinations))
            self._announce(news, "; ".join(clauses), Priority.WARNING)

    def _announce(self, hosts: list[HostStatus], text: str, priority: Priority) -> None:
        self._console.warn(f"hosts {priority}", text, varies=True, priority=priority)
        for host in hosts:
            fields = {"state": host.state, "behind_bytes": host.behind_bytes, "why": host.why}
            self._console.event("host", None, name=host.name, **fields)
