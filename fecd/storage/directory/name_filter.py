"""Leaves out the files that `--only` does not match, and the parcels that no mirror wants.

A small file is left out when its part is delivered. A large file whose name a preview has given is
not even stored, unless the cross code may need its blocks to rebuild those of a wanted file.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from fecd.engine.receive.events import Previewed
from fecd.paths import names_down_to
from fecd.patterns import Patterns
from fecd.storage.results import EntryPlaced, FileDelivered, LeftOut, NotNeeded, Outcome
from fecd.storage.staging.disk_space import MAX_PARTS
from fecd.storage.staging.parts import Parts, Settlement
from fecd.storage.staging.quota import Quota
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Work
from fecd.storage.staging.write_retries import WriteRetries
from fecd.wire.block import Part
from fecd.wire.manifest import Entry
from fecd.wire.mirror import is_round
from fecd.wire.preview import LoneFile


class RoundFilter(Protocol):
    """The mirrors say through this which of a round's parcels are worth storing."""

    def wants_round(self, content: bytes) -> bool: ...

    def wants_parcel(self, content: bytes, name: bytes) -> bool: ...


@dataclass
class _Choice:
    """This is what the filter knows of one content."""

    unwanted: dict[int, LoneFile] = field(default_factory=dict)
    """These unwanted files are still being stored. The keys are their first generations."""
    unwanted_generations: int = 0
    parents: set[bytes] = field(default_factory=set)
    """These directories lie above something that has been delivered."""


class NameFilter:
    """A filter says which of a content's files are wanted. Without patterns, all are."""

    def __init__(
        self, only: Patterns | None, quota: Quota, retries: WriteRetries, work: Work
    ) -> None:
        self.only = only
        self.rounds: RoundFilter | None = None
        """Without this, no round is wanted."""
        self._quota = quota
        self._retries = retries
        self._work = work
        self._choices: defaultdict[bytes, _Choice] = defaultdict(_Choice)

    def test_for(self, content: bytes) -> Callable[[bytes], bool] | None:
        """Returns what says whether a name of this content is wanted, unless all of them are."""
        if is_round(content) and self.rounds:
            return partial(self.rounds.wants_parcel, content)
        return self.only.match if self.only else None

    def is_spent(self, content: bytes) -> bool:
        """Says whether a content is a round that has nothing more for this host."""
        return is_round(content) and not (self.rounds and self.rounds.wants_round(content))

    def handle_preview(self, staged: StagedContent, news: Previewed) -> None:
        wanted = self.test_for(staged.id)
        assert wanted is not None
        choice, start = self._choices[staged.id], news.preview.start
        staged.parts.total = news.total
        for file in news.preview.files:
            first = file.generations.start
            new = first not in choice.unwanted and first not in staged.parts.settled
            room = len(choice.unwanted) < MAX_PARTS
            if new and room and file.name and not wanted(file.name):
                choice.unwanted[first] = file
                choice.unwanted_generations += len(file.generations)
        if not news.may_rebuild or _has_the_rest(staged.parts, choice, start):
            self._leave_out(staged, choice)
        if start and _only_directories_remain(staged.parts, start):
            self._skip(staged, range(start))

    def note_complete(self, staged: StagedContent, part: Part) -> bool:
        """Drops the unwanted files once no wanted one needs them, and says whether it has."""
        if (choice := self._choices.get(staged.id)) is None:
            return False
        if file := choice.unwanted.pop(part.first, None):  # its delivery will leave it out
            choice.unwanted_generations -= len(file.generations)
        if needless := bool(choice.unwanted) and _has_the_rest(staged.parts, choice):
            self._leave_out(staged, choice)
        return needless

    def report(self, outcome: Outcome) -> None:
        """Passes on the outcome of a delivery, and notes the directories that it has filled."""
        if self.only and isinstance(outcome, FileDelivered | EntryPlaced):
            self._choices[outcome.content].parents.update(names_down_to(outcome.name)[:-1])
        self._work.report(outcome)

    def directories_of(self, staged: StagedContent) -> list[Entry]:
        """Returns the directories that get their modes and times, as they are wanted or filled."""
        entries = [entry for each in staged.parts.settled.values() for entry in each.directories]
        if not self.only:
            return entries
        parents = self._choices[staged.id].parents
        return [entry for entry in entries if entry.name in parents or self.only.match(entry.name)]

    def forget(self, staged: StagedContent) -> None:
        self._choices.pop(staged.id, None)

    def _leave_out(self, staged: StagedContent, choice: _Choice) -> None:
        for file in choice.unwanted.values():
            if self._skip(staged, file.generations):
                self._work.report(LeftOut(file.name, staged.id))
        choice.unwanted, choice.unwanted_generations = {}, 0

    def _skip(self, staged: StagedContent, generations: range) -> bool:
        """Settles some generations as one part that has no files, if they still take blocks."""
        part = Part(generations.start, size=len(generations), manifest_size=1, block_size=1)
        if not staged.parts.is_filling(part.first):
            return False
        if file := staged.parts.files.get(part.first):
            self._quota.release(staged.id, file.part)
        self._retries.clear(staged, part)
        transfer = staged.transfer.transfer
        staged.settle(Settlement(part, True, 0, transfer, directories=[], left_out=True))
        self._work.report(NotNeeded(staged.id, generations))
        return True


def _has_the_rest(parts: Parts, choice: _Choice, start: int = 0) -> bool:
    """Says whether all that is wanted has arrived. If nothing is, what precedes `start` is moot."""
    wanted = (file for first, file in parts.files.items() if first not in choice.unwanted)
    # In a shipment, a complete part may still wait behind one that is unwanted.
    ready = (file for file in wanted if file.complete and not parts.is_given_up(file.part.first))
    held = parts.closed_generations + sum(len(file.part.generations) for file in ready)
    return choice.unwanted_generations + max(held, start) >= (parts.total or 0)


def _only_directories_remain(parts: Parts, start: int) -> bool:
    """Says whether every file is left out, and only the generations below `start` are open."""
    closed = parts.closed_generations
    if start + closed != parts.total or any(first < start for first in parts.files):
        return False
    return closed > 0 and all(settlement.left_out for settlement in parts.settled.values())
