"""The threads on which work on many files blocks. Each starts when it is first needed."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_HELPERS = 3


@functools.cache
def pool(name: str, threads: int = 1) -> ThreadPoolExecutor:
    """With one thread, it does its jobs in order."""
    return ThreadPoolExecutor(threads, name)


def in_parallel(work: Callable[[Argument], Result], arguments: Sequence[Argument]) -> list[Result]:
    """The first is done in this thread. All have ended by the time it returns or raises."""
    others = [pool("helper", _HELPERS).submit(work, each) for each in arguments[1:]]
    try:
        return [*map(work, arguments[:1]), *(other.result() for other in others)]
    finally:
        if others:
            wait(others)
