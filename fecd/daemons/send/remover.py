"""Does what --remove-sent asks, and says what it has to leave."""

import asyncio
import os
import time
from collections.abc import Sequence

from fecd.daemons.console import Console
from fecd.daemons.send.wording import first_and_more
from fecd.engine.send.counters import SendCounters
from fecd.storage.source.own_output import OwnOutput
from fecd.storage.source.queue import Queue, Shipment, Stage
from fecd.storage.source.removal import Removal, put_back_strays, remove_sent
from fecd.storage.source.scan import Item, scan
from fecd.wire.manifest import EntryType

_RETRY = 5.0
"""Seconds between tries at a file that could not be removed."""


class Remover:
    """Removes the files of shipments that are done, and takes them out of the queue."""

    def __init__(
        self, sources: dict[bytes, bytes], queue: Queue, console: Console, counters: SendCounters
    ) -> None:
        self._sources, self._queue = sources, queue
        self._console, self._counters = console, counters
        self._own_output = OwnOutput(sources)
        self.retry_at = 0.0
        self.failed = False
        """True once a file has been kept because no receiver made a copy of it."""

    async def recover(self, exclude: Sequence[str]) -> None:
        """Call this before the sources are scanned, to find files that a kill has left aside."""
        shipments = self._queue.shipments.values()
        queued = [item for each in shipments for item in each.items.values()]
        done = [
            item for each in shipments if each.stage >= Stage.DONE for item in each.items.values()
        ]
        stuck = await asyncio.to_thread(
            lambda: put_back_strays(scan(self._sources, exclude).items, queued, done)
        )
        for path, why in stuck:
            text = f"an interrupted removal left {os.fsdecode(path)}, which stays: {why}"
            self._console.warn("stray", text, varies=True)

    async def remove(self, shipment: Shipment) -> None:
        """Close the shipment, unless some of its files are worth another try."""
        queue = self._queue
        items = [one for one in shipment.items.values() if one.entry.type != EntryType.DIRECTORY]
        tokens = [each.token for each in queue.shipments.values()]
        removed, left, only_copies = await asyncio.to_thread(self._remove, items, tokens)
        self._counters.files_removed += sum(item.entry.type == EntryType.FILE for item in removed)
        for item in removed + only_copies:  # so that the next run sends those that stay
            queue.drop(item.entry.name)
        if only_copies:
            self._report_only_copies(only_copies)
        if not left:
            queue.close(shipment)
            return
        for name in shipment.items.keys() - {item.entry.name for item, _ in left}:
            queue.release(name)
        self.retry_at, (first, why) = time.monotonic() + _RETRY, left[0]
        which = os.fsdecode(first.path) + f" and {len(left) - 1} more" * (len(left) > 1)
        self._console.warn(f"removal: {why}", f"cannot remove {which} yet: {why}")

    def _remove(self, items: list[Item], tokens: list[bytes]) -> Removal:
        self._own_output.look_for(tokens)
        return remove_sent(items, self._own_output.holds)

    def _report_only_copies(self, items: list[Item]) -> None:
        self.failed = True
        self._counters.files_failed += sum(item.entry.type == EntryType.FILE for item in items)
        why = "a receiver's --out holds this very source, so it has no copy of its own"
        self._console.warn("only copy", f"keeping {first_and_more(items)}: {why}", varies=True)
