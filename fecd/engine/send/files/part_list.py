"""Tells receivers the ids of the parts that are about to be sent."""

import math
from collections.abc import Sequence

from fecd.engine.send.sender import NOTICE_INTERVAL
from fecd.wire.control import Control
from fecd.wire.part_ids import PART_ID_SIZE, PartId, PartIds

_MOST = 32
"""Parts in one message: more than a window has at the default sizes."""
_EVERY = 3
"""Notices for each repeat of a page."""


class PartList:
    """Says when a page of ids is due."""

    def __init__(self, ids: Sequence[PartId], room: int) -> None:
        """`room` is the bytes in one message."""
        self._ids, self._per_page = ids, min(room // PART_ID_SIZE, _MOST)
        self._due, self._part, self._skipped = -math.inf, -1, 0

    def messages(self, part: int, now: float, *, opening: bool, busy: bool) -> list[Control]:
        """After each notice. `part` is the first that is under way, if the sender is `busy`."""
        self._skipped += 1
        due = now >= self._due and self._skipped >= _EVERY
        if not self._ids or not (opening or due or (busy and part != self._part)):
            return []
        self._due, self._part, self._skipped = now + NOTICE_INTERVAL, part, 0
        return [PartIds(tuple(self._ids[part : part + self._per_page]))]
