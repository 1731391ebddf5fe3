"""A thread that does blocking work in order, and answers on the event loop."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from fecd.daemons.environment import REAL, Environment

Result = TypeVar("Result")

_BOOKKEEPING = 512
_MANY_JOBS, _LONG_WAIT = 1024, 1.0


class Worker:
    """Unlike an executor's, its thread cannot hold up the exit when it is stuck in a write."""

    def __init__(self, name: str, environment: Environment = REAL) -> None:
        self.backlog = 0
        """Bytes held by unfinished jobs."""
        self._submitted: deque[float] = deque()
        self._loop = asyncio.get_running_loop()
        self._clock, self._put = environment.clock, environment.threads.in_order(name)

    def submit(
        self,
        work: Callable[[], Result],
        then: Callable[[Result], None] | None = None,
        size: int = 0,
    ) -> None:
        self.backlog += size + _BOOKKEEPING
        self._submitted.append(self._clock.monotonic())
        self._put(partial(self._do, work, then, size + _BOOKKEEPING))

    def swamped(self, now: float) -> bool:
        """Whether it is far behind with a great many jobs, as opposed to a few large ones."""
        return len(self._submitted) > _MANY_JOBS and now - self._submitted[0] > _LONG_WAIT

    async def drain(self) -> None:
        while self.backlog:
            await asyncio.sleep(0.002)

    def _do(self, work: Callable[[], Any], then: Callable[[Any], None] | None, size: int) -> None:
        try:
            result = work()
        except Exception as error:
            then, result = _raise, error
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._finish, then, result, size)

    def _finish(self, then: Callable[[Any], None] | None, result: object, size: int) -> None:
        self.backlog -= size
        self._submitted.popleft()
        if then is not None:
            then(result)


def _raise(error: Exception) -> None:
    raise error
