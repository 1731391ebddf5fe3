"""Which large files a sender names after its notices."""

import bisect
import itertools

from fecd.engine.send.files.layout import Layout
from fecd.wire.manifest import EntryType
from fecd.wire.preview import FILE_SIZE, PREVIEW_SIZE, LoneFile, Preview

PREVIEW_EVERY = 4
"""Notices, except at the start and the end, where each has one."""
_PAGE = 160
"""Bytes of a preview that names several files, so that it costs about as much as its notice."""


class Previews:
    """Every other one starts at the notice's part. The rest go through all the files in turn."""

    def __init__(self, layout: Layout, room: int) -> None:
        """`room` is the bytes in one message."""
        self._room = room - PREVIEW_SIZE
        self._files: list[LoneFile] = []
        self._start = layout.generations
        for part, members in zip(layout.parts, layout.members, strict=True):
            if any(layout.entries[member].type != EntryType.DIRECTORY for member in members):
                self._start = min(self._start, part.first)
            if (entry := layout.entries[members[0]]).large:
                name = entry.name if FILE_SIZE + len(entry.name) <= self._room else b""
                self._files.append(LoneFile(part.generations, name, entry.turn, bool(entry.holes)))
        self._next, self._in_turn = 0, True

    def __bool__(self) -> bool:
        return bool(self._files)

    def after(self, part_first: int) -> Preview:
        self._in_turn, files = not self._in_turn, self._files
        here = bisect.bisect_left(files, part_first, key=lambda file: file.generations.start)
        first, size = self._next if self._in_turn else here, 0
        page: list[LoneFile] = []
        for at in itertools.chain(range(first, len(files)), range(first)):
            size += FILE_SIZE + len(files[at].name)
            if page and size > min(_PAGE, self._room):
                break
            page.append(files[at])
        if self._in_turn and files:
            self._next = (first + len(page)) % len(files)
        return Preview(self._start, tuple(page))
