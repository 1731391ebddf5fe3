"""The sender daemons for standard input and for datagrams."""

import asyncio
import contextlib
import fcntl
import functools
import math
import os
import select
import selectors
import time
from typing import TypeAlias

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.listener import Listener
from fecd.daemons.send.daemon import SendDaemon
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.stream_advice import StreamAdvice
from fecd.daemons.settings import SendSettings
from fecd.daemons.window_advice import STARVED, TOO_SPARSE
from fecd.engine.send import defaults
from fecd.engine.send.streams.generations import MAX_AGE, StreamSender
from fecd.engine.send.streams.window import WindowSender
from fecd.errors import FecdError, UsageError
from fecd.net import udp
from fecd.net.kernel_queues import ReceiveQueueLimit
from fecd.net.sockets import INTERFACE_HINT, LINUX, comes_back, interface_index
from fecd.net.udp_url import INTERFACE_ADVICE, UdpUrl
from fecd.text import reason
from fecd.wire.header import Kind

Engine: TypeAlias = StreamSender | WindowSender

_STDIN, _CHUNK, _PIPE_SIZE = 0, 256 << 10, 1 << 20
_GLANCE = 0.2
_SIGNAL_RACE = 0.05
"""Ctrl-C ends the program that feeds us too, and its end may reach us before our own signal."""


class _StreamSendDaemon(SendDaemon):
    _advice: StreamAdvice | None = None

    def kernels(self) -> list[str]:
        return ["stream-send" if group == "send" else group for group in super().kernels()]

    def start(self, kind: Kind, flush: float) -> Engine:
        setup = kind, self.new_identity(), self.coding, self.pacing, self.counters
        if latency := self.settings.latency:
            engine: Engine = WindowSender(*setup, latency)
        else:
            chosen = self.settings.flush or flush
            engine = StreamSender(*setup, chosen)
            self._advice = StreamAdvice(self.counters, self.coding, chosen, flush)
        self.engine = engine
        return engine

    async def run_transfer(self, sending: asyncio.Future[None]) -> None:
        while not (sending.done() or self.stopping.is_set()):
            self.look_around()
            await asyncio.wait([sending], timeout=_GLANCE)

    def look_around(self) -> None:
        self.console.progress("sending", self.counters.source_bytes, None)
        for text in self._advice.look(time.monotonic()) if self._advice else ():
            self.console.say(text)
        if isinstance(self.engine, WindowSender):
            if self.engine.stream.too_sparse:
                self.console.warn("sparse", TOO_SPARSE)
            if time.monotonic() - self.engine.stream.starved_at < _GLANCE:
                self.console.warn("starved", STARVED)


@functools.cache
def _input_selector() -> selectors.DefaultSelector:
    """Its descriptor is readable when standard input is, and the loop watches it instead.

    The loop makes what it watches non-blocking, for every process that shares the terminal or pipe.
    """
    selector = selectors.DefaultSelector()
    selector.register(_STDIN, selectors.EVENT_READ)
    return selector


class PipeSendDaemon(_StreamSendDaemon):
    """Sends standard input as a byte stream."""

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment, defaults.BYTES)
        self._watching = self._at_end = self._ended = self._whole = False
        if os.isatty(_STDIN):
            console.shows_progress = False  # it would overwrite what is being typed

    async def serve(self) -> int:
        if LINUX:
            with contextlib.suppress(OSError):
                fcntl.fcntl(_STDIN, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        pump = self.open()
        engine = self.start(Kind.BYTES, flush=0.1)
        sending = asyncio.ensure_future(pump.drive(engine, lambda: self._feed(engine, pump)))
        await self.run_transfer(sending)
        self._end(engine, pump)
        if not (sent := await self.wait_with_grace(sending) and self._whole):
            self.console.say("stopped before the end of the stream was sent")
        return int(not sent or self.left_one_short())

    def _feed(self, engine: Engine, pump: Pump) -> None:
        """Read while there is room. The loop is asked to watch only what can be unready.

        epoll refuses regular files, and they are always ready.
        """
        if self._at_end:
            return
        ready = not engine.full and bool(select.select([_STDIN], [], [], 0)[0])
        self._watch(not (ready or engine.full), engine, pump)
        if not ready:
            return
        try:
            data = os.read(_STDIN, _CHUNK)
        except BlockingIOError:
            return
        except OSError as error:
            raise FecdError(f"cannot read standard input: {reason(error)}") from None
        if data:
            engine.handle_bytes(data, time.monotonic())
        else:
            self._at_end = True
            self.loop.call_later(_SIGNAL_RACE, self._end, engine, pump)
        pump.run_soon()

    def _watch(self, wanted: bool, engine: Engine, pump: Pump) -> None:
        if wanted and not self._watching:
            self.loop.add_reader(_input_selector().fileno(), self._feed, engine, pump)
        elif self._watching and not wanted:
            self.loop.remove_reader(_input_selector().fileno())
        self._watching = wanted

    def _end(self, engine: Engine, pump: Pump) -> None:
        if not self._ended:
            self._whole = self._at_end and not self.stopping.is_set()
            self._ended = self._at_end = True
            self._watch(False, engine, pump)
            engine.handle_end(time.monotonic(), whole=self._whole)
            pump.run()


class DatagramSendDaemon(_StreamSendDaemon):
    """Sends on the datagrams that come to a UDP port."""

    def __init__(
        self, settings: SendSettings, console: Console, environment: Environment = REAL
    ) -> None:
        self._at, self._interface, self._sender = UdpUrl.parse_source(settings.sources[0])
        for to in settings.to:
            if comes_back(to, self._at):
                raise UsageError(f"--to {to} would send this sender its own packets")
        super().__init__(settings, console, environment, defaults.DATAGRAMS)
        self.try_network(functools.partial(interface_index, self._interface))
        self._max_age, self._dropped = settings.latency or MAX_AGE, 0

    def bind(self) -> None:
        super().bind()
        try:
            self._entrance = Listener(
                self._at, self.network, self.console, self._interface, self._sender
            )
        except FecdError as error:  # here --interface is that of --to
            raise type(error)(str(error).replace(INTERFACE_HINT, INTERFACE_ADVICE)) from None

    async def serve(self) -> int:
        entrance = self._entrance.socket
        pump = self.open(listen=str(entrance.address))
        engine = self.start(Kind.DATAGRAMS, flush=0.05)
        pump.limit_age(self._max_age)
        # A whole batch goes with its oldest datagram, which is too dear for a short stall.
        self._entrance_limit = ReceiveQueueLimit(entrance, max(self._max_age, MAX_AGE))
        sending = asyncio.ensure_future(pump.drive(engine))
        self._entrance.read_with(functools.partial(self._read, entrance, engine, pump))
        await self.run_transfer(sending)
        self._entrance.read_with(None)
        self._drop_unread(entrance.new_drops())
        engine.handle_end(time.monotonic())
        pump.run()
        await self.wait_with_grace(sending)
        self._explain_drops()
        return 0

    def look_around(self) -> None:
        super().look_around()
        self._explain_drops()

    def _read(self, entrance: udp.UdpSocket, engine: Engine, pump: Pump) -> None:
        now = time.monotonic()
        stale, batch = self._entrance_limit.next_is_stale(now), entrance.receive()
        if stale:
            self._drop_unread(len(batch.starts))
        else:
            engine.handle_datagrams(batch, now)
            pump.run()
        if len(batch.starts) > 1:  # one alone cannot have come from a full buffer
            self._drop_unread(entrance.new_drops())
        self._explain_drops()

    def _drop_unread(self, count: int) -> None:
        if count:
            self.counters.datagrams_dropped += count
            self._dropped += count
            self._warn("this process did not read them in time")

    def _explain_drops(self) -> None:
        if self.counters.datagrams_dropped == self._dropped:
            return
        self._dropped = self.counters.datagrams_dropped
        lately = time.monotonic() - self._max_age
        if not any(each.link_up and each.back_at < lately for each in self.destinations):
            self._warn("the link is down")
        elif any(each.full_at > lately for each in self.destinations):
            self._warn("they come faster than the link takes them")
        elif self.pacing.rate < math.inf:
            self._warn("they come faster than --rate allows")
        else:
            self._warn("they could not be sent in time")

    def _warn(self, why: str) -> None:
        self.console.warn(why, f"dropping datagrams: {why}")
