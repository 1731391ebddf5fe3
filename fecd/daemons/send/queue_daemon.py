"""What the senders with a queue share: from new files to shipments, and on to their removal."""

import asyncio
import contextlib
import os
import stat
import time
from abc import abstractmethod
from collections import Counter
from functools import partial

from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.send.file_daemon import LONG, FileDaemon, Transfer
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.remover import Remover
from fecd.daemons.send.series import Series
from fecd.daemons.send.source_monitor import SourceMonitor
from fecd.daemons.send.wording import first_and_more
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Poller
from fecd.errors import FecdError, UsageError
from fecd.paths import names_down_to
from fecd.storage.source.content import CHANGED
from fecd.storage.source.devices import is_device
from fecd.storage.source.exclusion import Exclusion
from fecd.storage.source.queue import Queue, Shipment, Stage
from fecd.storage.source.scan import Item, is_unchanged
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.shipment import shipment_id

_MOST_ENTRIES, _MOST_SECONDS, _FASTEST = 4096, 30.0, 1e9
"""A watcher's shipment, at its rate. These bound what waits for one confirmation."""
_GATHER, _GATHER_DIRECTORIES, _IDLE_GLANCE = 0.1, 1.0, 0.5
_MOST_LOST, _RESTLESS = 4096, 3


class QueueDaemon(FileDaemon):
    """Subclasses send the shipments, and say when each is done."""

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        _check_places(settings)
        queue = self.queue = Queue(settings.state, self.sources)
        self.series = Series(settings, queue)
        _drop_excluded(queue, Exclusion(settings.exclude))
        about = self.sources, settings.exclude, queue.known, console, self.counters
        self._box, queue.known = SourceMonitor(*about, watch=settings.watch), {}
        self.waiting: dict[bytes, tuple[Item, float]] = {}
        """Complete entries that are in no shipment yet, in their order, each with since when."""
        self._gone: dict[bytes, None] = {}
        self._deferred: dict[bytes, Item] = {}
        self._modes: dict[bytes, int] = {}
        """Of the directories that have been queued."""
        self._changes: Counter[bytes] = Counter()
        self._remover = Remover(self.sources, queue, console, self.counters)
        self.lost: set[bytes] = set()
        """Names that went too early, until a later version has gone all the way."""

    def gauges(self) -> list[Gauge]:
        return [
            *super().gauges(),
            Gauge("queue_files", "Files that are not done with", lambda: len(self._queued())),
            Gauge("queue_oldest_seconds", "The age of the oldest of them", self._oldest_age),
            Gauge("files_held", "Files that are held back", lambda: self._box.held),
        ]

    def _queued(self) -> list[float]:
        """Since when each file has been. It works on copies, as another thread calls it."""
        entries = list(self.waiting.values())
        waits = self.settings.feedback or self.settings.remove_sent
        for shipment in list(self.queue.shipments.values()):
            if waits or shipment.stage == Stage.NEW:
                entries += [(item, shipment.since) for item in list(shipment.items.values())]
        return [since for item, since in entries if item.entry.type == EntryType.FILE]

    def _oldest_age(self) -> float:
        now = time.time()
        return max(now - min(self._queued(), default=now), 0.0)

    async def serve(self) -> int:
        pump = self.open()
        if self.settings.remove_sent:
            await self.wait_with_grace(self._remover.recover(self.settings.exclude), grace=0)
        await self.wait_with_grace(self._box.start(), grace=0)
        self.take_news()
        if not (self.settings.watch or self.waiting or self.queue.shipments):
            self.console.say("there is nothing new to send")
        await self.work(pump)
        self._remover.retry_at = 0.0
        await self.settle()
        self._box.close()
        if not self.save():
            self.failed = True
            self.console.say("the state is out of date, so the next run will send files again")
        self.failed |= bool(self.lost) or self._remover.failed
        self._report_what_is_left()
        return int(self.failed or (self._box.failed and not self.settings.watch))

    @abstractmethod
    async def work(self, pump: Pump) -> None:
        """Until stopped, or without --watch until nothing more can be done."""

    def handle_revision(self, shipment: Shipment, item: Item, *, gone: bool) -> None:
        """An entry has been taken out of a shipment that is not done."""
        feedback, name = self.settings.feedback, os.fsdecode(item.entry.name)
        if gone and item.entry.type == EntryType.FILE and (feedback or shipment.stage == Stage.NEW):
            self.counters.files_failed += 1
            fate = "was removed" if item.path else "left the sources"
            text = f"{name} {fate} before it was {'confirmed' if feedback else 'sent'}"
            self.console.warn("lost", text, varies=True)
            if len(self.lost) < _MOST_LOST:
                self.lost.add(item.entry.name)

    def take_news(self) -> None:
        complete, gone = self._box.take()
        for name in gone:
            self.waiting.pop(name, None)
            self._modes.pop(name, None)
            self._deferred.pop(name, None)
            self._gone[name] = None
        for item in complete:
            name, mode = item.entry.name, item.entry.mode
            if _is_directory(item) and self.settings.remove_sent:
                if self._modes.get(name) == mode:  # each removal gives it a new time
                    continue
                self._modes[name] = mode
            self._gone.pop(name, None)
            self._line_up(item)

    def _line_up(self, item: Item) -> None:
        """A directory's new time is not worth changing a shipment of files that has the old."""
        name, shipment = item.entry.name, self.queue.holder(item.entry.name)
        self._deferred.pop(name, None)
        both = shipment and _is_directory(item) and _is_directory(shipment.items[name])
        whole = shipment and (self.settings.feedback or shipment.stage == Stage.NEW)
        if shipment and both and whole and not all(map(_is_directory, shipment.items.values())):
            self._deferred[name] = item
            return
        before, since = self.waiting.get(name, (item, time.time()))
        if not (_is_directory(before) and _is_directory(item)):  # which stays ahead of its files
            self.waiting.pop(name, None)
        self.waiting[name] = item, since

    @property
    def can_ship(self) -> bool:
        """Entries that complete together should go together, and a directory with its files."""
        if not (self.waiting and self.settings.watch):
            return bool(self.waiting)
        _, since = next(iter(self.waiting.values()))
        files = not all(_is_directory(item) for item, _ in self.waiting.values())
        return not 0 <= time.time() - since < (_GATHER if files else _GATHER_DIRECTORIES)

    async def wait_for_news(self) -> None:
        seconds = _GATHER if self.waiting else _IDLE_GLANCE
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._box.news.wait(), seconds)

    async def settle(self) -> None:
        """Between transfers: close the shipments that are done, and follow the box."""
        due = time.monotonic() >= self._remover.retry_at
        for shipment in list(self.queue.shipments.values()):
            if shipment.stage == Stage.DONE or (shipment.stage == Stage.REMOVING and due):
                await self._conclude(shipment)
        self.take_news()
        gone, self._gone = self._gone, {}
        for name in gone:
            self._take_out(name, gone=True)
        for name in [name for name in self._deferred if not self.queue.holder(name)]:
            self._line_up(self._deferred[name])
        self.save()

    def _take_out(self, name: bytes, *, gone: bool) -> None:
        shipment = self.queue.holder(name)
        item = shipment and shipment.items[name]
        self.queue.drop(name)
        if shipment and item and shipment.stage < Stage.DONE:
            self.handle_revision(shipment, item, gone=gone)
        if shipment and not shipment.items:
            self.queue.close(shipment)
            if shipment.number == self.queue.latest > self.series.latest:
                self.queue.take_back_number()  # or receivers would miss what was never sent

    async def _conclude(self, shipment: Shipment) -> None:
        if shipment.stage == Stage.DONE and shipment.confirmed and self.settings.feedback:
            self.save()
            self.report_confirmed(shipment.items.values(), shipment.number)
            await self.wait_with_grace(self.console.writer.drain())
        self.queue.advance(shipment, Stage.REMOVING)
        self.lost.difference_update(shipment.items)
        for name in self._changes.keys() & shipment.items.keys():
            del self._changes[name]
        if self.settings.remove_sent and not all(map(_is_directory, shipment.items.values())):
            self.save()  # or after a kill, the next run would miss the files that had gone
            await self._remover.remove(shipment)
        else:
            self.queue.close(shipment)

    def save(self) -> bool:
        """A full disk must not stop the sending, which may be what empties it."""
        try:
            self.queue.save()
        except OSError as error:
            self.counters.state_errors += 1
            self.console.warn("state", f"{error}; a restart now would send files again")
            return False
        return True

    def form_shipment(self) -> Shipment | None:
        """Of the first entries that wait. A file that takes long has one to itself."""
        if not self.can_ship:
            return None
        each_second = min(self.pacing.rate, _FASTEST) / 8
        chosen: list[tuple[Item, float]] = []
        size = 0
        for item, since in self.waiting.values():
            long = item.entry.large and item.entry.size > LONG * each_second
            full = len(chosen) >= _MOST_ENTRIES or size > _MOST_SECONDS * each_second
            crowded = long and not all(_is_directory(one) for one, _ in chosen)
            if self.settings.watch and (full or crowded):
                break
            chosen.append((item, since))
            size += item.entry.size
            if self.settings.watch and long:
                break
        for item, _ in chosen:
            del self.waiting[item.entry.name]
            if self.queue.holder(item.entry.name):
                self._take_out(item.entry.name, gone=False)
        return self.queue.add((item for item, _ in chosen), min(since for _, since in chosen))

    async def revise(self, shipment: Shipment) -> None:
        """Take out the entries that have changed or gone."""
        items = list(shipment.items.values())
        changed = await asyncio.to_thread(lambda: [one for one in items if not is_unchanged(one)])
        for item in changed:
            self.give_back(item, gone=not os.path.lexists(item.path))
        self.save()

    async def load(self, shipment: Shipment, poller: Poller | None) -> Transfer | None:
        """A new transfer of what is left of it, if anything is."""
        await self.revise(shipment)
        if not self.is_open(shipment):
            return None
        # Receivers then drop what they have of an abandoned file, name it, and wait no more.
        if not (items := [*shipment.items.values(), *map(as_void, shipment.voided)]):
            self.queue.close(shipment)
            return None
        return await self.prepare_shipment(shipment, items, poller)

    async def prepare_shipment(
        self, shipment: Shipment, items: list[Item], poller: Poller | None, *, again: bool = False
    ) -> Transfer | None:
        name = partial(shipment_id, shipment.token, confirmed=self.settings.feedback)
        return await self.prepare(items, shipment.number, poller, name, again=again)

    def give_back(self, item: Item, *, gone: bool = False) -> None:
        """The box will offer it again, as it is then."""
        if self._holds(item) and (shipment := self.queue.holder(item.entry.name)):
            unsent = shipment.stage == Stage.NEW
            self._take_out(item.entry.name, gone=gone)
            if self.settings.watch:
                self._box.offer_again(item)
                self._note_change(item, unsent=unsent and not gone)
            elif not (gone or item.entry.name in self.waiting):
                super().handle_void(item, CHANGED)

    def _note_change(self, item: Item, *, unsent: bool) -> None:
        """The box cannot tell if a file stays the same just long enough to be queued."""
        name = item.entry.name
        if len(self._changes) >= _MOST_LOST:
            self._changes.clear()
        self._changes[name] += unsent
        if unsent and self._changes[name] == _RESTLESS:
            text = f"holding back {os.fsdecode(name)}: it keeps changing before it can be sent"
            self.console.warn("restless", text, varies=True)

    def _holds(self, item: Item) -> bool:
        shipment = self.queue.holder(item.entry.name)
        return shipment is not None and shipment.items[item.entry.name].version == item.version

    def handle_void(self, item: Item, why: str) -> None:
        super().handle_void(item, why)
        if self._holds(item) and (shipment := self.queue.holder(item.entry.name)):
            shipment.voided.append(item)
            self.queue.drop(item.entry.name)
            if not os.path.lexists(item.path) and len(self.lost) < _MOST_LOST:
                self.lost.add(item.entry.name)
        if self.settings.watch:
            self._box.offer_again(item)
        # After a restart, receivers would confirm the shipment as if this file were in it.
        if not self.save() and why != CHANGED:
            raise FecdError(f"cannot record that {os.fsdecode(item.entry.name)} was not sent")

    def is_open(self, shipment: Shipment) -> bool:
        return shipment.number in self.queue.shipments

    def _report_what_is_left(self) -> None:
        settings, shipments = self.settings, list(self.queue.shipments.values())
        self.failed |= not settings.watch and any(s.stage == Stage.REMOVING for s in shipments)
        last = Stage.NEW if settings.watch and not settings.feedback else Stage.SENT
        items = [item for s in shipments if s.stage <= last for item in s.items.values()]
        lasting = settings.state is not None
        self.failed |= bool(items) and last == Stage.SENT and not (lasting and settings.watch)
        items += [item for item, _ in self.waiting.values()]
        if items and (self.failed or not all(map(_is_directory, items))):
            which = first_and_more(items)
            fate = "went unconfirmed" if settings.feedback else "went unsent"
            self.console.say(f"{which} {fate}" + "; the next run will try again" * lasting)


def as_void(item: Item) -> Item:
    """An entry that tells receivers which lack the file that it will not come."""
    return item._replace(entry=Entry(EntryType.VOID, 0, 0, 0, item.entry.name))


def _is_directory(item: Item) -> bool:
    return item.entry.type == EntryType.DIRECTORY


def _drop_excluded(queue: Queue, exclusion: Exclusion) -> None:
    """What an earlier run has queued."""
    for shipment in list(queue.shipments.values()):
        for name, item in list(shipment.items.items()):
            above = names_down_to(name)[1:-1]
            itself = b"/" in name and exclusion.covers(name, directory=_is_directory(item))
            if itself or any(exclusion.covers(each, directory=True) for each in above):
                queue.drop(name)


def _check_places(settings: SendSettings) -> None:
    for source in settings.sources:
        real = os.path.realpath(source)
        state = os.path.realpath(settings.state) + "/" if settings.state else ""
        if state.startswith(real.rstrip("/") + "/") and "/.fecd" not in state[len(real) :]:
            raise UsageError(f"--state lies inside {source}, and would be sent; move it out")
        if is_device(source):
            raise UsageError(f"{source} is a device, so --state and --remove-sent cannot follow it")
        if not settings.remove_sent:
            continue
        if not (os.path.isdir(source) or stat.S_ISREG(os.lstat(source).st_mode)):
            raise UsageError(f"--remove-sent cannot remove a file through the link {source}")
        place = real if os.path.isdir(source) else os.path.dirname(real)
        if os.path.exists(place) and not os.access(place, os.W_OK | os.X_OK):
            raise UsageError(f"--remove-sent: cannot remove files from {place}")
