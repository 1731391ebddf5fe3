"""Follows each part whose latest write or delivery met an error that may pass.

If a block could not be written, the retry is the sender's: the block is reported lost, and comes
again. If a delivery failed, the part stays queued and the store tries again after a pause. A part
that only lacks room that others will free is *crowded*, and that time does not count against it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from fecd.clock import Clock
from fecd.storage.results import BlocksLost, SetBack, WriteStatus
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.work import Work
from fecd.wire.block import Part

PATIENCE = 10.0
"""A part is overdue after this many seconds of errors, which is a sender's default patience."""
_LEAST_PAUSE = 0.5
"""A failed delivery is tried again after this many seconds at the earliest."""
_PAUSE_PER_SECOND = 4
"""It also waits this many times as long as it took, since each try reads the whole part."""


@dataclass
class Retry:
    """This is how one part stands since its latest error."""

    part: Part
    why: str
    failing_since: float
    """This is when its errors began, or infinity while it is crowded."""
    crowded: bool
    deferred: bool
    """True while its sender is not asked for the part again, for want of room."""
    unasked: list[int]
    """These generations were not stored, and have yet to be reported lost."""
    deliver: Callable[[], None] | None = None
    """This queues the next delivery, and is called once the clock reaches `due`."""
    due: float = 0.0
    between_tries: bool = False
    """True from a failed delivery until the next one begins, which may be well after it is due."""
    last: bool = False
    """True if the next error is for good."""


@dataclass
class _ContentRetries:
    """Each collection is keyed by the parts' first generations."""

    parts: dict[int, Retry] = field(default_factory=dict)
    placed: dict[int, set[bytes]] = field(default_factory=dict)
    """A failed delivery has placed these files, for the transfer that is under way."""
    failed_syncs: Counter[int] = field(default_factory=Counter)
    invited: int | None = None
    """This deferred part was the last to be asked for again, and no block of it has come since."""


class WriteRetries:
    """This follows the parts whose latest write or delivery has failed, and their retries.

    It reports each change as a `SetBack`, so that nothing else needs to follow the errors.
    """

    def __init__(self, contents: OpenContents, work: Work, clock: Clock) -> None:
        self._contents = contents
        self._work = work
        self._clock = clock
        self._by_content: dict[StagedContent, _ContentRetries] = {}

    def of(self, staged: StagedContent) -> dict[int, Retry]:
        """Returns a content's retries by their parts' first generations. Callers only read them."""
        return self._by_content[staged].parts if staged in self._by_content else {}

    def crowded_contents(self) -> list[StagedContent]:
        return [each for each in self._set_back() if any(r.crowded for r in self.of(each).values())]

    @property
    def any_delivery_waits(self) -> bool:
        records = self._by_content.items()
        return any(any(map(staged.parts.is_queued, own.parts)) for staged, own in records)

    def postpone(
        self,
        staged: StagedContent,
        part: Part,
        error: OSError,
        lost: Sequence[int] = (),
        *,
        crowded: bool = False,
    ) -> Retry:
        """Records an error that may pass. The generations that are `lost` must come again."""
        now = self._clock.monotonic()
        retries = self._by_content.setdefault(staged, _ContentRetries()).parts
        before = retries.get(part.first)
        since = min(before.failing_since, now) if before else now
        unasked = before.unasked if before else []
        unasked += lost
        retry = retries[part.first] = Retry(
            part,
            self._contents.explain(error),
            failing_since=math.inf if crowded else since,
            crowded=crowded,
            deferred=crowded and staged.served and bool(lost),
            unasked=unasked,
        )
        if not retry.deferred:
            self._ask_again(staged, retry)
        self._work.report(SetBack(staged.id, part.generations, _status(retry, now), retry.why))
        return retry

    def deliver_later(
        self,
        staged: StagedContent,
        retry: Retry,
        deliver: Callable[[], None],
        *,
        started: float,
        placed: set[bytes],
    ) -> None:
        """Plans the next try of a delivery that began at `started`, and has just been postponed."""
        now = self._clock.monotonic()
        retry.due = now + max(_LEAST_PAUSE, _PAUSE_PER_SECOND * (now - started))
        retry.deliver = deliver
        retry.between_tries = True
        self._by_content[staged].placed[retry.part.first] = placed

    def note_delivery_begun(self, staged: StagedContent, part: Part) -> None:
        if retry := self.of(staged).get(part.first):
            retry.between_tries = False

    def take_placed(self, staged: StagedContent, part: Part) -> set[bytes]:
        """Returns the files that failed deliveries of a part have placed, and forgets them."""
        own = self._by_content.get(staged)
        return own.placed.pop(part.first, set()) if own else set()

    def count_failed_sync(self, staged: StagedContent, part: Part) -> int:
        """Counts one more failure to sync the part's data, and returns how many there have been."""
        counts = self._by_content.setdefault(staged, _ContentRetries()).failed_syncs
        counts[part.first] += 1
        return counts[part.first]

    def start_due(self, staged: StagedContent) -> None:
        """Queues the deliveries that are due. If no transfer carries the content, all are."""
        for retry in self.of(staged).values():
            if retry.deliver and (retry.due <= self._clock.monotonic() or not staged.carried):
                deliver, retry.deliver = retry.deliver, None
                deliver()

    def try_once_more(self, staged: StagedContent, retry: Retry) -> None:
        """Queues a postponed delivery at once, and lets its next error be for good."""
        retry.last = True
        retry.due = 0.0
        self.start_due(staged)

    def note_block(self, staged: StagedContent, part: Part) -> None:
        if (own := self._by_content.get(staged)) and own.invited == part.first:
            own.invited = None

    def invite_deferred(self, lacks_room: Callable[[StagedContent, Part], bool]) -> None:
        """Asks for each content's deferred parts in order, once there is room or no hope of it."""
        for staged in self._set_back():
            own = self._by_content[staged]
            for first in sorted(first for first, retry in own.parts.items() if retry.deferred):
                part = own.parts[first].part
                if staged.served and staged.parts.is_filling(first):
                    if staged.early or _awaits_earlier(staged, own, first):
                        break
                    if lacks_room(staged, part):
                        break
                    own.invited = first
                self.clear(staged, part)

    def clear(self, staged: StagedContent, part: Part) -> None:
        """Ends a part's retries, because it has got further, has room or is failing for good."""
        if retry := self.of(staged).pop(part.first, None):
            self._work.report(SetBack(staged.id, part.generations, WriteStatus.CLEARED))
            self._ask_again(staged, retry)

    def start_afresh(self, staged: StagedContent) -> None:
        """Gives a new transfer of the content the whole of the store's patience.

        Postponed deliveries are queued at once, ahead of any that later transfers bring.
        """
        if own := self._by_content.get(staged):
            own.invited = None
            own.placed.clear()
            for retry in own.parts.values():
                retry.failing_since, retry.due = math.inf, 0.0
                self._ask_again(staged, retry)
            self.start_due(staged)

    def forget(self, staged: StagedContent) -> None:
        self._by_content.pop(staged, None)

    def _ask_again(self, staged: StagedContent, retry: Retry) -> None:
        if retry.unasked:
            self._work.report(BlocksLost(staged.id, retry.part.first, retry.unasked))
            retry.unasked = []

    def _set_back(self) -> Iterator[StagedContent]:
        """Gives the contents that have retries, in the order in which they were opened."""
        return filter(self.of, self._contents if self._by_content else ())


def _awaits_earlier(staged: StagedContent, own: _ContentRetries, first: int) -> bool:
    invited = own.invited
    return invited is not None and invited < first and staged.parts.is_filling(invited)


def _status(retry: Retry, now: float) -> WriteStatus:
    if retry.crowded:
        return WriteStatus.DEFERRED if retry.deferred else WriteStatus.CROWDED
    return WriteStatus.OVERDUE if now - retry.failing_since >= PATIENCE else WriteStatus.RETRYING
