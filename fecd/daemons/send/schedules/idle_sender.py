"""A one-way watcher fills its idle link with its recent transfers, and with signs of life."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from typing import Protocol

from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer
from fecd.engine.send.files import heartbeat
from fecd.engine.send.files.resends import RecentTransfer, Resends
from fecd.wire.control import SeriesInfo

_CHECK = 0.25
"""An idle sender looks for a resend that is due, or for a signal, once in this many seconds."""
_GOODBYES = 3
"""The last series info is sent this many times, so that loss is unlikely to take all."""
_GOODBYE_GRACE = 0.25
"""After a signal, those packets may take this many seconds to leave."""


class ResendOwner(Protocol):
    """The idle sender asks these things of the schedule whose transfers it sends again."""

    resends: Resends

    def idle_series_info(self) -> SeriesInfo:
        """Returns what receivers are told between transfers."""

    async def renew(self, recent: RecentTransfer) -> Transfer:
        """Returns the transfer to send, which is a new one if its files have changed."""

    def handle_resent(self, recent: RecentTransfer) -> None:
        """This is called when a further pass of a transfer has been sent in full."""


class IdleSender:
    """An idle sender uses the link whenever no new transfer does."""

    def __init__(self, runner: TransferRunner, owner: ResendOwner) -> None:
        uplink = self._uplink = runner.uplink
        self._owner = owner
        self._daemon = runner.daemon
        self._clock = runner.daemon.environment.clock
        self._runner = runner
        self._driver = uplink.driver
        self._heartbeat = self._new_heartbeat()
        self._heartbeat_due = self._idle_since = -math.inf
        self._link_wanted = asyncio.Event()
        self._current: RecentTransfer | None = None

    async def run_until(self, ready: bool, wait: Callable[[], Awaitable[bool]]) -> None:
        """Fills the link until other work is `ready`, which each call of `wait` says anew.

        After that it still sends the resends that `--outage` requires now.
        """
        stopping = self._daemon.stopping
        self._link_wanted.clear()
        self._idle_since = self._clock.monotonic()
        self._heartbeat_due = min(self._heartbeat_due, self._idle_since + heartbeat.INTERVAL)
        filling = asyncio.ensure_future(self._fill())
        while not (ready or stopping.is_set() or filling.done()):
            ready = await wait()
        self._give_way()
        while not (filling.done() or stopping.is_set()):
            await asyncio.wait([filling], timeout=_CHECK)
        self._give_way()
        await self._daemon.wait_with_grace(filling)

    async def say_goodbye(self, unfinished: int | None) -> None:
        """Ends the series, so that receivers report at once what they have missed.

        They go on waiting for the numbers from `unfinished` on, which the next run will send.
        """
        series_info = self._owner.idle_series_info().as_last()
        if owed := sum(recent.owed for recent in self._owner.resends):
            self._daemon.console.say(
                f"stopped before {owed} transfers were sent again for --outage"
            )
        self._follow_keys()
        for _ in range(_GOODBYES):
            self._heartbeat.announce(series_info._replace(oldest=unfinished or series_info.oldest))
        await self._daemon.wait_with_grace(
            self._driver.drive(self._heartbeat), grace=_GOODBYE_GRACE
        )

    def _new_heartbeat(self) -> heartbeat.Heartbeat:
        uplink = self._uplink
        identity = uplink.new_identity()
        return heartbeat.Heartbeat(identity, uplink.coding, uplink.pacing, uplink.counters)

    def _follow_keys(self) -> None:
        """With new keys the resends begin again, as packets of two transfers do not add up."""
        keys = self._uplink.keys
        if not keys.are_current(self._heartbeat.identity):
            self._heartbeat = self._new_heartbeat()
            for recent in self._owner.resends:
                if not keys.are_current(recent.engine.identity):
                    recent.start_over(self._clock.monotonic())
        keys.retire_old()

    async def _fill(self) -> None:
        while not self._daemon.stopping.is_set():
            self._follow_keys()
            now = self._clock.monotonic()
            if recent := self._owner.resends.next(now, idle=not self._link_wanted.is_set()):
                transfer = await self._owner.renew(recent)
                if recent.owed_at <= now or not self._link_wanted.is_set():
                    await self._send_again(recent, transfer, now)
            elif self._link_wanted.is_set():
                return
            elif now >= self._heartbeat_due:
                idle = now - self._idle_since
                self._heartbeat_due = now + heartbeat.interval_after(idle, self._uplink.pacing)
                self._heartbeat.announce(self._owner.idle_series_info())
                await self._driver.drive(self._heartbeat)
            else:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._link_wanted.wait(), _CHECK)

    def _give_way(self) -> None:
        """Ends the resend under way, unless `--outage` requires it and no signal has come."""
        self._link_wanted.set()
        stopping = self._daemon.stopping.is_set()
        if (recent := self._current) and (stopping or recent.owed_at > self._clock.monotonic()):
            recent.engine.end(last=self._runner.series_ends)
            self._driver.run()

    async def _send_again(self, recent: RecentTransfer, transfer: Transfer, started: float) -> None:
        if self._daemon.stopping.is_set():
            return
        self._current = recent
        engine = recent.engine
        engine.send_again(self._owner.idle_series_info().oldest)
        try:
            await self._driver.drive(engine, missed=transfer.missed)
        finally:
            self._current = None
            transfer.content.close()
        if not (engine.has_packets_left or engine.withdrawn):
            engine.counters.resends += 1
            self._owner.resends.note_sent(recent, started, self._clock.monotonic())
            self._owner.handle_resent(recent)
        engine.rest()
