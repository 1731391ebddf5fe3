"""A sender waits for the disk in other threads, so that its packets keep their pace."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from fecd.threads import Threads

Result = TypeVar("Result")

_THREADS = 4
"""A sender has one or two such jobs at a time. The other threads cover for jobs that it gave up."""


async def in_thread(threads: Threads, work: Callable[[], Result]) -> Result:
    return await asyncio.get_running_loop().run_in_executor(threads.pool("scan", _THREADS), work)
