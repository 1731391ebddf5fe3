"""Finds out whether a sender's sources are the very directories that its receiver writes to.

Such a receiver finds each file there already, and confirms it without making a second copy, so the
sender must not remove it. A directory that one receiver fills and another sender forwards is no
such case. So the proof must be a trace of one of this sender's own shipments, and there are two. A
receiver's state, which lies beside the source, names the shipments that it has taken. In case a
mount hides that state, a receiver also puts the shipment's token on each directory in which it
finds a file already.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from fecd.storage.fs.found_token import token_on
from fecd.storage.fs.state_directory import state_directory
from fecd.storage.source.scan import Item


class OwnOutput:
    """This finds out whether a source is its receiver's own output.

    A source that has once shown a trace counts as the receiver's for the rest of the run.
    """

    def __init__(self, sources: Mapping[bytes, bytes]) -> None:
        self._sources = sources
        self._tokens: set[bytes] = set()
        self._found: set[bytes] = set()

    def look_for(self, tokens: Iterable[bytes]) -> None:
        """Searches the receivers' states that lie beside the sources for these shipments."""
        self._tokens = set(tokens)
        traces = {}
        for name, path in self._sources.items():
            for parent, base in map(os.path.split, {os.path.abspath(path), os.path.realpath(path)}):
                if parent not in traces:
                    traces[parent] = self._has_trace(parent)
                if base == name and traces[parent]:
                    self._found.add(name)

    def holds(self, item: Item) -> bool:
        """Says whether the item is the receiver's copy as well as the sender's."""
        source = item.entry.name.partition(b"/")[0]
        if token_on(os.path.dirname(item.path) or b".") in self._tokens:
            self._found.add(source)
        return source in self._found

    def _has_trace(self, directory: bytes) -> bool:
        """Says whether the state in a directory names one of the shipments.

        The names of unfinished contents and of finished shipments both hold the token.
        """
        state = state_directory(Path(os.fsdecode(directory)))
        try:
            names = b"/".join(os.listdir(os.fsencode(state)))
        except OSError:
            return False
        return any(token.hex().encode() in names for token in self._tokens)
