"""Says what a receiver asks of the place where the blocks of its files go."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from fecd.engine.receive.events import (
    BlockDecoded,
    Previewed,
    RebuildDue,
    RowsHeld,
    SeriesInfoHeard,
    TransferInfo,
)
from fecd.storage.results import Outcome


class Store(Protocol):
    """A store takes checked blocks in any order, and turns them into delivered files.

    Its methods block on the disk, so a daemon calls them all from one worker thread. Each returns
    the outcomes that have arisen since the last call. A delivery can take minutes, so no call
    waits for one: `step` advances it a little at a time, between the writing of new blocks.
    """

    @property
    def state(self) -> Path:
        """The store keeps its unfinished contents in this directory."""

    @property
    def busy(self) -> bool:
        """True while `step` has work to do."""

    def open(self, content: bytes, transfer: TransferInfo) -> list[Outcome]:
        """Takes up a content that a transfer has announced, and answers with `Resumed`."""

    def add(self, blocks: Sequence[BlockDecoded]) -> list[Outcome]:
        """Stores blocks. Those of a content that is not open are dropped."""

    def handle_preview(self, preview: Previewed) -> list[Outcome]:
        """Learns the names of large files ahead of their manifests."""

    def handle_series_info(self, heard: SeriesInfoHeard) -> list[Outcome]:
        """Learns what a transfer's sender promises, such as a cross code or further passes."""

    def keep_rows(self, held: RowsHeld) -> list[Outcome]:
        """Stores the packets of a generation that could not be decoded."""

    def rebuild(self, due: RebuildDue) -> list[Outcome]:
        """Tries the cross code on the stored packets, and answers in the end with `RebuildOver`."""

    def give_up(self, content: bytes, part_first: int) -> list[Outcome]:
        """Stops retrying a part whose status is `OVERDUE`."""

    def drop(self, content: bytes) -> list[Outcome]:
        """Learns that no transfer carries a content any more."""

    def step(self) -> list[Outcome]:
        """Does a few milliseconds of the long work."""

    def close(self) -> None:
        """Stops all work and closes every file."""
