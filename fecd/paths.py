"""Paths as people write them."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path


def expand_home(path: str | Path) -> str:
    """`~` and `~user`, which a shell leaves alone in quotes, after `=` and in files.

    A path that exists as written keeps its meaning. `fecd send *` beside a file named `~` must not
    send the home directory, and a receiver must find its unfinished files where it left them.
    """
    text = os.fspath(path)
    return os.path.expanduser(text) if text.startswith("~") and not os.path.lexists(text) else text


def absolute(paths: Iterable[bytes]) -> Iterator[bytes]:
    """`os.path.abspath` of each file, worked out once for neighbours in one directory."""
    directory, resolved = None, b""
    for path in paths:
        cut = path.rfind(b"/") + 1
        if path[:cut] != directory:
            directory = path[:cut]
            resolved = os.path.join(os.path.abspath(directory), b"")
        yield resolved + path[cut:]


def names_down_to(name: bytes) -> list[bytes]:
    """`a`, `a/b` and `a/b/c`, for `a/b/c`."""
    return list(itertools.accumulate(name.split(b"/"), lambda a, b: a + b"/" + b))


def parent_of(name: bytes) -> bytes:
    """`a/b` for `a/b/c`, and the empty name for `a`."""
    return name.rpartition(b"/")[0]
