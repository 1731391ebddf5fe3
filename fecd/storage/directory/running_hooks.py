"""This module lets a receiver find a hook that has outlived the run which started it.

While a hook runs, an empty file in the state is named after its process id and its start time.
The start time tells it from a later process with the same id.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from fecd.storage.fs import disk

_NAME = re.compile(r"(\d+)-(\d+)\.hook")


def _start_time(pid: int) -> str | None:
    """Returns the process's start time in clock ticks, or None if it has ended or is unknown."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (OSError, ValueError):
        return None
    return None if state == b"Z" else fields[18].decode()


@contextlib.contextmanager
def recorded(state: Path, pid: int) -> Iterator[None]:
    """Records a hook until the block ends. An exception leaves the record for the next run."""
    path = state / f"{pid}-{(started := _start_time(pid))}.hook"
    if started:
        with contextlib.suppress(OSError):
            disk.create_empty(path)
    yield
    if started:
        disk.remove(path)


def still_running(state: Path) -> list[int]:
    """Returns the ids of the recorded hooks that still run, and deletes the others' records."""
    running = []
    with contextlib.suppress(OSError):
        for match in filter(None, map(_NAME.fullmatch, os.listdir(state))):
            if _start_time(int(match[1])) == match[2]:
                running.append(int(match[1]))
            else:
                disk.remove(state / match[0])
    return running
