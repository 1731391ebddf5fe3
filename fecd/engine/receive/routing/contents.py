"""The store and the daemon know contents, and this module stands between them and the transfers."""

from collections.abc import Sequence

from fecd.engine.receive.events import Origin
from fecd.engine.receive.options import EXPIRY, SENDER_GONE, STALE
from fecd.engine.receive.routing.transfer_table import TransferTable
from fecd.engine.receive.status import ContentStatus
from fecd.wire.control import SeriesInfo
from fecd.wire.roll_call import HostTrouble


class Contents:
    """This lets the store and the daemon speak of a content, whichever transfers bring it.

    The `handle_*` methods are inputs, and the others are questions that change nothing.

    A content is known from its `ContentAnnounced` until its outcome or its `ContentDropped`.
    An input about any other content does nothing.
    """

    def __init__(self, transfers: TransferTable) -> None:
        self._transfers = transfers
        self._index = transfers.by_content

    def handle_stored(
        self, content: bytes, generations: Sequence[int], now: float, asker: int | None = None
    ) -> None:
        """Takes the store's answer to the announcement of the transfer `asker`, or of them all."""
        for transfer in self._index.of(content):
            if asker in (None, transfer.id):
                transfer.handle_store_ready()
        self.handle_unwanted(content, generations, now)

    def handle_unwanted(self, content: bytes, generations: Sequence[int], now: float) -> None:
        """Notes that these generations need no decoding.

        A transfer that still waits for the store's answer is left out, as that may say otherwise.
        """
        for transfer in self._index.of(content):
            if not transfer.awaiting_store:
                transfer.handle_stored(generations, now)

    def handle_lost(self, content: bytes, generations: Sequence[int], now: float) -> None:
        """Notes that the store lacks these generations, so that they must be decoded again."""
        for transfer in self._index.of(content):
            transfer.handle_lost(generations)
            self._transfers.schedule.wake(transfer, now)

    def handle_rebuilt(self, content: bytes, generation: int, size: int, now: float) -> None:
        """Notes that the store has rebuilt a block of `size` bytes from packets that it kept."""
        for at, transfer in enumerate(self._index.of(content)):
            transfer.handle_rebuilt(generation, size, now, counted=at == 0)

    def handle_rebuild_over(self, number: int, now: float, *, cross_rows_stored: bool) -> None:
        """Takes the store's answer to the `RebuildDue` of the transfer with this id."""
        if (transfer := self._transfers.files(number)) and transfer.rebuilding:
            transfer.rebuilding.handle_answer(cross_rows_stored=cross_rows_stored)
            self._transfers.schedule.wake(transfer, now)

    def handle_progress(self, content: bytes) -> None:
        """Notes that the store is at work on a content, so that its senders keep their patience."""
        for transfer in self._index.of(content):
            transfer.responder.add_progress(1)

    def handle_failing(self, content: bytes, part: range, *, failing: bool) -> None:
        """Notes that the store keeps failing to write a part, or that it has stopped failing.

        The packets of such a part are still decoded, but are no progress, so that nobody waits on
        for them. A transfer that begins later starts with no failing part.
        """
        for transfer in self._index.of(content):
            transfer.failing.update(part, failing=failing)

    def handle_trouble(self, content: bytes, trouble: HostTrouble) -> None:
        """Notes what keeps the store from delivering a content, for its senders to be told."""
        for transfer in self._index.of(content):
            transfer.responder.handle_trouble(trouble)

    def handle_limit(self, content: bytes, limit: int) -> None:
        """Notes that the output has no room yet for the generations from `limit` on."""
        for transfer in self._index.of(content):
            transfer.responder.handle_limit(limit)

    def handle_chosen(self, content: bytes) -> None:
        """Notes that an output which picks its one transfer by name has picked this content."""
        if transfers := self._index.of(content):
            self._transfers.selector.choose(transfers[0])

    def handle_outcome(self, content: bytes, *, delivered: bool, declined: bool = False) -> None:
        """Finishes a content. It is `declined` if the output has all that it wants, but not all.

        A transfer that the store has not answered yet is no part of this outcome, and starts anew.
        """
        for transfer in self._index.pop(content):
            if transfer.awaiting_store:
                transfer.handle_lost(None)
                self._index.add(content, transfer)
            elif not transfer.finished:
                transfer.handle_outcome(delivered=delivered, declined=declined)
                if delivered or declined:
                    self._transfers.ignored.note_delivered(transfer.id)

    def __len__(self) -> int:
        return len(self._index)

    def status(self, content: bytes) -> ContentStatus | None:
        if not (transfers := self._index.of(content)):
            return None
        oldest = transfers[0]
        return ContentStatus(
            transfer=oldest.id,
            notice=oldest.promises.notice,
            labels=oldest.labels.by_part(),
            origin=oldest.origin,
            ended=all(each.ended for each in transfers),
            optional=all(each.promises.optional for each in transfers),
            empty_shipment=any(each.promises.is_empty_shipment for each in transfers),
        )

    def origin(self, content: bytes) -> Origin | None:
        """Returns the origin of a content's oldest transfer, with less work than `status`."""
        return next((transfer.origin for transfer in self._index.of(content)), None)

    def needs_verdict(self, content: bytes, now: float) -> bool:
        """Says whether a content's senders have all gone, or one of them waits for an answer.

        In both cases it is no use to keep trying a part that cannot be written.
        """
        live = [t for t in self._index.of(content) if not t.ended and now - t.heard_at < EXPIRY]
        return not live or any(transfer.responder.sender_waits for transfer in live)

    def brought_beside(self, content: bytes) -> frozenset[bytes]:
        """Returns the contents that other senders have been bringing since this one began."""
        own = self._index.of(content)
        started = own[-1].started if own else 0.0
        series = own[-1].promises.series if own else None
        return frozenset(
            t.content
            for t in self._index
            if t.content and (series is None or t.promises.series != series)
            if t.busy or (t.heard_at > started and not t.ended)
        )

    def idle(self) -> frozenset[bytes]:
        """Returns the contents that no transfer is bringing any more.

        Silence is counted up to the last packet of any transfer, since it may have been our own.
        """
        latest = max((transfer.heard_at for transfer in self._index), default=0.0)
        return frozenset(
            content
            for content, transfers in self._index.items()
            if all(
                (t.ended or latest - t.heard_at > t.patience(SENDER_GONE)) and not t.busy
                for t in transfers
            )
        )

    def served(self) -> frozenset[bytes]:
        """Returns the contents of which a sender will send whatever this receiver asks for."""
        return frozenset(t.content for t in self._index if t.content and t.promises.serves_requests)

    def any_rebuilding(self) -> bool:
        return any(transfer.rebuilding and transfer.rebuilding.asking for transfer in self._index)

    def any_heard(self, now: float) -> bool:
        """Says whether any content has had a packet lately."""
        return any(now - transfer.heard_at < STALE for transfer in self._index)

    def only_directories_left(self, now: float) -> bool:
        """Says whether a live transfer has decoded all its files' bytes, but not all its parts."""
        return any(t.only_directories_left and now - t.heard_at < STALE for t in self._index)

    def successor_under_way(self, series_info: SeriesInfo, now: float) -> bool:
        """Says whether the very next transfer of a series is arriving."""
        infos = (t.promises.series_info for t in self._index if t.is_arriving(now))
        successor = series_info.series, series_info.number + 1
        return any(info and (info.series, info.number) == successor for info in infos)
