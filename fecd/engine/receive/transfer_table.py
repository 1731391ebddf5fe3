"""The transfers that a receiver remembers: whose events go out, and when each is forgotten."""

import math
from collections import deque
from collections.abc import Iterator

from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import (
    BlockDecoded,
    ContentAnnounced,
    ContentDropped,
    Displaced,
    Event,
    RivalIgnored,
)
from fecd.engine.receive.files.content_index import ContentIndex
from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.ignored import IgnoredTransfers
from fecd.engine.receive.memory import RETRY_EVICTION
from fecd.engine.receive.options import EXPIRY, STALE, ReceiverOptions
from fecd.engine.receive.selector import Selector, Verdict
from fecd.engine.receive.transfer import FEW_PACKETS, IncomingTransfer

MAX_TRANSFERS = 2048
"""Remembered at once, finished ones included."""


class TransferTable:
    """Holds transfers by id and kind, and passes on the events of those that the output takes."""

    def __init__(
        self, options: ReceiverOptions, counters: ReceiveCounters, events: deque[Event]
    ) -> None:
        self._events = events
        self._transfers: dict[tuple[int, int], IncomingTransfer] = {}
        self.contents, self.selector = ContentIndex(), Selector(options)
        self.ignored = IgnoredTransfers(counters)
        self.ticking: dict[IncomingTransfer, None] = {}
        self.repairing: dict[IncomingTransfer, None] = {}
        """In the order of their turns."""
        self._forget_again_at = -math.inf

    def __iter__(self) -> Iterator[IncomingTransfer]:
        return iter(list(self._transfers.values()))

    def __len__(self) -> int:
        return len(self._transfers)

    def get(self, transfer: int, kind: int) -> IncomingTransfer | None:
        return self._transfers.get((transfer, kind))

    def add(self, transfer: IncomingTransfer) -> None:
        self._transfers[transfer.id, transfer.kind] = transfer

    def collect(self, transfer: IncomingTransfer, now: float) -> None:
        """Pass on a transfer's events, and share its blocks with others of the same content."""
        if not self.selector.admits(transfer, now):
            return
        while transfer.events:
            self._events.append(event := transfer.events.popleft())
            if isinstance(event, ContentAnnounced) and isinstance(transfer, IncomingFiles):
                self.contents.add(event.content, transfer)
            elif isinstance(event, BlockDecoded):
                for other in self.contents.beside(transfer):
                    other.handle_stored([event.block.head.generation], now)

    def judge_rivals(self, now: float, *, final: bool = False) -> None:
        selector = self.selector
        while selector.chosen and (judged := selector.poll_verdict(now, final=final)):
            rival, verdict = judged
            if verdict in (Verdict.FOLLOW, Verdict.GIVE_UP):
                self._events.append(Displaced(selector.chosen.kind, verdict == Verdict.FOLLOW))
                self.conclude(selector.chosen, now)
            if verdict == Verdict.FOLLOW:
                selector.choose(rival)
                self.collect(rival, now)
                continue
            selector.turn_away(rival)
            if verdict == Verdict.IGNORE:
                self.ignore_rival(rival.id)
            self.ignored.note(rival.id, counted=verdict == Verdict.GIVE_UP)
            if isinstance(rival, IncomingFiles):
                rival.handle_outcome(delivered=False)
            rival.conclude(now)
            self._remove(rival)

    def ignore_rival(self, transfer: int, packets: int | None = None) -> None:
        if self.ignored.note(transfer, packets):
            self._events.append(RivalIgnored(transfer))

    def protects(self, transfer: IncomingTransfer) -> bool:
        """Whether a single output has it, or may yet take it."""
        return transfer is self.selector.chosen or self.selector.is_rival(transfer)

    def sweep(self, now: float) -> None:
        """Streams and finished transfers are kept as long as there is room, to refuse repeats."""
        for transfer in self:
            transfer.settle_losses()
            if isinstance(transfer, IncomingFiles) and not transfer.complete:
                patience = STALE if transfer.ended and not transfer.busy else EXPIRY
                kept = self.protects(transfer) and not transfer.ended
                if now - transfer.heard_at > patience and not kept:
                    self.forget(transfer, now)

    def make_room(self, now: float) -> bool:
        """For a new transfer, at the cost of the unproven, and then of the idle or finished."""
        if len(self) < MAX_TRANSFERS or now < self._forget_again_at:
            return len(self) < MAX_TRANSFERS
        idle = [
            t
            for t in self
            if not self.protects(t)
            and (t.finished or t.losses.heard < FEW_PACKETS or now - t.heard_at > STALE)
        ]
        idle.sort(key=lambda t: (t.proven, t.losses.heard > 0, t.heard_at))
        for transfer in idle[: MAX_TRANSFERS // 8]:
            self.forget(transfer, now)
        if not idle:
            self._forget_again_at = now + RETRY_EVICTION
        return bool(idle)

    def conclude(self, transfer: IncomingTransfer, now: float) -> None:
        if isinstance(transfer, IncomingFiles):  # the last of a content's transfers speaks for all
            transfer.relieved = not all(other.finished for other in self.contents.beside(transfer))
        transfer.conclude(now)
        self.collect(transfer, now)

    def forget(self, transfer: IncomingTransfer, now: float) -> None:
        transfer.settle_losses(final=True)
        self.conclude(transfer, now)
        self._remove(transfer)

    def _remove(self, transfer: IncomingTransfer) -> None:
        self._transfers.pop((transfer.id, transfer.kind), None)
        self.repairing.pop(transfer, None)
        self.ticking.pop(transfer, None)
        if transfer.content and self.contents.remove(transfer.content, transfer):
            self._events.append(ContentDropped(transfer.content))
