"""The sender with a queue and no feedback.

A shipment is done after its last planned packet, provided that a whole pass of it has got out to
every destination. Otherwise it is kept, and a watcher tries again when the links work.
"""

import time

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.file_daemon import Transfer
from fecd.daemons.send.outages import RESENDS
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.queue_daemon import QueueDaemon, as_void
from fecd.daemons.send.resender import Resender
from fecd.daemons.send.wording import first_and_more
from fecd.daemons.settings import SendSettings
from fecd.engine.send.files.beacon import Beacon
from fecd.engine.send.files.resends import Recent
from fecd.storage.source.queue import Shipment, Stage
from fecd.storage.source.scan import is_unchanged
from fecd.wire.manifest import EntryType

_LEAST_GAIN = 0.25
"""The share of a pass that must have got out for another to follow at once and make it up."""
_FIRST_RETRY = 10.0
"""Seconds between tries at kept shipments. The wait doubles while they fail."""
_LAST_RETRY = 600.0
"""The most seconds between those tries."""


class OneWayQueueDaemon(QueueDaemon):
    """A watcher sends each shipment again while its link is idle."""

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self._resending: dict[int, tuple[Shipment, Transfer]] = {}
        self._unsent: dict[int, Shipment] = {}
        """The shipments that this run has tried and failed to get out to every destination."""
        self.series.kept = self._unsent.keys()
        self._retry_at, self._delay = 0.0, _FIRST_RETRY
        self._forgo_resends()

    def _forgo_resends(self) -> None:
        """They last from run to run only where a removal waits for them."""
        for shipment in self.queue.shipments.values():
            if shipment.stage == Stage.SENT and not self.settings.remove_sent:
                self.queue.advance(shipment, Stage.DONE)

    async def work(self, pump: Pump) -> None:
        if self.series.sends_again:
            self.console.say(RESENDS)
        sign = Beacon(self.new_identity(), self.pacing, self.counters)
        resender = Resender(self, pump, self.series, sign, self._renew, self._handle_resent)
        for shipment in list(self.queue.shipments.values()):
            if shipment.stage < Stage.DONE and not self.stopping.is_set():
                await self._send(shipment, pump)
        while not self.stopping.is_set():
            await self._look()
            if self.settings.watch:
                await resender.until(self._has_work(), self._wait)
                await self._try_again(pump)
            if not self.stopping.is_set() and (formed := self.form_shipment()):
                await self._send(formed, pump)
            elif not self.settings.watch:
                break
        self._forgo_resends()
        unfinished = (s.number for s in self.queue.shipments.values() if s.stage < Stage.DONE)
        await resender.say_goodbye(min(unfinished, default=None) if self.settings.state else None)
        if self._unsent and not (self.settings.watch and self.settings.state):
            self.failed = True

    async def _wait(self) -> bool:
        await self.wait_for_news()
        await self._look()
        return self._has_work()

    def _has_work(self) -> bool:
        return self.can_ship or bool(self._due_again())

    def _due_again(self) -> list[Shipment]:
        """The idle watcher's signs of life show whether the destinations take packets."""
        working = all(each.takes_packets for each in self.destinations)
        if not working or time.monotonic() < self._retry_at:
            return []
        return [self._unsent[number] for number in sorted(self._unsent)]

    async def _try_again(self, pump: Pump) -> None:
        for shipment in self._due_again():
            if self.stopping.is_set():
                return
            await self._send(shipment, pump)
            if shipment.number in self._unsent and self.is_open(shipment):
                self._retry_at = time.monotonic() + self._delay
                self._delay = min(2 * self._delay, _LAST_RETRY)
                return
            self._delay = _FIRST_RETRY

    async def _look(self) -> None:
        resending = {recent.number for recent in self.series.resends}
        for number in self._resending.keys() - resending:
            shipment, _ = self._resending.pop(number)
            if number not in self._unsent:
                self.queue.advance(shipment, Stage.DONE)
        await self.settle()
        for shipment in [each for each in self._unsent.values() if not self.is_open(each)]:
            del self._unsent[shipment.number]

    async def _send(self, shipment: Shipment, pump: Pump) -> None:
        """One that an earlier run has sent is owed only its resends."""
        series, again = self.series, shipment.number in self._unsent
        in_full = again or shipment.stage == Stage.NEW or not series.sends_again
        while (transfer := await self.load(shipment, None)) and in_full:
            await self._send_first(transfer, pump)
            self.report_stop(transfer)
            if self.stopping.is_set() and (transfer.engine.has_packets_left or transfer.held):
                return
            if not transfer.engine.abandoned:
                break
        if transfer is None:
            return
        engine = transfer.engine
        if not series.sends_again:
            for part in engine.withdrawn:
                for item in transfer.items_in(part):
                    self.give_back(item)
        if in_full:
            self._judge(shipment, transfer)
        else:
            transfer.parts_reported = len(transfer.content.layout.parts)
        if series.sends_again:
            engine.rest()
            series.resends.add(shipment.number, engine, transfer.plan.pause, time.monotonic())
            self._resending[shipment.number] = shipment, transfer
        elif shipment.number not in self._unsent:
            self.queue.advance(shipment, Stage.DONE)

    def _handle_resent(self, recent: Recent) -> None:
        shipment, transfer = self._resending[recent.number]
        if not transfer.got_out:
            self._judge(shipment, transfer)

    def _judge(self, shipment: Shipment, transfer: Transfer) -> None:
        """Decide whether the whole passes so far have got the shipment out."""
        omissions, known = transfer.omissions, shipment.number in self._unsent
        withheld = transfer.engine.withdrawn and omissions.destinations
        if omissions.passes_out(transfer.engine.passes_done) >= 1 and not withheld:
            transfer.got_out = True
            self.report_sent_parts(transfer)
            self._unsent.pop(shipment.number, None)
            self.queue.advance(shipment, Stage.SENT)
        elif self.is_open(shipment) and shipment.items:
            self._unsent[shipment.number] = shipment
            if not known:
                which, where = first_and_more(shipment.items.values()), omissions.destinations
                text = f"keeping {which} queued: it did not get out to {', '.join(where)}"
                self.console.warn("queued", text, varies=True)

    async def _renew(self, recent: Recent) -> Transfer:
        """A file that has changed or gone costs the others none of their resends."""
        shipment, transfer = self._resending[recent.number]
        await self.revise(shipment)
        items = []
        for item in transfer.items:
            if shipment.items.get(item.entry.name) == item:
                items.append(item)
            elif item.entry.type != EntryType.DIRECTORY:
                items.append(as_void(item))
            elif is_unchanged(item):  # a later shipment has only given it a new time
                items.append(item)
        stale = items and (items != transfer.items or transfer.engine.withdrawn)
        if stale and (renewed := await self.prepare_shipment(shipment, items, None, again=True)):
            self._resending[recent.number], recent.engine = (shipment, renewed), renewed.engine
            renewed.got_out = transfer.got_out
            return renewed
        return transfer

    async def _send_first(self, transfer: Transfer, pump: Pump) -> None:
        """Further passes make up for packets that the host refuses, while it lets most out."""

        async def abandoned() -> bool:
            self.take_news()
            return engine.abandoned

        engine, before = transfer.engine, 0.0
        await self.run_transfer(transfer, pump, abandoned)
        while not (self.stopping.is_set() or engine.withdrawn):
            out = transfer.omissions.passes_out(engine.passes_done)
            if not before + _LEAST_GAIN <= out < 1:
                return
            before = out
            engine.rest()
            engine.send_again(min(transfer.number, self.series.series_info().oldest))
            await self.run_transfer(transfer, pump, abandoned)
