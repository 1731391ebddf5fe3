"""The daemons for standard input and for datagrams share this way of sending a stream."""

import asyncio
from collections.abc import Callable

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.streams.advice import StreamAdvice
from fecd.daemons.settings import SendSettings
from fecd.daemons.window_advice import STARVED, TOO_SPARSE
from fecd.engine.send.streams.generations import StreamSender
from fecd.engine.send.streams.window import WindowSender
from fecd.wire.header import Kind

_CHECK = 0.2
"""The progress and the advice are brought up to date once in this many seconds."""


def stream_kernels(settings: SendSettings, uplink: Uplink) -> list[str]:
    if settings.latency:
        return uplink.kernels("window-send")
    return uplink.kernels("stream-send", settings.code)


class OutgoingStream:
    """This holds a stream's engine, and tells the user when the settings do not suit the data."""

    def __init__(
        self, daemon: Daemon, uplink: Uplink, settings: SendSettings, kind: Kind, usual_flush: float
    ) -> None:
        self._daemon = daemon
        self._advice: StreamAdvice | None = None
        self.engine: StreamSender | WindowSender
        identity = uplink.new_identity()
        coding, pacing, counters = uplink.coding, uplink.pacing, uplink.counters
        limits = daemon.environment.sending
        if latency := settings.latency:
            self.engine = WindowSender(kind, identity, coding, pacing, counters, latency, limits)
        else:
            flush = settings.flush or usual_flush
            self.engine = StreamSender(kind, identity, coding, pacing, counters, flush, limits)
            self._advice = StreamAdvice(counters, coding, flush, usual_flush)

    async def follow(
        self, sending: asyncio.Future[None], on_check: Callable[[], None] = lambda: None
    ) -> None:
        """Keeps the user informed until `sending` is done, or the daemon is told to stop."""
        while not (sending.done() or self._daemon.stopping.is_set()):
            self._inform()
            on_check()
            await asyncio.wait([sending], timeout=_CHECK)

    def _inform(self) -> None:
        console, now = self._daemon.console, self._daemon.environment.clock.monotonic()
        console.progress("sending", self.engine.counters.source_bytes, None)
        for text in self._advice.look(now) if self._advice else ():
            console.say(text)
        if isinstance(self.engine, WindowSender):
            if self.engine.stream.too_sparse:
                console.warn("sparse", TOO_SPARSE)
            if now - self.engine.stream.starved_at < _CHECK:
                console.warn("starved", STARVED)
