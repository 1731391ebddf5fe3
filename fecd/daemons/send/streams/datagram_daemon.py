"""This daemon sends on the datagrams that come to a UDP port."""

import asyncio
import functools
import math
from typing import TYPE_CHECKING, Any

from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import Environment
from fecd.daemons.keys import Keys
from fecd.daemons.listener import Listener
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.streams.outgoing import OutgoingStream, stream_kernels
from fecd.daemons.settings import SendSettings
from fecd.engine.send import defaults
from fecd.engine.send.streams.generations import MAX_AGE
from fecd.errors import FecdError, UsageError
from fecd.net.kernel_queues import ReceiveQueueLimit
from fecd.net.sockets import INTERFACE_HINT, comes_back, interface_index
from fecd.net.udp import UdpSocket
from fecd.net.udp_url import INTERFACE_ADVICE, UdpUrl
from fecd.wire.header import Kind

if TYPE_CHECKING:
    from fecd.daemons.observer import Subject

_FLUSH = 0.05
"""Without `--flush`, a short generation is closed after this many seconds."""


class DatagramSendDaemon(Daemon):
    """Datagrams grow stale, so this daemon drops those that wait too long, and says why."""

    role = "send"
    reloadable = ("rate",)
    """The key is not among them: with another key, receivers would see another stream."""

    def __init__(self, settings: SendSettings, console: Console, environment: Environment) -> None:
        self._at, self._interface, self._sender = UdpUrl.parse_source(settings.sources[0])
        for to in settings.addresses:
            if comes_back(to, self._at):
                raise UsageError(f"--to {to} would send this sender its own packets")
        super().__init__(settings, console, environment)
        self._settings = settings
        self._clock = environment.clock
        self.uplink = Uplink(self, settings, defaults.DATAGRAMS, replays=False)
        self.counters = self.uplink.counters
        self.try_network(functools.partial(interface_index, self._interface))
        self._max_age = settings.latency or MAX_AGE
        self._drops_explained = 0

    def kernels(self) -> list[str]:
        return stream_kernels(self._settings, self.uplink)

    def bind(self) -> None:
        self.uplink.bind()
        try:
            self._listener = Listener(
                self._at, self.network, self.console, self._interface, self._sender
            )
        except FecdError as error:  # The usual hint names --interface, which here applies to --to.
            raise type(error)(str(error).replace(INTERFACE_HINT, INTERFACE_ADVICE)) from None

    def apply_settings(self, settings: SendSettings, keys: Keys) -> None:
        self.uplink.change_rate(settings.rate)

    def subject(self) -> "Subject":
        from fecd.daemons.send.status import StreamSubject

        source = f"datagrams at {self._listener.socket.address}"
        return StreamSubject(self.uplink, source)

    def summary(self) -> tuple[str, dict[str, Any]]:
        return self.uplink.summary()

    async def serve(self) -> int:
        source, driver = self._listener.socket, self.uplink.driver
        await self.uplink.open([], listen=str(source.address))
        stream = OutgoingStream(self, self.uplink, self._settings, Kind.DATAGRAMS, _FLUSH)
        self.engine = stream.engine
        driver.limit_age(self._max_age)
        # A whole batch is dropped with its oldest datagram, which is too dear for a short stall.
        limit = ReceiveQueueLimit(source, max(self._max_age, MAX_AGE))
        sending = asyncio.ensure_future(driver.drive(self.engine))
        self._listener.read_with(functools.partial(self._read, source, limit))
        await stream.follow(sending, self._explain_drops)
        self._listener.read_with(None)
        self._drop_unread(source.new_drops())
        self.engine.handle_end(self._clock.monotonic())
        driver.run()
        await self.wait_with_grace(sending)
        self._explain_drops()
        return 0

    def _read(self, source: UdpSocket, limit: ReceiveQueueLimit) -> None:
        now = self._clock.monotonic()
        stale = limit.next_is_stale(now)
        batch = source.receive()
        if stale:
            self._drop_unread(len(batch.starts))
        else:
            self.engine.handle_datagrams(batch, now)
            self.uplink.driver.run()
        if len(batch.starts) > 1:  # A lone datagram cannot have come from a full buffer.
            self._drop_unread(source.new_drops())
        self._explain_drops()

    def _drop_unread(self, count: int) -> None:
        if count:
            self.counters.datagrams_dropped += count
            self._drops_explained += count
            self._warn("this process did not read them in time")

    def _explain_drops(self) -> None:
        if self.counters.datagrams_dropped == self._drops_explained:
            return
        self._drops_explained = self.counters.datagrams_dropped
        destinations = self.uplink.destinations
        lately = self._clock.monotonic() - self._max_age
        if not any(each.link_up and each.back_at < lately for each in destinations):
            self._warn("the link is down")
        elif any(each.full_at > lately for each in destinations):
            self._warn("they come faster than the link takes them")
        elif self.uplink.pacing.rate < math.inf:
            self._warn("they come faster than --rate allows")
        else:
            self._warn("they could not be sent in time")

    def _warn(self, why: str) -> None:
        self.console.warn(f"dropping {why}", f"dropping datagrams: {why}")
