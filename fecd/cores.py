"""This module spreads hashing and coding over the host's cores. Both run without the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

from fecd.threads import THREADS, Threads, in_parallel

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 6
"""These fill eight cores, with the loop and the writer. More would only wait for those two."""
_WORTH_A_THREAD = 512 << 10
"""Work on fewer bytes stays with its caller. Handing it over takes as long as hashing half."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spare_cores(busy: int) -> int:
    """Returns how many cores are left for coding when `busy` threads have one each already."""
    return max(0, min(usable_cores() - busy, _MOST_THREADS))


class Cores:
    """Work is shared with `spare` threads. With none, the caller does it in a repeatable order."""

    def __init__(self, spare: int = 0, source: Threads = THREADS) -> None:
        self.threads = spare
        self._pool = source.pool("code", spare) if spare else None

    def start(self, work: Callable[[], Result], size: int) -> Future[Result]:
        """Starts work on `size` bytes. The work may wait for any that was started before it."""
        if self._pool is not None and size >= _WORTH_A_THREAD:
            return self._pool.submit(work)
        done: Future[Result] = Future()
        done.set_result(work())
        return done

    def map(self, work: Callable[[Item], Result], items: Sequence[Item], size: int) -> list[Result]:
        """Works on items of `size` bytes in all. The caller does a share and waits for the rest."""
        shares = min(self.threads + 1, len(items), size // _WORTH_A_THREAD)
        if self._pool is None or shares < 2:
            return [work(item) for item in items]

        def do(share: int) -> list[Result]:
            first, end = (len(items) * each // shares for each in (share, share + 1))
            return [work(item) for item in items[first:end]]

        return [result for some in in_parallel(self._pool, do, range(shares)) for result in some]


ONE_CORE = Cores()
