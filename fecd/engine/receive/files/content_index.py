"""The transfers that carry each unfinished content, and what the store has to tell them.

A content has several when its sender is restarted, or when two send it at once.
"""

import itertools
from collections.abc import Iterator, Sequence

from fecd.engine.receive.events import Origin
from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.options import STALE
from fecd.engine.receive.transfer import IncomingTransfer
from fecd.wire.control import SeriesInfo
from fecd.wire.shipment import token_of

_GONE = 10.0
"""Seconds of silence after which a sender that never said that it had ended is taken to have."""


class ContentIndex:
    """Finds transfers by their content, and passes the store's answers on to them."""

    def __init__(self) -> None:
        self._by_content: dict[bytes, list[IncomingFiles]] = {}

    def __len__(self) -> int:
        return len(self._by_content)

    def __iter__(self) -> Iterator[IncomingFiles]:
        return itertools.chain(*self._by_content.values())

    def of(self, content: bytes | None) -> list[IncomingFiles]:
        return self._by_content.get(content or b"", [])

    def beside(self, transfer: IncomingTransfer) -> list[IncomingFiles]:
        """The other transfers of the same content."""
        return [other for other in self.of(transfer.content) if other is not transfer]

    def add(self, content: bytes, transfer: IncomingFiles) -> None:
        self._by_content.setdefault(content, []).append(transfer)

    def remove(self, content: bytes, transfer: IncomingTransfer) -> bool:
        """Says whether it was the content's last."""
        if transfer not in self.of(content):
            return False
        self._by_content[content] = self.beside(transfer)
        if last := not self._by_content[content]:
            del self._by_content[content]
        return last

    def handle_stored(
        self, content: bytes, generations: Sequence[int], now: float, asker: int | None = None
    ) -> None:
        """The store's answer to the announcement of the transfer `asker`, or of all."""
        for transfer in self.of(content):
            transfer.awaiting_store &= asker not in (None, transfer.id)
        self.handle_unwanted(content, generations, now)

    def handle_unwanted(self, content: bytes, generations: Sequence[int], now: float) -> None:
        """A transfer that still waits for the store's answer may be told otherwise by that."""
        for transfer in self.of(content):
            if not transfer.awaiting_store:
                transfer.handle_stored(generations, now)

    def handle_rebuilt(self, content: bytes, generation: int, size: int, now: float) -> None:
        for at, transfer in enumerate(self.of(content)):
            transfer.handle_rebuilt(generation, size, now, counted=at == 0)

    def handle_progress(self, content: bytes) -> None:
        """The store is at work on it, so its senders should not lose patience."""
        for transfer in self.of(content):
            transfer.useful += 1

    def handle_limit(self, content: bytes, limit: int) -> None:
        """The output has no room yet for generations from this one on."""
        for transfer in self.of(content):
            transfer.limit = limit

    def handle_outcome(self, content: bytes, *, delivered: bool, declined: bool = False) -> None:
        """A transfer that the store has not answered yet is no part of this outcome."""
        for transfer in self._by_content.pop(content, ()):
            if transfer.awaiting_store:
                transfer.handle_lost(None)
                self.add(content, transfer)
            elif not transfer.finished:
                transfer.handle_outcome(delivered)
                transfer.declined = declined

    def origin(self, content: bytes) -> Origin | None:
        """Of the first transfer of a content that is still remembered."""
        return next((transfer.origin for transfer in self.of(content)), None)

    def brought_beside(self, content: bytes) -> frozenset[bytes]:
        """The contents that other senders have been bringing since this one was first heard."""
        own = self.of(content)[-1:]
        started = own[0].started if own else 0.0
        series = {t.series_info.series for t in own if t.series_info}
        return frozenset(
            t.content
            for t in self
            if t.content and not (t.series_info and t.series_info.series in series)
            if t.busy or (t.heard_at > started and not t.ended)
        )

    def is_optional(self, content: bytes) -> bool:
        """Whether it was first sent before this receiver listened."""
        return bool(self.of(content)) and all(each.optional for each in self.of(content))

    def is_empty_shipment(self, content: bytes) -> bool:
        """Whether it is one that brings no file."""
        notices = (each.notice for each in self.of(content) if token_of(content))
        return any(notice and not notice.files for notice in notices)

    def any_rebuilding(self) -> bool:
        return any(transfer.rebuilding and transfer.rebuilding.asking for transfer in self)

    def any_heard(self, now: float) -> bool:
        return any(now - transfer.heard_at < STALE for transfer in self)

    def idle(self) -> frozenset[bytes]:
        """The contents that no transfer is bringing any more.

        Silence is counted up to the last packet of any transfer, since it may have been our own.
        """
        latest = max((transfer.heard_at for transfer in self), default=0.0)
        return frozenset(
            content
            for content, transfers in self._by_content.items()
            if all((t.ended or latest - t.heard_at > _GONE) and not t.busy for t in transfers)
        )

    def only_directories_left(self, now: float) -> bool:
        """Whether a live transfer has decoded all its files' bytes, but not all its parts."""
        return any(t.only_directories_left and now - t.heard_at < STALE for t in self)

    def relieve(self, transfer: IncomingFiles, now: float) -> bool:
        """Whether another transfer may yet bring what this one lacks."""
        return any(_sending(other, now) for other in self.beside(transfer))

    def successor_under_way(self, series_info: SeriesInfo, now: float) -> bool:
        successor = series_info.series, series_info.number + 1
        return any(
            t.series_info and t.series_info[:2] == successor and _sending(t, now) for t in self
        )


def _sending(transfer: IncomingTransfer, now: float) -> bool:
    return not (transfer.ended or transfer.finished) and now - transfer.heard_at < STALE
