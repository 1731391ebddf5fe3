"""This destination is the far end of a serial line, a TNC or a pipe."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Callable
from functools import partial

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.background import in_thread
from fecd.daemons.send.link.destination import Destination
from fecd.kernels.batch import Batch
from fecd.links.address import LinkAddress
from fecd.links.channel import Channel
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.kiss import TURN_SPACING, USUAL_PACKET, KissReader
from fecd.links.line import SETTLE, Cost, Line

_MOST_CALLS = 8
"""Only so many calls wait for the line, the newest, which is as many as ever come in a row."""
_TURNAROUND = 2.0
"""Two TNCs take about this many seconds to find the channel clear and key up, one after the other.

Polls that came sooner would keep the channel busy, and so hold their own answers back.
"""


class LineDestination:
    """The destination owns the channel, and tells the user when its port goes and comes."""

    def __init__(self, daemon: Daemon, to: LinkAddress, cost: Cost, rate: float) -> None:
        self.to = to
        self._console = daemon.console
        self._environment = daemon.environment
        self.channel = Channel(to.endpoint, self._handle_change)
        self.line = Line(self.channel, cost, rate, daemon.environment.clock.monotonic)
        self.link_up = True
        self.back_at = self.full_at = self._turn_at = -math.inf
        self.calls: deque[list[bytes]] = deque(maxlen=_MOST_CALLS)
        self.on_change: Callable[[], None] = lambda: None
        """This is called when a call waits, and when the port has gone or come."""
        self._reader: Callable[[Destination, Batch], bool] | None = None
        self._answered = asyncio.Event()

    @property
    def takes_packets(self) -> bool:
        return self.link_up

    def send_call(self, batch: Batch) -> None:
        self.calls.append(batch.datagrams())
        self.on_change()

    def read_with(self, reader: Callable[[Destination, Batch], bool]) -> None:
        self._reader = reader

    async def listen(self) -> None:
        """Reads for ever, even if nobody wants reports, since that shows when the port goes."""
        packets_in = KissReader() if self.to.kiss else Deframer(None, FrameCounters())
        while data := await self.channel.read():
            if self._reader is not None:
                packets = await in_thread(self._environment.threads, partial(packets_in.feed, data))
                if any(packets) and self._reader(self, Batch.of(packets)):
                    self._answered.set()

    async def leave_turn(self, *, busy: bool) -> None:
        """Waits for an answer to the poll just written, since only one radio can send at a time.

        A sender that is `busy` has more to send, and waits only now and then.
        """
        now = self._environment.clock.monotonic
        if not (self.to.kiss and self._reader) or (busy and now() < self._turn_at + TURN_SPACING):
            return
        self._answered.clear()
        answer_time = _TURNAROUND + 8 * USUAL_PACKET / self.line.rate
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(max(self.line.free_at - now(), 0) + answer_time):
                await self._answered.wait()
        self._turn_at = now()

    def _handle_change(self, trouble: str | None) -> None:
        self.link_up = trouble is None
        topic = f"link {self.to}"
        if self.link_up:
            self.back_at = self._environment.clock.monotonic() + SETTLE
            self._console.warn(topic, f"sending to {self.to} again", varies=True)
            self._console.clear(topic)
        else:
            self.line.handle_loss()
            text = f"cannot send to {self.to}: {trouble}; waiting for the link"
            self._console.warn(topic, text, varies=True)
        self.on_change()
