"""Decides when each complete part is delivered, so that no older file replaces a newer one.

Parts are delivered in the order in which they became complete, with three exceptions. A part of a
shipment waits for everything that was sent before it. A part waits for the hook of a file that it
would replace. And a part that met an error is tried again later. Other parts may go past one that
waits, so the scheduler notes meanwhile which delivery wrote each name.
"""

import contextlib
from typing import NamedTuple

from cachetools import FIFOCache

from fecd.storage.directory.hook_wait import MustWait, Names, OwedHooks, WaitingParts
from fecd.storage.directory.shipment_order import ShipmentOrder
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.resources import Resources
from fecd.storage.results import Outcome
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.series_markers import BEGUN, WAITING, SeriesMarker, markers_in
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.whole_part import WholePart
from fecd.storage.staging.work import Task, Work
from fecd.storage.staging.write_retries import WriteRetries
from fecd.wire.header import Malformed
from fecd.wire.manifest import EntryType, unpack_manifest

_MOST_NAMES = 65536
"""The writers of this many names are noted, so a delivery that waits costs about 10 MiB at most."""


class Rank(NamedTuple):
    """A rank tells which of two deliveries is the later."""

    begun: int
    marker: SeriesMarker | None = None

    def follows(self, other: "Rank") -> bool:
        """Within a series it is the numbers that count, since shipments may arrive in any order."""
        if self.marker and other.marker and self.marker.series == other.marker.series:
            return self.marker.number > other.marker.number
        return self.begun > other.begun


class DeliveryScheduler:
    """This ranks the deliveries, and holds those that wait for shipments or for hooks."""

    def __init__(
        self,
        shipments: ShipmentOrder,
        owed: OwedHooks,
        retries: WriteRetries,
        work: Work,
        resources: Resources,
    ) -> None:
        self.shipments = shipments
        self.behind_hooks = WaitingParts(owed)
        self.waits_for_hooks = False
        """True from when a part has to wait for a hook until no part is left to deliver."""
        self._retries = retries
        self._work = work
        self._resources = resources
        self._begun = 0
        self._writers: FIFOCache[bytes, Rank] | None = None
        """This is None while no delivery waits."""

    @property
    def busy(self) -> bool:
        return bool(self._work.tasks) or self.behind_hooks.ready

    @property
    def allows_waiting(self) -> bool:
        """False once too many names have been written past the deliveries that wait."""
        return len(self._writers or ()) < _MOST_NAMES

    def step(self) -> list[Outcome]:
        """A part whose hooks have run goes on only when no task might belong before it."""
        tasks = self._work.tasks
        if not tasks and self.behind_hooks.ready:
            tasks.append(self.behind_hooks.take_first())
        outcomes = self._work.step()
        self.waits_for_hooks &= bool(self.behind_hooks or tasks)
        return outcomes

    def enter(self, staged: StagedContent, *, recovered: bool = False) -> None:
        """Reads a content's place in its series from the disk, and puts a shipment in line."""
        if staged in self.shipments or not (recovered or staged.kind.is_shipment):
            return
        released = markers_in(staged.directory, BEGUN)
        markers = released or markers_in(staged.directory, WAITING)
        staged.marker = next(iter(markers), staged.marker)
        if staged.kind.is_shipment:
            begun = self._begin(staged)
            self.shipments.add(staged, begun, released=bool(released), recovered=recovered)

    def rank(self, staged: StagedContent) -> Rank:
        """Ranks a delivery that begins now. All parts of a shipment have the shipment's rank."""
        begun = self._begin(staged)
        if staged in self.shipments:
            return Rank(self.shipments.begun(staged), staged.marker)
        return Rank(begun)

    def note_written(self, name: bytes, rank: Rank) -> None:
        if self._writers is not None:
            self._writers[name] = rank

    def overtaken(self, name: bytes, rank: Rank) -> bool:
        """Says whether a later delivery has written this name."""
        writer = self._writers.get(name) if self._writers else None
        return writer is not None and writer.follows(rank)

    def wait_for_hooks(self, staged: StagedContent, rank: Rank, why: MustWait, retry: Task) -> None:
        self.behind_hooks.add(rank.begun, staged, why, retry)
        self.waits_for_hooks = True

    def names_ahead(self, rank: Rank) -> list[Names]:
        """Returns the names that earlier parts, which are held up by hooks, are to write first.

        A part that waits for a hook holds up the later shipments of its series too.
        """
        if not (ahead := self.behind_hooks.names_ahead_of(rank.begun)):
            return ahead
        held_up = {staged.marker.series for staged in self.behind_hooks if staged.marker}
        for staged in self.shipments:
            earlier = self.shipments.begun(staged) < rank.begun
            if earlier and staged.marker and staged.marker.series in held_up:
                ready = filter(staged.parts.is_ready, staged.parts.files.values())
                ahead += map(self._names_in, ready)
        return ahead

    def _begin(self, staged: StagedContent) -> int:
        others_wait = (
            self.waits_for_hooks
            or self._retries.any_delivery_waits
            or len(self.shipments) > (staged in self.shipments)
        )
        self._writers = (self._writers or FIFOCache(_MOST_NAMES)) if others_wait else None
        self._begun += 1
        return self._begun

    def _names_in(self, file: PartFile) -> Names:
        """A part that cannot be read has no names. Its own delivery will find out why."""
        with contextlib.suppress(OSError, StoredDataChanged, Malformed):
            if file.manifest:
                entries = unpack_manifest(file.manifest)
            else:
                entries = WholePart(file, self._resources).entries
            return Names(entry.name for entry in entries if entry.type != EntryType.DIRECTORY)
        return Names()
