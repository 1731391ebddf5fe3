"""What storage is given to work with, apart from the calls of `os`."""

import time
from dataclasses import dataclass, field

from fecd.clock import Clock
from fecd.storage.limits import StorageLimits
from fecd.threads import THREADS, Threads


@dataclass(frozen=True)
class Resources:
    """Stores and sources take their limits, the time and their threads from one of these."""

    limits: StorageLimits = field(default_factory=StorageLimits)
    clock: Clock = time
    threads: Threads = THREADS
