"""The receiver: sorts packets into transfers, and gives each its ticks and its turn at repair."""

import math
from collections import deque
from collections.abc import Sequence
from typing import TypeAlias

from fecd.codes.generation import INTACT
from fecd.engine.feedback.reporter import ReceiverIdentity
from fecd.engine.receive.control_messages import ControlMessages
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.decoding import Decoding
from fecd.engine.receive.events import (
    Event,
    KindRefused,
    Obstacle,
    ReportReady,
)
from fecd.engine.receive.files import generation_table
from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.link_meters import LinkMeters
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.memory import MemoryAccount, MemoryBudget
from fecd.engine.receive.options import STALE, ReceiverOptions
from fecd.engine.receive.streams.early_packets import EarlyPackets, first_source
from fecd.engine.receive.streams.generations import IncomingStream
from fecd.engine.receive.streams.window import IncomingWindow
from fecd.engine.receive.transfer import IncomingGenerations, IncomingTransfer, RepairJob
from fecd.engine.receive.transfer_table import TransferTable
from fecd.kernels.arrays import Bytes
from fecd.kernels.batch import Batch
from fecd.wire.control import Notice, control_counter
from fecd.wire.header import SEALED, Header, Kind, Malformed
from fecd.wire.inner import InnerDecoder, Unwrapped
from fecd.wire.packets import Packet, Packets, by_transfer_and_kind, finish, inspect, payload_of
from fecd.wire.recent_headers import RecentHeaders
from fecd.wire.sealing import BadCheck, Opener, transfer_context
from fecd.wire.short import ShortPackets, sort_out
from fecd.wire.window_control import WindowNotice

_TICK, _SWEEP = 0.005, 1.0
_TRANSFERS_PER_TICK = 32
"""With more at once, ticks come less often, so that they do not crowd out the socket."""
_STRANGER_ODDS = 16
"""Under overload, one in this many packets of unestablished transfers is let in."""
_NOTICES: dict[int, type[Notice | WindowNotice]] = {Kind.NOTICE: Notice, Kind.WINDOW: WindowNotice}
_JUST_STARTED = 1.0
"""A transfer that is first heard this soon after the receiver's start may be older than it."""
_JUST_STARTED_IDLE = 2.0
"""The same for a byte stream's window, which has a notice only every 1.5 s while it is idle."""


_Arguments: TypeAlias = tuple[
    int, Kind, float, ReceiverOptions, ReceiveCounters, LossCounter, MemoryAccount, Decoding
]


class Receiver:
    """Feed it with `handle_*`, drain `events` and `poll_repair`, and tick it at `deadline`."""

    def __init__(
        self,
        options: ReceiverOptions,
        identity: ReceiverIdentity | None = None,
        counters: ReceiveCounters | None = None,
        link: LinkMeters | None = None,
    ) -> None:
        """With an `identity` it answers the senders that ask for feedback."""
        self._options, self._identity = options, identity
        self.counters = counters or ReceiveCounters()
        self.link = link or LinkMeters()
        self.estimator = self.link.left
        self.events: deque[Event] = deque()
        self.transfers = TransferTable(options, self.counters, self.events)
        self.contents = self.transfers.contents
        self.memory = MemoryBudget(options.memory, self.transfers, self.counters, self.events)
        self.deadline = self._sweep_due = -math.inf
        self.usable_at = -math.inf
        """When the last packet came that could help."""
        self.stream_heard_at = -math.inf
        shared = self.transfers, self.counters, self.events
        self._control_messages = ControlMessages(options, identity, *shared, self._wake)
        self._sealed = 0 if options.key is None else SEALED
        self._inner = InnerDecoder(repair=options.repair)
        self._early = EarlyPackets(self.counters, self.transfers.ignored, self.events)
        self._strangers = 0
        self._recent = RecentHeaders.empty()
        self._last_start = -math.inf
        """Kept rising, so that transfers of one batch can be told apart by age."""

    def handle_batch(self, batch: Batch, now: float, *, overloaded: bool = False) -> None:
        """While `overloaded`, established transfers go first, and others get a few packets in."""
        unwrapped = self._unwrap(batch)
        short, batch = sort_out(unwrapped.batch if unwrapped else batch)
        for number, group in short.items():
            if unwrapped:
                unwrapped.mark(group)
            self._route_short(number, batch.data, group, now)
        if short and not len(batch.starts):
            return
        packets, uniform = inspect(batch, repair=self._options.repair, recent=self._recent)
        if unwrapped:
            unwrapped.mark(packets)
        self.counters.packets_invalid += len(batch.starts) - len(packets)
        sheds = overloaded and not (uniform and len(packets) >= _STRANGER_ODDS)
        groups = [] if not len(packets) else [packets] if uniform else by_transfer_and_kind(packets)
        for group in [self._shed(each) for each in groups] if sheds else groups:
            if len(group):
                self._route(batch.data, group, now)

    def _unwrap(self, batch: Batch) -> Unwrapped | None:
        unwrapped = self._inner.unwrap(batch)
        self.link.observe_inner(unwrapped and unwrapped.tally, len(batch.starts))
        if unwrapped:
            self.counters.bytes_corrected += int(unwrapped.tally["wrong_bytes"])
        return unwrapped

    def _stream(self, number: int) -> IncomingTransfer | None:
        return self.transfers.get(number, Kind.DATAGRAMS) or self.transfers.get(number, Kind.BYTES)

    def _route_short(self, number: int, data: Bytes, packets: ShortPackets, now: float) -> None:
        transfer = self._stream(number)
        if self.transfers.selector.shuts_out(number, now):
            self.counters.packets_refused += len(packets)
            self.transfers.ignore_rival(number, len(packets))
        elif isinstance(transfer, IncomingWindow):
            transfer.handle_packets(data, packets, now)
            self._after_input(transfer, now)
        else:
            self._early.add(number, data, packets, now)

    def _shed(self, packets: Packets) -> Packets:
        """They are of one transfer and kind."""
        number, kind = int(packets[0]["transfer"]), int(packets[0]["kind"]) & ~SEALED
        transfer = self.transfers.get(number, Kind.FILES if kind >= Kind.NOTICE else kind)
        transfer = self._stream(number) if kind == Kind.WINDOW else transfer
        if transfer is not None and transfer.established:
            return packets
        kept = packets[-(self._strangers + 1) % _STRANGER_ODDS :: _STRANGER_ODDS].copy()
        self._strangers += len(packets)
        self.counters.packets_refused += len(packets) - len(kept)
        if len(kept) < len(packets):
            self.events.append(Obstacle.OVERLOAD)
        return kept

    def _route(self, data: Bytes, packets: Packets, now: float) -> None:
        first = Packet._make(packets[0].item())
        kind, count = first.kind & ~SEALED, len(packets)
        known = self.transfers.get(first.transfer, Kind.FILES) if first.again else None
        if isinstance(known, IncomingFiles) and not first.mended:
            known.note_again()
        if first.kind & SEALED != self._sealed:
            self.counters.packets_refused += count
            if not first.mended:
                self.transfers.ignored.note(first.transfer, count * (kind != Kind.SERIES_INFO))
                self.events.append(Obstacle.NOT_SEALED if self._sealed else Obstacle.NO_KEY)
        elif kind == Kind.REPORT or (first.again and self._options.single and known is None):
            # A transfer that is sent again may leave parts out, so a single output starts on none.
            self.counters.packets_refused += count
        elif self.transfers.selector.shuts_out(first.transfer, now):
            self.counters.packets_refused += count
            self.transfers.ignore_rival(first.transfer, count)
        elif kind in (Kind.STATUS, Kind.CHALLENGE):
            self.counters.packets_refused += count
            self.events += [Obstacle.TUNNEL] * (not first.mended)
        elif kind == Kind.CROSS:
            self._handle_cross(data, packets, first, now)
        elif kind >= Kind.NOTICE:
            handle = self._handle_notice if kind in _NOTICES else self._control_messages.handle
            for packet in map(Packet._make, packets.tolist()):
                if packet.state == INTACT:
                    handle(packet, payload_of(data, packet), now)
        elif transfer := self._transfer(first, kind, now):
            self._count(transfer.losses, packets)
            transfer.handle_packets(data, packets, now)
            self._after_input(transfer, now)
        else:
            self.counters.packets_refused += count
            self.transfers.ignored.note(first.transfer, count)

    def _count(self, losses: LossCounter, packets: Packets) -> None:
        mended = losses.count(packets, self.estimator)
        self.counters.headers_repaired += mended.by_crc
        self.counters.packets_corrected += mended.by_inner_code

    def _handle_cross(self, data: Bytes, packets: Packets, first: Packet, now: float) -> None:
        transfer = self.transfers.get(first.transfer, Kind.FILES)
        if not isinstance(transfer, IncomingFiles):
            self.counters.packets_refused += len(packets)
            return
        if not transfer.cross_losses.heard:
            transfer.cross_losses = LossCounter(first.serial, self.counters, newcomer=False)
        self._count(transfer.cross_losses, packets)
        transfer.losses.bytes += len(packets) * first.width  # they fill its memory too
        transfer.handle_cross_packets(data, packets, now)
        self._after_input(transfer, now)

    def _handle_notice(self, packet: Packet, payload: bytes, now: float) -> None:
        opener = Opener(self._options.key, transfer_context(packet.transfer))
        poll = control_counter(packet.generation, packet.packet_index)
        kind = packet.kind & ~SEALED
        try:
            notice = _NOTICES[kind].unpack(opener.open(kind, poll, payload))
        except (BadCheck, Malformed):
            self.counters.packets_refused += 1
            if opener.keyed:
                self.events.append(Obstacle.WRONG_KEY)
                known = (self.transfers.get(packet.transfer, each) for each in self._options.kinds)
                if not any(transfer and transfer.proven for transfer in known):
                    self.transfers.ignored.note(packet.transfer, 1)
            return
        if isinstance(notice, WindowNotice):
            self._handle_window_notice(packet.transfer, opener, notice, now)
            return
        transfer = self._transfer(packet, notice.kind, now)
        if transfer is None or transfer.opener.session not in (b"", opener.session):
            self.counters.packets_refused += 1
            return
        transfer.opener = opener
        transfer.note_notice(packet.serial, now)
        if isinstance(transfer, IncomingFiles):
            transfer.note_control(poll, again=bool(packet.again))
        transfer.handle_notice(notice, now)
        self._after_input(transfer, now)
        asked = notice.share and not self.transfers.selector.is_rival(transfer)
        if asked and self._identity and isinstance(transfer, IncomingFiles):
            report = transfer.answer(self._identity, notice, poll, now)
            self.events += [ReportReady(report, packet.start)] if report else []

    def _handle_window_notice(
        self, number: int, opener: Opener, notice: WindowNotice, now: float
    ) -> None:
        transfer = self.transfers.get(number, notice.kind)
        if transfer is None and self._welcomes(notice.kind, now):
            youth = _JUST_STARTED_IDLE
            if notice.kind == Kind.DATAGRAMS:  # if it heard the start, what is stale by now is lost
                youth = 0.0 if self._early.has_start(number) else _JUST_STARTED
            early = self._early.take(number, notice, now)
            first = first_source(early, notice)
            arguments = self._arguments(number, notice.kind, first, now, youth)
            transfer = IncomingWindow(*arguments, notice, opener, self.estimator, early)
            self.transfers.add(transfer)
        if isinstance(transfer, IncomingWindow) and transfer.opener.session == opener.session:
            transfer.note_notice(notice.sources, now)
            transfer.handle_window_notice(notice, now)
            self._after_input(transfer, now)
        else:
            self.counters.packets_refused += 1
            self.transfers.ignored.note(number, 1)

    def _transfer(self, packet: Packet, kind: int, now: float) -> IncomingGenerations | None:
        """The packet's transfer, which is opened if it is new and welcome."""
        if known := self.transfers.get(packet.transfer, kind):
            return known if isinstance(known, IncomingGenerations) else None
        if not self._welcomes(kind, now):
            return None
        arguments = self._arguments(packet.transfer, kind, packet.serial, now)
        transfer = (IncomingFiles if kind == Kind.FILES else IncomingStream)(*arguments)
        transfer.optional = bool(packet.again)
        if isinstance(transfer, IncomingFiles):
            transfer.asks = self._identity is not None and self._options.relates_contents
        self.transfers.add(transfer)
        return transfer

    def _welcomes(self, kind: int, now: float) -> bool:
        if kind not in self._options.kinds:
            self.events.append(KindRefused(kind))
            return False
        if not (room := self.transfers.make_room(now)):
            self.events.append(Obstacle.TOO_MANY_TRANSFERS)
        return room

    def _arguments(
        self, number: int, kind: int, first_serial: int, now: float, youth: float = _JUST_STARTED
    ) -> _Arguments:
        options, counters = self._options, self.counters
        self._last_start = max(now, math.nextafter(self._last_start, math.inf))
        return (
            *(number, Kind(kind), self._last_start, options, counters),
            LossCounter(first_serial, counters, newcomer=now - options.started < youth),
            MemoryAccount(self.memory),
            Decoding(number, options.repair, counters, self.estimator, self.events),
        )

    def _after_input(self, transfer: IncomingTransfer, now: float) -> None:
        transfer.heard_at = now
        if transfer.kind != Kind.FILES:
            self.stream_heard_at = now
        self.usable_at = max(self.usable_at, transfer.usable_at)
        if self._sealed and transfer.rejected and not transfer.proven:
            self.events.append(Obstacle.WRONG_KEY)
        self._wake(transfer, now)
        self.transfers.collect(transfer, now)

    def _wake(self, transfer: IncomingTransfer, now: float) -> None:
        self.transfers.ticking[transfer] = None
        self.deadline = min(self.deadline, now + self._tick_interval)

    @property
    def _tick_interval(self) -> float:
        return _TICK * max(1, len(self.transfers.ticking) / _TRANSFERS_PER_TICK)

    def handle_tick(self, now: float) -> None:
        transfers = self.transfers
        for transfer in list(transfers.ticking):
            if isinstance(transfer, IncomingFiles):
                transfer.relieved = self.contents.relieve(transfer, now)
            if not transfer.handle_tick(now):
                transfers.ticking.pop(transfer, None)
            if transfer.decoding.due:
                transfers.repairing[transfer] = None
            transfers.collect(transfer, now)
        transfers.judge_rivals(now)
        if now >= self._sweep_due:
            self._sweep_due = now + _SWEEP
            if self._options.expires:
                transfers.sweep(now)
            self._control_messages.report_missed(now)
            self._early.expire(now)
        busy = transfers.ticking or transfers.selector.undecided
        self.deadline = now + self._tick_interval if busy else self._sweep_due

    @property
    def repair_backlog(self) -> int:
        return sum(transfer.decoding.backlog for transfer in [*self.transfers.repairing])

    def poll_repair(self) -> RepairJob | None:
        """The next search. Transfers take turns, and within one the oldest goes first."""
        turns = self.transfers.repairing
        for transfer in list(turns):
            del turns[transfer]
            if transfer.decoding.backlog:
                turns[transfer] = None
            if job := transfer.poll_repair():
                return job
        return None

    def handle_repair(self, job: RepairJob, now: float) -> None:
        transfer, self.link.rows_searched = job.transfer, job.held.used
        transfer.handle_repair(job, now)
        transfer.decoding.running.discard(job.number)
        if self.transfers.get(transfer.id, transfer.kind) is transfer:
            self._after_input(transfer, now)

    def handle_lost(self, content: bytes, generations: Sequence[int], now: float) -> None:
        """The store no longer has these. Its other answers go straight to `contents`."""
        for transfer in self.contents.of(content):
            transfer.handle_lost(generations)
            self._wake(transfer, now)

    def handle_rebuild_over(self, number: int, now: float, *, cross_rows_stored: bool) -> None:
        transfer = self.transfers.get(number, Kind.FILES)
        if isinstance(transfer, IncomingFiles) and transfer.rebuilding is not None:
            transfer.rebuilding.handle_answer(cross_rows_stored=cross_rows_stored)
            self._wake(transfer, now)

    def owes_confirmation(self, now: float) -> bool:
        transfers = self.transfers if self._identity else ()
        return any(isinstance(t, IncomingFiles) and t.owes_confirmation(now) for t in transfers)

    @property
    def waiting(self) -> bool:
        """Whether any transfer should still be sending."""
        return any(t.proven and not (t.finished or t.ended) for t in self.transfers)

    def latest(self, now: float) -> IncomingTransfer | None:
        """The live transfer that was heard last."""
        live = [t for t in self.transfers if t.proven and not t.finished]
        latest = max(live, key=lambda transfer: transfer.heard_at, default=None)
        return latest if latest and now - latest.heard_at <= STALE else None

    def conclude(self, now: float, *, quietly: bool = False) -> None:
        """Stop. `quietly` leaves out the transfers that might yet have finished."""
        self.transfers.judge_rivals(now, final=True)
        for transfer in self.transfers:
            transfer.settle_losses(final=True)
            if transfer.ended or not quietly:
                self.transfers.conclude(transfer, now)
        self._control_messages.report_missed(now, final=not quietly)


def warm_up() -> None:
    """Call each of the receiver's kernels once, with the types that real calls have."""
    whole_generation = Header(Kind.FILES, transfer=0, k=1).draft(bytes(8))
    Receiver(ReceiverOptions()).handle_batch(finish([whole_generation], 0), 0.0)
    generation_table.warm_up()
