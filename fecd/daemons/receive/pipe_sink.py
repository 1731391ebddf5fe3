"""Standard output, which takes one transfer: a stream, or files one after another."""

import os
import shutil
import stat
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from fecd.daemons.console import write_all
from fecd.daemons.receive.file_sinks import FileSink
from fecd.daemons.receive.wording import describe_failure
from fecd.daemons.worker import Worker
from fecd.engine.receive import events
from fecd.errors import FecdError
from fecd.patterns import Patterns
from fecd.storage import results
from fecd.storage.fs import disk
from fecd.storage.results import Outcome
from fecd.storage.stdout.ordered_output import OutputFailed, Piece
from fecd.storage.stdout.store import Spool
from fecd.text import reason
from fecd.wire.header import Kind

_STDOUT = 1
_WRITE = 256 << 10
"""Bytes in one write, so that even a very slow reader shows progress."""
_REMEMBERED = 64
"""Contents that the output has not taken."""


def _device_capacity() -> int | None:
    """Return the bytes from the output's position to its end, if it is a block device."""
    if not stat.S_ISBLK(os.fstat(_STDOUT).st_mode):
        return None
    position = os.lseek(_STDOUT, 0, os.SEEK_CUR)
    end = os.lseek(_STDOUT, 0, os.SEEK_END)
    os.lseek(_STDOUT, position, os.SEEK_SET)
    return end - position


class _StandardOutput:
    """Its methods raise OutputFailed. After that, any further write would leave a hole."""

    def __init__(self) -> None:
        self.written, self.broken = 0, False

    def write(self, data: bytes | memoryview) -> None:
        for at in range(0, len(data), _WRITE):
            piece = memoryview(data)[at : at + _WRITE]
            self._try(partial(write_all, _STDOUT, piece))
            self.written += len(piece)

    def flush(self) -> None:
        """Make what was written durable, where the output can."""
        self._try(partial(disk.sync, _STDOUT))

    def _try(self, call: Callable[[], None]) -> None:
        try:
            call()
        except OSError as error:
            self.broken = True
            raise OutputFailed(f"cannot write to standard output: {reason(error)}") from None

    def write_files(self, pieces: list[Piece]) -> tuple[list[Outcome], str | None]:
        """Returns the files that are whole and flushed, and what went wrong."""
        files: list[Outcome] = []
        failure = None
        try:
            for piece in () if self.broken else pieces:
                if isinstance(piece, memoryview):
                    self.write(piece)
                else:
                    files.append(piece)
        except OutputFailed as error:
            failure = str(error)
        try:
            if files:
                self.flush()
        except OutputFailed as error:
            return [], failure or str(error)
        return files, failure


@dataclass
class PipeSink(FileSink):
    """A store is made only for files. A thread of its own then writes them."""

    kinds = frozenset({Kind.FILES, Kind.BYTES, Kind.DATAGRAMS})
    single = True
    key: bytes | None = field(repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._output, self._writer, self._written = _StandardOutput(), Worker("stdout"), 0
        self._spool: Spool | None = None
        self._capacity = _device_capacity()
        self._only = Patterns(self.settings.only) if self.settings.only else None
        self._taken: bytes | None = None
        self._others: dict[bytes, events.TransferFailed | None] = {}
        """Until one is taken: contents that have a wanted name, and the failures of the rest."""

    @property
    def busy(self) -> bool:
        return bool(self.worker.backlog or self._writer.backlog)

    def handle(self, event: events.Event) -> None:
        if isinstance(event, events.ContentAnnounced) and not self._make_spool(event.content):
            return
        for_store = events.BlockDecoded | events.RowEvent | events.ContentDropped | events.Previewed
        match event:
            case events.BlockDecoded(block, _, transfer) if self._spool:
                self.submit(partial(self._spool.add_from, transfer, block), len(block.data))
            case events.TransferFailed(content=content) if not self._concerns_output(content):
                self._pass_over(event)
            case _ if self._spool or not isinstance(event, for_store):
                super().handle(event)
        if isinstance(event, events.Previewed) and (only := self._only):
            names = (file.name for file in event.preview.files)
            if any(name and only.match(name) for name in names):
                self._remember(event.content, None)

    def _make_spool(self, content: bytes) -> bool:
        if self._spool is None:
            try:
                root = Path(tempfile.mkdtemp(prefix="fecd-"))
            except OSError as error:
                why = f"cannot make a temporary directory: {reason(error)}"
                refusal = results.Resumed(content, [], 0), results.ContentDone(content, False, why)
                self.handle_outcomes(list(refusal))
                return False
            limits = self.settings.disk, self._capacity
            self.store = self._spool = Spool(
                root, self.key, self._only, *limits, resources=self.environment.resources
            )
        return True

    def _concerns_output(self, content: bytes | None) -> bool:
        if self._only is None or self._taken:
            return self._only is None or content == self._taken
        return content in self._others and self._others[content or b""] is None

    def _pass_over(self, event: events.TransferFailed) -> None:
        if self._taken is None:
            text = f"{describe_failure(event)}; none of what came is wanted, so waiting for more"
            self.console.warn("passed over", text, varies=True)
            self._remember(event.content or b"", event)

    def _remember(self, content: bytes, failure: events.TransferFailed | None) -> None:
        self._others[content] = failure
        if len(self._others) > _REMEMBERED:
            del self._others[next(iter(self._others))]

    def handle_outcomes(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            if isinstance(outcome, results.ToOutput):
                self._take(outcome.content)
                work = partial(self._output.write_files, outcome.pieces)
                self._writer.submit(work, partial(self._wrote, outcome.content))
        super().handle_outcomes(outcomes)

    def _take(self, content: bytes) -> None:
        if self._taken is None and self._only:
            self._taken = content
            self.engine.contents.handle_chosen(content)
            if failure := self._others.get(content):
                self.handle(failure)
        self._taken = content

    def _wrote(self, content: bytes, result: tuple[list[Outcome], str | None]) -> None:
        assert self._spool is not None
        files, failure = result
        self._note_progress()
        self.handle_outcomes(files)
        self.submit(partial(self._spool.output_took, content, failure))

    def look_around(self) -> None:
        if self._spool:
            super().look_around()
            self._note_progress()

    def _note_progress(self) -> None:
        """Neither the sender nor `--timeout` should run out of patience with a slow reader."""
        if self._taken and self._written != (written := self._output.written):
            self._written = written
            self.engine.handle_output_busy(self.clock())
            self.engine.contents.handle_progress(self._taken)

    def write(self, data: events.StreamData) -> None:
        joined = data.pieces.data.data
        datagrams = len(data.pieces.sizes) if data.kind == Kind.DATAGRAMS else 0
        work = partial(self._output_stream, partial(self._output.write, joined))
        self.worker.submit(work, partial(self._count, len(joined), datagrams, 0), len(joined))

    def end_stream(self, transfer: int, *, ended: bool, flawed: bool) -> None:
        work = partial(self._output_stream, self._output.flush)
        self.worker.submit(work, partial(self._count, 0, 0, ended))

    def _output_stream(self, work: Callable[[], None]) -> bool:
        if self._output.broken:
            return False
        try:
            work()
        except OutputFailed as error:
            raise FecdError(str(error)) from None
        return True

    def _count(self, size: int, datagrams: int, streams: int, written: bool) -> None:
        if written:
            self.counters.bytes_delivered += size
            self.counters.datagrams_delivered += datagrams
            self.counters.streams_delivered += streams

    def deliver(self, files: list[results.FileDelivered]) -> None:
        self.outcomes.deliver_files(Path(), [file._replace(written=True) for file in files])

    def close(self) -> bool:
        if self._spool is not None:
            self.worker.submit(self._spool.close)
            self.worker.submit(partial(shutil.rmtree, self._spool.root, ignore_errors=True))
        return True
