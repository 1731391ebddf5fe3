"""Keeps checked blocks on disk until their parts are complete, and then has them delivered.

Methods block on the disk, and are all called from one worker thread. A delivery can take minutes,
so it is a generator that `step` advances a little at a time, between the writing of new blocks.
"""

import contextlib
import itertools
import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from fecd.engine.receive.events import BlockDecoded, TransferInfo
from fecd.storage.fs.free_space import FULL, TRANSIENT, Room, require_room, shortage
from fecd.storage.resources import Resources
from fecd.storage.results import (
    BlocksLost,
    ContentDone,
    GaveWay,
    Outcome,
    PartRefused,
    Postponed,
    Resumed,
    Trouble,
    Unblocked,
    Working,
)
from fecd.storage.staging import tasks
from fecd.storage.staging.consecutive import consecutive_blocks
from fecd.storage.staging.crowding import Crowding, Holding, Prospect
from fecd.storage.staging.leftovers import Leftovers
from fecd.storage.staging.part_file import OpenParts, PartFile
from fecd.storage.staging.quota import OverLimit, Quota
from fecd.storage.staging.staged_content import Postponement, StagedContent
from fecd.storage.staging.tasks import Task, Tasks
from fecd.text import reason
from fecd.wire.block import Block, Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import STATE_DIRECTORY

MAX_PARTS = 65536
"""Unfinished parts in all open transfers together."""
TRIES = 3
"""Deliveries of one part, while something keeps touching its files."""
KEEPS_CHANGING = "another program keeps changing its files"

_FORMAT = "v1"
_AUDITED = 8
"""Parts looked at in one audit: this many of the newest, and this many others in turn."""
_REASSURE = 1.0
"""Seconds between signs of progress to a sender whose files wait at this receiver."""


def state_of(root: Path) -> Path:
    return root / os.fsdecode(STATE_DIRECTORY) / _FORMAT


@contextlib.contextmanager
def _unless_passing() -> Iterator[None]:
    """For work that loses nothing by failing, and is done again anyway."""
    try:
        yield
    except OSError as error:
        if error.errno not in TRANSIENT:
            raise


def _room_to_go_on(partial: StagedContent, block: Block) -> Room:
    """The rest of a part is reckoned in whole blocks, so it can come out less than this one."""
    rest = partial.room_for(block.head.part)
    return rest._replace(size=max(rest.size, len(block.data)))


class Staging(ABC):
    """What every store does with blocks. Subclasses say what delivery means."""

    def __init__(self, root: Path, quota: float, resources: Resources) -> None:
        self.resources = resources
        self.root, self.state = root, state_of(root)
        self._open: dict[bytes, StagedContent] = {}
        self._open_parts = OpenParts(resources.limits.open_parts)
        self._leftovers = Leftovers(self.state, self._open, self._gave_way, resources.limits)
        self._quota = Quota(self._leftovers, quota, self._open)
        self._crowding = Crowding(self.state, self._open, self._leftovers, self._quota)
        self._served: frozenset[bytes] = frozenset()
        self._tasks = Tasks()
        self._outcomes: list[Outcome] = []
        self._to_audit: list[tuple[StagedContent, PartFile]] = []
        self._set_back: set[StagedContent] = set()
        """The open contents that have ever had a part postponed."""
        self._parts_allowed = 0
        """This many more may begin before the unfinished ones are counted again."""
        self._reassure_at = -math.inf

    @property
    def busy(self) -> bool:
        """Whether `step` has work."""
        return bool(self._tasks)

    def open(self, content: bytes, run: TransferInfo = TransferInfo()) -> list[Outcome]:  # noqa: B008 (immutable)
        """A transfer has announced this content."""
        self._quota.expire(spare=content)
        fresh = content not in self._open
        partial = self._open[content] = self._open.get(content) or self._new_partial(content)
        partial.run, partial.wanted = run, True
        partial.served, partial.invited, partial.placed = content in self._served, None, {}
        partial.try_again(time.monotonic())
        try:
            files = self._resume(partial, fresh=fresh)
            have = [number for s in partial.settled.values() for number in s.part.generations]
            for file in [f for first, f in partial.files.items() if first not in partial.stuck]:
                have += self._stored(partial, file)
        except OSError as error:
            self._outcomes.append(Resumed(content, [], 0, run.transfer))
            if fresh and error.errno in TRANSIENT:
                self._start_over(partial, error)
            else:
                self._abandon(partial, self._explain(error))
            return self._take()
        self._outcomes.append(Resumed(content, have, files, run.transfer))
        self._quota.set_claim(content, [file.part for file in partial.files.values()])
        for first in sorted(partial.files):
            self._queue_if_complete(partial, partial.files[first])
        self._finish_if_done(partial)
        return self.step()

    def _start_over(self, partial: StagedContent, error: OSError) -> None:
        """What is on disk is found again, part by part, as blocks come."""
        partial.close()
        self._open[partial.content] = self._new_partial(partial.content)
        self._open[partial.content].run = partial.run
        text = f"cannot read what is stored in {self.state.parent}: {reason(error)}"
        self.report(Trouble(f"{text}; taking the transfer from its start"))

    def _new_partial(self, content: bytes) -> StagedContent:
        return StagedContent(self.state / content.hex(), self.resources.limits, self._open_parts)

    def _stored(self, partial: StagedContent, file: PartFile) -> list[int]:
        if file.part.first in partial.queued:
            return list(file.part.generations)
        file.notice_changes()
        if file.suspect:
            self._recheck(partial, file)
        # A borrowed block that proves wrong can come again only with feedback.
        return file.stored(borrowed=partial.run.polled)

    def add(self, block: Block, sent_at: int | None) -> list[Outcome]:
        idle = not self.busy
        self._add(block, sent_at or 0)
        return self.step() if idle else self._take()

    def add_all(self, decoded: Sequence[BlockDecoded]) -> list[Outcome]:
        """As `add` for each, with fewer calls to the disk for those that lie side by side."""
        idle = not self.busy
        for blocks, sent_at in consecutive_blocks(decoded):
            # The last takes the usual way, which finds out whether the part is harmed or complete.
            for block in blocks[-1:] if self._add_run(blocks[:-1], sent_at) else blocks:
                self._add(block, sent_at)
        return self.step() if idle else self._take()

    def _add_run(self, blocks: Sequence[Block], sent_at: int) -> bool:
        """Says whether it has stored them. It does nothing that is out of the ordinary."""
        if not blocks or (partial := self._open.get(blocks[0].head.content)) is None:
            return False
        file = partial.files.get(blocks[0].head.part.first)
        if file is None or not partial.takes(file.part) or partial.postponed:
            return False
        stored = file.add_consecutive(blocks, sent_at)
        for block in blocks if stored and not partial.rebuilds else ():
            partial.rows.discard_generation(block.head.generation)
        return stored

    def _add(self, block: Block, sent_at: int) -> None:
        partial, part = self._open.get(block.head.content), block.head.part
        if partial is None or not partial.takes(part):
            return
        if not partial.rebuilds:  # or a decoder may still count on them
            partial.rows.discard_generation(block.head.generation)
        with self._refusing(partial, part):
            partial.total = block.head.total
            if partial.invited == part.first:
                partial.invited = None
            try:
                self._write_block(partial, block, sent_at)
            except OSError as error:
                if error.errno not in TRANSIENT:
                    raise
                needed = _room_to_go_on(partial, block)
                self._postpone(partial, part, error, [block.head.generation], needed)

    def _write_block(self, partial: StagedContent, block: Block, sent_at: int) -> None:
        part = block.head.part
        while True:
            try:
                if part.first not in partial.files:
                    self._claim(partial.content, part)
                file = partial.file_of(part, block.head.total)
                file.add(block, sent_at)
                break
            except OSError as error:
                if not self._make_room_for(partial, part, _room_to_go_on(partial, block), error):
                    raise
        if file.suspect:
            self._recheck(partial, file)
        if partial.postponed:
            self._unblock(partial, part)
        self._queue_if_complete(partial, file)

    def note_idle(self, contents: frozenset[bytes]) -> list[Outcome]:
        """These open contents have no transfer under way, so what they hold may give way."""
        self._leftovers.idle = contents
        self._leftovers.look_again()
        return self._take()

    def note_served(self, contents: frozenset[bytes]) -> list[Outcome]:
        """The senders of these contents will send whatever this receiver asks for."""
        self._served = contents
        for partial in self._open.values():
            partial.served = partial.content in contents
        self._invite_deferred()
        return self._take()

    def _make_room_for(
        self, partial: StagedContent, part: Part, needed: Room, error: OSError
    ) -> bool:
        """Leftovers give way, and then younger parts. Says whether that has freed anything."""
        if isinstance(error, OverLimit):
            freed = self._let_go()
        else:
            freed = self.make_room(needed, error.errno, partial.content)
        if freed:
            return True
        yielding = self._prospect(partial, part, needed, error).yielding
        for holding in yielding:
            self._take_room_of(holding, error)
        return bool(yielding)

    def _prospect(
        self, partial: StagedContent, part: Part, needed: Room, error: OSError
    ) -> Prospect:
        with contextlib.suppress(OSError):
            if error.errno in FULL:
                return self._crowding.after_error(partial, part, needed)
        return Prospect([])

    def _take_room_of(self, holding: Holding, error: OSError) -> None:
        partial, file, _ = holding
        if file is None:
            partial.rows.discard_all()
            return
        part = file.part
        partial.queued.discard(part.first)
        partial.discard(part)
        self._quota.release(partial.content, part)
        self._leftovers.look_again()
        if part.first not in partial.stuck:
            self._set_aside(partial, part, error, part.generations, crowded=True)

    def _invite_deferred(self) -> None:
        """Ask for each content's first deferred part, once there is room for it or no hope."""
        for partial in self._set_back_in_order():
            waiting = (each for each in partial.postponed.values() if each.deferred)
            for postponement in sorted(waiting, key=lambda each: each.part.first):
                part = postponement.part
                if partial.served and partial.takes(part):
                    if self._is_too_soon(partial, part):
                        break
                    partial.invited = part.first
                self._unblock(partial, part)

    def _set_back_in_order(self) -> list[StagedContent]:
        """The order of a set would differ from run to run."""
        return [each for each in self._open.values() if each.postponed] if self._set_back else []

    def _is_too_soon(self, partial: StagedContent, part: Part) -> bool:
        invited = partial.invited
        if partial.early or (
            invited is not None and invited < part.first and partial.takes_from(invited)
        ):
            return True
        with contextlib.suppress(OSError):
            return self._crowding.must_wait(partial, part)
        return False

    def make_room(self, needed: Room, error: int | None, spare: bytes = b"") -> bool:
        """After a write's error, delete leftovers if that will help. Says whether any went."""
        if error in TRANSIENT and self._let_go():
            return True
        try:
            lacking = shortage(self.state, needed, error)
        except OSError:
            return False
        leftovers = self._leftovers
        return lacking is not None and leftovers.give_way(leftovers.survey(spare), lacking)

    def _let_go(self) -> bool:
        """Delivered files that are held open take room and descriptors. Says whether any were."""
        holders = [partial.delivered for partial in self._open.values() if partial.delivered]
        for delivered in holders:
            delivered.release_below(math.inf)
        return bool(holders)

    def _gave_way(self, outcome: GaveWay) -> None:
        self._quota.set_claim(outcome.content, [])
        self.report(outcome)

    def _postpone(
        self,
        partial: StagedContent,
        part: Part,
        error: OSError,
        lost: Sequence[int] = (),
        needed: Room | None = None,
    ) -> Postponement:
        """The part is only crowded out if others may yet free what is `needed`."""
        early = partial.early and partial.served and error.errno in FULL
        crowded = needed is not None and (
            early or self._prospect(partial, part, needed, error).waits
        )
        return self._set_aside(partial, part, error, lost, crowded=crowded)

    def _set_aside(
        self,
        partial: StagedContent,
        part: Part,
        error: OSError,
        lost: Sequence[int],
        *,
        crowded: bool,
    ) -> Postponement:
        why, deferred = self._explain(error), crowded and partial.served and bool(lost)
        self._set_back.add(partial)
        postponement = Postponement(part, why, crowded=crowded, deferred=deferred)
        partial.postponed[part.first] = postponement
        self.report(Postponed(partial.content, part.generations, lost, why, crowded, deferred))
        return postponement

    def _unblock(self, partial: StagedContent, part: Part) -> None:
        if partial.postponed.pop(part.first, None):
            self.report(Unblocked(partial.content, part.generations))

    def _retry_deliveries(self, partial: StagedContent, now: float) -> None:
        for postponement in partial.postponed.values():
            if postponement.retry and (postponement.due <= now or not partial.wanted):
                retry, postponement.retry = postponement.retry, None
                self._tasks.append(self._while_open(partial, retry))

    def give_up(self, content: bytes, first: int) -> list[Outcome]:
        """Wait no longer for a postponed part. If it is complete, it has one more try."""
        partial = self._open.get(content)
        if partial and (postponement := partial.postponed.get(first)) and not postponement.crowded:
            if first in partial.queued:
                postponement.last, postponement.due = True, 0.0
                self._retry_deliveries(partial, time.monotonic())
            else:
                self._refuse(partial, postponement.part, postponement.why)
        return self._take()

    def audit(self) -> list[Outcome]:
        """Look for signs of harm, so that a later pass can still bring the blocks again.

        Also queues the postponed deliveries that are due.
        """
        now = time.monotonic()
        for partial in self._open.values():
            self._retry_deliveries(partial, now)
        self._invite_deferred()
        if now >= self._reassure_at:
            self._reassure_at = now + _REASSURE
            self._outcomes += map(Working, dict.fromkeys(each.content for each in self._held_up()))
        if not self._to_audit:
            self._to_audit = list(self._unfinished())[::-1]
        turn = [self._to_audit.pop() for _ in self._to_audit[:_AUDITED]]
        for partial, file in dict.fromkeys(
            [*itertools.islice(self._unfinished(), _AUDITED), *turn]
        ):
            current = partial.files.get(file.part.first) is file and partial.takes(file.part)
            if current and partial.wanted and self._open.get(partial.content) is partial:
                with self._refusing(partial, file.part), _unless_passing():
                    file.notice_changes()
                    if file.suspect:
                        self._recheck(partial, file)
                        self._queue_if_complete(partial, file)
        return self._take()

    def _held_up(self) -> list[StagedContent]:
        """The contents that wait for this receiver, and whose senders should keep waiting too."""
        set_back = self._set_back_in_order()
        return [each for each in set_back if any(one.crowded for one in each.postponed.values())]

    def _unfinished(self) -> Iterator[tuple[StagedContent, PartFile]]:
        """The newest first."""
        for partial in reversed(self._open.values()):
            yield from ((partial, file) for file in reversed(partial.files.values()))

    def submit(self, task: Task) -> list[Outcome]:
        """Queue other work behind the deliveries. It reports through `report`."""
        self._tasks.append(task)
        return self.step() if len(self._tasks) == 1 else self._take()

    def report(self, outcome: Outcome) -> None:
        self._outcomes.append(outcome)

    def step(self) -> list[Outcome]:
        self._tasks.step()
        return self._take()

    def drop(self, content: bytes) -> list[Outcome]:
        """Close a content, once its deliveries are over. What it has on disk stays."""
        if partial := self._open.get(content):
            partial.wanted = False
            self._retry_deliveries(partial, time.monotonic())
            self._finish_if_done(partial)
        return self._take()

    def close(self) -> None:
        self._tasks.close()
        for partial in list(self._open.values()):
            self._close(partial)
        self.tidy()

    def tidy(self) -> None:
        with contextlib.suppress(OSError):
            os.rmdir(self.state)
        with contextlib.suppress(OSError):
            os.rmdir(self.state.parent)

    def _take(self) -> list[Outcome]:
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    def _close(self, partial: StagedContent) -> None:
        partial.close()
        self._set_back.discard(partial)
        if self._open.get(partial.content) is partial:
            del self._open[partial.content]
            self._leftovers.look_again()

    def _claim(self, content: bytes, part: Part) -> None:
        """Begin no part that could not be finished as things are."""
        self._quota.check(part)
        if self._parts_allowed <= 0:
            unfinished = sum(len(partial.files) for partial in self._open.values())
            if unfinished >= MAX_PARTS:
                raise OverLimit(f"{MAX_PARTS} files are unfinished already")
            self._parts_allowed = min(MAX_PARTS - unfinished, len(self._open))
        self._parts_allowed -= 1
        self._open[content].lock()
        require_room(self.state, part.size)
        self._quota.claim(content, part)

    def _recheck(self, partial: StagedContent, file: PartFile) -> list[int]:
        before, good = file.blocks, file.recheck()
        if len(good) < before or (file.part.first in partial.queued and not file.complete):
            lost = sorted(set(file.part.generations).difference(good))
            harmed = max(0, before - len(good))
            self.report(BlocksLost(partial.content, file.part.first, lost, harmed))
        elif file.rewritten:
            text = f"what was stored in {self.state.parent} was removed or changed"
            self.report(Trouble(f"{text}; it was still open, and has been written again"))
        return good

    @contextlib.contextmanager
    def _refusing(self, partial: StagedContent, part: Part) -> Iterator[None]:
        """An error costs this part, and no other."""
        try:
            yield
            return
        except OSError as error:
            why = self._explain(error)
            if file := partial.files.get(part.first):
                file.suspect = True
        except Malformed as error:
            why = str(error)
            partial.discard(part)
            partial.remove_note(part.first)
            self._quota.release(partial.content, part)
        self._refuse(partial, part, why)

    def _refuse(self, partial: StagedContent, part: Part, why: str) -> None:
        partial.queued.discard(part.first)
        partial.give_up(part)
        self._unblock(partial, part)
        if len(part.generations) == partial.total:
            self._abandon(partial, why)
        else:
            self.report(PartRefused(partial.content, part.generations, why))
            self._finish_if_done(partial)

    def _abandon(self, partial: StagedContent, why: str) -> None:
        self.report(ContentDone(partial.content, delivered=False, why=why))
        self._leave(partial)

    def _leave(self, partial: StagedContent) -> None:
        """Close a content, and leave no empty directory of it."""
        if partial.locked:
            with contextlib.suppress(OSError):
                os.rmdir(partial.directory)
            self.tidy()
        self._close(partial)

    def _explain(self, error: OSError) -> str:
        if isinstance(error, BlockingIOError):
            return f"another receiver is writing it to {self.root}"
        return f"cannot write to {self.root}: {reason(error)}"

    def _queue_if_complete(self, partial: StagedContent, file: PartFile) -> None:
        if file.complete and partial.takes(file.part):
            self._queue(partial, file)

    def _queue(self, partial: StagedContent, file: PartFile) -> None:
        partial.queued.add(file.part.first)
        self._tasks.append(self._while_open(partial, self._deliver(partial, file)))

    def _while_open(self, partial: StagedContent, task: Task) -> Task:
        with contextlib.closing(task):
            unreported = 0
            while self._open.get(partial.content) is partial:
                if (done := next(task, None)) is None:
                    self._finish_if_done(partial)
                    return
                unreported += done
                if unreported >= tasks.STEP:
                    self.report(Working(partial.content))
                    unreported = 0
                yield done

    def _finish_if_done(self, partial: StagedContent) -> None:
        if self._open.get(partial.content) is not partial:
            return
        if partial.finished:
            self._finish(partial)
        elif not self._in_demand(partial):
            self._leave(partial)

    def _in_demand(self, partial: StagedContent) -> bool:
        return bool(partial.wanted or partial.queued or partial.rebuilds)

    @abstractmethod
    def _resume(self, partial: StagedContent, *, fresh: bool) -> int:
        """Work out what a new transfer can skip. Returns the `files` of its Resumed."""

    @abstractmethod
    def _deliver(self, partial: StagedContent, file: PartFile) -> Task:
        """Take a part out of `queued`, in the end, and settle it or give it up."""

    @abstractmethod
    def _finish(self, partial: StagedContent) -> None:
        """Every part is settled or given up."""
