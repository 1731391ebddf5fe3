"""Keeps the contents that a store has open, and knows the directory that they all lie in."""

import contextlib
import os
import re
from collections.abc import Generator, Iterator
from pathlib import Path

from fecd.storage.fs.state_directory import state_directory
from fecd.storage.limits import StorageLimits
from fecd.storage.results import Working
from fecd.storage.staging.checked_blocks import CheckedBlocks
from fecd.storage.staging.part_file import OpenParts
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Task, Work
from fecd.text import reason
from fecd.wire.content_kind import CONTENT_IN_HEX

_CONTENT_ID = re.compile(CONTENT_IN_HEX)


class OpenContents:
    """These are the contents that a store has open, in the order in which it opened them."""

    def __init__(self, root: Path, work: Work, limits: StorageLimits) -> None:
        self.root = root
        self.state = state_directory(root)
        """Each unfinished content has a directory in this one, which is named after its id."""
        self._work = work
        self._limits = limits
        self._open: dict[bytes, StagedContent] = {}
        self._open_parts = OpenParts(limits.open_parts)
        self._checked = CheckedBlocks(limits.checked_blocks)

    def __iter__(self) -> Iterator[StagedContent]:
        return iter(self._open.values())

    def __reversed__(self) -> Iterator[StagedContent]:
        return reversed(self._open.values())

    def __len__(self) -> int:
        return len(self._open)

    def __contains__(self, content: bytes) -> bool:
        return content in self._open

    def get(self, content: bytes) -> StagedContent | None:
        return self._open.get(content)

    def holds(self, staged: StagedContent) -> bool:
        """Says whether this very object is open, and not a later one with the same id."""
        return self._open.get(staged.id) is staged

    def find(self, content: bytes) -> StagedContent:
        """Returns the open content of that id, or else a new object that the caller must close."""
        if content in self._open:
            return self._open[content]
        return StagedContent(
            self.state / content.hex(), self._open_parts, self._checked, self._limits
        )

    def open(self, content: bytes) -> StagedContent:
        return self._open.setdefault(content, self.find(content))

    def close(self, staged: StagedContent) -> None:
        staged.close()
        if self.holds(staged):
            del self._open[staged.id]

    def on_disk(self) -> list[Path]:
        """Returns the directories of all unfinished contents, whether they are open or not."""
        try:
            names = sorted(os.listdir(self.state))
        except OSError:
            return []
        return [self.state / name for name in names if _CONTENT_ID.fullmatch(name)]

    def tidy(self) -> None:
        """Removes the state directory and `.fecd` if they are empty."""
        for directory in (self.state, self.state.parent):
            with contextlib.suppress(OSError):
                os.rmdir(directory)

    def explain(self, error: OSError) -> str:
        """Puts in words why a content could not be written."""
        if isinstance(error, BlockingIOError):
            return f"another receiver is writing it to {self.root}"
        return f"cannot write to {self.root}: {reason(error)}"

    def while_open(self, staged: StagedContent, task: Task) -> Generator[int, None, bool]:
        """Runs a task until it ends or its content is closed, and says whether it has ended.

        It reports the task's progress on the way, so that a sender keeps waiting.
        """
        with contextlib.closing(task):
            unreported = 0
            while self.holds(staged):
                if (done := next(task, None)) is None:
                    return True
                unreported += done
                if unreported >= self._limits.step:
                    self._work.report(Working(staged.id))
                    unreported = 0
                yield done
        return False
