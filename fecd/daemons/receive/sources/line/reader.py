"""A line's bytes are read ahead of the engine, and turned into packets on a thread."""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial

from fecd.daemons.environment import Environment
from fecd.daemons.receive.sources.line.clock import LineClock
from fecd.daemons.worker import Worker
from fecd.links.channel import Channel
from fecd.links.packing import PacketReader

_READ_AHEAD = 1 << 20
"""Reading waits once packets of this many bytes do, which is 90 s of a port at 115,200 baud."""
_WITHIN_FRAME = 10.0
"""A frame is still arriving for this many seconds after a byte of it, since modems buffer."""
_BETWEEN_FRAMES = 0.25
"""Between frames, the next may be arriving for this many seconds after a byte, as at 50 baud."""
_LEAD_IN = 256
"""A preamble and a frame's head take fewer bytes than this."""
_HEADLESS = 2.5
"""Frames whose heads are lost look like noise, so this many packets' bytes still count as one."""


class LineReader:
    """The reader drops nothing. When the engine is behind it waits, and so does a pipe's writer."""

    def __init__(
        self,
        channel: Channel,
        unpacker: PacketReader,
        clock: LineClock,
        environment: Environment,
        *,
        in_frame: Callable[[], bool],
        input_per_byte: int,
    ) -> None:
        """Each byte of a frame is `input_per_byte` bytes here. With 0, frames come whole."""
        self._channel, self._unpacker, self._clock = channel, unpacker, clock
        self._in_frame, self._input_per_byte = in_frame, input_per_byte
        self._worker = Worker("deframe", environment)
        self._packets: list[bytes] = []
        self._times: list[float] = []
        self._size = 0
        self._filled, self._emptied = asyncio.Event(), asyncio.Event()
        self._largest = 0
        self._before_noise = 0.0
        """This many more bytes without a packet can still be frames."""
        self.bytes_read = 0
        self.exhausted = False
        """True once the input has ended, and all its packets have been taken."""
        self._ended = False
        self.in_frame = False
        """True if the bytes so far end within a frame."""

    async def run(self) -> None:
        while data := await self._channel.read():
            self.bytes_read += len(data)
            self._clock.pause()
            found = await self._unpack(partial(self._unpacker.feed, data))
            self.in_frame = self._in_frame()
            self._before_noise -= len(data)
            if found:
                self._before_noise = (_LEAD_IN + _HEADLESS * self._largest) * self._input_per_byte
            while self._size > _READ_AHEAD:
                self._emptied.clear()
                await self._emptied.wait()
            if self.in_frame or self._before_noise > 0:
                self._clock.resume(_WITHIN_FRAME if self.in_frame else _BETWEEN_FRAMES)
            else:
                self._clock.resume(0.0 if found else None)
        self._clock.pause()
        await self._unpack(self._unpacker.finish)
        self._ended, self.in_frame = True, False
        self._filled.set()

    async def _unpack(self, work: Callable[[], list[bytes]]) -> bool:
        if packets := await self._worker.call(work):
            self._packets += packets
            self._times += self._clock.stamp(len(packets)).tolist()
            self._size += sum(map(len, packets))
            self._largest = max(self._largest, *map(len, packets))
            self._filled.set()
        return bool(packets)

    async def take(self, patience: float) -> tuple[list[bytes], list[float]]:
        """Returns the packets that wait, and their times. If none do, it waits so many seconds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await self._filled.wait()
        self._filled.clear()
        self._emptied.set()
        taken = self._packets, self._times
        self._packets, self._times, self._size = [], [], 0
        self.exhausted = self._ended
        return taken
