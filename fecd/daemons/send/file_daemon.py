"""What the senders of files share: making a transfer, attending it, and saying what it does."""

import asyncio
import math
import os
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from fecd.cores import Cores, spare_cores
from fecd.counting import Gauge
from fecd.daemons.console import Console, file_json
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.daemon import SendDaemon
from fecd.daemons.send.destination import Destination
from fecd.daemons.send.omissions import Omissions
from fecd.daemons.send.outages import Protection, describe_trouble
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.series import Series
from fecd.daemons.send.source_monitor import wait_for_leases
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Member, Poller
from fecd.engine.send import defaults
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.layout import TooManyGenerations
from fecd.engine.send.files.outage import OutagePlan
from fecd.engine.send.files.sender import FileSender
from fecd.errors import UsageError
from fecd.paths import absolute
from fecd.storage.fs.scratch import ScratchFile
from fecd.storage.fs.zeros import without_zeros
from fecd.storage.source import devices
from fecd.storage.source.content import CHANGED, FileContent
from fecd.storage.source.scan import Item, is_unchanged, seconds_until_distinct
from fecd.wire.manifest import EntryType

_GLANCE = 0.1
_LOOK_AGAIN = 0.5
"""Seconds between looks at the large files that are being sent."""
LONG = 2.0
"""Seconds of sending. A file that takes longer is abandoned at once if it changes or goes."""


@dataclass(eq=False)
class Transfer:
    """One content on its way."""

    number: int
    items: list[Item]
    """As they were scanned."""
    content: FileContent
    engine: FileSender
    plan: OutagePlan
    cross: CrossEncoder | None
    scratch: ScratchFile
    omissions: Omissions
    held: bool = False
    """It was stopped while its data waited for the link."""
    got_out: bool = False
    """One way, whether a whole pass of it has left this host for every destination."""
    parts_reported: int = 0
    withdrawn_reported: set[int] = field(default_factory=set)

    def items_in(self, part: int) -> list[Item]:
        return [self.items[member] for member in self.content.layout.members[part]]


class FileDaemon(SendDaemon):
    """Subclasses decide what goes into each transfer, and when."""

    series: Series

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        self.sources = devices.name_sources(settings.sources)
        if settings.watch and not all(map(os.path.isdir, settings.sources)):
            raise UsageError("--watch needs directories to watch")
        super().__init__(settings, console, environment, defaults.FILES)
        self.failed = False
        self.confirmed: list[str] = []
        self.unconfirmed: list[str] = []
        self._most_answered = 0
        self._protection = Protection(settings, console)
        self._cores = Cores(spare_cores(busy=1))

    def kernels(self) -> list[str]:
        return [*super().kernels(), "files"]

    def gauges(self) -> list[Gauge]:
        text = "The outage that the latest transfer survives, if its rate is set"
        return [Gauge("outage_survived_seconds", text, lambda: self._protection.seconds)]

    def open(self, **fields: Any) -> Pump:
        pump = super().open(**fields)
        if self.settings.feedback:
            for each in self.destinations:
                each.read_with(self._read_reports, each, pump)
        elif self.pacing.rate == math.inf:
            self.console.say("without --feedback, --rate max can outrun a receiver and lose files")
        if len(self.sources) < len(self.settings.sources):
            self.console.say("a source that is named twice is sent once")
        for warning in devices.warnings(self.sources):
            self.console.say(warning)
        return pump

    def poller_settings(self) -> tuple[int | None, float, float, int, bool]:
        settings = self.settings
        bits = 8 * (self.coding.wire_size + self.pacing.overhead)
        patience = settings.patience + (settings.outage or 0)
        return settings.receivers, patience, self.pacing.rate, bits, settings.redundancy is None

    async def prepare(
        self,
        items: list[Item],
        number: int,
        poller: Poller | None,
        name: Callable[[bytes], bytes] | None = None,
        *,
        again: bool = False,
    ) -> Transfer | None:
        """`name` makes a shipment's id of its digest. None if asked to stop meanwhile.

        One that is only to be sent `again` gets no protection of its own.
        """
        settings, size = self.settings, block_size(self.coding, self.key is not None)
        await self.wait_with_grace(wait_for_leases(items, self.console), grace=0)
        if seconds := seconds_until_distinct(items):
            await self.pause(seconds)
        packed = items
        if settings.sparse:
            self.console.status("looking for zeros")
            packed = await asyncio.to_thread(without_zeros, items, self.stopping.is_set)
        if self.stopping.is_set():
            self.failed |= not (settings.watch or settings.loop)
            self.console.say(f"stopped before {os.fsdecode(items[-1].entry.name)} was sent")
            return None
        try:
            content = FileContent(packed, size, self.key, self.handle_void, name)
        except TooManyGenerations as error:
            raise UsageError(f"{error}; raise --generation or --packet-size") from None
        plan = OutagePlan()
        if not again:
            plan = self._protection.plan(content.layout, self.coding, self.pacing, number)
        passes, pause = self.series.passes(plan.pause), plan.pause
        series_info = self.series.series_info_of(number, passes)
        identity, scratch = self.new_identity(), ScratchFile()
        cross = plan.layout and CrossEncoder(plan.layout, identity.transfer, scratch)
        setup = (
            identity,
            self.coding,
            self.pacing,
            self.counters,
            passes,
            poller,
            series_info,
            cross,
        )
        pause = 0 if settings.watch or settings.loop else pause
        engine = FileSender(content, *setup, pause, self._cores)
        return Transfer(
            number, items, content, engine, plan, cross, scratch, Omissions(self.coding)
        )

    async def run_transfer(
        self,
        transfer: Transfer,
        pump: Pump,
        enough: Callable[[], Awaitable[bool]],
        *,
        parks: bool = False,
    ) -> None:
        """Send until it is over, or it is `enough`. One that `parks` then says no farewell."""
        engine = self.engine = transfer.engine
        omissions = None if self.settings.feedback else transfer.omissions
        sending, look_due = asyncio.ensure_future(pump.drive(engine, omissions=omissions)), 0.0
        try:
            while not (sending.done() or self.stopping.is_set()):
                await asyncio.wait([sending], timeout=_GLANCE)
                if time.monotonic() >= look_due:
                    look_due = time.monotonic() + _LOOK_AGAIN
                    self._abandon_changed(transfer)
                self._report(transfer, pump)
                if await enough():
                    break
            last = self.stopping.is_set() and not self.series.lasting
            if parks and not (last or engine.ending):
                engine.park()
            else:
                engine.end(last=last)
            pump.run()
            transfer.held = pump.holds_data & (not await self.wait_with_grace(sending))
            self.failed |= transfer.held and not (self.settings.watch or self.settings.loop)
        finally:
            transfer.content.close()
            transfer.scratch.close()
            self.engine = transfer.cross = None
        self.console.end_progress()

    def _abandon_changed(self, transfer: Transfer) -> None:
        engine, content = transfer.engine, transfer.content
        for part in engine.parts_under_way - engine.withdrawn if not engine.passes_done else ():
            member, *others = content.layout.members[part]
            long = 8 * content.layout.parts[part].size > LONG * engine.rate
            # A queue sends the new version next. Any other sender has nothing better than the old.
            avoidable = content.is_unread(part) or self.settings.queues
            if long and avoidable and not (others or is_unchanged(transfer.items[member])):
                transfer.withdrawn_reported.add(part)
                content.make_void(member, CHANGED)
                engine.abandon(part)

    def report_sent_parts(self, transfer: Transfer) -> None:
        layout = transfer.content.layout
        for part in layout.parts[transfer.parts_reported :]:
            if part.generations.stop > transfer.engine.frontier:
                break
            members, void = layout.members[transfer.parts_reported], transfer.content.void
            sent = [transfer.items[member] for member in members if member not in void]
            self._report_sent(sent, transfer.number)
            transfer.parts_reported += 1

    def _report(self, transfer: Transfer, pump: Pump) -> None:
        """A queue calls a file sent only once it knows that some destination was sent it."""
        engine, layout = transfer.engine, transfer.content.layout
        all_short = len(transfer.omissions.destinations) >= len(self.destinations)
        if not (pump.holds_data or (all_short and self.settings.queues)):
            self.report_sent_parts(transfer)
        for number in engine.withdrawn - transfer.withdrawn_reported:
            transfer.withdrawn_reported.add(number)
            self._report_change(layout.label(number), "it or a file sent with it has changed")
        while transfer.cross is not None and transfer.cross.troubles:
            self.console.warn("cross", describe_trouble(transfer.cross.troubles.pop()))
        slowest = engine.poller and engine.held_back and engine.poller.holding_up(time.monotonic())
        if slowest:
            name = slowest.decode(errors="replace")
            self.console.warn("held", f"waiting for the output of {name}")
        if engine.pausing:
            self.console.status("waiting out --outage before the last pass")
        elif self.console.shows_progress:
            self._show_progress(engine)

    def report_stop(self, transfer: Transfer) -> None:
        """Of a transfer that a signal may have cut short."""
        engine, layout = transfer.engine, transfer.content.layout
        if not self.stopping.is_set() or self.settings.loop or not engine.has_packets_left:
            return
        if engine.frontier < layout.generations:
            self.failed |= engine.cut_short and not (self.settings.state and self.settings.watch)
            label = layout.label(layout.part_of(engine.frontier))
            self.console.say(f"stopped before all packets of {os.fsdecode(label)} were sent")
        elif transfer.plan.seconds:
            self.console.say("stopped before all the packets that cover an outage were sent")

    def _show_progress(self, engine: FileSender) -> None:
        layout, passes = engine.content.layout, self.settings.passes or 1
        size = sum(part.size - part.manifest_size for part in layout.parts)
        generation = min(int(engine.progress * layout.generations), layout.generations - 1)
        name = os.fsdecode(layout.label(layout.part_of(generation)))
        share = 1.0 if engine.passes_done == passes and not self.settings.loop else engine.progress
        again = self.settings.loop or (passes > 1 and engine.passes_done < passes)
        self.console.progress(name, share * size, size, f"pass {engine.passes_done + 1}" * again)

    def _report_sent(self, items: Iterable[Item], number: int) -> None:
        where = f" in transfer {number}" * self.series.numbered
        self.counters.files_sent += self._report_files("file", "sent", where, items, number)

    def report_confirmed(self, items: Iterable[Item], number: int) -> None:
        files = self._report_files("confirmed", "confirmed", "", items, number)
        self.counters.files_confirmed += files

    def _report_files(
        self, event: str, verb: str, where: str, items: Iterable[Item], number: int
    ) -> int:
        """Returns how many of the items are files."""
        file = EntryType.FILE
        files = [item for item in items if item.entry.type == file]
        texts = (f"{verb} {os.fsdecode(item.entry.name)}{where}" for item in files)
        fields = (
            f'{file_json(path, entry.name, entry.size)}, "transfer": {number}'
            for path, (_, entry, _) in zip(absolute(i.path for i in files), files, strict=True)
        )
        self.console.events(event, texts if self.settings.watch else (), fields)
        return len(files)

    def handle_void(self, item: Item, why: str) -> None:
        """Called before the manifest that says so is made."""
        if why != CHANGED:
            self._report_failure(item.entry.name, why)
        elif os.path.lexists(item.path):
            self._report_change(item.entry.name, why)
        else:
            gone = "it was removed while it was being sent"
            self._report_change(item.entry.name, gone, "goes on without it")

    def _report_change(
        self, name: bytes, why: str, then: str = "will take the new version"
    ) -> None:
        if self.settings.loop:
            self.console.say(f"{os.fsdecode(name)}: {why}; the carousel {then}")
        else:
            self._report_failure(name, why)

    def _report_failure(self, name: bytes, why: str) -> None:
        self.counters.files_failed += 1
        self.failed |= not (self.settings.watch or self.settings.loop)
        self.console.say(f"{os.fsdecode(name)}: {why}; this version is not delivered")

    def report_receiver(self, member: Member) -> None:
        name = member.name.decode(errors="replace")
        self.counters.receivers_failed += member.failed and not (member.done or member.declined)
        verdict = "did not finish" if member.failed else "did not confirm"
        verdict = "left files out, by its --only" if member.declined else verdict
        text = f"{name} has everything" if member.done else f"{name} {verdict}"
        self.console.event(
            "receiver", text, name=name, finished=member.done, declined=member.declined
        )

    def warn_of_surplus(self, answered: int) -> None:
        """Tell the user if more receivers have answered than the sender waits for."""
        if (wanted := self.settings.receivers) and answered > max(wanted, self._most_answered):
            self._most_answered = answered
            risk = "is removed" if self.settings.remove_sent else "counts as delivered"
            text = (
                f"{answered} receivers have answered, but --receivers is {wanted}: a file {risk} "
                "while one of them may still lack it"
            )
            self.console.warn("surplus", text, varies=True)

    def note_receivers(self, poller: Poller) -> None:
        """For the summary."""
        self.confirmed, self.unconfirmed = [], []
        for member in poller.members.values():
            names = self.confirmed if member.done else self.unconfirmed
            names.append(member.name.decode(errors="replace"))

    @property
    def nobody_answered(self) -> str:
        return f"no receiver answered; do they have --feedback{' and this key' * bool(self.key)}?"

    def _read_reports(self, origin: Destination, pump: Pump) -> None:
        batch, engine, reports = origin.socket.receive(), self.engine, self.counters.reports
        if isinstance(engine, FileSender) and engine.poller:
            engine.handle_batch(batch, time.monotonic())
            if self.counters.reports > reports:
                self.note_answer(origin)
            pump.run()

    def note_answer(self, origin: Destination) -> None:
        """A receiver there has reported on the transfer under way."""

    def summary(self) -> tuple[str, dict[str, Any]]:
        text, fields = super().summary()
        if self.settings.feedback:
            fields |= {"finished": self.confirmed, "unfinished": self.unconfirmed}
        return text, fields
