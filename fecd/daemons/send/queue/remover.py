"""The remover does what `--remove-sent` asks, and says what it has to leave."""

import os
from collections.abc import Sequence
from functools import partial

from fecd.daemons.send.background import in_thread
from fecd.daemons.send.queue.wording import first_and_more
from fecd.daemons.send.transfers.failures import Failure
from fecd.daemons.send.transfers.parts import SenderParts
from fecd.storage.source.own_output import OwnOutput
from fecd.storage.source.queue import Queue, Shipment, Stage
from fecd.storage.source.removal import Removal, put_back_strays, remove_sent
from fecd.storage.source.scan import Item, scan
from fecd.wire.manifest import EntryType

_RETRY = 5.0
"""A file that could not be removed is tried again after this many seconds."""


class Remover:
    """A remover deletes the files of shipments that are done, and takes them out of the queue."""

    def __init__(
        self, parts: SenderParts, state: Queue, sources: dict[bytes, bytes], exclude: Sequence[str]
    ) -> None:
        self._state = state
        self._console = parts.daemon.console
        self._resources = parts.daemon.environment.resources
        self._counters = parts.uplink.counters
        self._failures = parts.failures
        self._scan = partial(scan, sources, exclude, self._resources)
        self._own_output = OwnOutput(sources)
        self._retry_at = 0.0

    @property
    def retry_is_due(self) -> bool:
        return self._resources.clock.monotonic() >= self._retry_at

    async def recover(self) -> None:
        """Puts back the files that a kill left renamed. Call it before the sources are scanned."""
        shipments = self._state.shipments.values()
        queued = [item for each in shipments for item in each.items.values()]
        done = [
            item for each in shipments if each.stage >= Stage.DONE for item in each.items.values()
        ]
        stuck = await in_thread(
            self._resources.threads, lambda: put_back_strays(self._scan().items, queued, done)
        )
        for path, why in stuck:
            text = f"an interrupted removal left {os.fsdecode(path)}, which stays: {why}"
            self._console.warn("stray", text, varies=True)

    async def remove(self, shipment: Shipment) -> None:
        """Removes a shipment's files, and closes it unless some are worth another try."""
        state = self._state
        items = [one for one in shipment.items.values() if one.entry.type != EntryType.DIRECTORY]
        tokens = [each.token for each in state.shipments.values()]
        removal = partial(self._remove, items, tokens)
        removed, left, only_copies = await in_thread(self._resources.threads, removal)
        self._counters.files_removed += sum(item.entry.type == EntryType.FILE for item in removed)
        for item in removed + only_copies:  # The next run then sends those that stay.
            state.drop(item.entry.name)
        if only_copies:
            self._report_only_copies(only_copies)
        if not left:
            state.close(shipment)
            return
        for name in shipment.items.keys() - {item.entry.name for item, _ in left}:
            state.release(name)
        self._retry_at = self._resources.clock.monotonic() + _RETRY
        first, why = left[0]
        which = os.fsdecode(first.path) + f" and {len(left) - 1} more" * (len(left) > 1)
        self._console.warn(f"removal: {why}", f"cannot remove {which} yet: {why}")

    def _remove(self, items: list[Item], tokens: list[bytes]) -> Removal:
        self._own_output.look_for(tokens)
        return remove_sent(items, self._own_output.holds)

    def _report_only_copies(self, items: list[Item]) -> None:
        self._failures.add(Failure.ONLY_COPY)
        self._counters.files_failed += sum(item.entry.type == EntryType.FILE for item in items)
        why = "a receiver's --out holds this very source, so it has no copy of its own"
        self._console.warn("only copy", f"keeping {first_and_more(items)}: {why}", varies=True)
