"""A line's intake plays its packets through a replay, as a recording that is still being made."""

import asyncio
from collections.abc import Callable

import numpy as np

from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.line.clock import LineClock
from fecd.daemons.receive.sources.line.reader import LineReader
from fecd.daemons.receive.sources.line.reports import LineReports
from fecd.daemons.receive.sources.replay import Replay
from fecd.engine.receive.options import STALE
from fecd.kernels.batch import Batch

_FRAME_OF_FILES = 1.5
"""A frame counts for at most this many seconds: all of it at 9600 baud, and less than `STALE`."""
_FRAME_OF_STREAM = 0.02
"""A stream's frame counts for less, so that a dozen fit into the 250 ms that a datagram waits."""
_HELD_UP = 1.0
"""After this many seconds on one batch or search, a silence may be the receiver's own."""


class LineIntake:
    """The intake skips no search and sheds no packet, however long the engine takes."""

    def __init__(
        self,
        pipeline: Pipeline,
        reader: LineReader,
        clock: LineClock,
        reports: LineReports | None,
        on_stop: Callable[[], None],
    ) -> None:
        self._pipeline, self._engine = pipeline, pipeline.engine
        self._reader, self._clock, self._on_stop = reader, clock, on_stop
        self._interval = pipeline.sink.environment.intervals.receiver_check
        send_report = reports.send if reports else None
        self._replay = Replay(pipeline, start=clock.now(), send_report=send_report)
        self._host_time = pipeline.clock.monotonic
        self._took_at = self._host_time()
        """The intake last came for packets at this time of the host's."""
        self.reading = True
        self.ended = False
        clock.frame_limit = _FRAME_OF_FILES
        jobs = [reader.run(), self._run(), *([reports.run()] if reports else [])]
        self._tasks = [asyncio.create_task(job) for job in jobs]

    def now(self) -> float:
        return self._replay.now

    def read(self) -> bool:
        """The reader needs no call."""
        return False

    def look_around(self) -> None:
        for task in self._tasks:
            if task.done():
                task.result()
        now = self._host_time()
        if self._clock.frame_is_arriving or now - self._took_at > _HELD_UP:
            self._pipeline.heard_at = now

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._on_stop()

    async def _run(self) -> None:
        while not self._reader.exhausted:
            packets, times = await self._reader.take(self._interval)
            self._took_at = self._host_time()
            if packets:
                await self._replay.play(Batch.of(packets), np.array(times))
            else:
                await self._replay.pass_time(self._clock.now())
            streaming = self.now() - self._engine.stream_heard_at < STALE
            self._clock.frame_limit = _FRAME_OF_STREAM if streaming else _FRAME_OF_FILES
        self.reading = False
        await self._replay.play_out()
        self.ended = True
