"""A receiver's reports go back over the line by which its packets came."""

import asyncio
from collections import deque
from collections.abc import Callable

from fecd.engine.receive.events import ReportReady
from fecd.links.channel import Channel
from fecd.links.packing import Packing

_MOST_WAITING = 128
"""This many packets wait for the port. The oldest give way, since the later ones say more."""


class LineReports:
    """This writes reports to a line. While its port is away they are dropped, and polls go on."""

    def __init__(self, channel: Channel, packing: Callable[[], Packing]) -> None:
        self._channel, self._packing = channel, packing
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)
        self._filled = asyncio.Event()

    def send(self, report: ReportReady) -> None:
        self._waiting.append(report.packet)
        self._filled.set()

    async def run(self) -> None:
        """Writes the reports. Each write follows a pause, and so leads with a preamble."""
        while await self._filled.wait():
            self._filled.clear()
            packing = self._packing()
            frames = b"".join(map(packing.pack, self._waiting))
            self._waiting.clear()
            await self._channel.write(packing.preamble + frames)
            await self._channel.drain()
