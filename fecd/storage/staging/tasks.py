"""Long work on the disk, done in order and a little at a time."""

from collections import deque
from collections.abc import Generator
from typing import TypeAlias

Task: TypeAlias = Generator[int, None, None]
"""Yields the bytes that it has dealt with since it last did."""

STEP = 16 << 20
"""Bytes of work in one step: a few milliseconds from the page cache."""
_TASK_COST = 1 << 20
"""What a task counts for in a step, beyond its bytes."""


class Tasks(deque[Task]):
    """The first is under way, and may queue others."""

    def step(self) -> None:
        done = 0
        while self and done < STEP:
            try:
                done += next(self[0])
            except StopIteration:
                self.popleft()
                done += _TASK_COST

    def close(self) -> None:
        while self:
            self.popleft().close()
