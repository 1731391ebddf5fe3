"""What a sender of files says about its content: notices, and the messages that go with them."""

from collections import deque

from fecd.engine.send.files.content import Content
from fecd.engine.send.files.forecast import Forecast
from fecd.engine.send.files.interleave import Window
from fecd.engine.send.files.part_list import PartList
from fecd.engine.send.files.previews import PREVIEW_EVERY, Previews
from fecd.engine.send.sender import OPENING_NOTICES
from fecd.wire.control import Control, Notice, SeriesInfo
from fecd.wire.header import Kind
from fecd.wire.manifest import EntryType


class Announcer:
    """Each notice describes one part. Those that are `due` come first, and without a wait."""

    def __init__(self, content: Content, room: int, series_info: SeriesInfo | None) -> None:
        """`room` is the bytes in a control message."""
        self.room, self._layout = room, content.layout
        self.forecast = Forecast(series_info) if series_info else None
        self.due = deque([0] * OPENING_NOTICES)
        entries, total = content.layout.entries, content.layout.generations
        self.summary = Notice(
            Kind.FILES,
            total=total,
            size=sum(entry.packed_size for entry in entries),
            files=sum(entry.type == EntryType.FILE for entry in entries),
            content=content.id,
        )
        self._previews = Previews(content.layout, room)
        worth_naming = total > 1 or series_info is not None
        self._part_list = PartList(content.part_ids if worth_naming else (), room)

    def open_again(self) -> None:
        self.due = deque([0] * OPENING_NOTICES)

    def notice(self, count: int, window: Window | None, frontier: int, *, ended: bool) -> Notice:
        """The one after `count` others. Unless a part is due, it is about one in the window."""
        layout = self._layout
        if self.due:
            number = self.due.popleft()
        elif window is not None:
            number = layout.part_of(window.bursts[count % len(window.bursts)].generation)
        else:
            number = count % len(layout.parts)
        return self.summary._replace(
            ended=ended,
            part_first=layout.parts[number].first,
            part_generations=len(layout.parts[number].generations),
            part_entries=len(layout.members[number]),
            label=layout.label(number),
            frontier=frontier,
        )

    def series_infos(
        self, count: int, notice: Notice, now: float, *, polled: bool
    ) -> list[Control]:
        """What is to come: of this transfer, and of the files in it."""
        at_an_end = notice.ended or count < OPENING_NOTICES
        messages = self.forecast.messages(now, at_an_end=at_an_end) if self.forecast else []
        if (self._previews or polled) and (at_an_end or count % PREVIEW_EVERY == 0):
            messages.append(self._previews.after(notice.part_first))
        return messages

    def part_ids(self, count: int, window: Window | None, first: int, now: float) -> list[Control]:
        """From the window's first generation on, or with no window from `first`."""
        if window is not None:
            first = min((each.generation for each in window.bursts[window.crossing :]), default=0)
        part, opening = self._layout.part_of(first), count < OPENING_NOTICES
        return self._part_list.messages(part, now, opening=opening, busy=window is not None)
