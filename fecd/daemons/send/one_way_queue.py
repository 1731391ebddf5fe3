"""The sender with a queue and no feedback. A shipment is done after its last planned packet."""

import time

from fecd.daemons.console import Console
from fecd.daemons.send.file_daemon import Transfer
from fecd.daemons.send.outages import RESENDS
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.queue_daemon import QueueDaemon, as_void
from fecd.daemons.send.resender import Resender
from fecd.daemons.settings import SendSettings
from fecd.engine.send.beacon import Beacon
from fecd.engine.send.resends import Recent
from fecd.storage.queue import Shipment, Stage
from fecd.storage.scan import is_unchanged
from fecd.wire.manifest import EntryType


class OneWayQueueDaemon(QueueDaemon):
    """A watcher sends each shipment again while its link is idle."""

    def __init__(self, settings: SendSettings, console: Console) -> None:
        super().__init__(settings, console)
        self._resending: dict[int, tuple[Shipment, Transfer]] = {}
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
        resender = Resender(self, pump, self.series, sign, self._renew)
        for shipment in list(self.queue.shipments.values()):
            if shipment.stage < Stage.DONE and not self.stopping.is_set():
                await self._send(shipment, pump)
        while not self.stopping.is_set():
            await self._look()
            if self.settings.watch:
                await resender.until(self.can_ship, self._wait)
            if not self.stopping.is_set() and (formed := self.form_shipment()):
                await self._send(formed, pump)
            elif not self.settings.watch:
                break
        self._forgo_resends()
        unfinished = (s.number for s in self.queue.shipments.values() if s.stage < Stage.DONE)
        await resender.say_goodbye(min(unfinished, default=None) if self.settings.state else None)
        self.failed |= self.left_one_short()

    async def _wait(self) -> bool:
        await self.wait_for_news()
        await self._look()
        return self.can_ship

    async def _look(self) -> None:
        resending = {recent.number for recent in self.series.resends}
        for number in self._resending.keys() - resending:
            self.queue.advance(self._resending.pop(number)[0], Stage.DONE)
        await self.settle()

    async def _send(self, shipment: Shipment, pump: Pump) -> None:
        """One that an earlier run has sent is owed only its resends."""
        series = self.series
        while (transfer := await self.load(shipment, None)) and shipment.stage == Stage.NEW:
            await self._send_first(transfer, pump)
            self.report_stop(transfer)
            if self.stopping.is_set() and (transfer.engine.has_packets_left or transfer.held):
                return
            if not transfer.engine.abandoned:
                break
        if transfer is None:
            return
        engine = transfer.engine
        if series.sends_again:
            engine.rest()
            series.resends.add(shipment.number, engine, transfer.plan.pause, time.monotonic())
            self._resending[shipment.number] = shipment, transfer
            self.queue.advance(shipment, Stage.SENT)
            return
        for part in engine.withdrawn:
            for item in transfer.items_in(part):
                self.give_back(item)
        self.queue.advance(shipment, Stage.DONE)

    async def _renew(self, recent: Recent) -> None:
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

    async def _send_first(self, transfer: Transfer, pump: Pump) -> None:
        async def abandoned() -> bool:
            self.take_news()
            return transfer.engine.abandoned

        await self.attend(transfer, pump, abandoned)
