"""Gaps in the numbers of a one-way watcher's transfers show which of them never arrived."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from cachetools import FIFOCache

from fecd.engine.receive.events import TransfersMissed
from fecd.engine.receive.options import STALE
from fecd.wire.control import SeriesInfo

_GONE = 60.0
"""Seconds of silence after which a watcher's promise to send again no longer counts."""
_MOST_SERIES = 1024
"""This many series are remembered, which bounds the memory that forged ones can take."""
_MOST_GAPS = 1024
"""A series gets no new gap while it has this many, for the same reason."""


@dataclass
class _Series:
    next: int
    """This is the first number that is neither heard nor in a gap."""
    heard_at: float
    first: int
    """Transfers with lower numbers were sent before this receiver listened."""
    oldest: int = 0
    gaps: dict[range, float] = field(default_factory=dict)
    """Each gap has the time at which it was found."""


class SeriesTable:
    """A gap is reported once its sender will no longer fill it."""

    def __init__(self, started: float, finished: Mapping[int, frozenset[int]]) -> None:
        """`finished` has the latest numbers of each series that earlier runs finished."""
        self._started, self._finished = started, finished
        self._series: FIFOCache[int, _Series] = FIFOCache(_MOST_SERIES)
        """`note` puts a series in afresh, so the one that was heard longest ago gives way."""

    def heard_at(self, series: int) -> float:
        return self._series[series].heard_at if series in self._series else -math.inf

    def skips(self, series: int, number: int) -> bool:
        """Says whether this number may open a new gap."""
        return series not in self._series or number >= self._series[series].next

    def was_due(self, series_info: SeriesInfo, now: float) -> bool:
        """Says whether a transfer was first sent while this receiver or an earlier run listened."""
        if series := self._series.get(series_info.series):
            return series_info.number >= series.first
        if finished := self._finished.get(series_info.series):
            return series_info.number >= min(finished)
        return self._heard_its_start(series_info, now)

    def note(
        self, series_info: SeriesInfo, now: float, *, arrived: bool, nameless: int = 0
    ) -> None:
        """Notes a watcher's latest number, and whether the transfer with that number has `arrived`.

        `nameless` transfers have come without a series info, and are taken to fill the next gap.
        """
        series = self._series.pop(series_info.series, None) or self._begin(series_info, now)
        self._series[series_info.series] = series
        series.heard_at = now
        series.oldest = max(series.oldest, series_info.oldest)
        if series_info.number >= series.next + nameless and len(series.gaps) < _MOST_GAPS:
            series.gaps[range(series.next + nameless, series_info.number + 1)] = now
        series.next = max(series.next, series_info.number + 1)
        if arrived:
            _fill(series, series_info.number)

    def pass_over(self, series_info: SeriesInfo, now: float) -> None:
        """Moves past a number without opening a gap.

        A queue with feedback answers for its own numbers, but it may later go on one way.
        """
        if series_info.series in self._series or len(self._series) < _MOST_SERIES:
            series = self._series.setdefault(
                series_info.series, _Series(0, now, series_info.number + 1)
            )
            series.next = max(series.next, series_info.number + 1)

    def _begin(self, series_info: SeriesInfo, now: float) -> _Series:
        """Starts a series. What it had before this receiver first listened was not missed."""
        if finished := self._finished.get(series_info.series):
            series = _Series(max(finished) + 1, now, min(finished))
            series.gaps[range(min(finished), series.next)] = now
            for number in finished:
                _fill(series, number)
            return series
        first = 1 if self._heard_its_start(series_info, now) else series_info.number + 1
        return _Series(first, now, first)

    def _heard_its_start(self, series_info: SeriesInfo, now: float) -> bool:
        return now - series_info.age_ms / 1000 > self._started

    def overdue(self, now: float, *, final: bool = False) -> Iterator[TransfersMissed]:
        for name, series in self._series.items():
            given_up = math.inf if final or now - series.heard_at > _GONE else series.oldest
            for gap, found_at in list(series.gaps.items()):
                # The series info of a transfer can come just ahead of the rest of it.
                if gap.start < given_up and (final or now - found_at > STALE):
                    del series.gaps[gap]
                    if gap.stop > given_up:
                        series.gaps[range(series.oldest, gap.stop)] = found_at
                    yield TransfersMissed(name, gap.start, int(min(gap.stop, given_up)) - 1)


def _fill(series: _Series, number: int) -> None:
    if gap := next((gap for gap in series.gaps if number in gap), None):
        found_at = series.gaps.pop(gap)
        for rest in filter(None, (range(gap.start, number), range(number + 1, gap.stop))):
            series.gaps[rest] = found_at
