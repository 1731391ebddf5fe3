"""Fills a one-way watcher's idle link with its recent transfers, and with signs of life."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

from fecd.daemons.send.pump import Pump
from fecd.engine.send import beacon
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.resends import Recent, Resends
from fecd.storage.content import FileContent
from fecd.wire.control import Outlook

_GLANCE = 0.25
_LAST_WORDS = 3


class Resender:
    """Has the pump from the start of `run` until that returns."""

    def __init__(
        self,
        pump: Pump,
        resends: Resends,
        sign: beacon.Beacon,
        outlook: Callable[[], Outlook],
        counters: SendCounters,
    ) -> None:
        """`outlook` gives that of the latest transfer, as things stand."""
        self._pump, self._resends, self._sign = pump, resends, sign
        self._outlook, self._counters = outlook, counters
        self._wanted = asyncio.Event()
        self._current: Recent | None = None
        self._stopping = False
        self._sign_due = -math.inf

    async def run(self) -> None:
        """Until `give_way`, and after that for as long as a transfer is owed."""
        while not self._stopping:
            now = time.monotonic()
            if recent := self._resends.next(now, idle=not self._wanted.is_set()):
                await self._send_again(recent, now)
            elif self._wanted.is_set():
                self._wanted.clear()
                return
            elif now >= self._sign_due:
                self._sign_due = now + beacon.INTERVAL
                self._sign.announce(self._outlook())
                await self._pump.drive(self._sign)
            else:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._wanted.wait(), _GLANCE)

    def give_way(self, *, stopping: bool) -> None:
        self._stopping = stopping
        self._wanted.set()
        if (recent := self._current) and (stopping or recent.owed_at > time.monotonic()):
            recent.engine.end(last=stopping)
            self._pump.run()

    async def say_goodbye(self) -> None:
        """So that receivers report at once what they have missed."""
        for _ in range(_LAST_WORDS):
            self._sign.announce(self._outlook().as_last())
        await self._pump.drive(self._sign)

    async def _send_again(self, recent: Recent, started: float) -> None:
        engine, self._current = recent.engine, recent
        engine.send_again(self._outlook().oldest)
        try:
            await self._pump.drive(engine)
        finally:
            self._current = None
            assert isinstance(engine.content, FileContent)
            engine.content.close()
        if not engine.passes_left:
            self._counters.resends += 1
            self._resends.note_sent(recent, started, time.monotonic())
        engine.rest()
