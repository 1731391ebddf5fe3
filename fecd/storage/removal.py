"""Removes files that have been sent, and never a version that has not.

No call checks a file and unlinks it in one step. So a file is first moved aside, where no other
program can reach it, and is checked again there.
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fecd.storage import disk
from fecd.storage.leases import open_for_writing
from fecd.storage.scan import Item
from fecd.text import reason

_WRITTEN = "a program has it open for writing"


class Removal(NamedTuple):
    """Items in neither list are gone already, or have changed."""

    removed: list[Item]
    left: list[tuple[Item, str]]
    """Each with the reason. They are worth another try."""


def remove_sent(items: Sequence[Item]) -> Removal:
    result, unchanged = Removal([], []), []
    for item in items:  # all at first, since removing a hard link changes the others' versions
        try:
            if disk.version_at(_aside(item)):  # an earlier run was killed here
                result.removed.extend([item] * _finish(item))
            if disk.version_at(item.path) == item.version:
                unchanged.append(item)
        except OSError as error:
            result.left.append((item, reason(error)))
    for item in unchanged:
        try:
            if open_for_writing(item):
                result.left.append((item, _WRITTEN))
            elif _is_same(item, item.path):
                os.rename(item.path, _aside(item))
                result.removed.extend([item] * _finish(item))
        except FileNotFoundError:
            pass
        except OSError as error:
            result.left.append((item, reason(error)))
    for directory in {os.path.dirname(item.path) for item in result.removed}:
        with contextlib.suppress(OSError):  # at worst a file comes back, and is sent again
            disk.sync_directory(Path(os.fsdecode(directory)))
    return result


def _aside(item: Item) -> bytes:
    directory, name = os.path.split(item.path)
    return os.path.join(directory, b".fecd-sent-" + blake3(name).hexdigest(8).encode())


def _is_same(item: Item, path: bytes) -> bool:
    """But for the change time, which a rename sets."""
    version = disk.version_at(path)
    return version is not None and version[:3] == item.version[:3]


def _finish(item: Item) -> bool:
    """Unlink what has been moved aside if it is the item, and otherwise put it back."""
    aside = _aside(item)
    if _is_same(item, aside) and not open_for_writing(item._replace(path=aside)):
        os.unlink(aside)
        return True
    if disk.version_at(item.path) is None:
        os.rename(aside, item.path)
    else:  # its writer has replaced it in turn
        os.unlink(aside)
    return False
