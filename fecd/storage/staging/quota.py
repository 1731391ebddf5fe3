"""Bounds the disk that unfinished transfers hold, by age and by size."""

import contextlib
import errno
import math
import time
from collections.abc import Iterable, Mapping

from fecd.storage.fs.free_space import Room
from fecd.storage.staging.leftovers import Leftover, Leftovers
from fecd.storage.staging.series_markers import KEEP_DAYS
from fecd.storage.staging.staged_content import StagedContent
from fecd.units import format_size
from fecd.wire.block import Part

_EXPIRY_INTERVAL = 3600.0
_OVERHEAD = 12 << 10
"""What a part's directory and two files take, however small it is."""


def claim_of(part: Part) -> int:
    return part.size + _OVERHEAD


class OverLimit(OSError):
    """A limit of the receiver's own is reached for now. No room on the disk would help."""

    def __init__(self, text: str) -> None:
        super().__init__(errno.EDQUOT, text)


class Quota:
    """Admits a part if there is room for it, or if abandoned transfers can make some."""

    def __init__(
        self, leftovers: Leftovers, limit: float, in_use: Mapping[bytes, StagedContent]
    ) -> None:
        self._leftovers, self._limit, self._in_use = leftovers, limit, in_use
        self._claims: dict[bytes, int] = {}
        """Bytes that each content's unfinished parts hold, or will. Kept only under a limit."""
        self._expired_at = -math.inf

    def set_claim(self, content: bytes, parts: Iterable[Part]) -> None:
        self._set(content, sum(map(claim_of, parts)))

    def check(self, part: Part) -> None:
        """Raises OSError if a part could never be within the limit."""
        if claim_of(part) > self._limit:
            raise OSError(self._refusal)

    @property
    def _refusal(self) -> str:
        return f"unfinished files would take more than {format_size(self._limit)}"

    def claim(self, content: bytes, part: Part) -> None:
        """Raises OverLimit if deleting abandoned transfers cannot make room for a part."""
        size = claim_of(part)
        if self._excess(size) > 0:
            claimed = [
                leftover._replace(room=self.claimed(leftover.content))
                for leftover in self._survey(spare=content)
            ]
            if (excess := self._excess(size)) > 0:
                self._leftovers.give_way(claimed, Room(math.ceil(excess)))
            if self._excess(size) > 0:
                raise OverLimit(self._refusal)
        self._set(content, self._claims.get(content, 0) + size)

    def excess(self, part: Part) -> float:
        """The bytes by which a new part would pass the limit."""
        return self._excess(claim_of(part))

    def claimed(self, content: bytes) -> Room:
        return Room(self._claims.get(content, 0))

    def has_room_for_rows(self, size: int) -> bool:
        """Kept packets may use what has been claimed for the blocks that are still missing."""
        if self._limit == math.inf:
            return True
        for partial in self._in_use.values():
            size += partial.rows.size
            for file in partial.files.values():
                size -= max(0, file.part.size - file.blocks * file.part.block_size)
        return self._excess(size) <= 0

    def release(self, content: bytes, part: Part) -> None:
        self._set(content, self._claims.get(content, 0) - claim_of(part))

    def expire(self, spare: bytes) -> None:
        if time.monotonic() > self._expired_at + _EXPIRY_INTERVAL:
            self._expired_at = time.monotonic()
            for written_at, content, _ in self._survey(spare):
                if written_at < time.time() - KEEP_DAYS * 86400 and content not in self._in_use:
                    with contextlib.suppress(OSError):
                        self._leftovers.delete(content)
                        self._set(content, 0)

    def _set(self, content: bytes, size: int) -> None:
        if size > 0 and self._limit < math.inf:
            self._claims[content] = size
        else:
            self._claims.pop(content, None)

    def _excess(self, size: int) -> float:
        if self._limit == math.inf:
            return -math.inf
        pinned = sum(partial.delivered.pinned for partial in self._in_use.values())
        return sum(self._claims.values()) + pinned + size - self._limit

    def _survey(self, spare: bytes) -> list[Leftover]:
        """A closed content will grow no more, so its claim is what it holds."""
        leftovers = self._leftovers.survey(spare)
        for leftover in leftovers:
            if leftover.content not in self._in_use:
                self._set(leftover.content, leftover.room.size)
        return leftovers
