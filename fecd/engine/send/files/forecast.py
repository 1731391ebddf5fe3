"""What follows the notices of a sender of files: its outlook, and its short generations' sizes."""

import math
from collections import deque

from fecd.engine.send.sender import NOTICE_INTERVAL
from fecd.wire.control import SIZE_ENTRY, Control, SeriesInfo, Sizes

_COPIES = 4
"""Of each page of sizes, spread over the cross packets of its span."""


class Forecast:
    """Says which of those messages are due."""

    def __init__(self, series_info: SeriesInfo) -> None:
        """The outlook's age is that at the first message."""
        self.series_info = series_info
        self._began: float | None = None
        self._due = -math.inf
        self._pages: deque[Sizes] = deque()
        self._pages_due = 0

    def list_sizes(self, entries: list[tuple[int, int]], room: int) -> None:
        """`room` is the bytes in one message."""
        per_page = room // SIZE_ENTRY
        starts = range(0, len(entries), per_page)
        self._pages = deque(Sizes(tuple(entries[at : at + per_page])) for at in starts)

    def note_window(self, share_of_cross: float) -> int:
        """How many notices should follow a window with this share of a span's cross packets."""
        self._due = -math.inf
        self._pages_due = math.ceil(_COPIES * len(self._pages) * share_of_cross)
        return max(self._pages_due, share_of_cross > 0)

    def messages(self, now: float, *, at_an_end: bool) -> list[Control]:
        messages: list[Control] = []
        if self._began is None:
            self._began = now - self.series_info.age_ms / 1000
        if at_an_end or now >= self._due:
            self._due = now + NOTICE_INTERVAL
            age_ms = round((now - self._began) * 1000) if self.series_info.oldest else 0
            messages.append(self.series_info._replace(age_ms=age_ms))
        if self._pages and (at_an_end or self._pages_due):
            self._pages_due = max(0, self._pages_due - 1)
            messages.append(self._pages[0])
            self._pages.rotate(-1)
        return messages
