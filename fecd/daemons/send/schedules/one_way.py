"""The one-way schedule sends a queue's shipments without feedback.

A shipment is done after its last planned packet, provided that a whole pass of it has got out to
every destination. Otherwise it is kept, and a watcher tries again when the links work. Only this
schedule asks its receivers to notice a missing number.
"""

from dataclasses import dataclass

from fecd.daemons.send.queue.entries import as_void, first_and_more, is_directory
from fecd.daemons.send.queue.shipments import ShipmentQueue
from fecd.daemons.send.schedules.backoff import Backoff
from fecd.daemons.send.schedules.idle_sender import IdleSender
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.engine.send.files.resends import WAITS, RecentTransfer, Resends
from fecd.journal import Priority
from fecd.storage.source.queue import Shipment, ShipmentStage
from fecd.storage.source.scan import is_unchanged
from fecd.wire.control import SeriesInfo

_LEAST_GAIN = 0.25
"""This share of a pass must have got out for another to follow at once and make up the rest."""
_RESENDS = (
    "while the link is idle, each transfer is sent again after pauses of "
    f"{', '.join(f'{wait:g}' for wait in WAITS[:-1])} and {WAITS[-1]:g} s"
)


@dataclass
class _Resending:
    """This is a shipment whose resends are not over, with the transfer that carries them."""

    shipment: Shipment
    transfer: Transfer
    got_out: bool
    """This is True once a whole pass has left this host for every destination."""


class OneWaySchedule:
    def __init__(self, runner: TransferRunner, queue: ShipmentQueue, *, sends_again: bool) -> None:
        """If it `sends_again`, each shipment gets further passes while the link is idle."""
        self._runner = runner
        self._stopping = runner.daemon.stopping
        self._clock = runner.daemon.environment.clock
        self.queue = queue
        self._sends_again = sends_again
        age = max(self._clock.time() - queue.state.began, 0)
        self._series_began = self._clock.monotonic() - age
        self.resends = Resends()
        self._resending: dict[int, _Resending] = {}
        self._kept: dict[int, Shipment] = {}
        """This run has tried and failed to get these shipments out to every destination."""
        self._backoff = Backoff()
        self._forgo_resends()

    async def run(self) -> bool:
        queue = self.queue
        await queue.start()
        if self._sends_again:
            self._runner.daemon.console.say(_RESENDS, Priority.INFO)
        idle_sender = IdleSender(self._runner, self)
        for shipment in queue.pending():
            if not self._stopping.is_set():
                await self._send(shipment)
        while not self._stopping.is_set():
            await self._settle()
            if queue.watches:
                await idle_sender.run_until(self._has_work(), self._wait_for_work)
                await self._try_kept()
            if not self._stopping.is_set() and (formed := queue.form_shipment()):
                await self._send(formed)
            elif not queue.watches:
                break
        self._forgo_resends()
        unfinished = min((each.number for each in queue.pending()), default=None)
        await idle_sender.say_goodbye(unfinished if queue.lasting else None)
        return await queue.finish(unfinished=bool(self._kept))

    def idle_series_info(self) -> SeriesInfo:
        latest = self.queue.latest_begun
        return self._numbered(self.queue.series_info(latest, repeats=False), latest + 1)

    async def renew(self, recent: RecentTransfer) -> Transfer:
        """A file that has changed or vanished costs the others none of their resends."""
        resending = self._resending[recent.number]
        shipment, transfer = resending.shipment, resending.transfer
        await self.queue.revise(shipment)
        items = []
        for item in transfer.items:
            if shipment.items.get(item.entry.name) == item:
                items.append(item)
            elif not is_directory(item):
                items.append(as_void(item))
            elif is_unchanged(item):  # A later shipment has only given the directory a new time.
                items.append(item)
        if rekeyed := not self._runner.uplink.keys.are_current(transfer.engine.identity):
            items = items or transfer.items
        if items and (rekeyed or items != transfer.items or transfer.engine.withdrawn):
            renewed = await self.queue.prepare(shipment, items, self._series_info, resend=True)
            resending.transfer = renewed or transfer
            recent.engine = resending.transfer.engine
        return resending.transfer

    def handle_resent(self, recent: RecentTransfer) -> None:
        resending = self._resending[recent.number]
        if not resending.got_out:
            resending.got_out = self._judge(resending.shipment, resending.transfer)

    def _series_info(self, number: int, repeats: bool) -> SeriesInfo:
        queue = self.queue
        may_be_kept = queue.watches and len(self._runner.uplink.destinations) > 1
        may_come_again = self._sends_again or queue.lasting or may_be_kept
        first_to_come = number if may_come_again else number + 1
        return self._numbered(queue.series_info(number, repeats), first_to_come)

    def _numbered(self, series_info: SeriesInfo, first_to_come: int) -> SeriesInfo:
        """Adds the series' age, and the lowest number that receivers may yet be sent.

        Receivers forget the shipments below that, so each counts until the state calls it done.
        """
        age_ms = round(1000 * (self._clock.monotonic() - self._series_began))
        oldest = min([first_to_come, *self._kept, *self._resending])
        return series_info._replace(oldest=oldest, age_ms=age_ms)

    def _forgo_resends(self) -> None:
        """Marks sent shipments done, unless their files are to be removed after the resends."""
        for shipment in self.queue.pending():
            if shipment.stage == ShipmentStage.SENT and not self.queue.removes:
                self.queue.state.advance(shipment, ShipmentStage.DONE)

    async def _settle(self) -> None:
        """Calls a shipment done once its resends are over, unless it has yet to get out."""
        for number in self._resending.keys() - {recent.number for recent in self.resends}:
            shipment = self._resending.pop(number).shipment
            if number not in self._kept:
                self.queue.state.advance(shipment, ShipmentStage.DONE)
        await self.queue.settle()
        self._kept = {n: each for n, each in self._kept.items() if self.queue.is_open(each)}

    async def _wait_for_work(self) -> bool:
        await self.queue.backlog.wait_for_changes()
        await self._settle()
        return self._has_work()

    def _has_work(self) -> bool:
        return self.queue.backlog.can_ship or bool(self._kept_and_due())

    def _kept_and_due(self) -> list[Shipment]:
        """The idle sender's signs of life show whether the destinations take packets."""
        self._backoff.poll(self._clock.monotonic())
        working = all(each.takes_packets for each in self._runner.uplink.destinations)
        if self._backoff.waiting or not working:
            return []
        return [self._kept[number] for number in sorted(self._kept)]

    async def _try_kept(self) -> None:
        for shipment in self._kept_and_due():
            if self._stopping.is_set():
                return
            await self._send(shipment)
            if shipment.number in self._kept and self.queue.is_open(shipment):
                self._backoff.begin(self._clock.monotonic())
                return
            self._backoff.reset()

    async def _send(self, shipment: Shipment) -> None:
        """Sends a shipment. One that an earlier run has sent may be owed only its resends."""
        queue, number = self.queue, shipment.number
        in_full = (
            number in self._kept or shipment.stage == ShipmentStage.NEW or not self._sends_again
        )
        while (transfer := await queue.load(shipment, self._series_info)) and in_full:
            await self._send_in_full(transfer)
            if self._stopping.is_set() and (transfer.engine.has_packets_left or transfer.held):
                return
            if not transfer.engine.abandoned:
                break
        if transfer is None:
            return
        engine = transfer.engine
        if not self._sends_again:
            for part in engine.withdrawn:
                for item in transfer.items_in(part):
                    queue.give_back(item)
        if not in_full:
            transfer.mark_announced()
        got_out = in_full and self._judge(shipment, transfer)
        if self._sends_again:
            engine.rest()
            self.resends.add(number, engine, transfer.plan.pause, self._clock.monotonic())
            self._resending[number] = _Resending(shipment, transfer, got_out)
        elif number not in self._kept:
            queue.state.advance(shipment, ShipmentStage.DONE)

    async def _send_in_full(self, transfer: Transfer) -> None:
        """Further passes make up for packets that the host refuses, while it lets most out."""
        runner, engine = self._runner, transfer.engine

        async def abandoned() -> bool:
            self.queue.backlog.take_changes()
            return engine.abandoned

        await runner.run(transfer, abandoned)
        before = 0.0
        while not (self._stopping.is_set() or engine.withdrawn):
            out = transfer.missed.passes_out(engine.passes_done)
            if not before + _LEAST_GAIN <= out < 1:
                return
            before = out
            engine.rest()
            engine.send_again(min(transfer.number, self.idle_series_info().oldest))
            await runner.run(transfer, abandoned)

    def _judge(self, shipment: Shipment, transfer: Transfer) -> bool:
        """Says whether the whole passes so far have got a shipment out, and keeps it if not."""
        missed = transfer.missed
        beyond_repair = transfer.engine.withdrawn and missed.destinations
        if missed.passes_out(transfer.engine.passes_done) >= 1 and not beyond_repair:
            self._runner.events.sent(transfer, transfer.engine.frontier)
            self._kept.pop(shipment.number, None)
            self.queue.state.advance(shipment, ShipmentStage.SENT)
            return True
        if self.queue.is_open(shipment) and shipment.items:
            if shipment.number not in self._kept:
                which = first_and_more(shipment.items.values())
                where = ", ".join(missed.destinations)
                text = f"keeping {which} queued: it did not get out to {where}"
                self._runner.daemon.console.warn("queued", text, varies=True)
            self._kept[shipment.number] = shipment
        return False
