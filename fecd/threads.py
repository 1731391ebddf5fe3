"""All of fecd's threads come from here, so that a simulation can run their work in its order."""

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Job = Callable[[], None]


class Threads:
    """This is the source of real threads. A pool's threads start when they are first needed."""

    def __init__(self) -> None:
        self._pools: dict[tuple[str, int], Executor] = {}

    def pool(self, name: str, size: int = 1) -> Executor:
        """Returns the shared pool of that name and size. A pool of one does its jobs in order."""
        if (name, size) not in self._pools:
            self._pools.setdefault((name, size), ThreadPoolExecutor(size, name))
        return self._pools[name, size]

    def wait(self, futures: Sequence[Future[Any]], timeout: float | None = None) -> bool:
        """Waits for jobs of a pool, and says whether all of them are done."""
        return not wait(futures, timeout).not_done

    def in_order(self, name: str) -> Callable[[Job], None]:
        """Starts a thread that does jobs in order, and returns the function that gives it one.

        Unlike a pool's, this thread cannot hold up the exit when it is stuck in a write.
        """
        jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()

        def run() -> None:
            while True:
                jobs.get()()

        threading.Thread(target=run, name=name, daemon=True).start()
        return jobs.put


THREADS = Threads()


def in_parallel(
    pool: Executor, work: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """Does the first item in this thread and the others in the pool, and returns their results.

    All the work has ended by the time that this returns or raises.
    """
    others = [pool.submit(work, item) for item in items[1:]]
    try:
        return [*map(work, items[:1]), *(other.result() for other in others)]
    finally:
        wait(others)
