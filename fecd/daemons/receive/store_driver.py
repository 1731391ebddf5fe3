"""Runs a store in a worker's thread, and brings its outcomes back to the event loop."""

from collections.abc import Callable
from functools import partial

from fecd.daemons.worker import Worker
from fecd.engine.receive import events
from fecd.storage.results import Outcome
from fecd.storage.store import Store


class StoreDriver:
    """This makes a store's calls in its thread, and hands their outcomes to the loop.

    While the store has long work, one job for its next step is always in the worker's queue.
    """

    def __init__(
        self, store: Store, worker: Worker, on_outcomes: Callable[[list[Outcome]], None]
    ) -> None:
        self._store = store
        self._worker = worker
        self._on_outcomes = on_outcomes
        self._queued: set[Callable[[], list[Outcome]]] = set()

    def handle(self, event: events.Event) -> None:
        """Gives the store an event, if it is one that every store takes."""
        store = self._store
        match event:
            case events.ContentAnnounced(content, transfer):
                self.submit(partial(store.open, content, transfer))
            case events.RowsHeld():
                self.submit(partial(store.keep_rows, event), event.rows.size)
            case events.RebuildDue():
                self.submit(partial(store.rebuild, event))
            case events.SeriesInfoHeard():
                self.submit(partial(store.handle_series_info, event))
            case events.Previewed():
                self.submit(partial(store.handle_preview, event))
            case events.ContentDropped(content):
                self.submit(partial(store.drop, content))

    def add(self, blocks: list[events.BlockDecoded]) -> None:
        size = sum(len(one.block.data or one.block.packed) for one in blocks)
        self.submit(partial(self._store.add, blocks), size)

    def give_up(self, content: bytes, part_first: int) -> None:
        self.submit(partial(self._store.give_up, content, part_first))

    def submit(self, job: Callable[[], list[Outcome]], size: int = 0) -> None:
        """Queues a call to the store, which holds `size` bytes of data."""
        self._worker.submit(lambda: (job(), self._store.busy), partial(self._finish, job), size)

    def submit_once(self, job: Callable[[], list[Outcome]]) -> None:
        """Queues a call to the store, unless the same one is queued already."""
        if job not in self._queued:
            self._queued.add(job)
            self.submit(job)

    def _finish(self, job: Callable[[], list[Outcome]], result: tuple[list[Outcome], bool]) -> None:
        outcomes, busy = result
        self._queued.discard(job)
        if busy:
            self.submit_once(self._store.step)
        if outcomes:
            self._on_outcomes(outcomes)
