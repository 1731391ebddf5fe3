"""The sender daemon for files and directories: once, as a carousel, or as they appear."""

import asyncio
import os
import time
from typing import Any

from fecd.counting import Gauge
from fecd.daemons.console import Console, name_fields
from fecd.daemons.send.daemon import SendDaemon
from fecd.daemons.send.destination import Destination
from fecd.daemons.send.outages import RESENDS, Protection, describe_trouble
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.resender import Resender
from fecd.daemons.send.series import Series
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Poller
from fecd.engine.send import defaults
from fecd.engine.send.beacon import Beacon
from fecd.engine.send.block_encoder import block_size
from fecd.engine.send.cross_encoder import CrossEncoder
from fecd.engine.send.files import FileSender
from fecd.engine.send.layout import TooManyGenerations
from fecd.errors import UsageError
from fecd.storage.content import CHANGED, FileContent
from fecd.storage.scan import Item, name_sources, scan
from fecd.storage.scratch import ScratchFile
from fecd.storage.watch import Watcher
from fecd.wire.manifest import EntryType

_GLANCE, _RESCAN = 0.1, 0.5
_REMEMBERED = 4096
"""Unconfirmed files. Past that many the exit status stays 1."""
_SCAN_SHARE = 0.05
"""The most of its time that a daemon spends looking for changes."""


class FileSendDaemon(SendDaemon):
    """Sends files, one transfer after another."""

    def __init__(self, settings: SendSettings, console: Console) -> None:
        self._sources = name_sources(settings.sources)
        if settings.watch and not all(map(os.path.isdir, settings.sources)):
            raise UsageError("--watch needs directories to watch")
        super().__init__(settings, console, defaults.FILES)
        self._watcher = Watcher() if settings.watch else None
        self._scan_due = 0.0
        self._skipped: set[bytes] = set()
        self._failed = False
        self._confirmed: list[str] = []
        self._unconfirmed: list[str] = []
        self._unconfirmed_files: set[bytes] = set()
        """Those of a watcher, until a later version is confirmed."""
        self._silent: list[Destination] = []
        """Those from which no receiver has answered in this transfer."""
        self._awaited: list[Destination] = []
        """Those of them that were not silent throughout the last transfer too."""
        self._series, self._protection = Series(settings), Protection(settings, console)

    def gauges(self) -> list[Gauge]:
        text = "The outage that the latest transfer survives, if its rate is set"
        return [Gauge("outage_survived_seconds", text, lambda: self._protection.seconds)]

    async def serve(self) -> int:
        pump = self.open()
        if self.settings.feedback:
            for each in self.destinations:
                each.read_with(self._read_reports, each, pump)
        if len(self._sources) < len(self.settings.sources):
            self.console.say("a source that is named twice is sent once")
        if self._series.numbered:
            await self._watch_one_way(pump)
        forever = self.settings.watch or self.settings.loop
        items: list[Item] | None = None
        while not self.stopping.is_set():
            items = items or await self._scan()
            if items:
                items = await self._transfer(items, pump)
            if not forever or (self.settings.receivers and self._confirmed and not self._watcher):
                break
            if not items:
                await self.pause(max(self._scan_due - time.monotonic(), 0))
        if names := self._unconfirmed_files:
            self._failed = True
            others = f" and {len(names) - 1} more" * (len(names) > 1)
            self.console.say(f"{os.fsdecode(min(names))}{others} went unconfirmed")
        self._failed |= self.left_one_short() and not self._confirmed
        return int(self._failed or not (forever or self.counters.passes or self._confirmed))

    async def _watch_one_way(self, pump: Pump) -> None:
        if self._series.sends_again:
            self.console.say(RESENDS)
        sign = Beacon(self.new_identity(), self.pacing, self.counters)
        resender = Resender(self, pump, self._series, sign)
        while not self.stopping.is_set():
            items = await resender.until(await self._scan(), self._next_files)
            if not self.stopping.is_set():
                await self._transfer(items, pump)
        await resender.say_goodbye()

    async def _next_files(self) -> list[Item]:
        await self.pause(max(self._scan_due - time.monotonic(), 0))
        return [] if self.stopping.is_set() else await self._scan()

    async def _scan(self) -> list[Item]:
        """What there is to send now."""
        started = time.monotonic()
        items, skipped = await asyncio.to_thread(scan, self._sources)
        now = time.monotonic()
        self._scan_due = now + max(_RESCAN, (now - started) / _SCAN_SHARE)
        for path, why, by_rule in skipped:
            if path not in self._skipped:
                self.console.say(f"skipping {os.fsdecode(path)}: {why}")
                self.counters.files_skipped += by_rule
                self.counters.files_failed += not by_rule
                self._failed |= not (by_rule or self._watcher)
        self._skipped = {entry.path for entry in skipped}
        if self._watcher is None:
            return items
        complete, new = self._watcher.update(items, now)
        return complete if self.settings.loop else new

    async def _transfer(self, items: list[Item], pump: Pump) -> list[Item] | None:
        """Send one content. A carousel ends when its files change, and returns the new ones."""
        settings = self.settings
        size = block_size(self.coding, self.key is not None)
        try:
            content = FileContent(items, size, self.key, self._report_void)
        except TooManyGenerations as error:
            raise UsageError(f"{error}; raise --generation or --packet-size") from None
        poller = None
        if settings.feedback:
            bits = 8 * (self.coding.packet_size + self.pacing.overhead)
            adapt = settings.redundancy is None
            patience = settings.patience + (settings.outage or 0)
            poller = Poller(settings.receivers, patience, self.pacing.rate, bits, adapt)
            self._awaited = [each for each in self.destinations if each not in self._silent]
            self._silent = list(self.destinations)
        series, scratch = self._series, ScratchFile()
        plan = self._protection.plan(content.layout, self.coding, self.pacing, series.latest + 1)
        passes = series.passes(plan.pause)
        outlook, pause = series.begin(passes), 0 if settings.watch or settings.loop else plan.pause
        identity = self.new_identity()
        cross = plan.layout and CrossEncoder(plan.layout, identity.transfer, scratch)
        setup = identity, self.coding, self.pacing, self.counters
        engine = self.engine = FileSender(content, *setup, passes, poller, outlook, cross, pause)
        series.resends.supersede({item.entry.name for item in items})
        sending = asyncio.ensure_future(pump.drive(engine))
        try:
            successor = await self._attend(engine, content, cross, pump, sending)
            engine.end(last=self.stopping.is_set())
            pump.run()
            if not await self.patiently(sending):
                self._failed |= pump.holds_data and not (settings.watch or settings.loop)
        finally:
            content.close()
            scratch.close()
            self.engine = None
        self.console.end_progress()
        if engine.passes_done and engine.has_packets_left and not settings.loop and plan.seconds:
            self.console.say("stopped before all the packets that cover an outage were sent")
        if series.sends_again and not self.stopping.is_set():
            engine.rest()
            series.resends.add(series.latest, engine, plan.pause, time.monotonic())
        if self._watcher is not None:
            for part in engine.withdrawn:
                for member in content.layout.members[part]:
                    self._watcher.offer_again(items[member])
        if self.stopping.is_set() and not (engine.passes_done or settings.loop):
            self._failed |= engine.cut_short
            label = content.layout.label(content.layout.part_of(engine.frontier))
            self.console.say(f"stopped before all packets of {os.fsdecode(label)} were sent")
        if poller is not None and successor is None:
            self._report_receivers(poller, items)
        return successor

    async def _attend(
        self,
        engine: FileSender,
        content: FileContent,
        cross: CrossEncoder | None,
        pump: Pump,
        sending: asyncio.Future[None],
    ) -> list[Item] | None:
        parts_reported, withdrawn, passes_seen = 0, set[int](), 0
        layout = content.layout
        size = sum(entry.size for entry in layout.entries)
        while not (sending.done() or self.stopping.is_set()):
            await asyncio.wait([sending], timeout=_GLANCE)
            for part in layout.parts[parts_reported:]:
                if part.generations.stop > engine.frontier or pump.holds_data:
                    break
                self._report_sent(content, parts_reported)
                parts_reported += 1
            for number in engine.withdrawn - withdrawn:
                withdrawn.add(number)
                self._report_change(layout.label(number), "it or a file sent with it has changed")
            while cross is not None and cross.troubles:
                self.console.warn("cross", describe_trouble(cross.troubles.pop()))
            if engine.pausing:
                self.console.status("waiting out --outage before the last pass")
            elif self.console.shows_progress:
                self._show_progress(engine, content, size)
            if self.settings.loop and engine.passes_done > passes_seen and self._time_to_scan():
                passes_seen = engine.passes_done
                if (items := await self._scan()) != content.items or content.void or withdrawn:
                    return items
        return None

    def _show_progress(self, engine: FileSender, content: FileContent, size: int) -> None:
        layout, passes = content.layout, self.settings.passes or 1
        generation = min(int(engine.progress * layout.generations), layout.generations - 1)
        name = os.fsdecode(layout.label(layout.part_of(generation)))
        share = 1.0 if engine.passes_done == passes and not self.settings.loop else engine.progress
        again = self.settings.loop or (passes > 1 and engine.passes_done < passes)
        self.console.progress(name, share * size, size, f"pass {engine.passes_done + 1}" * again)

    def _time_to_scan(self) -> bool:
        return time.monotonic() >= self._scan_due

    def _report_sent(self, content: FileContent, part: int) -> None:
        for member in content.layout.members[part]:
            path, entry, _ = content.items[member]
            if entry.type == EntryType.FILE and member not in content.void:
                self.counters.files_sent += 1
                where = f" in transfer {self._series.latest}" * self._series.numbered
                text = f"sent {os.fsdecode(entry.name)}{where}" if self._watcher else None
                names = name_fields("path", os.path.abspath(path)) | name_fields("name", entry.name)
                self.console.event(
                    "file", text, **names, bytes=entry.size, transfer=self._series.latest
                )

    def _report_void(self, item: Item, why: str) -> None:
        report = self._report_change if why == CHANGED else self._report_failure
        report(item.entry.name, why)

    def _report_change(self, name: bytes, why: str) -> None:
        if self.settings.loop:
            self.console.say(f"{os.fsdecode(name)}: {why}; the carousel will start afresh")
        else:
            self._report_failure(name, why)

    def _report_failure(self, name: bytes, why: str) -> None:
        again = self.settings.watch or self.settings.loop
        self.counters.files_failed += 1
        self._failed |= not again
        self.console.say(f"{os.fsdecode(name)}: {why}; receivers get a whole version or none")

    def _report_receivers(self, poller: Poller, items: list[Item]) -> None:
        self._confirmed, self._unconfirmed = [], []
        for member in poller.members.values():
            name = member.name.decode(errors="replace")
            (self._confirmed if member.done else self._unconfirmed).append(name)
            verdict = "did not finish" if member.failed else "did not confirm"
            text = f"{name} has everything" if member.done else f"{name} {verdict}"
            self.console.event("receiver", text, name=name, finished=member.done)
        carousel = self.settings.loop and self.settings.receivers is None
        files = {item.entry.name for item in items if item.entry.type == EntryType.FILE}
        self._unconfirmed_files -= files
        # With --receivers the number decides, since two destinations may lead to one receiver.
        silent = self._silent if poller.members else []
        complete = poller.succeeded and (self.settings.receivers or not silent)
        if not (complete or carousel):
            for each in silent:
                self.console.say(f"no receiver answered from {each.to}")
            if self._watcher and len(self._unconfirmed_files) < _REMEMBERED:
                self._unconfirmed_files |= files
            else:
                self._failed = True
            wanted = self.settings.receivers or len(poller.members) + len(silent)
            text = f"{poller.confirmed} of {wanted} receivers confirmed"
            hint = "no receiver answered; do they have --feedback" + " and this key" * bool(
                self.key
            )
            self.console.say(text if wanted else f"{hint}?")

    def _read_reports(self, origin: Destination, pump: Pump) -> None:
        batch, engine, reports = origin.socket.receive(), self.engine, self.counters.reports
        if not (isinstance(engine, FileSender) and engine.poller):
            return
        engine.handle_batch(batch, time.monotonic())
        if self.counters.reports > reports and origin in self._silent:
            self._silent.remove(origin)
        if self.settings.receivers is None:  # wait for one receiver more, while one is awaited
            awaited = engine.poller.members and any(each in self._silent for each in self._awaited)
            engine.poller.expected = len(engine.poller.members) + 1 if awaited else None
        pump.run()

    def summary(self) -> tuple[str, dict[str, Any]]:
        text, fields = super().summary()
        if self.settings.feedback:
            fields |= {"finished": self._confirmed, "unfinished": self._unconfirmed}
        return text, fields
