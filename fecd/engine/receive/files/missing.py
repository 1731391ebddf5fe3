"""Works out what an unfinished transfer of files lacks."""

import numpy as np
from numpy.typing import NDArray

from fecd.engine.receive.events import Lacking
from fecd.engine.receive.files.generation_table import DONE
from fecd.wire.control import MAX_LABEL, Notice, SeriesInfo
from fecd.wire.shipment import token_of

MOST_RUNS = 7
"""Listed in a failure, where they serve only to show people the pattern of the loss."""


def may_be_made_up(series_info: SeriesInfo | None, content: bytes | None) -> bool:
    """Whether more may come for a transfer. A shipment has an outlook, even if none was heard."""
    return series_info.promises_more if series_info else token_of(content) is not None


def runs(flags: NDArray[np.bool_], most: int) -> list[range]:
    """The first stretches of true values."""
    found: list[range] = []
    end = 0
    while len(found) < most and end < len(flags):
        start = end + int(flags[end:].argmax())
        if not flags[start]:
            break
        end = start + (int(flags[start:].argmin()) or len(flags) - start)
        found.append(range(start, end))
    return found


def absent(marks: NDArray[np.uint16], total: int) -> NDArray[np.bool_]:
    flags = np.ones(total, np.bool_)
    np.not_equal(marks[:total], DONE, out=flags[: len(marks)])
    return flags


def undelivered(notice: Notice | None) -> Lacking:
    """Describe a transfer that has all arrived. If it is one file, that is just what it lacks."""
    if notice and notice.part_generations == notice.total and _is_one_name(notice):
        return Lacking((notice,), exact=True)
    return Lacking()


def _is_one_name(notice: Notice) -> bool:
    return notice.part_entries == 1 and len(notice.label) < MAX_LABEL


def lacking(marks: NDArray[np.uint16], total: int, parts: dict[int, Notice]) -> Lacking:
    flags = absent(marks, total)
    counts = {
        notice: int(np.count_nonzero(flags[first : first + notice.part_generations]))
        for first, notice in sorted(parts.items())
    }
    short, count = tuple(filter(counts.get, counts)), int(np.count_nonzero(flags))
    named = all(map(_is_one_name, short))
    exact = named and 0 < sum(counts.values()) == count
    return Lacking(short, exact, 0, count, total, tuple(runs(flags, MOST_RUNS)))
