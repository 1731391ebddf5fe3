"""The runner prepares each transfer of files, and looks after it while it is being sent."""

import asyncio
import math
import os
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeAlias

from fecd.cores import Cores, spare_cores
from fecd.daemons.daemon import Daemon
from fecd.daemons.keys import Keys
from fecd.daemons.send.background import in_thread
from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.link.missed_packets import MissedPackets
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.sources.leases import wait_for_leases
from fecd.daemons.send.transfers.events import FileEvents
from fecd.daemons.send.transfers.outages import OutagePlanner, describe_trouble
from fecd.daemons.send.transfers.pace import PaceWatch, Sample
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Poller
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.fitting import fit_coding, fit_limits
from fecd.engine.send.files.layout import TooManyGenerations
from fecd.engine.send.files.outage import OutagePlan
from fecd.engine.send.files.sender import FileSender
from fecd.errors import UsageError
from fecd.kernels.batch import Batch
from fecd.storage.fs.scratch import ScratchFile
from fecd.storage.fs.version import CHANGED
from fecd.storage.source.content import FileContent
from fecd.storage.source.scan import Item, is_unchanged, seconds_until_distinct
from fecd.storage.source.zeros import without_zeros
from fecd.wire.control import SeriesInfo

DescribeSeries: TypeAlias = Callable[[int, bool], SeriesInfo | None]
"""Such a function is given a transfer's number and whether it has several passes.

It returns what receivers are told about the transfers to come, or None if there is nothing to tell.
"""

LONG = 2.0
"""A file that takes more than this many seconds to send is abandoned if it changes or vanishes."""
_CHANGE_CHECK = 0.5
"""The long files that are being sent are checked for changes once in this many seconds."""


class TransferRunner:
    """A runner sends one transfer at a time. Its schedule decides which, and for how long."""

    def __init__(self, daemon: Daemon, uplink: Uplink, settings: SendSettings) -> None:
        self.daemon = daemon
        self.uplink = uplink
        self.events = FileEvents(daemon.console, uplink.counters, settings)
        self.outages = OutagePlanner(uplink, daemon.console, settings)
        self.interrupted = False
        """A signal has come before a transfer began, or while its data waited for the link."""
        self._console = daemon.console
        self._clock = daemon.environment.clock
        self._settings = settings
        self._pace = PaceWatch(daemon.console, uplink.pacing.rate, uplink.coding.wire_size)
        self._passes = math.inf if settings.loop else settings.passes or 1
        self._cores = Cores(spare_cores(busy=1), daemon.environment.threads)
        self.engine: FileSender | None = None
        """This is the engine of the transfer that is being run."""
        self.on_end: Callable[[Transfer], None] = lambda _: None
        """This is told of each transfer that stops being run."""
        self._on_answer: Callable[[Destination], None] | None = None
        self._plan = OutagePlan()

    @property
    def series_ends(self) -> bool:
        """Says whether receivers should be told that no further transfer follows.

        With `--state` the next run carries the series on, so a signal does not end it.
        """
        return self.daemon.stopping.is_set() and self._settings.state is None

    def change_rate(self, rate: float | None) -> None:
        uplink, before = self.uplink, self.uplink.pacing.rate
        uplink.change_rate(rate)
        if (rate := uplink.pacing.rate) != before:
            self._pace = PaceWatch(self._console, rate, uplink.coding.wire_size)
        if rate > before and self.engine is not None:
            self.outages.handle_faster(self._plan, rate / before)

    async def prepare(
        self,
        items: list[Item],
        number: int,
        describe: DescribeSeries,
        poller: Poller | None,
        *,
        on_void: Callable[[Item, str], None] | None = None,
        shipment_id: Callable[[bytes], bytes] | None = None,
        resend: bool = False,
        first_keys: Keys | None = None,
        passes: float | None = None,
    ) -> Transfer | None:
        """Makes a transfer of the items. Returns None if the sender was told to stop meanwhile.

        `on_void` replaces the announcement of a file that fails its first reading. `shipment_id`
        makes the transfer a shipment, and derives its id from its digest. A transfer that is only
        a `resend` gets no protection of its own against outages. Ids are derived from the shared
        key, so give the `first_keys` that the items were sent with, for receivers to know them.
        `passes` replaces the number that the settings give.
        """
        uplink, environment = self.uplink, self.daemon.environment
        packed = await self._make_readable(items)
        if self.daemon.stopping.is_set():
            self.interrupted = True
            self._console.say(f"stopped before {os.fsdecode(items[-1].entry.name)} was sent")
            return None
        keys = uplink.keys
        keys.retire_old()
        try:
            content = FileContent(
                packed,
                block_size(uplink.coding, uplink.form),
                (first_keys or keys.latest).shared,
                on_void or self.events.voided,
                shipment_id,
                limits=environment.sending,
                resources=environment.resources,
            )
        except TooManyGenerations as error:
            raise UsageError(f"{error}; raise --generation or --packet-size") from None
        identity = uplink.new_identity()
        coding = fit_coding(
            uplink.coding, content.layout, identity, uplink.pacing, polled=bool(poller)
        )
        plan = OutagePlan() if resend else self.outages.plan(content, coding, number)
        # A watcher covers a long outage by a resend instead, and a carousel by its next pass.
        pause = 0.0 if self._settings.watch or self._settings.loop else plan.pause
        passes = max(passes or self._passes, 2 if pause else 1)
        scratch = ScratchFile()
        cross = plan.layout and CrossEncoder(plan.layout, identity.transfer, scratch)
        engine = FileSender(
            content,
            identity,
            coding,
            uplink.pacing,
            uplink.counters,
            passes=passes,
            poller=poller,
            series_info=describe(number, passes > 1),
            cross=cross,
            pause=pause,
            cores=self._cores,
            limits=fit_limits(environment.sending, content.layout),
        )
        missed = MissedPackets(coding)
        is_shipment = shipment_id is not None
        return Transfer(number, items, content, engine, plan, cross, scratch, missed, is_shipment)

    async def run(
        self,
        transfer: Transfer,
        enough: Callable[[], Awaitable[bool]] | None = None,
        *,
        on_answer: Callable[[Destination], None] | None = None,
        parks: bool = False,
    ) -> None:
        """Sends until the transfer is over, the sender is told to stop, or `enough` returns True.

        `on_answer` is called with each destination from which a report has come. A transfer that
        `parks` and is cut short sends no farewell, so that it can be resumed.
        """
        daemon, driver = self.daemon, self.uplink.driver
        engine = self.engine = transfer.engine
        self._on_answer, self._plan = on_answer, transfer.plan
        missed = transfer.missed if engine.poller is None else None
        sending = asyncio.ensure_future(driver.drive(engine, missed=missed))
        check_due = 0.0
        self._pace.pause()
        try:
            while not (sending.done() or daemon.stopping.is_set()):
                await asyncio.wait([sending], timeout=daemon.environment.intervals.sender_check)
                if self._clock.monotonic() >= check_due:
                    check_due = self._clock.monotonic() + _CHANGE_CHECK
                    self._abandon_changed(transfer)
                self._announce(transfer)
                if enough is not None and await enough():
                    break
            if parks and not (self.series_ends or engine.ending):
                engine.park()
            else:
                engine.end(last=self.series_ends)
            driver.run()
            held = driver.holds_data
            transfer.held = not await daemon.wait_with_grace(sending) and held
            self.interrupted |= transfer.held
        finally:
            transfer.content.close()
            transfer.scratch.close()
            self.engine = transfer.cross = None
        self.on_end(transfer)
        self._console.end_progress()
        if daemon.stopping.is_set():
            self.events.stopped(transfer)

    def handle_reports(self, origin: Destination, batch: Batch) -> bool:
        """Says whether any report was genuine. Those that come between transfers are dropped."""
        if self.engine is None or not len(batch.starts):
            return False
        reports = self.uplink.counters.reports
        self.engine.handle_batch(batch, self._clock.monotonic())
        genuine = self.uplink.counters.reports > reports
        if genuine and self._on_answer is not None:
            self._on_answer(origin)
        self.uplink.driver.run()
        return genuine

    async def _make_readable(self, items: list[Item]) -> list[Item]:
        """Waits until the files can be read and a change to them would show in their times.

        Returns the items to send, which with `--sparse` leave out their zeros.
        """
        daemon, resources = self.daemon, self.daemon.environment.resources
        await daemon.wait_with_grace(wait_for_leases(items, self._console, resources), grace=0)
        if seconds := seconds_until_distinct(items, self._clock):
            await daemon.pause(seconds)
        if not self._settings.sparse:
            return items
        self._console.status("looking for zeros")
        search = partial(without_zeros, items, resources.limits, daemon.stopping.is_set)
        return await in_thread(resources.threads, search)

    def _abandon_changed(self, transfer: Transfer) -> None:
        engine, content = transfer.engine, transfer.content
        if engine.passes_done:
            return
        for part in engine.parts_under_way - engine.withdrawn:
            member, *others = content.layout.members[part]
            long = 8 * content.layout.parts[part].size > LONG * engine.rate
            # A queue sends the new version next. Any other sender has nothing better than the old.
            avoidable = content.is_unread(part) or transfer.is_shipment
            if long and avoidable and not (others or is_unchanged(transfer.items[member])):
                transfer.withdrawals_announced.add(part)
                content.make_void(member, CHANGED)
                engine.abandon(part)

    def _announce(self, transfer: Transfer) -> None:
        """Tells the user how the transfer stands."""
        engine, uplink = transfer.engine, self.uplink
        # A queue calls a file sent only once it knows that some destination was sent it.
        all_missed_some = len(transfer.missed.destinations) >= len(uplink.destinations)
        if not (all_missed_some and transfer.is_shipment):
            uplink.driver.when_sent(partial(self.events.sent, transfer, engine.frontier))
        self.events.withdrawn(transfer)
        while transfer.cross is not None and transfer.cross.troubles:
            self._console.warn("cross", describe_trouble(transfer.cross.troubles.pop()))
        now = self._clock.monotonic()
        if slowest := engine.poller and engine.held_back and engine.poller.holding_up(now):
            name = slowest.decode(errors="replace")
            self._console.warn("held", f"waiting for the output of {name}")
        self._watch_pace(engine, now)
        if engine.pausing:
            self._console.status("waiting out --outage before the last pass")
        elif self._console.shows_progress:
            self._show_progress(transfer)

    def _watch_pace(self, engine: FileSender, now: float) -> None:
        poller, uplink = engine.poller, self.uplink
        sending = engine.sending and all(each.link_up for each in uplink.destinations)
        if sending and not (self._settings.link or (poller and poller.serves_slow)):
            brake = poller.brake if poller else None
            self._pace.add(Sample(now, uplink.counters.wire_bytes, engine.rate, brake))
        else:
            self._pace.pause()

    def _show_progress(self, transfer: Transfer) -> None:
        engine, layout = transfer.engine, transfer.content.layout
        size = sum(part.size - part.manifest_size for part in layout.parts)
        generation = min(int(engine.progress * layout.generations), layout.generations - 1)
        name = os.fsdecode(transfer.label(layout.part_of(generation)))
        share = 1.0 if engine.passes_done == self._passes else engine.progress
        counts_passes = self._passes > 1 and engine.passes_done < self._passes
        note = f"pass {engine.passes_done + 1}" if counts_passes else ""
        self._console.progress(name, share * size, size, note)
