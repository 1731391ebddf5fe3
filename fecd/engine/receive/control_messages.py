"""Handles the messages that follow a notice, and what they mean for a sender's other transfers."""

import math
from collections import deque
from collections.abc import Callable

from fecd.engine.feedback.reporter import ReceiverIdentity
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Event, PartsListed, QueueHeard
from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.series import SeriesTable
from fecd.engine.receive.transfer_table import TransferTable
from fecd.wire.control import FOLLOW_UPS, SeriesInfo, control_counter
from fecd.wire.header import SEALED, Kind, Malformed
from fecd.wire.packets import Packet
from fecd.wire.part_ids import PartIds
from fecd.wire.preview import Preview
from fecd.wire.sealing import BadCheck, Opener, transfer_context
from fecd.wire.shipment import QueueStatus, awaits_confirmation, token_of

_QUEUE_STATUS_REPEATS = 0.5
"""Seconds after which the store is told again what a queue has said before."""


class ControlMessages:
    """Outlooks, sizes, previews, part ids and standings."""

    def __init__(
        self,
        options: ReceiverOptions,
        identity: ReceiverIdentity | None,
        transfers: TransferTable,
        counters: ReceiveCounters,
        events: deque[Event],
        wake: Callable[[IncomingFiles, float], None],
    ) -> None:
        """`wake` gets a transfer its next tick."""
        self._options, self._identity, self._transfers = options, identity, transfers
        self._counters, self._events, self._wake = counters, events, wake
        self._series = SeriesTable(options.started, options.finished)

    def handle(self, packet: Packet, payload: bytes, now: float) -> None:
        """An idle watcher's outlook belongs to no transfer."""
        found = self._transfers.get(packet.transfer, Kind.FILES)
        transfer = found if isinstance(found, IncomingFiles) and found.proven else None
        context = transfer_context(packet.transfer)
        opener = transfer.opener if transfer else Opener(self._options.key, context)
        kind = packet.kind & ~SEALED
        counter = control_counter(packet.generation, packet.packet_index)
        try:
            raw = opener.open(kind, counter, payload)
            message = FOLLOW_UPS[kind].unpack(raw)
        except (BadCheck, Malformed):
            self._counters.packets_refused += 1
            return
        if isinstance(message, SeriesInfo):
            if packet.again and message.replaces and transfer is not None:
                transfer.optional |= self._has_successor(message)  # which speaks for it
            elif not packet.again or self._series.was_due(message, now):
                self._number(message, now, arrived=transfer is not None)
                if transfer is not None:
                    transfer.optional = False
            if transfer is not None:
                self._handle_series_info(transfer, message, counter, now)
            if message.oldest and self._options.relates_contents:
                content = transfer and transfer.content
                self._events.append(QueueHeard(message.series, message.oldest, content or b""))
        elif transfer is None or transfer.content is None:
            return
        elif isinstance(message, Preview):
            transfer.handle_preview(message, now)
            self._transfers.collect(transfer, now)
        elif isinstance(message, QueueStatus):
            self._handle_queue_status(transfer, message, now)
        elif isinstance(message, PartIds):
            if self._options.relates_contents and transfer.total and not transfer.finished:
                series_info = transfer.series_info
                carousel = series_info.series if series_info and series_info.replaces else None
                listed = PartsListed(transfer.content, transfer.total, message.entries, carousel)
                self._events.append(listed)
        elif transfer.rebuilding is not None:
            transfer.rebuilding.handle_sizes(message)

    def _has_successor(self, series_info: SeriesInfo) -> bool:
        others = (t.series_info for t in self._transfers if isinstance(t, IncomingFiles))
        return any(other and other.follows(series_info) for other in others)

    def _handle_queue_status(
        self, transfer: IncomingFiles, queue_status: QueueStatus, now: float
    ) -> None:
        if not (self._options.relates_contents and transfer.series_info and transfer.content):
            return
        identity, series = self._identity, transfer.series_info.series
        cleared = identity is not None and identity.receiver in queue_status.cleared
        heard = QueueHeard(series, queue_status.oldest, transfer.content, cleared)
        before, since = transfer.queue_status or (None, -math.inf)
        if heard == before and now - since < _QUEUE_STATUS_REPEATS:
            return
        transfer.queue_status = heard, now
        self._events.append(heard)
        for other in self._transfers.contents:
            if other.series_info and (series, 0) < other.series_info[:2] < (
                series,
                queue_status.oldest,
            ):
                other.ended = True
                self._wake(other, now)

    def _number(self, series_info: SeriesInfo, now: float, *, arrived: bool) -> None:
        options, nameless = self._options, 0
        if not series_info.oldest or options.single or Kind.FILES not in options.kinds:
            return
        if self._series.skips(series_info.series, series_info.number - arrived):
            since = self._series.heard_at(series_info.series)
            files = (t for t in self._transfers if isinstance(t, IncomingFiles) and t.proven)
            nameless = sum(t.series_info is None and t.started > since for t in files) - arrived
        self._series.note(series_info, now, arrived=arrived, nameless=max(0, nameless))

    def _handle_series_info(
        self, transfer: IncomingFiles, series_info: SeriesInfo, counter: int, now: float
    ) -> None:
        first = transfer.series_info is None
        transfer.handle_series_info(series_info, counter)
        self._transfers.collect(transfer, now)
        if not first:
            return
        if awaits_confirmation(transfer.content):
            self._series.pass_over(series_info, now)
        token = token_of(transfer.content)
        for earlier in self._transfers.contents:
            # Its farewells may have been lost. A queue with feedback may come back to it.
            if series_info.follows(earlier.series_info) and not earlier.queued:
                earlier.ended = True
                self._wake(earlier, now)
            elif token and token == token_of(earlier.content) and earlier is not transfer:
                earlier.ended = earlier.optional = True  # this one speaks for the shipment now
                self._wake(earlier, now)

    def report_missed(self, now: float, *, final: bool = False) -> None:
        for missed in self._series.overdue(now, final=final):
            self._counters.transfers_missed += missed.last - missed.first + 1
            self._events.append(missed)
