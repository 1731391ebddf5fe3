"""The sender with a queue and feedback. A shipment is done once enough receivers confirm it.

One that is short of confirmations is parked, and later ones go ahead. A receiver that turns out to
lack a parked one is given that first. With nothing else to do, the newest is offered to find it.
A confirmation from an earlier run counts only once its receiver has repeated it, since that host
may have been retired or rebuilt meanwhile. Until then it only spares the host a turn of its own.
"""

import math
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.destination import Destination
from fecd.daemons.send.file_daemon import Transfer
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.queue_daemon import QueueDaemon
from fecd.daemons.send.wording import first_and_more
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Member
from fecd.engine.feedback.queue_poller import QueuePoller
from fecd.storage.source.queue import Shipment, Stage
from fecd.storage.source.scan import Item
from fecd.wire.manifest import EntryType

_BRIEF, _EXPECTANT, _IDLE = 0.3, 2.0, 5.0
"""Seconds for which an offer rests before it is parked: when other work waits, when a receiver
that lacks it was heard lately, and otherwise."""
_MOST_MISSES = 3
"""Offers that a receiver may let pass while it answers others. Then it has failed this one."""
_FIRST_RETRY, _LAST_RETRY = 10.0, 600.0
_MOST_PARKED = 256
"""Transfers that keep their ids, by which receivers of release 0.1 know that they have had them."""


@dataclass
class _Offers:
    """What this run has learned in offering one shipment."""

    made: bool = False
    failed: set[bytes] = field(default_factory=set)
    due: bool = False
    """To be offered again to those that have failed it."""
    misses: Counter[bytes] = field(default_factory=Counter)
    answered: set[Destination] = field(default_factory=set)
    said: bool = False
    confirmed: dict[bytes, bytes] = field(default_factory=dict)
    """The names of the receivers that have confirmed it in this run, by their ids."""
    unsaved: list[bytes] = field(default_factory=list)
    """Receivers whose confirmations are not in the state yet."""


class ConfirmingQueueDaemon(QueueDaemon):
    """Without --receivers, a shipment needs as many as have ever answered for one in this run."""

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self._offers: defaultdict[Shipment, _Offers] = defaultdict(_Offers)
        self._parked: dict[Shipment, Transfer] = {}
        self._present: set[bytes] = set()
        """Receivers that have answered, and have let no offer pass since."""
        self._known: dict[bytes, bytes] = {}
        """The names of the receivers that have answered in this run, other than to decline."""
        self._wanted = settings.receivers or 1
        self._latest: tuple[Shipment, QueuePoller] | None = None
        self._served_at = -math.inf
        self._retry_at, self._delay = math.inf, _FIRST_RETRY
        """Failed shipments are tried again together, so that they keep their order."""
        for shipment in self._pending():
            if not settings.receivers:  # an earlier run was waiting for more
                self._wanted = max(self._wanted, len(shipment.confirmed) + 1)

    async def work(self, pump: Pump) -> None:
        self._served_at = time.monotonic()
        while not self.stopping.is_set():
            await self.settle()
            pending = self._pending()
            shipment = self._owed(pending) or self.form_shipment() or self._to_try(pending)
            if shipment is not None:
                await self._offer(shipment, pump)
            elif self.settings.watch:
                await self.wait_for_news()
            else:
                break

    def _pending(self) -> list[Shipment]:
        for table in (self._offers, self._parked):
            for shipment in [each for each in table if not self.is_open(each)]:
                del table[shipment]
        return [each for each in self.queue.shipments.values() if each.stage < Stage.DONE]

    def _lacks(self, receiver: bytes, shipment: Shipment) -> bool:
        return receiver not in shipment.confirmed and receiver not in self._offers[shipment].failed

    def _owed(self, pending: list[Shipment]) -> Shipment | None:
        for shipment in pending:
            unsent = shipment.stage == Stage.NEW and not self._offers[shipment].made
            if unsent or any(self._lacks(receiver, shipment) for receiver in self._present):
                return shipment
        return None

    def _to_try(self, pending: list[Shipment]) -> Shipment | None:
        """One that a receiver has failed, if it is time. Otherwise the newest."""
        now, settings = time.monotonic(), self.settings
        if not settings.watch:
            in_time = now - self._served_at < settings.patience + (settings.outage or 0)
            return pending[-1] if in_time and any(map(self._may_succeed, pending)) else None
        failed = [each for each in pending if self._offers[each].failed]
        if not failed:
            self._retry_at, self._delay = math.inf, _FIRST_RETRY
        elif self._retry_at <= now:
            self._retry_at, self._delay = math.inf, min(2 * self._delay, _LAST_RETRY)
            for shipment in failed:
                self._offers[shipment].due = True
        for shipment in failed:
            if (offers := self._offers[shipment]).due:
                offers.failed, offers.due = set(), False
                offers.misses.clear()
                self._parked.pop(shipment, None)
                return shipment
        return pending[-1] if pending else None

    def _may_succeed(self, shipment: Shipment) -> bool:
        """Without another try at those that have failed it."""
        offers = self._offers[shipment]
        return not offers.failed or len(offers.confirmed.keys() | offers.failed) < self._wanted

    async def _offer(self, shipment: Shipment, pump: Pump) -> None:
        pending = self._pending()
        earlier = [each for each in pending if each.number < shipment.number]

        def is_behind(receiver: bytes) -> bool:
            return any(self._lacks(receiver, each) for each in earlier)

        awaited = {receiver for receiver in self._present if self._lacks(receiver, shipment)}
        about = self._offers[shipment].confirmed, awaited, pending[0].number, is_behind
        poller = QueuePoller(*self.poller_settings(), *about)
        if self._latest is not None and time.monotonic() - self._served_at < _EXPECTANT:
            poller.carry_on_from(self._latest[1])
        self._latest = shipment, poller
        self._update_least()
        if (transfer := await self._transfer_for(shipment, poller)) is None:
            return
        engine = transfer.engine

        async def enough() -> bool:
            self.take_news()
            now, rested = time.monotonic(), poller.rested(time.monotonic())
            if not engine.idle or (poller.heard and not rested):
                self._served_at = now
            if engine.withdrawn or (poller.has_enough and not poller.behind):
                return bool(engine.withdrawn)
            other_work = self.can_ship or poller.behind or shipment is not pending[-1]
            pause = _BRIEF if other_work or poller.failed(now) else _IDLE
            pause = pause if self.settings.watch else min(pause, _EXPECTANT)
            return engine.idle and rested > (_EXPECTANT if awaited - poller.heard else pause)

        await self.run_transfer(transfer, pump, enough, parks=True)
        self.report_stop(transfer)
        self.note_receivers(poller)
        self._known |= _takers(poller)
        self.warn_of_surplus(len(self._known))
        if self.is_open(shipment):
            self._record(shipment, transfer, poller, awaited)

    async def _transfer_for(self, shipment: Shipment, poller: QueuePoller) -> Transfer | None:
        if transfer := self._parked.pop(shipment, None):
            transfer.engine.resume(poller)
        elif (transfer := await self.load(shipment, poller)) and shipment.stage == Stage.SENT:
            transfer.engine.send_on_request()
            transfer.parts_reported = len(transfer.content.layout.parts)
        return transfer

    def note_answer(self, origin: Destination) -> None:
        if self._latest is not None:
            self._offers[self._latest[0]].answered.add(origin)
            self._update_least()

    def _update_least(self) -> None:
        """Without --receivers, each destination must answer, though two may lead to one."""
        if self._latest is not None and self.settings.receivers is None:
            shipment, poller = self._latest
            self._wanted = max(self._wanted, poller.takers)
            if self.settings.remove_sent:  # a newcomer must not stand in for a host that is away
                absent = self._known.keys() - poller.members.keys()
                self._wanted = max(self._wanted, poller.takers + len(absent))
            silent = len(self._offers[shipment].answered) < len(self.destinations)
            poller.least = max(self._wanted, poller.takers + silent)

    def _record(
        self, shipment: Shipment, transfer: Transfer, poller: QueuePoller, awaited: set[bytes]
    ) -> None:
        engine, offers, now = transfer.engine, self._offers[shipment], time.monotonic()
        failed = set() if engine.withdrawn else poller.failed(now)
        for receiver in poller.heard:
            member = poller.members[receiver]
            offers.misses.pop(receiver, None)
            member.failed = receiver in failed
            done = member.done and receiver not in shipment.confirmed and shipment.items
            if done or (member.failed and receiver not in offers.failed):
                self.report_receiver(member)
            if member.done:
                offers.confirmed[receiver] = member.name
            if member.done and receiver not in shipment.confirmed:
                shipment.confirmed[receiver] = member.name
                offers.unsaved.append(receiver)
        self._present |= poller.heard
        complete = poller.complete and engine.ending
        # Without --receivers, the next run waits for one more than the state has of an open one.
        if complete or self.settings.receivers or len(shipment.confirmed) < poller.least:
            for receiver in offers.unsaved:
                self.queue.confirm(shipment, receiver, shipment.confirmed[receiver])
            offers.unsaved.clear()
        if engine.frontier == transfer.content.layout.generations and not engine.abandoned:
            self.queue.advance(shipment, Stage.SENT)
        if complete:
            self.queue.advance(shipment, Stage.DONE)
        elif not (engine.withdrawn or self.stopping.is_set()):
            self._present -= awaited - poller.heard
            offers.misses.update(awaited - poller.heard)
            missed = {each for each, count in offers.misses.items() if count >= _MOST_MISSES}
            for receiver in sorted(missed & self._known.keys() - offers.failed):
                self.report_receiver(Member(self._known[receiver], now, now, failed=True))
            self._park(shipment, transfer, failed | missed)
            if not poller.has_enough:
                self._say_why_kept(shipment)

    def _park(self, shipment: Shipment, transfer: Transfer, failed: set[bytes]) -> None:
        offers = self._offers[shipment]
        if failed - offers.failed:
            self._retry_at = min(self._retry_at, time.monotonic() + self._delay)
        offers.made, offers.failed = True, offers.failed | failed
        transfer.engine.rest()
        self._parked[shipment] = transfer
        if len(self._parked) > _MOST_PARKED:
            del self._parked[next(iter(self._parked))]

    def _say_why_kept(self, shipment: Shipment) -> None:
        offers = self._offers[shipment]
        files = [one for one in shipment.items.values() if one.entry.type == EntryType.FILE]
        behind = any(self._lacks(receiver, shipment) for receiver in self._present)
        if files and not (offers.said or behind):
            offers.said = True
            text = f"keeping {first_and_more(files)} queued: {self._why(shipment)}"
            self.console.warn("queued", text, varies=True)

    def _why(self, shipment: Shipment) -> str:
        answered = self._offers[shipment].answered
        silent = [str(each.to) for each in self.destinations if each not in answered]
        if not (answered or shipment.confirmed or self.settings.receivers):
            return self.nobody_answered
        if silent and answered and not self.settings.receivers:
            return f"no receiver answered from {', '.join(silent)}"
        return f"{len(self._offers[shipment].confirmed)} of {self._wanted} receivers confirmed"

    def handle_revision(self, shipment: Shipment, item: Item, *, gone: bool) -> None:
        super().handle_revision(shipment, item, gone=gone)
        self._parked.pop(shipment, None)
        offers = self._offers[shipment]
        offers.due = bool(offers.failed)


def _takers(poller: QueuePoller) -> dict[bytes, bytes]:
    return {
        receiver: member.name for receiver, member in poller.members.items() if not member.declined
    }
