"""Makes the files of shipments appear in order: part after part, and shipment after shipment.

A shipment is *released* once every earlier one of its series is delivered or given up. A receiver
that can ask a queue for what it lacks waits for that as long as it takes. Any other waits while the
sender may yet bring what comes first, up to a limit, and then says that it goes on without.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from cachetools import LRUCache

from fecd.clock import Clock
from fecd.engine.receive.events import QueueHeard
from fecd.storage.results import SkippedMissing, Waiting
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.series_markers import BEGUN, WAITING, FinishedTransfers, SeriesMarker
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Work
from fecd.wire.content_kind import ContentKind

HOLD = 60.0
"""A one-way shipment waits this many seconds from its last block. Resends are over after 42."""
_RECOVERED_WAIT = 5.0
"""A shipment that was recovered after a restart waits this many seconds for a silent sender."""
_WORTH_SAYING = 10.0
"""The user is told of a shipment that has waited this many seconds."""
_MOST_SERIES = 1024
"""This many series are remembered, which bounds the memory that strangers can take."""


@dataclass
class _Series:
    """This is what is known of the numbers that one sender gives its shipments."""

    oldest: int = 0
    """No lower number is waited for. It is zero until the sender is heard or waited out."""
    closed: set[int] = field(default_factory=set)
    """No later shipment waits for these numbers."""
    announced: int = 0
    """This is the sender's own word for `oldest`, which this receiver may have gone beyond."""
    waited_out: int | None = None
    """This number was closed unfinished, though its sender may still send it again."""


@dataclass
class _Place:
    """This is how one open shipment stands."""

    begun: int
    """This number ranks the shipment among the deliveries of other series."""
    last_block_at: float
    released: bool
    recovered: bool
    """True if an earlier run left the shipment."""
    marker_written: str
    cleared: bool = False
    """True if its sender has said that this receiver need wait for nothing earlier."""
    replaced: bool = False
    """True if its sender has left out some files, and so given it another content id."""
    may_close: bool = False
    wait_reported: bool = False


class ShipmentOrder:
    """This decides when the files of each shipment may appear.

    Iterating gives the open shipments, in the order in which they were opened.
    """

    def __init__(
        self, finished: FinishedTransfers, work: Work, clock: Clock, *, asks: bool
    ) -> None:
        """A receiver `asks` if it gives feedback."""
        self._work = work
        self._clock = clock
        self._asks = asks
        self._series: LRUCache[int, _Series] = LRUCache(_MOST_SERIES)
        self._places: dict[StagedContent, _Place] = {}
        self._hold = HOLD
        self.start_afresh(finished)

    def start_afresh(self, finished: FinishedTransfers) -> None:
        """Forgets what senders have said of their series, and knows only what has finished."""
        self._series.clear()
        for name, numbers in finished.numbers().items():
            self._series[name] = _Series(closed=set(numbers))

    def __contains__(self, staged: StagedContent) -> bool:
        return staged in self._places

    def __iter__(self) -> Iterator[StagedContent]:
        return iter(list(self._places))

    def __len__(self) -> int:
        return len(self._places)

    def add(self, staged: StagedContent, begun: int, *, released: bool, recovered: bool) -> None:
        written = BEGUN if released else ""
        self._places[staged] = _Place(begun, self._clock.monotonic(), released, recovered, written)

    def remove(self, staged: StagedContent) -> None:
        self._places.pop(staged, None)

    def begun(self, staged: StagedContent) -> int:
        return self._places[staged].begun

    def other_forms(self, content: bytes) -> list[StagedContent]:
        """Returns the open contents that are the same shipment, with more or fewer files."""
        token = ContentKind.of(content).token
        return [each for each in self._places if each.kind.token == token and each.id != content]

    def keeps_open(self, staged: StagedContent) -> bool:
        """Says whether a shipment has to stay open, though no transfer may carry it."""
        return staged in self._places and not self._places[staged].may_close

    def note_block(self, staged: StagedContent) -> None:
        if place := self._places.get(staged):
            place.last_block_at = self._clock.monotonic()

    def flush(self) -> None:
        """Ends every wait for a one-way shipment, since nothing more will come."""
        self._hold = -math.inf

    def handle_queue_status(self, heard: QueueHeard) -> None:
        series = self._series_of(heard.series)
        series.announced = max(series.announced, heard.oldest)
        if heard.oldest > series.oldest:
            series.oldest = heard.oldest
            series.closed = {number for number in series.closed if number >= heard.oldest}
        token = heard.content and ContentKind.of(heard.content).token
        for staged, place in self._places.items():
            if staged.kind.token == token:
                stands = staged.stands_whole and not place.replaced
                place.replaced = staged.id != heard.content and not stands
                place.cleared |= heard.cleared

    def announced_oldest(self, series: int) -> int:
        """Returns the lowest number that the series' sender has said that it may still send."""
        return self._series_of(series).announced

    def close(self, marker: SeriesMarker | None) -> None:
        """Lets the later shipments of a series go on without waiting for this one."""
        if marker is not None:
            series = self._series_of(marker.series)
            series.closed.add(marker.number)
            if series.waited_out == marker.number:
                series.waited_out = None

    def write_marker(self, staged: StagedContent) -> None:
        """Records on disk whether a content is released, for the sake of a later run."""
        if not (staged.marker and staged.locked):
            return
        if (place := self._places.get(staged)) is None:
            staged.marker.write(staged.directory, BEGUN)
        elif place.marker_written != (state := BEGUN if place.released else WAITING):
            place.marker_written = state
            staged.marker.write(staged.directory, state)

    def advance(self) -> Iterator[tuple[StagedContent, PartFile | None]]:
        """Gives each part to deliver now, and with None each shipment that need not stay open."""
        now, blocked = self._clock.monotonic(), set[int]()
        for staged in sorted(self._places, key=lambda each: each.marker or ()):
            place, marker = self._places[staged], staged.marker
            patient = self._asks and staged.kind.awaits_confirmation
            late = not patient and now - place.last_block_at > self._patience(place, marker)
            if not (place.released or place.replaced):
                place.released = self._release(staged, blocked, patient=patient, late=late)
            staged.early = not place.released or place.replaced
            self.write_marker(staged)
            given_up = marker is not None and self._series_of(marker.series).oldest > marker.number
            hopeless = not (patient or staged.rebuilds) and (
                late or (given_up and not staged.carried)
            )
            idle = place.released and not staged.parts.any_queued
            place.may_close = patient or place.replaced
            file = None
            if idle and not place.replaced:
                file = self._next_part(staged, past_holes=hopeless)
            if file is not None:
                yield staged, file
            elif idle and hopeless:
                place.may_close = True
                self.close(marker)
                if marker and not given_up:
                    self._series_of(marker.series).waited_out = marker.number
            elif not place.released:
                self._report_long_wait(staged, now)
            if marker and not (place.replaced or self._is_closed(marker)):
                blocked.add(marker.series)
            if place.may_close and not staged.carried and file is None:
                yield staged, None

    def _series_of(self, name: int) -> _Series:
        return self._series.setdefault(name, _Series())

    def _is_closed(self, marker: SeriesMarker) -> bool:
        return marker.number in self._series_of(marker.series).closed

    def _patience(self, place: _Place, marker: SeriesMarker | None) -> float:
        candidates = [self._series_of(marker.series)] if marker else list(self._series.values())
        heard = any(series.announced for series in candidates)
        return min(self._hold, _RECOVERED_WAIT) if place.recovered and not heard else self._hold

    def _release(
        self, staged: StagedContent, blocked: set[int], *, patient: bool, late: bool
    ) -> bool:
        """Says whether a shipment may be delivered now. The series in `blocked` have one ahead."""
        if (marker := staged.marker) is None:
            if late:
                self._work.report(SkippedMissing(staged.id))
            return late
        if self._places[staged].cleared:
            return True
        if marker.series in blocked and not patient:
            return False
        series = self._series_of(marker.series)
        earlier = range(series.oldest or 1, marker.number)
        awaited = any(number not in series.closed for number in earlier)
        if awaited and late:
            series.oldest = marker.number
            self._work.report(SkippedMissing(staged.id))
        elif not awaited and marker.number > (series.waited_out or marker.number):
            series.waited_out = None
            self._work.report(SkippedMissing(staged.id))
        return late or not awaited

    def _next_part(self, staged: StagedContent, *, past_holes: bool) -> PartFile | None:
        parts = staged.parts
        if (file := parts.files.get(parts.first_open)) and file.complete:
            return file
        for _, file in sorted(parts.files.items()) if past_holes else ():
            if parts.is_ready(file):
                self._work.report(SkippedMissing(staged.id))
                return file
        return None

    def _report_long_wait(self, staged: StagedContent, now: float) -> None:
        place = self._places[staged]
        long = now - place.last_block_at > _WORTH_SAYING
        if long and not place.wait_reported and staged.parts.all_arrived:
            place.wait_reported = True
            self._work.report(Waiting(staged.id))
