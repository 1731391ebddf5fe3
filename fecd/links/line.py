"""A line writes packets no faster than they leave, and keeps them until they have.

Packets have left once the kernel has passed them on, and their time at the line's rate is over.
Those that have not when the port goes are written again once it is back.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fecd.links.channel import Channel
from fecd.links.packing import Packing

LOOK_INTERVAL = 0.02
"""While packets are on their way, the line is looked at once in this many seconds."""
_LEAD = 0.02
"""Bytes are written this many seconds before the line is free, so a late timer leaves no gap."""
_PAUSE = 0.2
"""A line that has carried nothing for this many seconds has paused. Pacing leaves no such gap."""
SETTLE = 0.6
"""The far end of a port that is back is given this many seconds, in which it tries twice."""


class Cost(NamedTuple):
    """This says what a line spends on bytes, in units of eight bit times."""

    packing: Packing
    bits_per_byte: int

    def of_bytes(self, count: int) -> int:
        return -(-count * self.bits_per_byte // 8)

    def of_packet(self, size: int) -> int:
        return self.of_bytes(self.packing.size(size))


@dataclass(eq=False)
class Load:
    """A load is the packets of one write."""

    packets: list[bytes]
    data_packets: int = 0
    """So many of them are not just control packets."""
    on_left: Callable[[], None] | None = None
    end: float = math.inf
    """Once the load is written, this is the count of all bytes written up to its end."""
    due: float = math.inf


class Line:
    """One task calls the coroutines, and `wait_for_room` before each `write`."""

    def __init__(self, channel: Channel, cost: Cost, rate: float, now: Callable[[], float]) -> None:
        self.rate = rate
        self.loads: deque[Load] = deque()
        """These have not left yet. The oldest comes first."""
        self._channel = channel
        self._cost = cost
        self._now = now
        self._written = 0
        self.free_at = -math.inf
        """At this time all that was written has had its time on the line."""
        self._emptied_at = -math.inf
        self._paused = True
        self._broken = False
        """This is True from when the port goes until it has been back for long enough."""
        self.on_extra: Callable[[int], None] = lambda _: None
        """This is told the cost of each preamble, and of packets that are written again."""

    def handle_loss(self) -> None:
        """Notes that the port is away, and has taken what it held with it."""
        self._broken = self._paused = True
        for load in self.loads:
            load.end = load.due = math.inf

    async def wait_for_room(self) -> None:
        """Returns once the port is there, and new packets would go on the line at once."""
        while True:
            self._review()
            if self._broken:
                await self._settle()
            elif (wait := self.free_at - _LEAD - self._now()) > 0:
                await asyncio.sleep(min(max(wait, _LEAD / 2), _PAUSE))
            elif load := next((each for each in self.loads if each.end == math.inf), None):
                self.on_extra(self._cost_of(load))
                await self._write(load)
            else:
                self._paused |= not self.loads and self._now() - self._emptied_at > _PAUSE
                return

    async def write(self, load: Load) -> None:
        """Returns once the kernel has the load, or the port has gone."""
        self.loads.append(load)
        await self._write(load)

    async def drain(self) -> None:
        """Returns once every load has left, however often the port goes meanwhile."""
        while self.loads:
            await self.wait_for_room()
            if await self._channel.drain():
                await asyncio.sleep(max(self.free_at - self._now(), 0))
                self._review()

    async def _write(self, load: Load) -> None:
        packing = self._cost.packing
        preamble, self._paused = packing.preamble * self._paused, False
        data = preamble + b"".join(map(packing.pack, load.packets))
        self.on_extra(extra := self._cost.of_bytes(len(preamble)))
        start = max(self.free_at, self._now())
        self.free_at = start + 8 * (extra + self._cost_of(load)) / self.rate
        if await self._channel.write(data):
            self._written += len(data)
            load.end, load.due = self._written, self.free_at

    def _cost_of(self, load: Load) -> int:
        return sum(self._cost.of_packet(len(packet)) for packet in load.packets)

    def _review(self) -> None:
        if not self.loads:
            return
        passed_on, now = self._written - self._channel.queued(), self._now()
        while self.loads and self.loads[0].end <= passed_on and self.loads[0].due <= now:
            self._emptied_at = now
            if on_left := self.loads.popleft().on_left:
                on_left()

    async def _settle(self) -> None:
        while not self._channel.is_open:
            await asyncio.sleep(_PAUSE)
        self._broken, self.free_at = False, self._now() + SETTLE
