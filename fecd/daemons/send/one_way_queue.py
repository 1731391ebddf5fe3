"""The sender with a queue and no feedback. A shipment is done after its last planned packet."""

import time

from fecd.daemons.send.file_daemon import Transfer
from fecd.daemons.send.outages import RESENDS
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.queue_daemon import QueueDaemon
from fecd.daemons.send.resender import Resender
from fecd.engine.send.beacon import Beacon
from fecd.storage.queue import Shipment, Stage


class OneWayQueueDaemon(QueueDaemon):
    """A watcher sends each shipment again while its link is idle."""

    async def work(self, pump: Pump) -> None:
        if self.series.sends_again:
            self.console.say(RESENDS)
        sign = Beacon(self.new_identity(), self.pacing, self.counters)
        resender = Resender(self, pump, self.series, sign)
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
        unfinished = (s.number for s in self.queue.shipments.values() if s.stage < Stage.DONE)
        await resender.say_goodbye(min(unfinished, default=None) if self.settings.state else None)
        self.failed |= self.left_one_short()

    async def _wait(self) -> bool:
        await self.wait_for_news()
        await self._look()
        return self.can_ship

    async def _look(self) -> None:
        resending = {recent.number for recent in self.series.resends}
        for shipment in self.queue.shipments.values():
            if shipment.stage == Stage.SENT and shipment.number not in resending:
                self.queue.advance(shipment, Stage.DONE)
        await self.settle()

    async def _send(self, shipment: Shipment, pump: Pump) -> None:
        """One that an earlier run has sent is owed only its resends."""
        series = self.series
        while (transfer := await self.load(shipment, None)) and shipment.stage == Stage.NEW:
            series.resends.supersede(set(shipment.items))
            await self._send_first(transfer, pump)
            self.report_stop(transfer)
            if self.stopping.is_set() and (transfer.engine.has_packets_left or transfer.held):
                return
            if not transfer.engine.abandoned:
                break
        if transfer is None or not self.is_open(shipment):
            return
        for part in transfer.engine.withdrawn:
            for item in transfer.items_in(part):
                self.give_back(item)
        if series.sends_again:
            engine, now = transfer.engine, time.monotonic()
            engine.rest()
            series.resends.add(shipment.number, engine, transfer.plan.pause, now)
        waits = series.sends_again and self.settings.remove_sent
        if self.is_open(shipment):
            self.queue.advance(shipment, Stage.SENT if waits else Stage.DONE)

    async def _send_first(self, transfer: Transfer, pump: Pump) -> None:
        async def abandoned() -> bool:
            self.take_news()
            return transfer.engine.abandoned

        await self.attend(transfer, pump, abandoned)
