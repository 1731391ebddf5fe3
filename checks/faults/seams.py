"""Leads everything that a daemon asks of the system to the simulated world.

A daemon is given its limits, clock and threads, from `environment.py`. What is patched here is the
operating system: the disk, sockets, standard streams, randomness and child processes.
"""

import asyncio
import contextlib
import errno
import fcntl
import gc
import importlib
import os
import pkgutil
import random
import shutil
import sqlite3
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from checks.faults.clock import Killed
from checks.faults.disk import FIRST_FD, TOP, error
from checks.faults.environment import LARGE
from checks.faults.world import STDIN, STDOUT, Process, World
from fecd.daemons.receive import identity
from fecd.daemons.receive.memory import MemoryShares
from fecd.net import sockets, udp
from fecd.wire import manifest
from rig.impostor import HONEST, HONEST_SEED

KEY = bytes(range(32))
_KEY_FILES = {
    "key": f"fecd-key-1:{KEY.hex()}",
    "signer": f"fecd-signing-key-1:{HONEST_SEED.hex()}",
    "signer.pub": f"fecd-public-key-1:{HONEST.public.hex()}",
}
_REAL_READ = os.read
_DISK_CALLS = (
    "open dup close stat fstat lstat statvfs pread preadv pwrite ftruncate fsync posix_fadvise "
    "chmod fchmod utime getxattr setxattr mkdir symlink readlink listdir unlink rmdir rename lseek"
)
Patch = tuple[object, str, object]


@cache
def _modules_with(package: str, name: str) -> list[object]:
    """Imports the whole package first, since the product imports some of its modules late."""
    path = getattr(importlib.import_module(f"fecd.{package}"), "__path__", [])
    for found in pkgutil.walk_packages(path, f"fecd.{package}."):
        importlib.import_module(found.name)
    loaded = (m for key, m in sys.modules.items() if f"{key}.".startswith(f"fecd.{package}."))
    return [module for module in loaded if name in vars(module)]


def _within(package: str, name: str, value: object) -> list[Patch]:
    """Replaces a name in every module of a package that defines or imports it."""
    return [(module, name, value) for module in _modules_with(package, name)]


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
    with patched([*_Seams(world).patches(), quiet]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        gc.disable()
        try:
            yield
        finally:
            for process in world.processes:
                process.loop.alive = False
            world.clock.__init__()  # type: ignore[misc]
            for process in world.processes:
                process.daemon = process._task = None  # type: ignore[assignment]
                process.loop.__init__(world.clock, process)  # type: ignore[misc]
                process.loop.alive = False
            gc.collect(0)
            gc.enable()


def _simulated(path: Any, dir_fd: int | None = None) -> bool:
    if isinstance(path, int):
        return path >= FIRST_FD
    return (dir_fd or 0) >= FIRST_FD or os.fsencode(path).startswith(TOP)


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
        self.executemany = self._connection.executemany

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


class _Scratch:
    """A scratch file has a name here, and meets no error while it is written."""

    def __init__(self, process: Process) -> None:
        self._node = process.world.disk._new(0o100600)
        self._entries, self._name = process.host.root.entries, b"scratch%d" % self._node.inode
        self._entries[self._name] = self._node
        self.path = b"%b/%b" % (process.host.path.encode(), self._name)

    def write(self, offset: int, data: memoryview) -> None:
        self._node.write(offset, bytes(data))

    def close(self) -> None:
        del self._entries[self._name]


class _Seams:
    def __init__(self, world: World) -> None:
        self._world = world
        self._receiver_ids: dict[bytes, Process] = {}
        self._untold: set[object] = set()

    @property
    def _process(self) -> Process:
        assert self._world.running is not None
        return self._world.running

    def patches(self) -> list[Patch]:
        world, network, nothing = self._world, self._world.network, lambda *_, **__: None
        elsewhere = SimpleNamespace(platform="simulated")

        def sending_socket(*_: Any, **__: Any) -> Any:
            return network.open(self._process)

        def listener(at: Any, *_: Any, **__: Any) -> Any:
            return network.open(self._process, at)

        def write(fd: int, data: Any) -> None:
            self._process.write(fd, bytes(data))

        def database(path: Path, timeout: float) -> _Database:
            return _Database(self._process, path)

        sqlite = SimpleNamespace(**vars(sqlite3) | {"connect": database})

        def select(*_: Any) -> list[list[int]]:
            return [[STDIN] * self._process.readable(STDIN)]

        def chance() -> random.Random:
            return random.Random(world.chance.random())

        temporary = SimpleNamespace(
            TemporaryFile=lambda dir: open(os.devnull),  # noqa: SIM115 (its caller closes it)
            mkdtemp=self._temporary_directory,
        )
        no_collector = SimpleNamespace(freeze=nothing, set_threshold=nothing, enable=nothing)
        in_packages: list[tuple[str, str, object]] = [
            ("storage", "better_synced_at_once", lambda fd, count: count > 3),
            ("storage", "sync_file_system", self._sync_file_system),
            ("storage", "sqlite3", sqlite),
            ("storage.directory", "tempfile", temporary),
            ("storage.fs.file_systems", "sys", elsewhere),
            ("storage.source.leases", "sys", elsewhere),
            ("storage.source.notifications", "sys", elsewhere),
            ("mirror", "ScratchFile", lambda: _Scratch(self._process)),
            ("daemons.receive", "tempfile", temporary),
            ("daemons.receive", "shutil", SimpleNamespace(rmtree=nothing, which=shutil.which)),
            ("daemons.receive", "divide_memory", lambda *_: MemoryShares(64 << 20, 64 << 20)),
            ("daemons.daemon", "gc", no_collector),
            ("daemons.daemon", "warm_up", lambda *_: asyncio.sleep(0)),
            ("daemons", "NetworkWatch", lambda *_: SimpleNamespace(follow=nothing)),
            ("storage.keys", "read_text", lambda path: _KEY_FILES[path.name]),
            ("daemons.settings", "is_readable_by_all", lambda _: False),
            ("daemons", "write_all", write),
            ("daemons", "open_sender", sending_socket),
            ("daemons.send", "find_route", lambda *_: sockets.Route(None, 1472)),
            ("daemons.send", "PortProbe", lambda: SimpleNamespace(send=nothing, take_error=int)),
            ("daemons.send", "LINUX", False),
            ("daemons.send", "select", SimpleNamespace(select=select)),
            ("daemons.send", "_input_selector", lambda: SimpleNamespace(fileno=lambda: STDIN)),
            ("net.kernel_queues", "LINUX", False),
        ]
        return [
            *((os, name, self._disk_call(name, getattr(os, name))) for name in _DISK_CALLS.split()),
            (fcntl, "flock", self._disk_call("flock", fcntl.flock)),
            (os, "read", self._read_input),
            (os, "urandom", world.chance.randbytes),
            (os, "isatty", nothing),
            (os, "access", lambda *_: True),
            (manifest, "LARGE", LARGE),
            *(patch for where in in_packages for patch in _within(*where)),
            (sockets, "open_listener", listener),
            (sockets, "receive_buffer", lambda _: sockets.ENOUGH_BUFFER),
            (udp, "wrap", lambda socket: socket),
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
        if fd != STDIN:
            return _REAL_READ(fd, size)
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
