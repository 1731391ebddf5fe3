"""The store behind `--out DIR --only PATTERN`, which leaves out the files that do not match.

A large file that is known by name is not even stored, unless the cross code may need its blocks.
"""

from dataclasses import dataclass, field
from pathlib import Path

from fecd.engine.receive.events import Previewed
from fecd.paths import names_down_to
from fecd.patterns import Patterns
from fecd.storage.directory.inbox import Inbox
from fecd.storage.directory.journal import PendingAction
from fecd.storage.resources import DEFAULT_RESOURCES, Resources
from fecd.storage.results import (
    ContentDone,
    EntryPlaced,
    FileDelivered,
    LeftOut,
    Outcome,
    Unwanted,
)
from fecd.storage.staging.blocks import MAX_PARTS
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.staged_content import Settled, StagedContent
from fecd.wire.block import Part
from fecd.wire.preview import LoneFile


@dataclass
class _Choice:
    """What is known of one content."""

    unwanted: dict[int, LoneFile] = field(default_factory=dict)
    """Those that are still being stored, by their first generations."""
    generations: int = 0
    """Theirs."""
    parents: set[bytes] = field(default_factory=set)
    """The directories above what has been delivered."""


class SelectiveStore(Inbox):
    """A content that has lost a file in this way is declined, and never called delivered."""

    _only: Patterns

    def __init__(
        self,
        root: Path,
        quota: float,
        owes: PendingAction | None,
        key: bytes | None,
        only: Patterns,
        *,
        asks: bool = False,
        resources: Resources = DEFAULT_RESOURCES,
    ) -> None:
        super().__init__(root, quota, owes, key, asks=asks, resources=resources)
        self._only = only
        self._choices: dict[bytes, _Choice] = {}

    def handle_preview(self, news: Previewed) -> list[Outcome]:
        if (partial := self._open.get(news.content)) is None:
            return []
        choice, start = self._choices.setdefault(news.content, _Choice()), news.preview.start
        partial.total = news.total
        for file in news.preview.files:
            first = file.generations.start
            new = first not in choice.unwanted and first not in partial.settled
            room = len(choice.unwanted) < MAX_PARTS
            if new and room and file.name and not self._only.match(file.name):
                choice.unwanted[first] = file
                choice.generations += len(file.generations)
        if not news.may_rebuild or self._has_the_rest(partial, choice, start):
            self._leave_out(partial, choice)
        if start and _only_directories_remain(partial, start):
            self._skip(partial, range(start))
        self._finish_if_done(partial)
        return self._take()

    def _queue(self, partial: StagedContent, file: PartFile) -> None:
        super()._queue(partial, file)
        if choice := self._choices.get(partial.content):
            if named := choice.unwanted.pop(file.part.first, None):  # its delivery leaves it out
                choice.generations -= len(named.generations)
            if choice.unwanted and self._has_the_rest(partial, choice):
                self._leave_out(partial, choice)
                self._advance()

    def _has_the_rest(self, partial: StagedContent, choice: _Choice, start: int = 0) -> bool:
        """Or wants none of it: the generations below `start` then do not matter."""
        wanted = (file for first, file in partial.files.items() if first not in choice.unwanted)
        # In a shipment, a complete part may still wait for its turn behind one that is unwanted.
        ready = (file for file in wanted if file.complete and file.part.first not in partial.stuck)
        held = partial.closed_generations + sum(len(file.part.generations) for file in ready)
        return choice.generations + max(held, start) >= (partial.total or 0)

    def _leave_out(self, partial: StagedContent, choice: _Choice) -> None:
        for file in choice.unwanted.values():
            if self._skip(partial, file.generations):
                self.report(LeftOut(file.name, partial.content))
        choice.unwanted, choice.generations = {}, 0

    def _skip(self, partial: StagedContent, generations: range) -> bool:
        part = Part(generations.start, size=len(generations), manifest_size=1, block_size=1)
        if not partial.takes(part):
            return False
        if file := partial.files.get(part.first):
            self._quota.release(partial.content, file.part)
        self._unblock(partial, part)
        partial.settle(Settled(part, True, 0, partial.run.transfer, [], left_out=True))
        self.report(Unwanted(partial.content, generations))
        return True

    def report(self, outcome: Outcome) -> None:
        if isinstance(outcome, FileDelivered | EntryPlaced) and outcome.content in self._open:
            above = names_down_to(outcome.name)[:-1]
            self._choices.setdefault(outcome.content, _Choice()).parents.update(above)
        elif isinstance(outcome, ContentDone) and outcome.delivered:
            parts = self._open[outcome.content].settled.values()
            declined = any(settled.left_out for settled in parts)
            took_some = any(settled.files for settled in parts)
            outcome = ContentDone(outcome.content, not declined, None, declined, took_some)
        super().report(outcome)

    def _finish(self, partial: StagedContent) -> None:
        """Only the directories that it has made or filled get their modes and times."""
        parents = self._choices.get(partial.content, _Choice()).parents
        for settled in partial.settled.values():
            settled.directories[:] = [
                entry
                for entry in settled.directories
                if entry.name in parents or self._only.match(entry.name)
            ]
        super()._finish(partial)

    def _close(self, partial: StagedContent) -> None:
        self._choices.pop(partial.content, None)
        super()._close(partial)


def _only_directories_remain(partial: StagedContent, start: int) -> bool:
    """Of a content whose every file has been left out, and which was joined after its start."""
    closed = partial.closed_generations
    if start + closed != partial.total or any(first < start for first in partial.files):
        return False
    return closed > 0 and all(settled.left_out for settled in partial.settled.values())
