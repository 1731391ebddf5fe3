"""Writes what a sender says about its files: the notices, and the messages that follow them."""

from collections import deque
from collections.abc import Iterable

from fecd.engine.send.files.content import Content
from fecd.engine.send.files.control_messages import (
    PartIdPages,
    PreviewPages,
    SeriesInfoTimer,
    SizePages,
)
from fecd.engine.send.files.interleave import Window
from fecd.wire.control import Control, Notice, SeriesInfo
from fecd.wire.header import Kind
from fecd.wire.manifest import EntryType

_NOTICES_PER_PREVIEW = 4
"""One notice in this many has a preview. At the start and the end of a transfer, each has one."""


class Announcer:
    """Each notice describes one part. Parts can be made urgent, and are then described first."""

    def __init__(
        self, content: Content, room: int, series_info: SeriesInfo | None, openings: int
    ) -> None:
        """A control message has `room` bytes. The first `openings` notices leave in a row."""
        self.room = room
        self._openings = openings
        self._layout = content.layout
        self._urgent = deque([0] * self._openings)
        entries, total = content.layout.entries, content.layout.generations
        self._summary = Notice(
            Kind.FILES,
            total=total,
            size=sum(entry.packed_size for entry in entries),
            files=sum(entry.type == EntryType.FILE for entry in entries),
            content=content.id,
        )
        self.totals = self._summary.files, self._summary.size
        self._series = SeriesInfoTimer(series_info) if series_info else None
        self._sizes = SizePages(room)
        self._previews = PreviewPages(content.layout, room)
        worth_naming = total > 1 or series_info is not None
        self._part_ids = PartIdPages(content.part_ids if worth_naming else (), room)

    @property
    def is_urgent(self) -> bool:
        """Says whether the next notice should leave without a wait."""
        return bool(self._urgent)

    def make_urgent(self, parts: Iterable[int]) -> None:
        self._urgent.extend(parts)

    def mark_last(self) -> None:
        """Tells receivers that no transfer of the series will follow this one."""
        if self._series:
            self._series.series_info = self._series.series_info.as_last()

    def start_again(self, oldest: int) -> None:
        """Opens a repeat of the transfer, which has no cross code."""
        assert self._series is not None
        self._urgent = deque([0] * self._openings)
        self._series.series_info = self._series.series_info._replace(oldest=oldest, cross=None)
        self._sizes.replace([])

    def list_sizes(self, short_generations: list[tuple[int, int]]) -> None:
        """Takes the short generations, with their Ks, of the span whose cross packets are next."""
        self._sizes.replace(short_generations)

    def note_cross_window(self, share_of_cross: float, latest_part: int) -> None:
        """Has notices follow a window, to carry the series info and sizes that rebuilding needs.

        The window had this share of a span's cross packets.
        """
        assert self._series is not None
        self._series.make_due()
        self._sizes.note_window(share_of_cross)
        wanted = max(self._sizes.due, share_of_cross > 0)
        self.make_urgent([latest_part] * (wanted - len(self._urgent)))

    def notice(self, index: int, window: Window | None, frontier: int, *, ended: bool) -> Notice:
        """Returns the notice of this index. It describes an urgent part, or one in the window."""
        layout = self._layout
        if self._urgent:
            number = self._urgent.popleft()
        elif window is not None:
            number = layout.part_of(window.bursts[index % len(window.bursts)].generation)
        else:
            number = index % len(layout.parts)
        return self._summary._replace(
            ended=ended,
            part_first=layout.parts[number].first,
            part_generations=len(layout.parts[number].generations),
            part_entries=len(layout.members[number]),
            label=layout.label(number),
            frontier=frontier,
        )

    def messages(self, index: int, notice: Notice, now: float, *, polled: bool) -> list[Control]:
        """Returns the series info, sizes and preview that are to follow a notice."""
        forced = notice.ended or index < self._openings
        messages = self._series.messages(now, forced=forced) if self._series else []
        messages += self._sizes.messages(forced=forced)
        if (self._previews.files or polled) and (forced or index % _NOTICES_PER_PREVIEW == 0):
            messages.append(self._previews.after(notice.part_first))
        return messages

    def part_ids(self, index: int, window: Window | None, first: int, now: float) -> list[Control]:
        """Returns any part ids that are due, from the window's start or else generation `first`."""
        if window is not None:
            first = min(window.generations, default=0)
        forced = index < self._openings
        part = self._layout.part_of(first)
        return self._part_ids.messages(part, now, forced=forced, busy=window is not None)
