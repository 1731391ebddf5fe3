"""Removes files that have been sent, and never a version that has not.

No call checks a file and unlinks it in one step. So a file is first moved aside, where no other
program can reach it, and is checked again there. The name that it has meanwhile ends in its own,
so that a later run can put it back after a kill, even without a state.
"""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fecd.storage.fs import disk
from fecd.storage.source.leases import open_for_writing
from fecd.storage.source.scan import Item, is_same_version
from fecd.text import reason
from fecd.wire.manifest import EntryType

_WRITTEN = "a program has it open for writing"
_ASIDE = re.compile(rb"\.fecd-sent-[0-9a-f]{16}(?:-(.+))?", re.DOTALL)
"""The digest of a name, and then the name. Release 0.2 left that out, and so do long names."""
_LONGEST_NAME = 143
"""Bytes. Most file systems allow 255, and eCryptfs this many."""


class Removal(NamedTuple):
    """Items in none of the lists are gone already, or have changed."""

    removed: list[Item]
    left: list[tuple[Item, str]]
    """Each with the reason. They are worth another try."""
    only_copies: list[Item]


def remove_sent(items: Sequence[Item], is_only_copy: Callable[[Item], bool]) -> Removal:
    result, unchanged = Removal([], [], []), []

    def finish(item: Item) -> None:
        if _is_same(item, _aside(item.path)) and is_only_copy(item):
            _put_back(_aside(item.path), item.path)
            result.only_copies.append(item)
        elif _unlink_or_put_back(item, _aside(item.path)):
            result.removed.append(item)

    for item in items:  # all at first, since removing a hard link changes the others' versions
        try:
            if disk.version_at(_aside(item.path)):  # an earlier try failed here
                finish(item)
            found = disk.version_at(item.path)
            if found and is_same_version(item.version, found, item.path):
                unchanged.append(item)
        except OSError as error:
            result.left.append((item, reason(error)))
    for item in unchanged:
        try:
            if is_only_copy(item):
                result.only_copies.append(item)
            elif open_for_writing(item):
                result.left.append((item, _WRITTEN))
            elif _is_same(item, item.path):
                os.rename(item.path, _aside(item.path))
                finish(item)
        except FileNotFoundError:
            pass
        except OSError as error:
            result.left.append((item, reason(error)))
    for directory in sorted({os.path.dirname(item.path) for item in items}):  # a killed run's too
        with contextlib.suppress(OSError):  # at worst a file comes back, and is sent again
            disk.sync_directory(Path(os.fsdecode(directory)))
    return result


def put_back_strays(
    items: Iterable[Item], queued: Iterable[Item], removing: Iterable[Item]
) -> list[tuple[bytes, str]]:
    """Undo the removals that a kill interrupted. Returns the files that stay aside, and why.

    It looks in each directory among the `items`, and beside each file that the user named. What
    the queue is still `removing` is left aside, for `remove_sent` to finish.
    """
    paths = {_short_aside(item.path): item.path for item in queued}
    under_way, stuck = {item.path for item in removing}, []
    for stray, named in _strays(items):
        try:
            if not (path := named or paths.get(stray)):
                stuck.append((stray, "its own name is not known"))
            elif path not in under_way:
                _put_back(stray, path)
            elif stray != _aside(path):
                os.rename(stray, _aside(path))
        except OSError as error:
            stuck.append((stray, reason(error)))
    return stuck


def _strays(items: Iterable[Item]) -> Iterator[tuple[bytes, bytes | None]]:
    """Yield the path of each file that lies aside, and its own path if its name tells that."""
    directories = [
        item.path if item.entry.type == EntryType.DIRECTORY else os.path.dirname(item.path)
        for item in items
        if item.entry.type == EntryType.DIRECTORY or b"/" not in item.entry.name
    ]
    for directory in dict.fromkeys(directories):
        with contextlib.suppress(OSError):
            for match in filter(None, map(_ASIDE.fullmatch, os.listdir(directory or b"."))):
                own = match[1] and os.path.join(directory, match[1])
                yield os.path.join(directory, match[0]), own


def _short_aside(path: bytes) -> bytes:
    directory, name = os.path.split(path)
    return os.path.join(directory, b".fecd-sent-" + blake3(name).hexdigest(8).encode())


def _aside(path: bytes) -> bytes:
    aside = _short_aside(path) + b"-" + os.path.basename(path)
    return aside if len(os.path.basename(aside)) <= _LONGEST_NAME else _short_aside(path)


def _is_same(item: Item, path: bytes) -> bool:
    """But for the change time, which a rename sets."""
    found = disk.version_at(path)
    return found is not None and is_same_version(
        item.version, found._replace(ctime_ns=item.version.ctime_ns), path
    )


def _unlink_or_put_back(item: Item, aside: bytes) -> bool:
    """Unlink what has been moved aside if it is the item, and say whether it was."""
    if _is_same(item, aside) and not open_for_writing(item._replace(path=aside)):
        os.unlink(aside)
        return True
    _put_back(aside, item.path)
    return False


def _put_back(aside: bytes, path: bytes) -> None:
    if disk.version_at(path) is None:
        os.rename(aside, path)
    else:  # its writer has replaced it in turn
        os.unlink(aside)
