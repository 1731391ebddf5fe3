"""The threads of a simulated process do their work on the virtual clock, in a seeded order."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

from fecd.threads import Job


def _settle(future: Future[Any], work: Callable[[], Any]) -> Future[Any]:
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future


class _AtOnce:
    """This pool does each job as it is submitted."""

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return _settle(Future(), partial(work, *arguments))


class _Late(deque[tuple[Future[Any], Callable[[], Any]]]):
    """This pool does nothing until it is waited for."""

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self.append((Future(), partial(work, *arguments)))
        return self[-1][0]


class SimulatedThreads:
    """This stands in for `fecd.threads.Threads` in one process. Syncs run as late as they can."""

    def __init__(self, process: Any) -> None:
        self._process = process
        self._syncs = _Late()

    def pool(self, name: str, size: int = 1) -> Any:
        return self._syncs if name == "sync" else _AtOnce()

    def wait(self, futures: Sequence[Future[Any]], timeout: float | None = None) -> bool:
        """Runs syncs until the futures are done. With a timeout, it runs one at most."""
        while self._syncs and not all(future.done() for future in futures):
            _settle(*self._syncs.popleft())
            if timeout is not None:
                break
        return all(future.done() for future in futures)

    def in_order(self, name: str) -> Callable[[Job], None]:
        process = self._process
        free_at = 0.0

        def put(job: Job) -> None:
            nonlocal free_at
            delay = process.host.slowness * process.world.chance.random() ** 4
            free_at = max(free_at, process.loop.time()) + delay
            if name == "stdout" and free_at >= process.output_stalled[0]:
                free_at = max(free_at, process.output_stalled[1])
            process.loop.call_at(free_at, job)

        return put
