"""The remover does what `--remove-sent` asks, and says what it has to leave."""

import os
from functools import partial

from fecd.daemons.send.background import in_thread
from fecd.daemons.send.queue.entries import first_and_more, is_directory, is_file
from fecd.daemons.send.sources.scanner import Sources
from fecd.storage.source.own_output import OwnOutput
from fecd.storage.source.queue import Queue, Shipment, ShipmentStage
from fecd.storage.source.removal import Removal, put_back_strays, remove_sent
from fecd.storage.source.scan import Item

_RETRY = 5.0
"""A file that could not be removed is tried again after this many seconds."""


class Remover:
    """A remover deletes the files of shipments that are done, and takes them out of the queue."""

    def __init__(self, state: Queue, sources: Sources) -> None:
        self._state = state
        self._sources = sources
        self._console = sources.console
        self._resources = sources.environment.resources
        self._own_output = OwnOutput(sources.paths)
        self.kept_only_copy = False
        """This is True once a file has been kept because no receiver made a copy of it."""
        self.retry_at = 0.0
        """Failed removals are worth another try from this time on."""

    async def recover(self) -> None:
        """Puts back the files that a kill left renamed. Call it before the sources are scanned."""
        shipments = self._state.shipments.values()
        queued = [item for each in shipments for item in each.items.values()]
        done = [
            item
            for each in shipments
            if each.stage >= ShipmentStage.DONE
            for item in each.items.values()
        ]
        stuck = await in_thread(
            self._resources.threads,
            lambda: put_back_strays(self._sources.scan().items, queued, done),
        )
        for path, why in stuck:
            text = f"an interrupted removal left {os.fsdecode(path)}, which stays: {why}"
            self._console.warn("stray", text, varies=True)

    async def remove(self, shipment: Shipment) -> None:
        """Removes a shipment's files, and closes it unless some are worth another try."""
        state = self._state
        items = [one for one in shipment.items.values() if not is_directory(one)]
        tokens = [each.token for each in state.shipments.values()]
        removal = partial(self._remove, items, tokens)
        removed, left, only_copies = await in_thread(self._resources.threads, removal)
        self._sources.counters.files_removed += sum(map(is_file, removed))
        for item in removed + only_copies:  # The next run then sends those that stay.
            state.drop(item.entry.name)
        if only_copies:
            self._report_only_copies(only_copies)
        if not left:
            state.close(shipment)
            return
        for name in shipment.items.keys() - {item.entry.name for item, _ in left}:
            state.release(name)
        self.retry_at = self._resources.clock.monotonic() + _RETRY
        first, why = left[0]
        which = os.fsdecode(first.path) + f" and {len(left) - 1} more" * (len(left) > 1)
        self._console.warn(f"removal: {why}", f"cannot remove {which} yet: {why}")

    def _remove(self, items: list[Item], tokens: list[bytes]) -> Removal:
        self._own_output.look_for(tokens)
        return remove_sent(items, self._own_output.holds)

    def _report_only_copies(self, items: list[Item]) -> None:
        self.kept_only_copy = True
        self._sources.counters.files_failed += sum(map(is_file, items))
        why = "a receiver's --out holds this very source, so it has no copy of its own"
        self._console.warn("only copy", f"keeping {first_and_more(items)}: {why}", varies=True)
