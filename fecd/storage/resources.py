"""This module holds what storage is given to work with, apart from the calls of `os`."""

import time
from concurrent.futures import Executor
from dataclasses import dataclass, field

from fecd.clock import Clock
from fecd.storage.fs.batch import KERNEL, BatchRunner
from fecd.storage.limits import StorageLimits
from fecd.threads import THREADS, Threads

_HELPERS = 3
"""With the thread that they help, these take a batch through four cores at once."""


@dataclass(frozen=True)
class Resources:
    """Stores and sources take their limits, the time and their threads from one of these."""

    limits: StorageLimits = field(default_factory=StorageLimits)
    clock: Clock = time
    threads: Threads = THREADS
    batch_runner: BatchRunner | None = KERNEL
    """This takes a batch of small files through its system calls. With None, each goes alone."""

    def runner_for(self, files: int) -> BatchRunner | None:
        """Returns the runner for a `FileBatch` of so many files, or None if each is to go alone."""
        return self.batch_runner if files > self.limits.few_files else None

    @property
    def helpers(self) -> Executor:
        """These threads share calls on many files with a caller that waits for them."""
        return self.threads.pool("helper", _HELPERS)


DEFAULT_RESOURCES = Resources()
