"""A live source listens on the network or a line, warns of trouble, and tells when to stop."""

import asyncio
from typing import Protocol

from fecd.daemons.daemon import Daemon
from fecd.daemons.receive.goal import ExitGoal
from fecd.daemons.receive.pipeline import Pipeline

_SILENCE = 10.0
"""Seconds after which a receiver says what to check, or stops waiting on a failed transfer."""
_WIND_DOWN = 0.5
"""Seconds after a signal for packets that have arrived, their repair, and a confirmation."""
_FIRST_POLL = 1.0
"""Seconds after the start in which a sender that waits for a confirmation makes itself heard."""


class AnyIntake(Protocol):
    """An intake gives the engine an inlet's packets, its ticks and the results of its searches."""

    reading: bool
    """Silence proves nothing while this is false."""
    ended: bool
    """True once the input has ended, and the engine has made all that it can of it."""

    def now(self) -> float:
        """Returns the engine's time."""

    def read(self) -> bool:
        """Takes in what is waiting, if that needs a call, and says whether there may be more."""

    def look_around(self) -> None:
        """Warns of what has gone wrong since. It is called many times a second."""

    def stop(self) -> None: ...


class Inlet(Protocol):
    """An inlet is one way of listening, with the advice that suits it."""

    def open(self) -> None: ...

    async def prepare(self) -> None:
        """Does the part of opening that takes time."""

    def describe(self) -> str:
        """Says where it listens."""

    def start(self, pipeline: Pipeline) -> AnyIntake:
        """Starts to read, announces `ready`, and warns of what is doubtful about the link."""

    def look_around(self) -> None:
        """Warns of what has gone wrong since. It is called many times a second."""

    def describe_silence(self, seconds: float, advice: str | None) -> str | None:
        """Says that nothing is heard, with this advice or its own, unless it has said why."""

    async def take_leave(self) -> None:
        """Ends a run that has all that it came for."""


class LiveSource:
    """This source runs its inlet's intake, and looks at regular intervals how that goes."""

    _pipeline: Pipeline
    _intake: AnyIntake

    def __init__(self, daemon: Daemon, goal: ExitGoal, inlet: Inlet) -> None:
        self._daemon = daemon
        self._console = daemon.console
        self._goal = goal
        self._inlet = inlet
        self._interval = daemon.environment.intervals.receiver_check
        self._host_time = self._engine_time = daemon.environment.clock.monotonic
        self._began = 0.0
        """This was the engine's time at `ready`."""
        self._repairs_skipped = 0
        self._was_silent = False

    def now(self) -> float:
        return self._engine_time()

    def describe(self) -> str:
        return self._inlet.describe()

    def describe_silence(self) -> str | None:
        return self._silence_text() if self._misses_packets() else None

    def bind(self) -> None:
        self._inlet.open()

    async def prepare(self) -> bool:
        return await self._daemon.wait_with_grace(self._inlet.prepare(), grace=0)

    async def feed(self, pipeline: Pipeline) -> None:
        stopping = self._daemon.stopping
        self._pipeline = pipeline
        intake = self._intake = self._inlet.start(pipeline)
        self._engine_time, self._began = intake.now, intake.now()
        while not (stopping.is_set() or intake.ended or self._may_exit()):
            intake.look_around()
            self._warn_of_overload()
            self._watch_silence()
            self._inlet.look_around()
            pipeline.look_around(self.now())
            await asyncio.sleep(self._interval)
        if stopping.is_set():
            await self._wind_down()
        intake.stop()

    async def finish(self, pipeline: Pipeline, status: int) -> int:
        if self._goal.needs_no_more:
            await self._daemon.wait_with_grace(self._inlet.take_leave(), grace=0)
        return status

    async def _wind_down(self) -> None:
        engine, until = self._pipeline.engine, self._host_time() + _WIND_DOWN
        while self._host_time() < until and self._intake.reading:
            if self._intake.read():
                continue
            may_confirm = self._goal.settings.feedback and self._pipeline.sink.busy
            if not (engine.repair_backlog or may_confirm or engine.owes_confirmation(self.now())):
                break
            await asyncio.sleep(self._interval)

    def _may_exit(self) -> bool:
        if not self._work_is_done():
            return False
        if self._intake.reading:  # The silence may have been ours, if this process was held up.
            self._intake.read()
        return self._work_is_done() and not self._pipeline.engine.owes_confirmation(self.now())

    def _work_is_done(self) -> bool:
        now, goal, pipeline = self.now(), self._goal, self._pipeline
        engine, timeout, uptime = pipeline.engine, goal.settings.timeout, now - self._began
        if goal.outcomes.closed:
            return True
        if pipeline.sink.busy or not self._intake.reading:
            return False
        if goal.reached:
            poll_may_come = goal.settings.feedback and not pipeline.heard and uptime < _FIRST_POLL
            return not (poll_may_come or engine.contents.only_directories_left(now))
        if engine.repair_backlog:
            return False
        quiet = min(now - engine.usable_at, uptime)
        if timeout is not None:
            if quiet > timeout and not pipeline.heard:
                self._warn_of_silence()
            return quiet > timeout
        return (
            goal.is_set and self._is_long(quiet) and goal.outcomes.failures.remain(for_certain=True)
        )

    def _is_long(self, silence: float) -> bool:
        return silence > _SILENCE and silence > self._pipeline.engine.patience(_SILENCE)

    def _warn_of_overload(self) -> None:
        counters = self._pipeline.engine.counters
        if counters.repairs_skipped > self._repairs_skipped:
            self._repairs_skipped = counters.repairs_skipped
            self._console.warn("overload", "repair cannot keep up; lower the sender's --rate")

    def _watch_silence(self) -> None:
        pipeline = self._pipeline
        if self._is_long(pipeline.silence) and self._intake.reading and not self._was_silent:
            self._intake.read()  # This process may have been held up.
        silent = self._is_long(pipeline.silence)
        if silent and not self._was_silent and self._misses_packets():
            self._warn_of_silence()
        self._was_silent = silent

    def _misses_packets(self) -> bool:
        pipeline = self._pipeline
        return self._is_long(pipeline.silence) and (not pipeline.heard or pipeline.engine.waiting)

    def _warn_of_silence(self) -> None:
        if text := self._silence_text():
            self._console.warn("silence", text)

    def _silence_text(self) -> str | None:
        stalled = "a transfer has stalled, and can go on once its sender or the link is back"
        advice = stalled if self._pipeline.engine.waiting else None
        return self._inlet.describe_silence(self._pipeline.silence, advice)
