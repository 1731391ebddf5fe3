"""Keeps the state of each part of one content. Nothing else changes that state.

A part begins as FILLING, and may go on to any other state. From QUEUED it may go to any other too.
From GIVEN_UP and SETTLED it can only go back to FILLING.

Apart from its state, a FILLING or QUEUED part may have a write that is being retried; see
`write_retries.py`. A GIVEN_UP or SETTLED part never has.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import NamedTuple, Self

from fecd.storage.staging.delivery_record import DeliveryRecord, DeliveryStage
from fecd.storage.staging.part_file import PartFile
from fecd.wire.block import Part
from fecd.wire.manifest import Entry, EntryType, objection

_REOPEN_INTERVAL = 0.25
"""Parts that were given up get another chance at most once in this many seconds.

Without it, many transfers that announce one content would each make the store try them all again.
"""


class PartState(Enum):
    FILLING = auto()
    """The part takes blocks. One of a shipment stays so, though complete, until it is next."""
    QUEUED = auto()
    """The part is complete, and its delivery is queued, is under way or waits for another try."""
    GIVEN_UP = auto()
    """This host could not store or deliver the part. Its blocks stay for the next transfer."""
    SETTLED = auto()
    """The part has been delivered or left out, and its blocks are gone."""


_CLOSED = (PartState.GIVEN_UP, PartState.SETTLED)


class Settlement(NamedTuple):
    """This is what became of a part that has been delivered or left out."""

    part: Part
    whole: bool
    """False if some file of the part can never be delivered."""
    files: int
    transfer: int | None
    directories: list[Entry]
    """These directories get their modes and times once the whole content is done."""
    void: bool = False
    """True if the sender could not read some file of the part."""
    left_out: bool = False
    """True if some of its files were not wanted."""
    refused_earlier: bool = False
    """True if it is an earlier run that found the part not `whole`, and said why."""

    @classmethod
    def of(cls, record: DeliveryRecord) -> Self:
        entries = [entry for entry in record.entries() if not objection(entry)]
        types = [entry.type for entry in entries]
        return cls(
            record.part,
            whole=record.stage != DeliveryStage.REFUSED,
            files=record.files
            if record.stage >= DeliveryStage.DELIVERED
            else types.count(EntryType.FILE),
            transfer=record.transfer,
            directories=[entry for entry in entries if entry.type == EntryType.DIRECTORY],
            void=EntryType.VOID in types,
            refused_earlier=record.stage == DeliveryStage.REFUSED,
        )


class Parts:
    """This has the state of each part of one content, under the number of its first generation."""

    def __init__(self, new_file: Callable[[Part], PartFile]) -> None:
        self.total: int | None = None
        """The content has this many generations. It is None until a block or a record says."""
        self.closed_generations = 0
        """The parts that are settled or given up have this many generations."""
        self.settled_below = 0
        """Every generation below this one is of a settled part."""
        self._new_file = new_file
        self._files: dict[int, PartFile] = {}
        self._settled: dict[int, Settlement] = {}
        self._states: dict[int, tuple[PartState, Part]] = {}
        """A part that is not listed here is FILLING."""
        self._counts: Counter[PartState] = Counter()
        self._reopened_at = -math.inf

    @property
    def files(self) -> dict[int, PartFile]:
        """These parts have blocks on disk. Callers only read this."""
        return self._files

    @property
    def settled(self) -> Mapping[int, Settlement]:
        return self._settled

    def state(self, first: int) -> PartState:
        return self._states[first][0] if first in self._states else PartState.FILLING

    def is_filling(self, first: int) -> bool:
        return first not in self._states

    def is_queued(self, first: int) -> bool:
        return self.state(first) is PartState.QUEUED

    def is_given_up(self, first: int) -> bool:
        return self.state(first) is PartState.GIVEN_UP

    @property
    def any_queued(self) -> bool:
        return self._counts[PartState.QUEUED] > 0

    @property
    def any_given_up(self) -> bool:
        return self._counts[PartState.GIVEN_UP] > 0

    @property
    def any_left_out(self) -> bool:
        return any(each.left_out for each in self._settled.values())

    @property
    def any_files(self) -> bool:
        """True if some file has been delivered."""
        return any(each.files for each in self._settled.values())

    @property
    def all_closed(self) -> bool:
        """True once every part of the content is settled or given up."""
        closed = self.total is not None and self.closed_generations >= self.total
        return closed and not self.any_queued

    @property
    def all_whole(self) -> bool:
        """True if no part has been given up, and none has a file that can never be delivered."""
        return not self.any_given_up and all(each.whole for each in self._settled.values())

    @property
    def all_arrived(self) -> bool:
        """True if every generation is on disk, or is of a part that is settled or given up."""
        stored = (file.blocks for first, file in self._files.items() if not self.is_given_up(first))
        return self.total is not None and self.closed_generations + sum(stored) >= self.total

    @property
    def first_open(self) -> int:
        """The first part that is neither settled nor given up begins at this generation."""
        first = self.settled_below
        while self.state(first) in _CLOSED:
            first = self._states[first][1].generations.stop
        return first

    def is_ready(self, file: PartFile) -> bool:
        """Says whether a part has all its blocks, and has yet to be queued for delivery."""
        return file.complete and self.is_filling(file.part.first)

    def file_of(self, part: Part, total: int) -> PartFile:
        """Returns the part's file, which begins empty if the part has none."""
        self.total = total
        if part.first not in self._files:
            self._files[part.first] = self._new_file(part)
        return self._files[part.first]

    def discard(self, part: Part) -> None:
        """Deletes the part's blocks. If it was queued, it is filling again."""
        if self.is_queued(part.first):
            self.refill(part)
        if file := self._files.pop(part.first, None):
            file.discard()

    def queue(self, part: Part) -> None:
        self._move(part, PartState.QUEUED)

    def give_up(self, part: Part) -> None:
        self._move(part, PartState.GIVEN_UP)

    def settle(self, settlement: Settlement) -> None:
        self._move(settlement.part, PartState.SETTLED)
        self._settled[settlement.part.first] = settlement
        self.discard(settlement.part)
        while self.settled_below in self._settled:
            self.settled_below = self._settled[self.settled_below].part.generations.stop

    def refill(self, part: Part) -> None:
        """Lets a part take blocks again, whatever its state was."""
        self._move(part, PartState.FILLING)

    def reopen_given_up(self, now: float) -> None:
        if now >= self._reopened_at + _REOPEN_INTERVAL:
            self._reopened_at = now
            for first in list(filter(self.is_given_up, self._states)):
                self.refill(self._states[first][1])

    def _move(self, part: Part, state: PartState) -> None:
        if part.first in self._states:
            self._count(*self._states.pop(part.first), change=-1)
        if self._settled.pop(part.first, None):
            self.settled_below = min(self.settled_below, part.first)
        if state is not PartState.FILLING:
            self._states[part.first] = state, part
            self._count(state, part, change=1)

    def _count(self, state: PartState, part: Part, *, change: int) -> None:
        self._counts[state] += change
        if state in _CLOSED:
            self.closed_generations += change * len(part.generations)
