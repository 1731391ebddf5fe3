"""Where a receiver's output goes: a directory, standard output or a UDP address."""

import math
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fecd.daemons.console import Console, write_all
from fecd.daemons.hooks import Hooks
from fecd.daemons.outcomes import Outcomes
from fecd.daemons.settings import ReceiveSettings
from fecd.daemons.worker import Worker
from fecd.engine import events
from fecd.engine.receiver import Receiver
from fecd.errors import FecdError, UsageError
from fecd.io import udp
from fecd.io.address import UDP_SCHEME, Address
from fecd.io.sockets import open_sender
from fecd.io.store import ContentDone, Outcome, Resumed, Store, prepare_directory
from fecd.io.stream_file import StreamFile
from fecd.io.unpack import FileDelivered, FileFailed
from fecd.kernels.batch import Batch
from fecd.text import reason
from fecd.wire.header import Kind

_STDOUT = 1


class Sink:
    """Judges streams. Subclasses say where their bytes go, and whether they take files."""

    kinds = frozenset({Kind.BYTES, Kind.DATAGRAMS})
    single = False
    engine: Receiver
    outcomes: Outcomes

    def __init__(self, settings: ReceiveSettings, console: Console) -> None:
        self.settings, self.console = settings, console
        self.worker = Worker("output")
        self._broken: set[int] = set()

    @property
    def backlog(self) -> int:
        return self.worker.backlog

    def handle(self, event: events.Event) -> None:
        match event:
            case events.StreamData(transfer, kind, pieces):
                if transfer not in self._broken:
                    self.write(transfer, kind, pieces)
            case events.StreamJoined(transfer, offset):
                self._miss(transfer, f"joined the stream late, at offset {offset}")
            case events.StreamGap(transfer, offset, size) if transfer not in self._broken:
                extent = "the rest" if size is None else f"{size} bytes"
                self._miss(transfer, f"a gap in the stream: {extent} missing at offset {offset}")
                if not self.settings.skip_gaps:
                    self._broken.add(transfer)
                    self.outcomes.closed |= self.single
            case events.StreamEnded(transfer, kind, whole):
                broken = transfer in self._broken
                self._broken.discard(transfer)
                if kind == Kind.BYTES and not (whole or broken):
                    self._miss(transfer, "the stream stopped before its end")
                self.end_stream(transfer, whole=whole and not broken)

    def _miss(self, transfer: int, text: str) -> None:
        if self.settings.skip_gaps:
            self.console.warn("gap", text, varies=True)
        else:
            self.outcomes.fail(transfer.to_bytes(4), text)

    def write(self, transfer: int, kind: int, pieces: list[bytes]) -> None:
        raise NotImplementedError

    def end_stream(self, transfer: int, *, whole: bool) -> None:
        self.engine.counters.streams_delivered += whole
        self.outcomes.closed |= self.single

    def close(self) -> None:
        pass


class UdpSink(Sink):
    def __init__(self, settings: ReceiveSettings, console: Console) -> None:
        super().__init__(settings, console)
        self._to = Address.parse(settings.out.removeprefix(UDP_SCHEME))
        if self._to == settings.listen or not self._to.port:
            raise UsageError(f"--out {settings.out} needs a port of its own")
        self._socket = udp.wrap(open_sender(self._to))

    def write(self, transfer: int, kind: int, pieces: list[bytes]) -> None:
        batch, counters = Batch.of(pieces), self.engine.counters
        errors, size = self._socket.send_all(batch, self._to), len(batch.data)
        for at, error in errors.items():
            self.console.warn("output", f"cannot send to {self._to}: {reason(error)}")
            size -= len(pieces[at])
        counters.datagrams_delivered += len(pieces) - len(errors)
        counters.datagrams_lost += len(errors)
        counters.bytes_delivered += size


class _StoringSink(Sink):
    """Takes files as well, through a store in the worker's thread."""

    store: Store

    def handle(self, event: events.Event) -> None:
        match event:
            case events.BlockDecoded(block, sent_at):
                self._submit(partial(self.store.add, block, sent_at), len(block.data))
            case events.ContentAnnounced(content):
                self._submit(partial(self.store.open, content))
            case events.ContentDropped(content):
                self.worker.submit(partial(self.store.drop, content))
            case _:
                super().handle(event)

    def _submit(self, work: Callable[[], list[Outcome]], size: int = 0) -> None:
        self.worker.submit(work, self._handle_outcomes, size)

    def _handle_outcomes(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            match outcome:
                case Resumed(content, generations, files):
                    self.outcomes.delivered_earlier += files
                    self.engine.handle_stored(content, generations, time.monotonic())
                case FileDelivered():
                    self.deliver(outcome)
                case FileFailed(name, why):
                    self.outcomes.fail_file(name, why)
                case ContentDone(content, delivered, why):
                    label = self.engine.label(content)
                    self.engine.handle_outcome(content, delivered=delivered)
                    self.outcomes.make_good(content)
                    if why:
                        self.outcomes.fail(content, f"{label} was not delivered: {why}")
                    self.outcomes.closed |= self.single

    def deliver(self, file: FileDelivered) -> None:
        self.outcomes.deliver_file(self.store.root, file.name, file.size, written=file.written)

    def close(self) -> None:
        self.worker.submit(self.store.close)


class DirectorySink(_StoringSink):
    kinds = frozenset({Kind.FILES, Kind.BYTES})

    def __init__(self, settings: ReceiveSettings, console: Console) -> None:
        super().__init__(settings, console)
        self._hooks = Hooks(settings.exec, console) if settings.exec else None
        quota = math.inf if settings.disk is None else settings.disk
        self.store = Store(prepare_directory(Path(settings.out)), quota)
        self._streams: dict[int, StreamFile] = {}

    @property
    def backlog(self) -> int:
        return self.worker.backlog + (self._hooks.backlog if self._hooks else 0)

    def deliver(self, file: FileDelivered) -> None:
        super().deliver(file)
        if self._hooks and file.written:
            self._hooks.run(self.store.path_of(file.name))

    def write(self, transfer: int, kind: int, pieces: list[bytes]) -> None:
        if transfer not in self._streams:
            self._streams[transfer] = StreamFile(self.store.root, transfer)
        data = b"".join(pieces)
        self._submit(partial(self._streams[transfer].write, data), len(data))

    def end_stream(self, transfer: int, *, whole: bool) -> None:
        stream = self._streams.pop(transfer, None) or StreamFile(self.store.root, transfer)
        if whole and not self.outcomes.has_failed(transfer.to_bytes(4)):
            self._submit(stream.finish)


class PipeSink(_StoringSink):
    """Files wait in a temporary directory until their digests have passed."""

    kinds = frozenset({Kind.FILES, Kind.BYTES, Kind.DATAGRAMS})
    single = True

    def __init__(self, settings: ReceiveSettings, console: Console) -> None:
        super().__init__(settings, console)
        self._spool: Path | None = None

    def handle(self, event: events.Event) -> None:
        if isinstance(event, events.ContentAnnounced) and self._spool is None:
            try:
                self._spool = Path(tempfile.mkdtemp(prefix="fecd-"))
            except OSError as error:
                raise FecdError(f"cannot make a temporary directory: {reason(error)}") from None
            self.store = Store(self._spool)
        super().handle(event)

    def write(self, transfer: int, kind: int, pieces: list[bytes]) -> None:
        data, counters = b"".join(pieces), self.engine.counters
        counters.bytes_delivered += len(data)
        counters.datagrams_delivered += len(pieces) if kind == Kind.DATAGRAMS else 0
        self.worker.submit(partial(_print, data), size=len(data))

    def deliver(self, file: FileDelivered) -> None:
        self.worker.submit(partial(_print_file, self.store.path_of(file.name)))
        self.outcomes.deliver_file(Path(), file.name, file.size, written=True)

    def close(self) -> None:
        if self._spool is not None:
            self.worker.submit(partial(shutil.rmtree, self._spool, ignore_errors=True))


def _print(data: bytes) -> None:
    try:
        write_all(_STDOUT, data)
    except OSError as error:
        raise FecdError(f"cannot write to standard output: {reason(error)}") from None


def _print_file(path: Path) -> None:
    path.chmod(0o600)
    with path.open("rb") as file:
        while data := file.read(1 << 20):
            _print(data)
    path.unlink()


def open_sink(settings: ReceiveSettings, console: Console) -> Sink:
    if settings.out == "-":
        return PipeSink(settings, console)
    if settings.out.startswith(UDP_SCHEME):
        return UdpSink(settings, console)
    if "://" in settings.out:
        raise UsageError(f"--out {settings.out}: give a directory, - or udp://HOST:PORT")
    return DirectorySink(settings, console)
