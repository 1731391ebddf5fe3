"""A replay runs the receiving engine on a clock that its caller moves, such as a recording's.

That clock stands still while a search runs or the output is behind, so neither costs a packet.
"""

import asyncio
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.worker import Worker
from fecd.engine.receive.events import ReportReady
from fecd.kernels.batch import Batch
from fecd.net.address import UDP_SCHEME

_BATCH_SECONDS = 0.002
"""Packets within this many seconds go in at once, as a busy receiver would read them."""
_BATCH_PACKETS = 256
"""At most this many packets go in at once."""
_AFTERMATH = 60.0
"""Seconds of silence that follow the end of the input, in which the engine's waits run out."""
_OUTPUT_LEAD = 0.1
"""Seconds by which the clock may run ahead of the output, whose answers the engine waits for."""
_TICKS_PER_SILENCE = 16
"""Ticks come at least this fraction of a silence apart, so that long ones pass quickly."""
_BACKLOG_INTERVAL = 0.002
"""While the output is behind, its backlog is looked at once in this many seconds."""
_LONGEST_PAUSE = 1.0
"""A paced replay sits through at most this many seconds of each silence."""


class Replay:
    """A replay goes as fast as the output allows.

    A UDP output cannot push back, so for that it is paced: it goes no faster than its clock.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        *,
        start: float = 0.0,
        has_enough: Callable[[], bool] = lambda: False,
        send_report: Callable[[ReportReady], None] | None = None,
    ) -> None:
        """Once it `has_enough`, it plays no further packets."""
        self._pipeline = pipeline
        self._engine = pipeline.engine
        self._has_enough = has_enough
        self._send_report = send_report
        self._searcher = Worker("repair", pipeline.sink.environment)
        self._paced = pipeline.sink.settings.out.startswith(UDP_SCHEME)
        self.now = start
        """This is the engine's time."""
        self._due = pipeline.clock.monotonic()
        """In a paced replay, this is the host's time that corresponds to `now`."""
        self._drained_at = start
        """The output last had nothing to do at this time."""

    async def play(self, packets: Batch, times: NDArray[np.float64]) -> None:
        """Gives the engine each packet at its time. The times must not fall."""
        first = 0
        while first < len(times) and not self._has_enough():
            end = int(times.searchsorted(times[first] + _BATCH_SECONDS, "right"))
            end = min(end, first + _BATCH_PACKETS)
            await self.pass_time(float(times[first]))
            await self._feed(packets.part(first, end))
            first = end

    async def play_out(self) -> None:
        """Plays the silence after the last packet, which finishes every search."""
        await self.pass_time(self.now + _AFTERMATH + (self._pipeline.sink.settings.deadline or 0))

    async def _feed(self, packets: Batch) -> None:
        pipeline, counters = self._pipeline, self._engine.counters
        invalid = counters.packets_invalid
        self._engine.handle_batch(packets, self.now)
        if counters.packets_invalid - invalid < len(packets.starts):  # Junk ends no silence.
            pipeline.note_arrival(pipeline.clock.monotonic())
        pipeline.dispatch(self._send_report)
        await asyncio.sleep(0)
        while pipeline.backlog > pipeline.backlog_limit:
            await asyncio.sleep(_BACKLOG_INTERVAL)

    async def pass_time(self, until: float) -> None:
        """Moves the clock on through a silence, with the ticks and searches that fall within it."""
        began = self.now
        while True:
            # A sender that gets reports must go on getting them while the output is at work.
            if self.now - self._drained_at >= _OUTPUT_LEAD and not self._send_report:
                await self._pipeline.sink.drain()
                self._drained_at = self.now
            due = max(self._engine.deadline, self.now + (self.now - began) / _TICKS_PER_SILENCE)
            await self._move_to(min(due, until), began)
            if due > until:
                return
            self._engine.handle_tick(self.now)
            self._pipeline.dispatch()
            await self._search()

    async def _move_to(self, moment: float, silent_since: float) -> None:
        step, self.now = moment - self.now, moment
        if self._paced and moment - silent_since <= _LONGEST_PAUSE:
            # Time that went on something else is made up for, but not in one burst.
            host_time = self._pipeline.clock.monotonic()
            self._due = max(self._due + step, host_time - _OUTPUT_LEAD)
            await asyncio.sleep(max(self._due - host_time, 0))

    async def _search(self) -> None:
        while job := self._engine.poll_repair():
            assert self._pipeline.repairer is not None
            await self._searcher.call(partial(job.run, self._pipeline.repairer))
            self._engine.handle_repair(job, self.now)
            self._pipeline.dispatch()
