"""The shipment queue forms shipments, keeps them true to the sources, and closes them."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

from fecd.counting import Gauge
from fecd.daemons.send.background import in_thread
from fecd.daemons.send.queue.backlog import Backlog
from fecd.daemons.send.queue.entries import as_void, first_and_more, is_directory, is_file
from fecd.daemons.send.queue.opening import open_state
from fecd.daemons.send.queue.remover import Remover
from fecd.daemons.send.sources.monitor import SourceMonitor
from fecd.daemons.send.sources.scanner import Sources
from fecd.daemons.send.transfers.runner import DescribeSeries, TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Poller
from fecd.errors import FecdError
from fecd.journal import Priority
from fecd.storage.fs.version import CHANGED
from fecd.storage.source.queue import Shipment, ShipmentStage
from fecd.storage.source.scan import Item, is_unchanged
from fecd.wire.control import SeriesInfo
from fecd.wire.shipment import shipment_id

_MOST_NAMES = 4096
"""At most this many lost or changing files are remembered, which bounds a watcher's memory."""
_NOTABLE_CHANGES = 3
"""The user is told of a file that has changed this many times before it could be sent."""


class ShipmentQueue:
    """A schedule sends this queue's shipments, and advances each in `state` until it is done.

    The schedule calls `start` first, `settle` between its transfers, and `finish` last.
    """

    def __init__(self, runner: TransferRunner, sources: Sources, settings: SendSettings) -> None:
        self._runner = runner
        self._sources = sources
        self._console = sources.console
        self._clock = sources.environment.clock
        self.watches = settings.watch
        self.removes = settings.remove_sent
        self.lasting = settings.state is not None
        """This is True if the next run takes up the queue where this one leaves it."""
        self._confirms = settings.feedback
        """If this is True, a shipment is owed until it is confirmed, and not just until sent."""
        self._goal = "confirmed" if self._confirms else "sent"
        state = self.state = open_state(settings, sources)
        self._monitor = SourceMonitor(sources, state.known, watch=self.watches)
        state.known = {}  # Only the monitor needs them, and they can be many.
        self._remover = Remover(state, sources)
        self.backlog = Backlog(
            self._monitor, state, self._clock, self._is_owed, removes=self.removes
        )
        self.latest_begun = state.latest
        """Receivers may have heard of the shipments up to this number."""
        self.on_revision: Callable[[Shipment], None] = lambda _: None
        """This is called when an entry is taken out of a shipment that is not done."""
        keys = runner.uplink.keys
        self._first_keys = WeakKeyDictionary(dict.fromkeys(self.pending(), keys.latest))
        keys.of_open_shipments = lambda: filter(None, map(self._first_keys.get, self.pending()))
        self._changes: Counter[bytes] = Counter()
        self._lost: set[bytes] = set()
        """These names vanished too early. Each stays until a later version's shipment is done."""

    def gauges(self) -> list[Gauge]:
        return [
            Gauge(
                "queue_files",
                "Files yet to be sent, confirmed or removed; absent without a queue",
                self.count,
            ),
            Gauge(
                "queue_oldest_seconds",
                "How long the oldest file has been queued, or 0",
                self._oldest_age,
            ),
            Gauge(
                "files_held", "Files that are held back from the queue", lambda: self._monitor.held
            ),
        ]

    def count(self) -> int:
        """Returns the number of files that are not done with."""
        return len(self._queued())

    async def start(self) -> None:
        daemon = self._runner.daemon
        if self.removes:
            await daemon.wait_with_grace(self._remover.recover(), grace=0)
        await daemon.wait_with_grace(self._monitor.start(), grace=0)
        self.backlog.take_changes()
        if not (self.watches or self.backlog.waiting or self.state.shipments):
            self._console.say("there is nothing new to send", Priority.INFO)

    async def settle(self, *, last: bool = False) -> None:
        """Closes the shipments that are done, and takes vanished entries out of the others.

        The `last` call tries every failed removal again, whether or not that is due.
        """
        retry = last or self._clock.monotonic() >= self._remover.retry_at
        for shipment in list(self.state.shipments.values()):
            if shipment.stage == ShipmentStage.DONE or (
                shipment.stage == ShipmentStage.REMOVING and retry
            ):
                await self._conclude(shipment)
        self.backlog.take_changes()
        for name in self.backlog.take_gone():
            self._take_out(name, gone=True)
        self.backlog.release_deferred()
        self.save()

    async def finish(self, *, unfinished: bool = False, lacking: Sequence[str] = ()) -> bool:
        """Saves the queue, says what is left in it, and returns whether the run has succeeded.

        A schedule calls the run `unfinished` if it has given up on a shipment for now.
        `lacking` has clauses on the hosts that the queue waits for.
        """
        await self.settle(last=True)
        self._monitor.close()
        if not (saved := self.save()):
            self._console.say("the state is out of date, so the next run will send files again")
        left = self.pending()
        if self.watches and not self._confirms:  # It need not finish its resends, or begin more.
            left = [each for each in left if each.stage == ShipmentStage.NEW]
        else:
            unfinished |= any(each.items for each in left)
        failed = not saved or self._has_failed(unfinished=unfinished)
        items = [item for each in left for item in each.items.values()]
        items += [item for item, _ in self.backlog.waiting.values()]
        if items and (failed or not all(map(is_directory, items))):
            then = ["the next run will try again"] if self.lasting else []
            left_over = f"{first_and_more(items)} went un{self._goal}"
            self._console.say("; ".join([left_over, *then, *lacking]))
        return not failed and (self.watches or not self._sources.failed)

    def _has_failed(self, *, unfinished: bool) -> bool:
        """A signal is a watcher's usual end, and until then it sends each file's later versions.

        With a state directory, its next run also takes up what this one leaves unfinished.
        """
        runner = self._runner
        if self._lost or self._remover.kept_only_copy:
            return True
        unfinished |= runner.events.cut_short
        if self.watches:
            return unfinished and not self.lasting
        unremoved = any(
            each.stage == ShipmentStage.REMOVING for each in self.state.shipments.values()
        )
        return unfinished or unremoved or runner.interrupted or runner.events.undelivered

    def save(self) -> bool:
        """Says whether the state was saved. A failure is reported, and the sending goes on."""
        try:
            self.state.save()
        except OSError as error:
            self._sources.counters.state_errors += 1
            self._console.warn("state", f"{error}; a restart now would send files again")
            return False
        return True

    def pending(self) -> list[Shipment]:
        """Returns the shipments that are not done, the oldest first."""
        return [each for each in self.state.shipments.values() if each.stage < ShipmentStage.DONE]

    def is_open(self, shipment: Shipment) -> bool:
        return shipment.number in self.state.shipments

    def form_shipment(self) -> Shipment | None:
        """Makes a shipment of the first entries that wait, if they are ready to go."""
        if not self.backlog.can_ship:
            return None
        chosen = self.backlog.take_shipment(self._runner.uplink.pacing.rate)
        for item, _ in chosen:
            if self.state.holder(item.entry.name):
                self._take_out(item.entry.name, gone=False)
        return self.state.add((item for item, _ in chosen), min(since for _, since in chosen))

    def series_info(self, number: int, repeats: bool) -> SeriesInfo:
        return SeriesInfo(int.from_bytes(self.state.series), number, repeats, resends=self.watches)

    async def load(
        self, shipment: Shipment, describe: DescribeSeries, poller: Poller | None = None
    ) -> Transfer | None:
        """Returns a new transfer of what is left of a shipment, if anything is."""
        await self.revise(shipment)
        if not self.is_open(shipment):
            return None
        # Receivers then drop what they have of an abandoned file, name it, and wait no more.
        if not (items := [*shipment.items.values(), *map(as_void, shipment.voided)]):
            self.state.close(shipment)
            return None
        return await self.prepare(shipment, items, describe, poller)

    async def prepare(
        self,
        shipment: Shipment,
        items: list[Item],
        describe: DescribeSeries,
        poller: Poller | None = None,
        *,
        resend: bool = False,
    ) -> Transfer | None:
        """Returns a new transfer of these items under a shipment's number and token."""
        transfer = await self._runner.prepare(
            items,
            shipment.number,
            describe,
            poller,
            on_void=self._handle_void,
            shipment_id=partial(shipment_id, shipment.token, confirmed=self._confirms),
            resend=resend,
            first_keys=self._first_keys.setdefault(shipment, self._runner.uplink.keys.latest),
        )
        if transfer is not None:
            self.latest_begun = max(self.latest_begun, shipment.number)
        return transfer

    async def revise(self, shipment: Shipment) -> None:
        """Takes the entries that have changed or vanished out of a shipment."""
        items = list(shipment.items.values())
        threads = self._sources.environment.threads
        changed = await in_thread(threads, lambda: [one for one in items if not is_unchanged(one)])
        for item in changed:
            self.give_back(item, gone=not os.path.lexists(item.path))
        self.save()

    def give_back(self, item: Item, *, gone: bool = False) -> None:
        """Takes an entry out of its shipment. A watcher will queue it again, as it is then."""
        if (shipment := self._holder_of(item)) is None:
            return
        unsent = shipment.stage == ShipmentStage.NEW
        self._take_out(item.entry.name, gone=gone)
        if self.watches:
            self._monitor.offer_again(item)
            self._count_change(item.entry.name, unsent=unsent and not gone)
        elif not (gone or item.entry.name in self.backlog.waiting):
            self._runner.events.voided(item, CHANGED)

    def _handle_void(self, item: Item, why: str) -> None:
        """Drops a file that failed its first reading, before the manifest that says so is made."""
        self._runner.events.voided(item, why)
        if shipment := self._holder_of(item):
            shipment.voided.append(item)
            self.state.drop(item.entry.name)
            if not os.path.lexists(item.path):
                self._remember_lost(item.entry.name)
        if self.watches:
            self._monitor.offer_again(item)
        # After a restart, receivers would confirm the shipment as if this file were in it.
        if not self.save() and why != CHANGED:
            raise FecdError(f"cannot record that {os.fsdecode(item.entry.name)} was not sent")

    def _holder_of(self, item: Item) -> Shipment | None:
        """Returns the shipment that has this very version of an entry, if one has."""
        shipment = self.state.holder(item.entry.name)
        holds = shipment is not None and shipment.items[item.entry.name].version == item.version
        return shipment if holds else None

    def _is_owed(self, shipment: Shipment) -> bool:
        return self._confirms or shipment.stage == ShipmentStage.NEW

    def _take_out(self, name: bytes, *, gone: bool) -> None:
        shipment = self.state.holder(name)
        if shipment is None:
            self.state.drop(name)
            return
        item = shipment.items[name]
        self.state.drop(name)
        if shipment.stage < ShipmentStage.DONE:
            if gone and is_file(item) and self._is_owed(shipment):
                self._report_lost(item)
            self.on_revision(shipment)
        if not shipment.items:
            self.state.close(shipment)
            if shipment.number == self.state.latest > self.latest_begun:
                self.state.take_back_number()  # Otherwise receivers miss what was never sent.

    def _report_lost(self, item: Item) -> None:
        self._sources.counters.files_failed += 1
        fate = "was removed" if item.path else "left the sources"
        text = f"{os.fsdecode(item.entry.name)} {fate} before it was {self._goal}"
        self._console.warn("lost", text, varies=True)
        self._remember_lost(item.entry.name)

    def _remember_lost(self, name: bytes) -> None:
        if len(self._lost) < _MOST_NAMES:
            self._lost.add(name)

    def _count_change(self, name: bytes, *, unsent: bool) -> None:
        """The monitor cannot tell if a file stays the same just long enough to be queued."""
        if len(self._changes) >= _MOST_NAMES:
            self._changes.clear()
        self._changes[name] += unsent
        if unsent and self._changes[name] == _NOTABLE_CHANGES:
            text = f"holding back {os.fsdecode(name)}: it keeps changing before it can be sent"
            self._console.warn("restless", text, varies=True)

    async def _conclude(self, shipment: Shipment) -> None:
        if shipment.stage == ShipmentStage.DONE and shipment.confirmed and self._confirms:
            self.save()
            self._runner.events.confirmed(shipment.items.values(), shipment.number)
            await self._runner.daemon.wait_with_grace(self._console.writer.drain())
        self.state.advance(shipment, ShipmentStage.REMOVING)
        self._lost.difference_update(shipment.items)
        for name in self._changes.keys() & shipment.items.keys():
            del self._changes[name]
        if self.removes and not all(map(is_directory, shipment.items.values())):
            self.save()  # Otherwise the run after a kill would report the removed files as lost.
            await self._remover.remove(shipment)
        else:
            self.state.close(shipment)

    def _queued(self) -> list[float]:
        """Returns since when each queued file has waited."""
        entries: list[tuple[Item, float]] = list(self.backlog.waiting.values())
        for shipment in self.state.shipments.values():
            if self.removes or self._is_owed(shipment):
                entries += [(item, shipment.since) for item in shipment.items.values()]
        return [since for item, since in entries if is_file(item)]

    def _oldest_age(self) -> float:
        now = self._clock.time()
        return max(now - min(self._queued(), default=now), 0.0)
