"""A writer puts packets on a channel, with a preamble after each pause."""

import math
from collections.abc import Callable, Iterable

from fecd.links.channel import Channel
from fecd.links.packing import Packing

_PAUSE = 0.25
"""A line that has carried nothing for this many seconds has paused. Timers are never so late."""


class PacketWriter:
    """One task writes at a time."""

    def __init__(self, channel: Channel, packing: Packing, now: Callable[[], float]) -> None:
        self._channel = channel
        self._packing = packing
        self._now = now
        self._written_at = -math.inf

    async def write(self, packets: Iterable[bytes]) -> bool:
        """Waits until the kernel has the packets. Returns False at once if the port is away."""
        paused = self._now() - self._written_at > _PAUSE and not self._channel.queued()
        frames = b"".join(map(self._packing.pack, packets))
        written = await self._channel.write(self._packing.preamble * paused + frames)
        self._written_at = self._now() if written else -math.inf
        return written
