"""Finds out whether a sender's sources are the very directories that its receiver writes to.

Such a receiver finds each file there already, and confirms it without making a second copy.
Directories that one receiver fills and another sender forwards are no such case, so it takes a
trace of one of this sender's own shipments. There are two. A receiver's state names the shipments
that it has taken, and lies beside the source. Where a mount hides that state, an attribute tells:
a receiver puts the shipment's token on each directory in which it finds a file already.
"""

import contextlib
import os
from collections.abc import Iterable, Mapping

from fecd.storage.source.scan import Item
from fecd.wire.manifest import STATE_DIRECTORY

_ATTRIBUTE = "user.fecd.found"


def note_found(directory: int, token: bytes) -> None:
    """Record that a receiver relies on a file in this directory as its copy for a shipment."""
    with contextlib.suppress(OSError, AttributeError):
        os.setxattr(directory, _ATTRIBUTE, token)


class OwnOutput:
    """A source that has once shown a trace counts as the receiver's for the rest of the run."""

    def __init__(self, sources: Mapping[bytes, bytes]) -> None:
        self._sources = sources
        self._tokens: set[bytes] = set()
        self._found: set[bytes] = set()

    def look_for(self, tokens: Iterable[bytes]) -> None:
        """Search the receivers' states that lie beside the sources for these shipments."""
        self._tokens, traces = set(tokens), {}
        for name, path in self._sources.items():
            for parent, base in map(os.path.split, {os.path.abspath(path), os.path.realpath(path)}):
                if parent not in traces:
                    traces[parent] = self._has_trace(parent)
                if base == name and traces[parent]:
                    self._found.add(name)

    def holds(self, item: Item) -> bool:
        """Whether the item is the receiver's copy as well as the sender's."""
        source = item.entry.name.partition(b"/")[0]
        with contextlib.suppress(OSError, AttributeError):
            if os.getxattr(os.path.dirname(item.path) or b".", _ATTRIBUTE) in self._tokens:
                self._found.add(source)
        return source in self._found

    def _has_trace(self, directory: bytes) -> bool:
        """The names of unfinished contents and of finished shipments both hold the content id."""
        try:
            names = b"/".join(os.listdir(os.path.join(directory, STATE_DIRECTORY, b"v1")))
        except OSError:
            return False
        return any(token.hex().encode() in names for token in self._tokens)
