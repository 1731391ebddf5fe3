"""Decides which control messages follow a notice. Each class is in charge of one kind."""

import bisect
import itertools
import math
from collections import deque
from collections.abc import Sequence

from fecd.engine.send.files.layout import Layout
from fecd.engine.send.sender import NOTICE_INTERVAL
from fecd.wire.control import SIZE_ENTRY, Control, SeriesInfo, Sizes
from fecd.wire.manifest import EntryType
from fecd.wire.part_ids import PART_ID_SIZE, PartId, PartIds
from fecd.wire.preview import FILE_SIZE, PREVIEW_SIZE, LoneFile, Preview

_SIZE_COPIES = 4
"""Each page of sizes is sent this many times, spread over the cross packets of its span."""
_PREVIEW_BYTES = 160
"""A preview of several files takes at most this many bytes, to cost about as much as a notice."""
_IDS_PER_PAGE = 32
"""A message has the ids of at most this many parts, which is more than a default window has."""
_NOTICES_PER_ID_PAGE = 3
"""The same page of part ids is repeated at most once in this many notices."""


class SeriesInfoTimer:
    """This repeats a transfer's series info regularly, each time with the series' current age."""

    def __init__(self, series_info: SeriesInfo) -> None:
        """The age in `series_info` is taken to be the age at the first message."""
        self.series_info = series_info
        self._began: float | None = None
        self._due = -math.inf

    def make_due(self) -> None:
        self._due = -math.inf

    def messages(self, now: float, *, forced: bool) -> list[Control]:
        if self._began is None:
            self._began = now - self.series_info.age_ms / 1000
        if not (forced or now >= self._due):
            return []
        self._due = now + NOTICE_INTERVAL
        age_ms = round((now - self._began) * 1000) if self.series_info.oldest else 0
        return [self.series_info._replace(age_ms=age_ms)]


class SizePages:
    """These pages list a span's short generations, so that only their real rows are rebuilt."""

    def __init__(self, room: int) -> None:
        """A message has `room` bytes."""
        self._per_page = room // SIZE_ENTRY
        self._pages: deque[Sizes] = deque()
        self.due = 0
        """This many of the next notices are each to be followed by a page."""

    def replace(self, entries: Sequence[tuple[int, int]]) -> None:
        """Makes new pages of these entries, each of which is a generation and its K."""
        starts = range(0, len(entries), self._per_page)
        self._pages = deque(Sizes(tuple(entries[at : at + self._per_page])) for at in starts)

    def note_window(self, share_of_cross: float) -> None:
        """Notes that a window has left which had this share of the span's cross packets."""
        self.due = math.ceil(_SIZE_COPIES * len(self._pages) * share_of_cross)

    def messages(self, *, forced: bool) -> list[Control]:
        if not (self._pages and (forced or self.due)):
            return []
        self.due = max(0, self.due - 1)
        self._pages.rotate(-1)
        return [self._pages[-1]]


class PreviewPages:
    """These pages name the large files, ahead of the manifests that end their parts.

    Every second page starts at the part of its notice. The others cycle through all the files.
    """

    def __init__(self, layout: Layout, room: int) -> None:
        """A message has `room` bytes."""
        self._room = room - PREVIEW_SIZE
        self.files: list[LoneFile] = []
        self._start = layout.generations
        for part, members in zip(layout.parts, layout.members, strict=True):
            if any(layout.entries[member].type != EntryType.DIRECTORY for member in members):
                self._start = min(self._start, part.first)
            if (entry := layout.entries[members[0]]).large:
                name = entry.name if FILE_SIZE + len(entry.name) <= self._room else b""
                self.files.append(LoneFile(part.generations, name, entry.turn, bool(entry.holes)))
        self._next_in_cycle = 0
        self._cycling = True

    def after(self, part_first: int) -> Preview:
        """Returns the page to follow a notice about the part that starts at this generation."""
        self._cycling = not self._cycling
        files = self.files
        here = bisect.bisect_left(files, part_first, key=lambda file: file.generations.start)
        first = self._next_in_cycle if self._cycling else here
        page: list[LoneFile] = []
        size = 0
        for at in itertools.chain(range(first, len(files)), range(first)):
            size += FILE_SIZE + len(files[at].name)
            if page and size > min(_PREVIEW_BYTES, self._room):
                break
            page.append(files[at])
        if self._cycling and files:
            self._next_in_cycle = (first + len(page)) % len(files)
        return Preview(self._start, tuple(page))


class PartIdPages:
    """These pages tell receivers the ids of the parts that are about to be sent."""

    def __init__(self, ids: Sequence[PartId], room: int) -> None:
        """A message has `room` bytes."""
        self._ids = ids
        self._per_page = min(room // PART_ID_SIZE, _IDS_PER_PAGE)
        self._due = -math.inf
        self._latest_part = -1
        self._notices_since = 0

    def messages(self, part: int, now: float, *, forced: bool, busy: bool) -> list[Control]:
        """Returns the page that starts at `part`, if one is due. Call it after each notice.

        A sender that is `busy` sends a page as soon as it reaches another part.
        """
        self._notices_since += 1
        due = now >= self._due and self._notices_since >= _NOTICES_PER_ID_PAGE
        if not self._ids or not (forced or due or (busy and part != self._latest_part)):
            return []
        self._due = now + NOTICE_INTERVAL
        self._latest_part = part
        self._notices_since = 0
        return [PartIds(tuple(self._ids[part : part + self._per_page]))]
