"""Moves a sender engine's packets to every destination, on time.

The slowest link that works sets the pace. One that is down misses its packets, unless all are.
"""

import asyncio
import time
from collections.abc import Callable

from fecd.daemons.daemon import Timer
from fecd.daemons.send.destination import Destination
from fecd.engine.send.sender import Transmitter

_TURN = 0.002
"""Seconds of sending before the loop gets a turn for signals, input and reports."""
_RETRY_QUEUE, _RETRY_LINK = 0.001, 0.05
"""Seconds. A full queue soon has room, and a link that is down seldom returns at once."""


class Pump:
    """Drives one engine at a time."""

    def __init__(self, destinations: list[Destination]) -> None:
        self.destinations = destinations
        self._timer = Timer(self.run)
        self._engine: Transmitter | None = None
        self._finished = asyncio.Event()
        self._pending = False
        """Some destination has yet to take all of the last batch."""
        self._after_turn: Callable[[], None] | None = None

    @property
    def holds_data(self) -> bool:
        """Whether packets of data wait for a link that is down."""
        return any(each.holds_data for each in self.destinations)

    async def drive(
        self, engine: Transmitter, after_turn: Callable[[], None] | None = None
    ) -> None:
        """Send until the engine has finished. Call `run` after giving it any input."""
        self._engine, self._after_turn = engine, after_turn
        self._finished.clear()
        try:
            self.run()
            await self._finished.wait()
        finally:
            self._engine, self._pending = None, False
            self._timer.cancel()

    def run_soon(self) -> None:
        self._timer.fire_by(0.0, 0.0)

    def run(self) -> None:
        engine = self._engine
        if engine is None:
            return
        now = started = time.monotonic()
        while True:
            if not self._pending and (batch := engine.poll_transmit(now)):
                self._pending = True
                for each in self.destinations:
                    each.unsent = batch
            wait = self._send(now) if self._pending else 0.0
            now = time.monotonic()
            due = now + wait if self._pending else engine.deadline()
            if engine.finished and not self._pending:
                self._finished.set()
                return
            if due > now or now - started > _TURN:
                break
        self._timer.fire_by(due, now)
        if self._after_turn is not None:
            self._after_turn()

    def _send(self, now: float) -> float:
        """Returns how long to wait before trying again with what is left."""
        moving = False
        for each in self.destinations:
            moving |= each.send(now) and each.unsent is not None
        working = any(each.link_up for each in self.destinations)
        for each in self.destinations:
            if working and not each.link_up:
                each.skip()
        self._pending = any(each.unsent for each in self.destinations)
        return 0.0 if moving else _RETRY_QUEUE if working else _RETRY_LINK
