"""Runs a store's long tasks a little at a time, and gathers what the store has to report."""

from collections import deque
from collections.abc import Generator
from typing import TypeAlias

from fecd.storage.limits import StorageLimits
from fecd.storage.results import Outcome

Task: TypeAlias = Generator[int, None, None]
"""A task pauses often, and yields the bytes that it has dealt with since it last paused."""


class Work:
    """This is a store's queue of long tasks, with the outcomes that it has yet to report.

    Tasks run one after another, in the order of `tasks`. One that runs may queue others.
    """

    def __init__(self, limits: StorageLimits) -> None:
        self.tasks: deque[Task] = deque()
        self._limits = limits
        self._outcomes: list[Outcome] = []

    def report(self, *outcomes: Outcome) -> None:
        self._outcomes += outcomes

    def take_outcomes(self) -> list[Outcome]:
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    def step(self) -> list[Outcome]:
        """Runs tasks for about `limits.step` bytes, and returns the outcomes not yet taken."""
        done = 0
        while self.tasks and done < self._limits.step:
            try:
                done += next(self.tasks[0])
            except StopIteration:
                self.tasks.popleft()
                done += self._limits.task_cost
        return self.take_outcomes()

    def close(self) -> None:
        while self.tasks:
            self.tasks.popleft().close()
