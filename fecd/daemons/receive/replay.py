"""Runs the receiving engine through a recording, on the recording's clock.

That clock stands still while a search runs or the output is behind, so neither costs a packet.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fecd.daemons.console import Console
from fecd.daemons.receive.dispatcher import Dispatcher, Pipeline
from fecd.daemons.receive.replay_pieces import CarryOver
from fecd.engine.receive.options import EXPIRY
from fecd.kernels.batch import Batch
from fecd.net.capture.extractor import Extractor
from fecd.net.capture.recording import Chunk

_BATCH_SECONDS, _BATCH_PACKETS = 0.002, 256
"""Packets this close together go in at once, as a busy receiver would read them."""
_LONGEST_GAP = 2 * EXPIRY
"""Seconds. A longer silence changes nothing more."""
_DISORDER = 2.0
"""Seconds by which one interface's frames may be written after later ones of another."""
_OUTPUT_LEAD = 0.1
"""Seconds by which the clock may run ahead of the output, whose answers the engine waits for."""
_TICKS_PER_SILENCE = 16
"""Ticks come at least this fraction of a silence apart, so that long ones pass quickly."""
_GLANCE = 0.002
_LONGEST_PAUSE = 1.0
"""Seconds of a silence that a paced replay keeps."""


@dataclass
class ReplayClock:
    """Seconds since the first frame."""

    now: float = 0.0

    def __call__(self) -> float:
        return self.now


class Replay(Dispatcher):
    """If `paced`, it goes no faster than the recording did, for an output that cannot push back."""

    def __init__(
        self,
        pipeline: Pipeline,
        console: Console,
        clock: ReplayClock,
        extractor: Extractor,
        has_enough: Callable[[], bool],
        carry_over: CarryOver | None,
        *,
        paced: bool,
    ) -> None:
        super().__init__(pipeline, console)
        self._clock, self._extractor, self._has_enough = clock, extractor, has_enough
        self._carry_over = carry_over
        self._paced, self._due = paced, time.monotonic()
        self._stamp: float | None = None
        """The latest frame's time as it was recorded."""
        self._elapsed = self._output_at = 0.0
        """That frame's time by the clock, and when the output last had nothing to do."""

    async def play(self, chunk: Chunk, *, last: bool) -> None:
        times = self._steady(chunk.times)
        packets, frames, _ = self._extractor.extract(
            chunk.frames, chunk.lengths, times[0], last=last, links=chunk.links
        )
        times = times[frames]
        if self._carry_over is not None and len(times):
            earlier, wanted = self._carry_over.join(packets)
            await self._play_packets(earlier, np.full(len(earlier.starts), times[0]))
            packets, times = packets.select(wanted), times[wanted]
        await self._play_packets(packets, times)

    async def _play_packets(self, packets: Batch, times: NDArray[np.float64]) -> None:
        first = 0
        while first < len(times) and not self._has_enough():
            end = int(times.searchsorted(times[first] + _BATCH_SECONDS, "right"))
            end = min(end, first + _BATCH_PACKETS)
            await self.pass_time(float(times[first]))
            await self._feed(packets.part(first, end))
            first = end

    def _steady(self, stamps: NDArray[np.float64]) -> NDArray[np.float64]:
        """Times that never fall, though the recording host's clock was set. Never none."""
        if not len(stamps):
            return np.array([self._elapsed])
        times = []
        for stamp in stamps.tolist():
            if self._stamp is None or stamp < self._stamp - _DISORDER:
                self._stamp = stamp
            elif stamp > self._stamp:
                self._elapsed += min(stamp - self._stamp, _LONGEST_GAP)
                self._stamp = stamp
            times.append(self._elapsed)
        return np.array(times)

    async def _feed(self, packets: Batch) -> None:
        self.heard, self._heard_at = True, time.monotonic()
        self.engine.handle_batch(packets, self._clock.now)
        self.dispatch()
        await asyncio.sleep(0)
        while self.backlog > self._output_queue:
            await asyncio.sleep(_GLANCE)

    async def pass_time(self, until: float) -> None:
        clock, began = self._clock, self._clock.now
        while True:
            if clock.now - self._output_at >= _OUTPUT_LEAD:
                await self.sink.drain()
                self._output_at = clock.now
            due = max(self.engine.deadline, clock.now + (clock.now - began) / _TICKS_PER_SILENCE)
            await self._move_to(min(due, until), began)
            if due > until:
                return
            self.engine.handle_tick(clock.now)
            self.dispatch()
            await self._search()

    async def _move_to(self, moment: float, silent_since: float) -> None:
        step, self._clock.now = moment - self._clock.now, moment
        if self._paced and moment - silent_since <= _LONGEST_PAUSE:
            # Time that went on something else is made up for, but not in one burst.
            self._due = max(self._due + step, time.monotonic() - _OUTPUT_LEAD)
            await asyncio.sleep(max(self._due - time.monotonic(), 0))

    async def _search(self) -> None:
        while job := self.engine.poll_repair():
            assert self._repairer is not None
            job.run(self._repairer)
            self.engine.handle_repair(job, self._clock.now)
            self.dispatch()
            await asyncio.sleep(0)
