"""Makes the files of shipments appear in order: part after part, and shipment after shipment.

A receiver that can ask a queue for what it lacks waits as long as it takes. Any other waits while
the sender may yet bring what comes first, up to a limit, and then says that it goes on without.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from fecd.engine.receive.events import QueueHeard
from fecd.storage.results import Outcome, SkippedMissing, WaitsForTurn
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.series_markers import BEGUN, WAITING, FinishedTransfers, SeriesMarker
from fecd.storage.staging.staged_content import StagedContent
from fecd.wire.shipment import awaits_confirmation, token_of

HOLD = 60.0
"""Seconds from a shipment's last block. A watcher's resends are over after 42."""
_UNHEARD = 5.0
"""The same for one that an earlier run left, if its watcher gives no sign of life."""
_WORTH_SAYING = 10.0
_MOST_SERIES = 1024


@dataclass
class _Series:
    oldest: int = 0
    """The lowest number that may yet come. Zero until the sender is heard or waited out."""
    closed: set[int] = field(default_factory=set)
    """Numbers for which no later one waits."""
    announced: int = 0
    """The sender's own word for `oldest`, which this receiver may have gone on beyond."""
    waited_out: int | None = None
    """A number that was closed unfinished, though its sender may still send it again."""


@dataclass
class _Place:
    since: float
    come: bool
    """Whether its turn has."""
    recovered: bool
    cleared: bool = False
    replaced: bool = False
    """Its sender has left out some files, and so given it another content id."""
    over: bool = False
    written: str = ""
    said: bool = False


class DeliveryScheduler:
    """Has a place for each open shipment."""

    def __init__(
        self, finished: FinishedTransfers, report: Callable[[Outcome], None], *, asks: bool
    ) -> None:
        """A receiver `asks` if it gives feedback."""
        self._series = {name: _Series(0, set(done)) for name, done in finished.numbers().items()}
        self._report, self._asks = report, asks
        self._places: dict[StagedContent, _Place] = {}
        self._hold = HOLD

    def __contains__(self, partial: StagedContent) -> bool:
        return partial in self._places

    def __bool__(self) -> bool:
        return bool(self._places)

    def add(self, partial: StagedContent, *, come: bool, recovered: bool) -> None:
        self._places[partial] = _Place(time.monotonic(), come, recovered, written=BEGUN * come)

    def remove(self, partial: StagedContent) -> None:
        self._places.pop(partial, None)

    def keeps_open(self, partial: StagedContent) -> bool:
        return partial in self._places and not self._places[partial].over

    def note_block(self, partial: StagedContent) -> None:
        if place := self._places.get(partial):
            place.since = time.monotonic()

    def flush(self) -> None:
        """Nothing more will come."""
        self._hold = -math.inf

    def hear(self, heard: QueueHeard) -> None:
        series = self._series_of(heard.series)
        series.announced = max(series.announced, heard.oldest)
        if heard.oldest > series.oldest:
            series.oldest = heard.oldest
            series.closed = {number for number in series.closed if number >= heard.oldest}
        for partial, place in self._places.items() if heard.content else ():
            if token_of(partial.content) == token_of(heard.content):
                stands = partial.stands_whole and not place.replaced
                place.replaced = partial.content != heard.content and not stands
                place.cleared |= heard.cleared

    def oldest(self, series: int) -> int:
        return self._series_of(series).oldest

    def announced_oldest(self, series: int) -> int:
        return self._series_of(series).announced

    def close(self, mark: SeriesMarker | None) -> None:
        if mark is not None:
            series = self._series_of(mark.series)
            series.closed.add(mark.number)
            series.waited_out = None if series.waited_out == mark.number else series.waited_out

    def _series_of(self, name: int) -> _Series:
        series = self._series[name] = self._series.pop(name, _Series())
        if len(self._series) > _MOST_SERIES:
            del self._series[next(iter(self._series))]
        return series

    def advance(self) -> Iterator[tuple[StagedContent, PartFile | None]]:
        """Each part to deliver now, and with None each shipment that need not be kept open."""
        now, blocked = time.monotonic(), set[int]()
        for partial in sorted(self._places, key=lambda each: each.mark or ()):
            place, mark = self._places[partial], partial.mark
            patient = self._asks and awaits_confirmation(partial.content)
            late = not patient and now - place.since > self._patience(place, mark)
            if not (place.come or place.replaced):
                place.come = self._has_come(partial, blocked, patient=patient, late=late)
            partial.early = not place.come or place.replaced
            self.write_mark(partial)
            given_up = mark is not None and self.oldest(mark.series) > mark.number
            spent = not partial.rebuilds and (late or (given_up and not partial.wanted))
            file = None
            if place.come and not (place.replaced or partial.queued):
                file = self._next_part(partial, past_holes=spent and not patient)
            place.over = patient or place.replaced
            if file is not None:
                yield partial, file
            elif place.come and spent and not (partial.queued or patient):
                place.over = True
                self.close(mark)
                if mark and not given_up:
                    self._series_of(mark.series).waited_out = mark.number
            elif not (place.come or place.said) and now - place.since > _WORTH_SAYING:
                place.said = partial.has_all_blocks
                if place.said:
                    self._report(WaitsForTurn(partial.content))
            if mark and not (place.replaced or mark.number in self._series_of(mark.series).closed):
                blocked.add(mark.series)
            if place.over and not partial.wanted and file is None:
                yield partial, None

    def _patience(self, place: _Place, mark: SeriesMarker | None) -> float:
        candidates = [self._series_of(mark.series)] if mark else self._series.values()
        heard = any(series.announced for series in candidates)
        return min(self._hold, _UNHEARD) if place.recovered and not heard else self._hold

    def _has_come(
        self, partial: StagedContent, blocked: set[int], *, patient: bool, late: bool
    ) -> bool:
        if (mark := partial.mark) is None or self._places[partial].cleared:
            if late and mark is None:
                self._report(SkippedMissing(partial.content))
            return late or mark is not None
        if mark.series in blocked and not patient:
            return False
        series = self._series_of(mark.series)
        earlier = range(series.oldest, mark.number) if series.oldest else range(1, mark.number)
        first = next((number for number in earlier if number not in series.closed), None)
        if first is not None and late:
            series.oldest = mark.number
            self._report(SkippedMissing(partial.content))
        elif first is None and mark.number > (series.waited_out or mark.number):
            series.waited_out = None
            self._report(SkippedMissing(partial.content))
        return first is None or late

    def _next_part(self, partial: StagedContent, *, past_holes: bool) -> PartFile | None:
        if (file := partial.files.get(partial.first_open)) and file.complete:
            return file
        for _, file in sorted(partial.files.items()) if past_holes else ():
            if file.complete and partial.takes(file.part):
                self._report(SkippedMissing(partial.content))
                return file
        return None

    def write_mark(self, partial: StagedContent) -> None:
        """So that a later run knows whether its turn had come."""
        place = self._places[partial]
        state = BEGUN if place.come else WAITING
        if partial.mark and partial.locked and place.written != state:
            place.written = state
            partial.mark.write(partial.directory, state)
