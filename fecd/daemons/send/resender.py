"""Fills a one-way watcher's idle link with its recent transfers, and with signs of life."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.file_daemon import Transfer
from fecd.daemons.send.pump import Pump
from fecd.daemons.send.series import Series
from fecd.engine.send.files import beacon
from fecd.engine.send.files.resends import Recent

_GLANCE = 0.25
_LAST_WORDS = 3


class Resender:
    """Has the pump whenever no new transfer has."""

    def __init__(
        self,
        daemon: Daemon,
        pump: Pump,
        series: Series,
        sign: beacon.Beacon,
        renew: Callable[[Recent], Awaitable[Transfer]],
        on_sent: Callable[[Recent], None],
    ) -> None:
        """`renew` returns the transfer to send, which is a new one if its files have changed."""
        self._renew, self._on_sent = renew, on_sent
        self._daemon, self._pump, self._series, self._sign = daemon, pump, series, sign
        self._resends = series.resends
        self._wanted = asyncio.Event()
        self._current: Recent | None = None
        self._sign_due = -math.inf

    async def until(self, ready: bool, look: Callable[[], Awaitable[bool]]) -> None:
        """Until new files are `ready`, and after that for as long as a transfer is owed."""
        stopping = self._daemon.stopping
        self._wanted.clear()
        filling = asyncio.ensure_future(self._fill())
        while not (ready or stopping.is_set() or filling.done()):
            ready = await look()
        self._give_way()
        while not (filling.done() or stopping.is_set()):
            await asyncio.wait([filling], timeout=_GLANCE)
        self._give_way()
        await self._daemon.wait_with_grace(filling)

    async def say_goodbye(self, unfinished: int | None) -> None:
        """So that receivers report at once what they have missed, below what the next run sends."""
        series_info = self._series.series_info().as_last()
        if owed := sum(recent.owed for recent in self._resends):
            self._daemon.console.say(
                f"stopped before {owed} transfers were sent again for --outage"
            )
        for _ in range(_LAST_WORDS):
            self._sign.announce(series_info._replace(oldest=unfinished or series_info.oldest))
        await self._daemon.wait_with_grace(self._pump.drive(self._sign), grace=_GLANCE)

    async def _fill(self) -> None:
        while not self._daemon.stopping.is_set():
            now = time.monotonic()
            if recent := self._resends.next(now, idle=not self._wanted.is_set()):
                transfer = await self._renew(recent)
                if recent.owed_at <= now or not self._wanted.is_set():
                    await self._send_again(recent, transfer, now)
            elif self._wanted.is_set():
                return
            elif now >= self._sign_due:
                self._sign_due = now + beacon.INTERVAL
                self._sign.announce(self._series.series_info())
                await self._pump.drive(self._sign)
            else:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._wanted.wait(), _GLANCE)

    def _give_way(self) -> None:
        self._wanted.set()
        stopping = self._daemon.stopping.is_set()
        if (recent := self._current) and (stopping or recent.owed_at > time.monotonic()):
            recent.engine.end(last=stopping and not self._series.lasting)
            self._pump.run()

    async def _send_again(self, recent: Recent, transfer: Transfer, started: float) -> None:
        if self._daemon.stopping.is_set():
            return
        engine, self._current = recent.engine, recent
        engine.send_again(self._series.series_info().oldest)
        try:
            await self._pump.drive(engine, omissions=transfer.omissions)
        finally:
            self._current = None
            transfer.content.close()
        if not (engine.has_packets_left or engine.withdrawn):
            engine.counters.resends += 1
            self._resends.note_sent(recent, started, time.monotonic())
            self._on_sent(recent)
        engine.rest()
