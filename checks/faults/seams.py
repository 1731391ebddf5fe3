"""Leads everything that a daemon asks of the system to the simulated world.

The product has no switch for this. Its sizes are shrunk too, so that a few kilobytes go through
the code that gigabytes do, and its timers are coarser.
"""

import asyncio
import contextlib
import errno
import fcntl
import gc
import os
import random
import sqlite3
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from checks.faults.clock import Killed
from checks.faults.disk import FIRST_FD, TOP, error
from checks.faults.nodes import PAGE
from checks.faults.world import STDIN, STDOUT, Process, World
from fecd.daemons import console, daemon, worker
from fecd.daemons.receive import daemon as receive
from fecd.daemons.receive import identity, pipe_sink, sinks
from fecd.daemons.receive import reports as feedback
from fecd.daemons.receive.intake import Intake
from fecd.daemons.receive.memory import MemoryShares
from fecd.daemons.send import daemon as send
from fecd.daemons.send import file_daemon, route
from fecd.daemons.send import stream as send_stream
from fecd.engine.feedback import poller
from fecd.engine.receive import receiver
from fecd.engine.send import layout, pacer, sender
from fecd.net import kernel_queues, sockets, udp
from fecd.storage import (
    batch,
    copies,
    crowding,
    disk,
    file_systems,
    head_start,
    leases,
    ledger,
    notifications,
    part_delivery,
    part_file,
    playback,
    queue,
    quota,
    room,
    spool,
    store,
    tasks,
    threads,
    whole_part,
    zeros,
)
from fecd.wire import manifest

KEY = bytes(range(32))
LARGE = 4096
_DISK_CALLS = (
    "open dup close stat fstat lstat statvfs pread preadv pwrite ftruncate fsync posix_fadvise "
    "chmod fchmod utime getxattr setxattr mkdir symlink readlink listdir unlink rmdir rename lseek"
)
_SIZES = [
    (manifest, "LARGE", LARGE),
    (layout, "_BUNDLE_BYTES", 3000),
    (layout, "_BUNDLE_ENTRIES", 5),
    (tasks, "STEP", 2000),
    (tasks, "_TASK_COST", 500),
    (whole_part, "_SHARE", 3000),
    (whole_part, "_READERS", 2),
    (part_file, "_MOST_OPEN", 3),
    (part_file, "_RECORDS_AT_ONCE", 4),
    (disk, "CHUNK", 1500),
    *((module, "PAGE", PAGE) for module in (crowding, part_delivery, room, store)),
    (quota, "_OVERHEAD", 3 * PAGE),
    (batch, "_FEW", 2),
    (head_start, "_PARTS", 3),
    (head_start, "_MANIFESTS", range(100, 1000)),
    (playback, "_STREAMED", 3000 + LARGE),
    (spool, "_ROOM", 4 * 4096),
    (spool, "_BATCH", 9000),
    (zeros, "_GRAIN", 256),
    (zeros, "_GRAINS_AT_ONCE", 16),
    (receiver, "_TICK", 0.08),
    (receive, "_GLANCE", 0.15),
    (file_daemon, "_GLANCE", 0.3),
    (daemon, "_TIMER_RESOLUTION", 0.04),
    (pacer, "_CATCH_UP", 0.05),
    (sender, "FAREWELLS", 3),
    (poller, "_POLL_INTERVAL", 0.1),
    (poller, "_QUICKEST_POLLS", 0.1),
]
Patch = tuple[object, str, object]


@contextlib.contextmanager
def patched(patches: list[Patch]) -> Iterator[None]:
    before = [(owner, name, vars(owner)[name]) for owner, name, _ in patches]
    try:
        for patch in patches:
            setattr(*patch)
        yield
    finally:
        for patch in reversed(before):
            setattr(*patch)


@contextlib.contextmanager
def inside(world: World) -> Iterator[None]:
    """Garbage is collected only at the end, so that no dead process's clean-up runs in another."""
    quiet: Patch = (sys, "unraisablehook", lambda _: None)
    with patched([*_SIZES, *_Seams(world).patches(), quiet]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        gc.disable()
        try:
            yield
        finally:
            for process in world.processes:
                process.loop.alive = False
            world.clock.__init__()  # type: ignore[misc]
            for process in world.processes:
                process.daemon = process.sink = process._task = None  # type: ignore[assignment]
                process.loop.__init__(world.clock, process)  # type: ignore[misc]
                process.loop.alive = False
            gc.collect(0)
            gc.enable()


def _simulated(path: Any, dir_fd: int | None = None) -> bool:
    if isinstance(path, int):
        return path >= FIRST_FD
    return (dir_fd or 0) >= FIRST_FD or os.fsencode(path).startswith(TOP)


class _Jobs:
    """Takes the place of a worker's thread and queue."""

    def __init__(self, process: Process, target: Any, name: str) -> None:
        self._process, self._worker, self._name = process, target.__self__, name
        self._free_at = 0.0

    def start(self) -> None:
        self._worker._jobs = self

    def put(self, job: Any) -> None:
        process, chance = self._process, self._process.world.chance
        delay = process.host.slowness * chance.random() ** 4
        self._free_at = max(self._free_at, process.loop.time()) + delay
        if self._name == "stdout" and self._free_at >= process.output_stalled[0]:
            self._free_at = max(self._free_at, process.output_stalled[1])
        process.loop.call_at(self._free_at, self._worker._do, *job)


class _AtOnce:
    """An executor without threads."""

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


class _Late:
    """A thread in each process that does nothing until it is waited for."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._jobs: dict[Process | None, deque[tuple[Future[Any], Callable[[], Any]]]] = {}

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        jobs = self._jobs.setdefault(self._world.running, deque())
        jobs.append((Future(), partial(work, *arguments)))
        return jobs[-1][0]

    def wait(self, futures: list[Future[Any]], timeout: float | None = None) -> Any:
        """With a timeout, it does one job only."""
        [awaited], jobs = futures, self._jobs.get(self._world.running)
        while jobs and not awaited.done():
            future, work = jobs.popleft()
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)
            if timeout is not None:
                break
        return SimpleNamespace(done=awaited.done())


class _Database:
    """SQLite in memory, whose commits are durable writes of a simulated file."""

    def __init__(self, process: Process, path: Path) -> None:
        self._process = process
        self._fail_perhaps()
        simulated = process.world.disk
        try:
            fd = simulated.open(path, os.O_RDWR | os.O_CREAT)
        except OSError as error:
            raise sqlite3.OperationalError(str(error)) from None
        self._node = simulated.files[fd].node
        self._directory = simulated._node(path.parent)
        simulated.close(fd)
        self._connection = sqlite3.connect(":memory:")
        if self._node.data:
            self._connection.deserialize(self._node.data)
        self.execute, self.close = self._connection.execute, self._connection.close

    def _fail_perhaps(self) -> None:
        try:
            self._process.enter_call("sqlite")
        except OSError as error:
            raise sqlite3.OperationalError(str(error)) from None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self._fail_perhaps()
            self._connection.commit()
            self._node.write(0, self._connection.serialize())
            self._process.world.note(self._process, "commits", self._node.data)
            self._node.sync()
            self._directory.sync()  # as SQLite does for its journal


class _Seams:
    def __init__(self, world: World) -> None:
        self._world = world
        self._receiver_ids: dict[bytes, Process] = {}
        self._syncs = _Late(world)
        self._untold: set[object] = set()

    @property
    def _process(self) -> Process:
        assert self._world.running is not None
        return self._world.running

    def patches(self) -> list[Patch]:
        world, network, nothing = self._world, self._world.network, lambda *_, **__: None
        epoch, elsewhere = 1_700_000_000, SimpleNamespace(platform="simulated")

        def sending_socket(*_: Any, **__: Any) -> Any:
            return network.open(self._process)

        def listener(at: Any, *_: Any, **__: Any) -> Any:
            return network.open(self._process, at)

        def write(fd: int, data: Any) -> None:
            self._process.write(fd, bytes(data))

        def thread(target: Any, name: str, daemon: bool) -> _Jobs:
            return _Jobs(self._process, target, name)

        def database(path: Path, timeout: float) -> _Database:
            return _Database(self._process, path)

        sqlite = SimpleNamespace(**vars(sqlite3) | {"connect": database})

        def select(*_: Any) -> list[list[int]]:
            return [[STDIN] * self._process.readable(STDIN)]

        def intake(*parts: Any) -> Intake:
            made = Intake(*parts)
            self._process.sink = made.sink
            return made

        def chance() -> random.Random:
            return random.Random(world.chance.random())

        return [
            *((os, name, self._disk_call(name, getattr(os, name))) for name in _DISK_CALLS.split()),
            (fcntl, "flock", self._disk_call("flock", fcntl.flock)),
            (disk, "better_synced_at_once", lambda fd, count: count > 3),
            (disk, "sync_file_system", self._sync_file_system),
            *((module, "sqlite3", sqlite) for module in (ledger, queue)),
            (store, "tempfile", SimpleNamespace(TemporaryFile=lambda dir: open(os.devnull))),
            (pipe_sink, "tempfile", SimpleNamespace(mkdtemp=self._temporary_directory)),
            (pipe_sink, "shutil", SimpleNamespace(rmtree=nothing)),
            *((module, "sys", elsewhere) for module in (file_systems, leases, notifications)),
            (whole_part, "_threads", _AtOnce),
            (threads, "pool", lambda name, *_: self._syncs if name == "sync" else _AtOnce()),
            (copies, "wait", self._syncs.wait),
            (batch, "_is_compiled", lambda: False),
            (time, "monotonic", lambda: world.clock.now),
            (time, "time", lambda: epoch + world.clock.now),
            (time, "time_ns", lambda: int((epoch + world.clock.now) * 1e9)),
            (os, "urandom", world.chance.randbytes),
            (os, "isatty", nothing),
            (os, "access", lambda *_: True),
            (worker, "threading", SimpleNamespace(Thread=thread)),
            (daemon, "gc", SimpleNamespace(freeze=nothing, set_threshold=nothing, enable=nothing)),
            (daemon, "warm_up", lambda *_: asyncio.sleep(0)),
            (receive, "Intake", intake),
            (receive, "divide_memory", lambda *_: MemoryShares(64 << 20, 64 << 20)),
            *((module, "read_key", lambda path: path and KEY) for module in (receive, send)),
            *((module, "write_all", write) for module in (console, pipe_sink)),
            *((module, "open_sender", sending_socket) for module in (send, sinks, feedback)),
            (sockets, "open_listener", listener),
            (sockets, "receive_buffer", lambda _: sockets.ENOUGH_BUFFER),
            (udp, "wrap", lambda socket: socket),
            *((m, "find_route", lambda *_: sockets.Route(None, 1472)) for m in (send, route)),
            (daemon, "NetworkWatch", lambda: SimpleNamespace(follow=nothing)),
            *((module, "LINUX", False) for module in (send_stream, kernel_queues)),
            (send_stream, "select", SimpleNamespace(select=select)),
            (send_stream, "os", SimpleNamespace(read=self._read_input, isatty=nothing)),
            (send_stream, "_input_selector", lambda: SimpleNamespace(fileno=lambda: STDIN)),
            (identity, "random", SimpleNamespace(SystemRandom=chance)),
            (identity, "socket", SimpleNamespace(gethostname=lambda: self._process.host.name)),
            (identity, "local_addresses", lambda: [world.chance.random()]),
            *((identity, name, lambda _: "") for name in ("_read", "_link")),
            (identity, "_claim", self._claim),
            (asyncio, "create_subprocess_exec", self._start_hook),
        ]

    def _disk_call(self, name: str, real: Callable[..., Any]) -> Callable[..., Any]:
        world, simulated = self._world, getattr(self._world.disk, name)

        def call(*arguments: Any, **options: Any) -> Any:
            subject, process = arguments[name == "symlink"], world.running
            if name == "fsync" and subject == STDOUT:
                self._process.output_synced = len(self._process.output)
                return None
            if not _simulated(subject, options.get("dir_fd") or options.get("src_dir_fd")):
                return real(*arguments, **options)
            if process is None:
                raise Killed
            world.note(process, name, *arguments, *options.values())
            try:
                process.enter_call(name)
            except OSError:
                if name == "fsync":
                    world.disk.files[subject].node.dirty.clear()
                raise
            return simulated(*arguments, **options)

        return call

    def _sync_file_system(self, fd: int) -> None:
        """As in Linux, a failure is reported once through each file that was open at the time."""
        root, files = self._process.host.root, self._world.disk.files
        self._world.note(self._process, "syncfs", fd)
        try:
            self._process.enter_call("syncfs")
        except OSError:
            for _, node in root.walk():
                node.fail_to_sync()
            self._untold |= {f.description for f in files.values() if f.owner is self._process}
            self._untold.discard(files[fd].description)
            raise
        if files[fd].description in self._untold:
            self._untold.remove(files[fd].description)
            raise error(errno.EIO)
        for node in [root, *(node for _, node in root.walk())]:
            node.sync()

    def _temporary_directory(self, prefix: str) -> str:
        path = f"{self._process.host.path}/{prefix}{self._world.processes.index(self._process)}"
        self._world.disk.mkdir(path)
        return path

    def _read_input(self, fd: int, size: int) -> bytes:
        data, self._process.input = self._process.input[:size], self._process.input[size:]
        return bytes(data)

    def _claim(self, receiver_id: bytes) -> bool:
        holder = self._receiver_ids.get(receiver_id)
        if holder is None or not holder.alive:
            self._receiver_ids[receiver_id] = self._process
        return self._receiver_ids[receiver_id] is self._process

    async def _start_hook(self, *command: Any, **_: Any) -> Any:
        ending = self._world.run_hook(self._process, os.fspath(command[-1]))
        return SimpleNamespace(wait=lambda: ending, pid=0)
