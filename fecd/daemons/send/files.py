"""The sender daemon that puts all its files into each transfer: once, or as a carousel."""

import asyncio
import os
import time
from functools import partial

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.destination import Destination
from fecd.daemons.send.file_daemon import FileDaemon, Transfer
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.series import Series
from fecd.daemons.send.source_monitor import SourceMonitor
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Poller
from fecd.storage.source.devices import scan_with_devices
from fecd.storage.source.scan import Item, as_known, scan

_RESCAN = 0.5
_SCAN_SHARE = 0.05
"""The most of its time that a daemon spends looking for changes."""
_ENOUGH_TURNS = 3
"""A carousel's transfer that has had so many has served receivers that lose up to 70%."""
_MOST_TURNS = 8
"""After so many, a replaced transfer leaves its further turns to a newer one."""


class FileSendDaemon(FileDaemon):
    """A carousel begins a new transfer when its files change."""

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self.series = Series(settings)
        self._box: SourceMonitor | None = None
        if settings.watch:
            self._box = SourceMonitor(
                self.sources, settings.exclude, {}, console, self.counters, watch=True
            )
        self._scan_due = 0.0
        self._skipped: set[bytes] = set()
        self._poller: Poller | None = None
        self._replaced: Transfer | None = None
        self._silent: list[Destination] = []
        """Those from which no receiver has answered in this transfer."""
        self._awaited: list[Destination] = []
        """Those of them that were not silent throughout the last transfer too."""
        self._last_unconfirmed = False
        self._latest_items: list[Item] = []
        """What the latest transfer had. A watching carousel may send the same many times."""
        self._confirmed_items: set[Item] = set()
        self._verdicts: dict[bytes, tuple[bool, bool]] = {}
        """What has been reported of each receiver for those items: whether done, and failed."""

    async def serve(self) -> int:
        pump, settings = self.open(), self.settings
        if self._box is not None:
            await self.wait_with_grace(self._box.start(), grace=0)
        items: list[Item] | None = None
        while not self.stopping.is_set():
            items = items or await self._scan()
            if items:
                items = await self._transfer(items, pump)
            elif not settings.loop:
                self.console.say("there is nothing to send")
            if not settings.loop or (settings.receivers and self.confirmed and not self._box):
                break
            if not items:
                await self.pause(max(self._scan_due - time.monotonic(), 0))
        self.failed |= self._last_unconfirmed or (self.left_one_short() and not self.confirmed)
        return int(self.failed or not (settings.loop or self.counters.passes or self.confirmed))

    async def _scan(self) -> list[Item]:
        """What there is to send now."""
        started = time.monotonic()
        if self._box is not None:
            self._box.take()
            items = self._box.listing()
        else:
            known = {item.entry.name: item.version for item in self._latest_items}
            items = [as_known(item, known.get(item.entry.name)) for item in await self._walk()]
        now = time.monotonic()
        self._scan_due = now + max(_RESCAN, (now - started) / _SCAN_SHARE)
        return items

    async def _walk(self) -> list[Item]:
        others = partial(scan, exclude=self.settings.exclude)
        items, skipped = await asyncio.to_thread(scan_with_devices, self.sources, others)
        for path, why, by_rule in skipped:
            if path not in self._skipped:
                self.console.say(f"skipping {os.fsdecode(path)}: {why}")
                self.counters.files_skipped += by_rule
                self.counters.files_failed += not by_rule
                self.failed |= not by_rule
        self._skipped = {entry.path for entry in skipped}
        return items

    async def _transfer(self, items: list[Item], pump: Pump) -> list[Item] | None:
        """Send one content. A carousel ends when its files change, and returns the new ones."""
        poller = self._new_poller() if self.settings.feedback else None
        if (transfer := await self.prepare(items, self.series.latest + 1, poller)) is None:
            return None
        engine, passes_seen = transfer.engine, 0
        if items == self._latest_items and self._confirmed_items.issuperset(items):
            transfer.parts_reported = len(transfer.content.layout.parts)
        elif items != self._latest_items:
            self._latest_items, self._verdicts = items, {}
        successor: list[Item] | None = None

        async def changed() -> bool:
            nonlocal passes_seen, successor
            due = engine.passes_done > passes_seen and time.monotonic() >= self._scan_due
            if self.settings.loop and due and not engine.ending:
                passes_seen, found = engine.passes_done, await self._scan()
                if found != items or transfer.content.void or engine.withdrawn:
                    successor = found
            return successor is not None

        await self.run_transfer(transfer, pump, changed)
        self.report_stop(transfer)
        if not (self.settings.loop or self.stopping.is_set()):
            self.failed |= transfer.omissions.too_few_out(engine.passes_done)
        if poller is not None and successor is None:
            self._report_receivers(poller, transfer)
        if poller is None and successor and await self._turn_again(transfer, successor, pump):
            return await self._scan()
        return successor

    async def _turn_again(self, transfer: Transfer, successor: list[Item], pump: Pump) -> bool:
        """Packets of two transfers do not add up. So files that change every turn would keep the
        others from lossy receivers for ever, if one transfer did not go on with those others.
        """
        if transfer.engine.passes_done >= _ENOUGH_TURNS:
            self._replaced = None
            return False
        current = set(successor)
        for each in filter(None, (self._replaced, transfer)):
            engine, parts = each.engine, range(len(each.content.layout.parts))
            engine.withdrawn.update(at for at in parts if not current >= set(each.items_in(at)))
            each.withdrawn_reported = engine.withdrawn
            if engine.passes_done < _MOST_TURNS and len(engine.withdrawn) < len(parts):
                self._replaced = each
                engine.rest()
                engine.send_again(oldest=0)
                await self.run_transfer(each, pump, lambda: asyncio.sleep(0, False))
                engine.rest()
                return True
        self._replaced = None
        return False

    def _new_poller(self) -> Poller:
        poller = Poller(*self.poller_settings())
        if self._poller is not None:
            poller.carry_on_from(self._poller)
        self._awaited = [each for each in self.destinations if each not in self._silent]
        self._poller, self._silent = poller, list(self.destinations)
        return poller

    def note_answer(self, origin: Destination) -> None:
        assert self._poller is not None
        if origin in self._silent:
            self._silent.remove(origin)
        if self.settings.receivers is None:  # wait for one receiver more, while one is awaited
            awaited = self._poller.members and any(each in self._silent for each in self._awaited)
            self._poller.expected = self._poller.takers + 1 if awaited else None

    def _report_receivers(self, poller: Poller, transfer: Transfer) -> None:
        self.note_receivers(poller)
        self.warn_of_surplus(poller.takers)
        for receiver, member in poller.members.items():
            if self._verdicts.get(receiver) != (verdict := (member.done, member.failed)):
                self._verdicts[receiver] = verdict
                self.report_receiver(member)
        carousel = self.settings.loop and self.settings.receivers is None
        # With --receivers the number decides, since two destinations may lead to one receiver.
        silent = self._silent if poller.members else []
        complete = poller.succeeded and (self.settings.receivers or not silent)
        self._last_unconfirmed = not (complete or carousel)
        if complete:
            news = [item for item in transfer.items if item not in self._confirmed_items]
            self.report_confirmed(news, transfer.number)
            self._confirmed_items = set(transfer.items)
        elif not carousel:
            for each in silent:
                self.console.say(f"no receiver answered from {each.to}")
            wanted = self.settings.receivers or len(poller.members) + len(silent)
            text = f"{poller.confirmed} of {wanted} receivers confirmed"
            self.console.say(text if wanted else self.nobody_answered)
