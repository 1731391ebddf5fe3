"""A worker is a thread that does blocking work in order, and answers on the event loop."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from fecd.daemons.environment import Environment
from fecd.errors import FecdError

Result = TypeVar("Result")

_BOOKKEEPING = 512
"""Each job counts for this many bytes beside its data, so that no backlog looks empty."""
_MANY_JOBS = 1024
"""A worker is swamped only with more jobs than this, and so never by a few large ones."""
_LONG_WAIT = 1.0
"""A worker is swamped only once its oldest job has waited this many seconds."""
_DRAIN_INTERVAL = 0.002
"""`drain` looks at the backlog once in this many seconds."""


class Worker:
    """Unlike an executor's thread, a worker cannot hold up the exit when it is stuck in a write."""

    def __init__(self, name: str, environment: Environment) -> None:
        self.backlog = 0
        """Unfinished jobs hold this many bytes."""
        self._submitted: deque[float] = deque()
        self._loop = asyncio.get_running_loop()
        self._clock = environment.clock
        self._put = environment.threads.in_order(name)

    def submit(
        self,
        work: Callable[[], Result],
        then: Callable[[Result], None] | None = None,
        size: int = 0,
    ) -> None:
        """Queues `work`, which holds `size` bytes. `then` gets its result on the loop."""
        self.backlog += size + _BOOKKEEPING
        self._submitted.append(self._clock.monotonic())
        self._put(partial(self._do, work, then, size + _BOOKKEEPING))

    async def call(self, work: Callable[[], Result]) -> Result:
        """Queues `work`, and returns its result or raises its `FecdError`."""
        future: asyncio.Future[Result | FecdError] = self._loop.create_future()

        def attempt() -> Result | FecdError:
            try:
                return work()
            except FecdError as error:
                return error

        self.submit(attempt, lambda done: None if future.done() else future.set_result(done))
        if isinstance(result := await future, FecdError):
            raise result
        return result

    def swamped(self, now: float) -> bool:
        """Says whether it is far behind with a great many jobs, as opposed to a few large ones."""
        return len(self._submitted) > _MANY_JOBS and now - self._submitted[0] > _LONG_WAIT

    async def drain(self) -> None:
        while self.backlog:
            await asyncio.sleep(_DRAIN_INTERVAL)

    def _do(self, work: Callable[[], Any], then: Callable[[Any], None] | None, size: int) -> None:
        try:
            result = work()
        except Exception as error:
            then, result = _raise, error
        with contextlib.suppress(RuntimeError):  # The loop may have closed.
            self._loop.call_soon_threadsafe(self._finish, then, result, size)

    def _finish(self, then: Callable[[Any], None] | None, result: object, size: int) -> None:
        self.backlog -= size
        self._submitted.popleft()
        if then is not None:
            then(result)


def _raise(error: Exception) -> None:
    raise error
