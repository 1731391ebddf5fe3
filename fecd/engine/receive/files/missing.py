"""This module works out what an unfinished transfer of files lacks, and names it."""

import numpy as np
from numpy.typing import NDArray

from fecd.engine.receive.events import MOST_RUNS, Lacking
from fecd.engine.receive.memory import MemoryAccount
from fecd.wire.control import MAX_LABEL, Notice
from fecd.wire.header import Kind
from fecd.wire.preview import Preview

_MOST_LABELS = 1024
"""This many parts of a transfer are named, which bounds what a forged transfer can take."""
_LABEL_SIZE = 640
"""Bytes that Python spends on one notice."""


class PartLabels:
    """This keeps a notice about each part, so that a failure can say which files are lacking."""

    def __init__(self, memory: MemoryAccount) -> None:
        self._memory = memory
        self._notices: dict[int, Notice] = {}

    def by_part(self) -> dict[int, Notice]:
        """Returns a copy of the notices, each under the first generation of its part."""
        return dict(self._notices)

    def add(self, notice: Notice, now: float) -> None:
        new = notice.part_first not in self._notices and len(self._notices) < _MOST_LABELS
        if new and self._memory.reserve(_LABEL_SIZE, now):
            self._notices[notice.part_first] = notice._replace(acknowledged=())

    def add_previewed(self, preview: Preview, latest: Notice | None, now: float) -> None:
        """Labels the files of a preview, so that a failure can name those that never began."""
        for generations, name, _, _ in preview.files:
            if name:
                labelled = (latest or Notice(Kind.FILES))._replace(
                    part_first=generations.start,
                    part_generations=len(generations),
                    part_entries=1,
                    label=name[-MAX_LABEL:],
                )
                self.add(labelled, now)

    def lacking(self, absent: NDArray[np.bool_]) -> Lacking:
        """Describes a transfer, given a flag for each generation that is true if it is missing."""
        counts = {
            notice: int(np.count_nonzero(absent[first : first + notice.part_generations]))
            for first, notice in sorted(self._notices.items())
        }
        short = tuple(filter(counts.get, counts))
        count = int(np.count_nonzero(absent))
        return Lacking(
            parts=short,
            exact=all(map(_is_one_name, short)) and 0 < sum(counts.values()) == count,
            generations=count,
            total=len(absent),
            runs=tuple(runs(absent, MOST_RUNS)),
        )


def undelivered(notice: Notice | None) -> Lacking:
    """Describes a transfer that has all arrived. If it is one file, that is just what it lacks."""
    if notice and notice.part_generations == notice.total and _is_one_name(notice):
        return Lacking((notice,), exact=True)
    return Lacking()


def _is_one_name(notice: Notice) -> bool:
    return notice.part_entries == 1 and len(notice.label) < MAX_LABEL


def runs(flags: NDArray[np.bool_], most: int) -> list[range]:
    """Returns the first stretches of true values."""
    found: list[range] = []
    end = 0
    while len(found) < most and end < len(flags):
        start = end + int(flags[end:].argmax())
        if not flags[start]:
            break
        end = start + (int(flags[start:].argmin()) or len(flags) - start)
        found.append(range(start, end))
    return found
