"""All daemons share this life cycle: the loop, signals, reloads, metrics, `ready` and `summary`."""

import asyncio
import contextlib
import dataclasses
import gc
import math
import os
import resource
import signal
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from fecd.counting import Gauge
from fecd.daemons.config import load_again
from fecd.daemons.console import Console
from fecd.daemons.environment import Environment
from fecd.daemons.hangups import Hangups
from fecd.daemons.host_names import NameFollower
from fecd.daemons.keys import Keys
from fecd.daemons.network_watch import NetworkWatch
from fecd.daemons.reloading import Reloader
from fecd.daemons.settings import DaemonSettings
from fecd.daemons.systemd import NOTIFY_SOCKET, ServiceManager
from fecd.daemons.warm import warm_up
from fecd.errors import FecdError
from fecd.journal import Priority
from fecd.net import sockets
from fecd.net.address import Address

if TYPE_CHECKING:
    from fecd.daemons.metrics import Exporter
    from fecd.daemons.observer import Subject
    from fecd.status.report import Role

GRACE = 1.5
"""After a signal, work in hand has this many seconds to finish."""
_OBJECTS_PER_COLLECTION = 20_000
"""Garbage is collected after this many new objects, by when most short-lived ones are freed.

A part of small files makes many of those.
"""
_NETWORK_RETRY = 0.1
"""A daemon that waits for the network tries again after this many seconds.

The wait is short, since a sender elsewhere may have the same link and be sending already.
"""


class Timer:
    """A timer calls its callback once, at the earliest of the times that were asked for."""

    def __init__(self, callback: Callable[[], None], environment: Environment) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._resolution = environment.intervals.timer_resolution
        self._due = math.inf
        self._handle: asyncio.Handle | None = None

    def fire_by(self, due: float, now: float) -> None:
        if due < self._due:
            self.cancel()
            self._due = due
            if due <= now:
                self._handle = self._loop.call_soon(self._fire)
            else:
                self._handle = self._loop.call_later(max(due - now, self._resolution), self._fire)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle = None
        self._due = math.inf

    def _fire(self) -> None:
        self._handle = None
        self._due = math.inf
        self._callback()


class Daemon(ABC):
    """A daemon checks its inputs when it is made. `run` loads the kernels, binds and serves."""

    role: "Role"
    counters: Any
    reloadable: Collection[str] = ()
    """`apply_settings` can change the settings of these names. Others need a restart."""

    def __init__(
        self, settings: DaemonSettings, console: Console, environment: Environment
    ) -> None:
        self.console = console
        self.environment = environment
        self.loop = asyncio.get_running_loop()
        self.stopping = asyncio.Event()
        self.network = NetworkWatch()
        # The variable is taken away so that no hook speaks for the daemon.
        self._service_manager = ServiceManager(os.environ.pop(NOTIFY_SOCKET, ""))
        self.keys = settings.read_keys()
        """These are the keys in force. A reload replaces them."""
        self.keys.warn_if_exposed(console)
        self.reloader = Reloader(self, settings, self._service_manager)
        self._waits_for_network = settings.runs_until_stopped
        self._metrics_at = settings.metrics
        self.exporter: Exporter | None = None
        if settings.metrics is not None:
            from fecd.daemons import metrics

            self.exporter = metrics.Exporter(
                self.role,
                settings.metrics,
                environment.clock,
                exposes_files=settings.expose_file_names,
            )
            console.problems = self.exporter.problems
        self._error: BaseException | None = None
        self._ready_at: float | None = None

    @abstractmethod
    def kernels(self) -> list[str]:
        """Returns the groups of kernels to load, as `warm` names them."""

    @abstractmethod
    def bind(self) -> None:
        """Opens the daemon's sockets. After raising `NetworkNotReady` it may be called again."""

    @abstractmethod
    async def serve(self) -> int:
        """Calls `announce_ready`, works until done or `stopping`, and returns the exit status."""

    @abstractmethod
    def summary(self) -> tuple[str, dict[str, Any]]:
        """Returns the summary's line for people, and its JSON fields beyond the counters."""

    @abstractmethod
    def subject(self) -> "Subject":
        """Returns what reads the daemon's state for its status. Only `--metrics` needs that."""

    def check_settings(self, settings: Any, keys: Keys) -> None:  # noqa: B027
        """Raises a FecdError if the daemon cannot take what a reload has read. Changes nothing."""

    def apply_settings(self, settings: Any, keys: Keys) -> None:  # noqa: B027
        """Puts reloaded settings and keys in force, and must not fail.

        It is called only after `ready`, and also if nothing has changed. The settings differ from
        the earlier ones only in those that are `reloadable`. A daemon with shared keys, a signing
        key or trusted signers keeps some, and one without a shared key gets none.
        """

    def counter_groups(self) -> list[Any]:
        """Returns the dataclasses whose fields are metrics, and fields of the summary."""
        return [self.counters, self.reloader.counters]

    @property
    def uptime(self) -> float:
        return self.environment.clock.monotonic() - (self._ready_at or 0.0)

    def announce_ready(self, text: str, gauges: list[Gauge], **fields: Any) -> None:
        if self.exporter is not None:
            counters = self.counter_groups()
            fields["metrics"] = str(self.exporter.serve(counters, gauges, self.subject()))
        self._ready_at = self.environment.clock.monotonic()
        self.console.event("ready", text, **fields)
        self._service_manager.ready(text)
        self.reloader.proceed()

    def try_network(self, step: Callable[[], object]) -> bool:
        """Runs a step that needs the network, and says whether it worked.

        A network that is not ready is an error, unless the daemon runs until it is stopped.
        """
        try:
            step()
        except sockets.NetworkNotReady as error:
            if not self._waits_for_network:
                raise
            text = f"waiting for the network: {error}"
            self.console.warn(text, text)
            self._service_manager.status(text)
            return False
        return True

    def follow_name(self, to: Address, check: Callable[[Address], None]) -> NameFollower:
        """Returns a follower of the name, which moves only if the daemon runs until stopped.

        A command that ends keeps its first address, so that no transfer is split between two.
        """
        follower = NameFollower(to, self.console, check, self.environment)
        if self._waits_for_network:
            self.network.follow(follower.look)
        return follower

    async def pause(self, seconds: float) -> None:
        """Sleeps, but not past a request to stop."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.stopping.wait(), seconds)

    async def wait_with_grace(self, work: Awaitable[None], grace: float = GRACE) -> bool:
        """Waits for work, but only briefly once asked to stop. Says whether it finished."""
        task = asyncio.ensure_future(work)
        stop = asyncio.ensure_future(self.stopping.wait())
        await asyncio.wait([task, stop], return_when=asyncio.FIRST_COMPLETED)
        stop.cancel()
        try:
            await asyncio.wait_for(task, grace)
        except TimeoutError:
            return False
        return True

    async def run(self) -> int:
        for number in (signal.SIGINT, signal.SIGTERM):
            self.loop.add_signal_handler(number, self.stopping.set)
        self.loop.set_exception_handler(self._handle_error)
        status = 1
        try:
            if await self._load_kernels() and await self._bind_when_possible():
                status = await self.serve()
        except FecdError as error:
            self._error = self._error or error
        if self._error is not None and not (self._ready_at and isinstance(self._error, FecdError)):
            await self.wait_with_grace(self.console.writer.drain())
            raise self._error
        self.console.end_progress()
        if self._error is not None:
            self.console.say(str(self._error), Priority.ERROR)
            status = 1
        text, fields = self.summary()
        seconds = round(self.uptime, 3) if self._ready_at else 0.0
        groups = map(dataclasses.asdict, self.counter_groups())
        counters = {name: count for group in groups for name, count in group.items()}
        self.console.event("summary", text, **counters, **fields, seconds=seconds, status=status)
        await self.wait_with_grace(self.console.writer.drain())
        return max(status, self.console.failed)

    async def _load_kernels(self) -> bool:
        with self._service_manager.extending_start("loading compiled code, or compiling it"):
            loaded = await self.wait_with_grace(warm_up(self.kernels(), self.console), grace=0)
        gc.freeze()  # Collections then skip all that the imports made.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        gc.enable()
        return loaded

    async def _bind_when_possible(self) -> bool:
        while not (self.try_network(self._check_metrics_address) and self.try_network(self.bind)):
            await self.pause(_NETWORK_RETRY)
            if self.stopping.is_set():
                return False
        return True

    def _check_metrics_address(self) -> None:
        if self._metrics_at is not None:
            sockets.check_local(self._metrics_at, "serve metrics on")

    def _handle_error(self, _: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """Ends the daemon upon an exception in a callback, which asyncio would only log."""
        self._error = self._error or context.get("exception") or RuntimeError(context["message"])
        self.stopping.set()


def run_daemon(
    make: Callable[[], Daemon],
    kind: type[DaemonSettings],
    flags: Mapping[str, Any],
    hangups: Hangups,
) -> int:
    """Runs a daemon, which gathers its `kind` of settings again, with `flags`, at each hangup."""

    async def main() -> int:
        daemon = make()
        gather = partial(load_again, kind, daemon.role, flags)

        def reload() -> None:
            with contextlib.suppress(RuntimeError):  # The loop may have closed.
                daemon.loop.call_soon_threadsafe(daemon.reloader.request, gather)

        hangups.listen(reload)
        return await daemon.run()

    with contextlib.suppress(OSError, ValueError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 16), most))
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        return runner.run(main())


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()
