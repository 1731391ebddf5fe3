"""This driver asks an engine for packets only when its one line can take them at once.

So a poll is fresh when it leaves, and a slow line or reader holds the engine back. The line misses
nothing while its port is away: the packets wait, unless they have an age limit.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable

from fecd.clock import Clock
from fecd.daemons.send.link.destination import is_data
from fecd.daemons.send.link.line.destination import LineDestination
from fecd.daemons.send.link.missed_packets import MissedPackets
from fecd.engine.send.sender import Transmitter
from fecd.links.line import LOOK_INTERVAL, Load

_SHORTEST_SLEEP = 0.001
"""No wait is shorter than this many seconds, since uvloop rounds to milliseconds and would spin."""


class LineDriver:
    """This driver feeds one line from an engine. Run `work` as a task while it is in use."""

    def __init__(self, destination: LineDestination, clock: Clock) -> None:
        self._destination = destination
        self._line = destination.line
        self._clock = clock
        self.engine: Transmitter | None = None
        self.expired = 0
        """So many packets of data were discarded for their age."""
        self._after_slice: Callable[[], None] | None = None
        self._wake = asyncio.Event()
        self._drained: asyncio.Event | None = None
        """This is set once the engine has finished and all has left."""
        self._error: BaseException | None = None
        self._perishable = False
        destination.on_change = self._handle_change

    @property
    def held(self) -> int:
        """Returns how many packets of data have yet to leave."""
        return sum(load.data_packets for load in self._line.loads)

    @property
    def holds_data(self) -> bool:
        return self.held > 0

    async def drive(
        self,
        engine: Transmitter,
        after_slice: Callable[[], None] | None = None,
        missed: MissedPackets | None = None,
    ) -> None:
        self.engine, self._after_slice = engine, after_slice
        engine.limit_rate(self._line.rate)
        try:
            await self.drain()
        finally:
            self.engine = self._after_slice = None
            if missed is not None and self.holds_data:
                missed.lose_pass(str(self._destination.to))

    async def drain(self) -> None:
        """Waits until the engine has finished and all has left, or raises what ended `work`."""
        drained = self._drained = asyncio.Event()
        self.run()
        if self._error is None:
            await drained.wait()
        if self._error is not None:
            raise self._error

    def fail(self, error: BaseException) -> None:
        """Has `drive` raise this error, now and from now on."""
        self._error = error
        if self._drained is not None:
            self._drained.set()

    def run(self) -> None:
        self._wake.set()

    run_soon = run

    def when_sent(self, then: Callable[[], None]) -> None:
        if waiting := [load for load in self._line.loads if load.data_packets]:
            waiting[-1].on_left = then
        else:
            then()

    def limit_rate(self, rate: float) -> None:
        self._line.rate = rate
        if self.engine is not None:
            self.engine.limit_rate(rate)
            self.run()

    def limit_age(self, seconds: float) -> None:
        self._perishable = True

    async def work(self) -> None:
        while True:
            await self._line.wait_for_room()
            self._wake.clear()
            if (load := self._next_load()).packets:
                await self._write(load)
            if self._after_slice is not None:
                self._after_slice()
            drained = self._drained
            if drained and not drained.is_set() and (self.engine is None or self.engine.finished):
                if not (self.engine is None and self._destination.calls):
                    await self._line.drain()
                    drained.set()
            elif not load.packets:
                await self._sleep()

    def _next_load(self) -> Load:
        calls = self._destination.calls
        load = Load([packet for call in calls for packet in call])
        calls.clear()
        if self.engine and (batch := self.engine.poll_transmit(self._clock.monotonic())):
            load.packets += batch.datagrams()
            load.data_packets = len(batch.starts) * is_data(batch)
        return load

    async def _write(self, load: Load) -> None:
        await self._line.write(load)
        if self._line.rate == math.inf:  # Then only the link holds packets back.
            self._destination.full_at = self._clock.monotonic()
        if not (load.data_packets or (self.engine is not None and self.engine.finished)):
            busy = self._due <= self._line.free_at + LOOK_INTERVAL
            await self._destination.leave_turn(busy=busy)

    @property
    def _due(self) -> float:
        return math.inf if self.engine is None or self.engine.finished else self.engine.deadline()

    async def _sleep(self) -> None:
        look = LOOK_INTERVAL if self._line.loads else math.inf
        wait = min(self._due - self._clock.monotonic(), look)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(max(wait, _SHORTEST_SLEEP) if wait < math.inf else None):
                await self._wake.wait()

    def _handle_change(self) -> None:
        if self._perishable and not self._destination.link_up:
            self.expired += self.held
            self._line.loads.clear()
        self.run()
