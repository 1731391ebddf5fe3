"""This module handles the messages that follow a notice of files.

They are series infos, sizes, previews, part ids and queue statuses. Each belongs to one transfer,
but a series info or a queue status can also mean that the sender's earlier transfers have ended.
A series info may instead be a roll call, which is answered here unless it has an offer.
"""

from collections import deque

from fecd.engine.feedback.reporter import answer_call
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Event, Obstacle, PartsListed, QueueHeard
from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.routing.answers import answer_with
from fecd.engine.receive.routing.offers import Offers
from fecd.engine.receive.routing.series import SeriesTable
from fecd.engine.receive.routing.transfer_table import TransferTable
from fecd.wire.control import FOLLOW_UPS, SeriesInfo, control_counter, opener_for
from fecd.wire.header import KIND_MASK, Kind, Malformed
from fecd.wire.packets import Packet
from fecd.wire.part_ids import PartIds
from fecd.wire.preview import Preview
from fecd.wire.roll_call import RollCall
from fecd.wire.sealing import BadCheck, Opener
from fecd.wire.shipment import QueueStatus


class ControlMessages:
    def __init__(
        self,
        options: ReceiverOptions,
        transfers: TransferTable,
        counters: ReceiveCounters,
        events: deque[Event],
    ) -> None:
        self._options, self._transfers = options, transfers
        self._counters, self._events = counters, events
        self._series = SeriesTable(options.started, options.finished)
        self.offers = Offers(options, events)

    def handle(self, packet: Packet, payload: bytes, now: float) -> None:
        found = self._transfers.files(packet.transfer)
        transfer = found if found and found.proven else None
        opener = transfer.opener if transfer else opener_for(self._options.keyring, packet)
        kind = packet.kind & KIND_MASK
        counter = control_counter(packet.generation, packet.packet_index)
        try:
            message = FOLLOW_UPS[kind].unpack(opener.open(kind, counter, payload))
        except (BadCheck, Malformed) as error:
            self._counters.packets_refused += 1
            # An idle sender sends nothing else by which its key could be told to be wrong.
            if type(error) is BadCheck and transfer is None and self._options.keyring.keys:
                self._counters.packets_wrong_key += 1
                self._events.append(Obstacle.WRONG_KEY)
            return
        if isinstance(message, SeriesInfo) and message.call:
            self._answer(message.call, packet, opener, now)
        elif isinstance(message, SeriesInfo):
            self._handle_series_info(transfer, message, counter, now, again=bool(packet.again))
        elif transfer is None:
            return
        elif isinstance(message, Preview):
            transfer.handle_preview(message, now)
            self._transfers.collect(transfer, now)
        elif isinstance(message, QueueStatus):
            self._handle_queue_status(transfer, message, now)
        elif isinstance(message, PartIds):
            self._handle_part_ids(transfer, message)
        elif transfer.rebuilding is not None:
            transfer.rebuilding.handle_sizes(message)

    def _answer(self, call: RollCall, packet: Packet, opener: Opener, now: float) -> None:
        identity = self._options.identity
        if Kind.FILES not in self._options.kinds:
            return
        if call.offer:
            self.offers.handle(call, call.offer, packet, opener, now)
        elif identity is None:
            self._events.append(Obstacle.NO_FEEDBACK)
        elif call.asks(identity.receiver):
            number = packet.packet_index
            answer = answer_call(identity, packet.transfer, opener.session, opener.key, number)
            self._events += answer_with(answer, packet)

    def _handle_series_info(
        self,
        transfer: IncomingFiles | None,
        series_info: SeriesInfo,
        counter: int,
        now: float,
        *,
        again: bool,
    ) -> None:
        """Takes a series info. That of an idle watcher belongs to no transfer."""
        if again and series_info.replaces and transfer is not None:
            if self._has_successor(series_info):  # The successor has all the files too.
                transfer.promises.set_optional(True)
        elif not again or self._series.was_due(series_info, now):
            self._note_number(series_info, now, arrived=transfer is not None)
            if transfer is not None:
                transfer.promises.set_optional(False)
        if transfer is not None:
            is_first = transfer.promises.series_info is None
            transfer.handle_series_info(series_info, counter)
            self._transfers.collect(transfer, now)
            if is_first:
                if transfer.promises.kind.awaits_confirmation:
                    self._series.pass_over(series_info, now)
                self._end_predecessors(transfer, series_info, now)
        if series_info.oldest and self._options.relates_contents:
            content = transfer and transfer.content
            self._events.append(QueueHeard(series_info.series, series_info.oldest, content or b""))

    def _has_successor(self, series_info: SeriesInfo) -> bool:
        others = (transfer.promises.series_info for transfer in self._transfers.of_files())
        return any(other and other.follows(series_info) for other in others)

    def _note_number(self, series_info: SeriesInfo, now: float, *, arrived: bool) -> None:
        """Tells the table of series how far a one-way watcher has got."""
        if not series_info.oldest or self._options.single or Kind.FILES not in self._options.kinds:
            return
        nameless = 0
        if self._series.skips(series_info.series, series_info.number - arrived):
            since = self._series.heard_at(series_info.series)
            newer = (t for t in self._transfers.of_files() if t.proven and t.started > since)
            nameless = max(0, sum(t.promises.series_info is None for t in newer) - arrived)
        self._series.note(series_info, now, arrived=arrived, nameless=nameless)

    def _end_predecessors(
        self, transfer: IncomingFiles, series_info: SeriesInfo, now: float
    ) -> None:
        """Ends the sender's earlier transfers, whose closing notices may have been lost."""
        token = transfer.promises.kind.token
        for earlier in self._transfers.by_content:
            promises = earlier.promises
            # A queue with feedback may come back to an earlier shipment.
            if series_info.follows(promises.series_info) and not promises.queued:
                self._end(earlier, now)
            elif token and token == promises.kind.token and earlier is not transfer:
                promises.set_optional(True)  # The new transfer carries the same shipment.
                self._end(earlier, now)

    def _end(self, transfer: IncomingFiles, now: float) -> None:
        transfer.promises.end()
        self._transfers.schedule.wake(transfer, now)

    def _handle_queue_status(
        self, transfer: IncomingFiles, status: QueueStatus, now: float
    ) -> None:
        series = transfer.promises.series
        if series is None or not (self._options.relates_contents and transfer.content):
            return
        identity = self._options.identity
        cleared = identity is not None and identity.receiver in status.cleared
        heard = QueueHeard(series, status.oldest, transfer.content, cleared)
        if not transfer.promises.handle_queue_status(heard, now):
            return
        self._events.append(heard)
        for other in self._transfers.by_content:
            info = other.promises.series_info
            if info and info.series == series and 0 < info.number < status.oldest:
                self._end(other, now)

    def _handle_part_ids(self, transfer: IncomingFiles, ids: PartIds) -> None:
        wanted = self._options.relates_contents and not transfer.finished
        if wanted and transfer.content and transfer.total:
            carousel = transfer.promises.series if transfer.promises.is_carousel else None
            self._events.append(
                PartsListed(transfer.content, transfer.total, ids.entries, carousel)
            )

    def report_missed(self, now: float, *, final: bool = False) -> None:
        for missed in self._series.overdue(now, final=final):
            self._counters.transfers_missed += missed.last - missed.first + 1
            self._events.append(missed)
