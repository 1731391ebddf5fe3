"""Writes the files of one content to a single output, in the order in which they were named.

Parts wait in a temporary directory until it is their turn. The output is always a prefix of what
was sent: it stops at the first file that cannot be had.
"""

import math
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from fecd.engine.receive.events import Run
from fecd.storage.content import VOID
from fecd.storage.disk import Harmed
from fecd.storage.part_file import PartFile
from fecd.storage.partial import Partial, Settled
from fecd.storage.rebuilding import RebuildingStaging
from fecd.storage.results import ContentDone, FileDelivered, Outcome, Resumed
from fecd.storage.staging import KEEPS_CHANGING, TRIES, Task
from fecd.storage.whole_part import WholePart
from fecd.text import printable
from fecd.wire.block import Part
from fecd.wire.manifest import Entry, EntryType


class OutputFailed(Exception):
    """Its text is for the user."""


class Output(Protocol):
    """Its methods raise OutputFailed."""

    def write(self, data: bytes | memoryview) -> None: ...

    def flush(self) -> None:
        """Make what was written durable, where the output can."""


@dataclass
class _Waiting:
    """A file whose part has been complete."""

    whole: WholePart
    entry: Entry
    offset: int
    last: bool
    """Of its part."""
    written: int = 0


class Spool(RebuildingStaging):
    """The store behind `--out -`."""

    def __init__(self, root: Path, output: Output, key: bytes | None = None) -> None:
        super().__init__(root, math.inf, key)
        self._output = output
        self._listed = 0
        """The files of the parts below this generation are in the two queues, or written."""
        self._small: deque[_Waiting] = deque()
        self._large: deque[_Waiting] = deque()
        self._turned = False
        """The large files that come before the next small one have been written."""
        self._unflushed: list[FileDelivered] = []
        self._ended_whole: bool | None = None

    def open(self, content: bytes, run: Run = Run()) -> list[Outcome]:  # noqa: B008 (immutable)
        if self._ended_whole is None:
            return super().open(content, run)
        return [Resumed(content, [], 0, run.transfer), ContentDone(content, self._ended_whole)]

    def _resume(self, partial: Partial, *, fresh: bool) -> int:
        return 0

    def _deliver(self, partial: Partial, file: PartFile) -> Task:
        """Any part that completes may be the one that the output was waiting for."""
        with self._refusing(partial, file.part):
            try:
                try:
                    yield from self._write_ready(partial)
                finally:
                    self._flush()
            except OutputFailed as error:
                self._refuse(partial, file.part, str(error))
        partial.queued.discard(file.part.first)

    def _flush(self) -> None:
        written, self._unflushed = self._unflushed, []
        if written:
            self._output.flush()
            self._outcomes += written

    def _write_ready(self, partial: Partial) -> Task:
        for _ in range(TRIES):
            file = None
            try:
                while True:
                    queue = self._next_queue(partial)
                    file = queue[0].whole.file if queue else partial.files.get(self._listed)
                    if file is None or not file.complete:
                        return
                    if queue:
                        yield from self._write(partial, queue)
                    else:
                        self._list(partial, WholePart(file))
            except Harmed:
                assert file is not None
                self._recheck(partial, file)
                if not file.complete:
                    partial.queued.discard(file.part.first)
        raise OSError(KEEPS_CHANGING)

    def _next_queue(self, partial: Partial) -> deque[_Waiting] | None:
        """The one whose first file is next, if that can be told from the parts listed so far."""
        no_more_large = not self._large and self._listed == partial.total
        if self._small and (self._turned or no_more_large or not self._small[0].entry.turn):
            return self._small
        return self._large or None

    def _list(self, partial: Partial, whole: WholePart) -> None:
        self._hold_open(partial, whole)
        files, offset = [], 0
        for entry in whole.entries:
            if entry.type in (EntryType.FILE, EntryType.VOID):
                files.append(_Waiting(whole, entry, offset, last=False))
            offset += entry.size
        self._listed = whole.part.generations.stop
        if files:
            files[-1].last = True
            alone = len(whole.entries) == 1 and files[0].entry.large
            (self._large if alone else self._small).extend(files)
        else:
            self._settle(partial, whole.part)

    def _write(self, partial: Partial, queue: deque[_Waiting]) -> Task:
        file, entry = queue[0], queue[0].entry
        if entry.type == EntryType.VOID:
            raise OutputFailed(f"the output ends before {printable(entry.name)}: {VOID}")
        for piece in file.whole.read(file.offset + file.written, entry.size - file.written):
            self._output.write(piece)
            file.written += len(piece)
            yield len(piece)
        queue.popleft()
        self._turned = queue is self._large and entry.turn
        self._unflushed.append(FileDelivered(entry.name, entry.size, True, partial.content))
        if file.last:
            self._settle(partial, file.whole.part)

    def _settle(self, partial: Partial, part: Part) -> None:
        partial.settle(Settled(part, whole=True, files=0, transfer=None, directories=[]))

    def drop(self, content: bytes) -> list[Outcome]:
        """It stays open, since a restarted sender may take up what the output has begun."""
        return []

    def _refuse(self, partial: Partial, part: Part, why: str) -> None:
        self._abandon(partial, why)

    def _abandon(self, partial: Partial, why: str) -> None:
        self._ended_whole = False
        super()._abandon(partial, why)

    def _finish(self, partial: Partial) -> None:
        self._ended_whole = True
        self.report(ContentDone(partial.content, delivered=True))
        self._close(partial)
