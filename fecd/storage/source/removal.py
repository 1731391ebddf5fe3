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
"""A file that lies aside is named by the digest of its name, and then by that name.

Release 0.2 left the name out, and it is also left out where it is too long.
"""
_LONGEST_NAME = 143
"""A name has at most this many bytes on eCryptfs. Most file systems allow 255."""


class Removal(NamedTuple):
    """This is the result of `remove_sent`. An item in none of its lists has gone or changed."""

    removed: list[Item]
    left: list[tuple[Item, str]]
    """These items could not be removed, each for its reason, and are worth another try."""
    only_copies: list[Item]
    """These items were kept, because they are the receiver's copies too."""


def remove_sent(items: Sequence[Item], is_only_copy: Callable[[Item], bool]) -> Removal:
    result = Removal([], [], [])
    unchanged = []

    def finish(item: Item) -> None:
        if _is_same(item, _aside(item.path)) and is_only_copy(item):
            _put_back(_aside(item.path), item.path)
            result.only_copies.append(item)
        elif _unlink_or_put_back(item, _aside(item.path)):
            result.removed.append(item)

    # All are compared first, since removing a hard link changes the other links' versions.
    for item in items:
        try:
            if disk.version_at(_aside(item.path)):  # An earlier try left it aside.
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
    # Every directory is synced, since a run that was killed may have left removals unsynced.
    for directory in sorted({os.path.dirname(item.path) for item in items}):
        with contextlib.suppress(OSError):  # At worst a file comes back, and is sent again.
            disk.sync_directory(Path(os.fsdecode(directory)))
    return result


def put_back_strays(
    items: Iterable[Item], queued: Iterable[Item], removing: Iterable[Item]
) -> list[tuple[bytes, str]]:
    """Undoes the removals that a kill interrupted. Returns the files that stay aside, and why.

    It looks in each directory among the `items`, and beside each file that the user named. What the
    queue is still `removing` is left aside, for `remove_sent` to finish.
    """
    paths = {_short_aside(item.path): item.path for item in queued}
    under_way = {item.path for item in removing}
    stuck = []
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
    """Yields the path of each file that lies aside, and its own path if its name tells that."""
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
    """Says whether a path has the item's version, apart from the ctime, which a rename sets."""
    found = disk.version_at(path)
    return found is not None and is_same_version(
        item.version, found._replace(ctime_ns=item.version.ctime_ns), path
    )


def _unlink_or_put_back(item: Item, aside: bytes) -> bool:
    """Unlinks what has been moved aside if it is the item, and says whether it was."""
    if _is_same(item, aside) and not open_for_writing(item._replace(path=aside)):
        os.unlink(aside)
        return True
    _put_back(aside, item.path)
    return False


def _put_back(aside: bytes, path: bytes) -> None:
    if disk.version_at(path) is None:
        os.rename(aside, path)
    else:  # A newer version has taken its name meanwhile.
        os.unlink(aside)
