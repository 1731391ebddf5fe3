"""The receiver takes packets, ticks and finished searches, and gives events."""

import heapq
import math
from collections import deque
from functools import partial

import numpy as np

from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Event, ReportReady
from fecd.engine.receive.files import generation_table
from fecd.engine.receive.link_meters import LinkMeters
from fecd.engine.receive.memory import MemoryBudget
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.routing.contents import Contents
from fecd.engine.receive.routing.eviction import evict
from fecd.engine.receive.routing.router import Router
from fecd.engine.receive.routing.transfer_table import TransferTable
from fecd.engine.receive.status import TransferStatus
from fecd.engine.receive.traffic import TrafficMeter
from fecd.engine.receive.transfer import RepairJob
from fecd.kernels.batch import Batch
from fecd.wire import lengths
from fecd.wire.header import KIND_MASK, Header, Kind
from fecd.wire.inner import InnerDecoder, Unwrapped
from fecd.wire.keyring import Keyring
from fecd.wire.packets import Packets, by_transfer_and_kind, finish, inspect
from fecd.wire.recent_headers import RecentHeaders
from fecd.wire.short import sort_out

_SWEEP = 1.0
"""Seconds between looks at all transfers, for timeouts that are themselves seconds long."""


class Receiver:
    """A receiver takes its inputs through `handle_*`, and needs `handle_tick` by `deadline`.

    After each input the caller empties `events`, and after each tick it runs the searches that
    `poll_repair` gives. The store's answers go to `contents`, and a mirror's to `offers`.
    """

    def __init__(self, options: ReceiverOptions, counters: ReceiveCounters | None = None) -> None:
        self._options = options
        self.counters = counters or ReceiveCounters()
        self.identity = options.identity
        self.link = LinkMeters()
        self.estimator = self.link.estimator
        self.events: deque[Event] = deque()
        self._transfers = TransferTable(options, self.counters, self.events)
        self.contents = Contents(self._transfers)
        self.memory = MemoryBudget(
            options.memory, self.events, partial(evict, self._transfers, self.counters)
        )
        self._router = Router(
            options,
            transfers=self._transfers,
            memory=self.memory,
            estimator=self.estimator,
            counters=self.counters,
            events=self.events,
        )
        self._traffic = TrafficMeter(self.counters, gets_junk=options.gets_junk)
        self.offers = self._router.control_messages.offers
        self._inner = InnerDecoder(repair=options.repair)
        self._recent = RecentHeaders.empty()
        self._sweep_due = self._output_busy_at = -math.inf

    def handle_batch(self, batch: Batch, now: float, *, overloaded: bool = False) -> None:
        """Takes in datagrams. While `overloaded`, new transfers get only a few packets in."""
        self._traffic.note_datagrams(len(batch.starts))
        if lengths.all_regular(batch):
            self.link.observe_inner(None, len(batch.starts))
            resized = unwrapped = None
        else:
            resized = lengths.resize(batch)
            unwrapped = self._unwrap(batch := resized.batch if resized else batch)
        short, batch = sort_out(unwrapped.batch if unwrapped else batch)
        for number, group in short.items():
            if unwrapped:
                unwrapped.mark(group)
            self._router.route_short(number, batch.data, group, now)
        if short and not len(batch.starts):
            return
        packets, uniform = inspect(batch, repair=self._options.repair, recent=self._recent)
        if unwrapped:
            unwrapped.mark(packets)
        if resized:
            resized.mark(packets, repair=self._options.repair)
        self.counters.packets_invalid += len(batch.starts) - len(packets)
        if not len(packets):
            return
        groups = [packets] if uniform else _in_groups(packets)
        earlier_events = len(self.events)
        for group in self._router.shed(groups, uniform=uniform) if overloaded else groups:
            self._router.route(batch.data, group, now)
        if resized:
            self._readdress_reports(earlier_events, resized)

    def _readdress_reports(self, first: int, resized: lengths.Resized) -> None:
        """Points the reports among the events from `first` on at the caller's own batch."""
        for at, event in list(enumerate(self.events))[first:]:
            if isinstance(event, ReportReady):
                place = resized.place_in_original(event.notice_at)
                self.events[at] = event._replace(notice_at=place)

    def _unwrap(self, batch: Batch) -> Unwrapped | None:
        unwrapped = self._inner.unwrap(batch)
        self.link.observe_inner(unwrapped and unwrapped.tally, len(batch.starts))
        if unwrapped:
            self.counters.bytes_corrected += int(unwrapped.tally["wrong_bytes"])
        return unwrapped

    def handle_tick(self, now: float) -> None:
        transfers = self._transfers
        transfers.handle_tick(now)
        if now >= self._sweep_due:
            self._sweep_due = now + _SWEEP
            self._traffic.measure(now)
            for transfer in transfers.of_files():
                transfer.measure(hopeful=self._traffic.is_hopeful(now))
            if self._options.expires:
                transfers.sweep(now)
            self._router.sweep(now)
        transfers.schedule.set_deadline(now, self._sweep_due, busy=transfers.selector.undecided)

    def poll_repair(self) -> RepairJob | None:
        """Returns the next search. The caller runs it, and then gives it to `handle_repair`."""
        return self._transfers.schedule.poll_repair()

    def handle_repair(self, job: RepairJob, now: float) -> None:
        transfer = job.transfer
        self.link.observe_search(job.held.used)
        transfer.handle_repair(job, now)
        transfer.decoding.end_search(job.number, job.held, job.result.repaired)
        if self._transfers.get(transfer.id, transfer.kind) is transfer:
            self._router.after_input(transfer, now)

    def handle_keyring(self, keyring: Keyring, now: float) -> None:
        """Accepts only these keys and signers from now on. Shared keys cannot all come or go."""
        self._options.keyring.replace(keyring)
        self._transfers.forget_unaccepted(keyring, now)

    def handle_output_busy(self, now: float) -> None:
        """Notes that the output is what holds things up, so that this moment is no silence."""
        self._output_busy_at = now

    def conclude(self, now: float, *, quietly: bool = False) -> None:
        """Ends all transfers. `quietly` passes over those that might yet have finished."""
        self._transfers.judge_rivals(now, final=True)
        for transfer in self._transfers:
            transfer.settle_losses(final=True)
            if transfer.ended or not quietly:
                self._transfers.conclude(transfer, now)
        self._router.control_messages.report_missed(now, final=not quietly)

    @property
    def deadline(self) -> float:
        """Returns the time of the next tick."""
        return self._transfers.schedule.deadline

    @property
    def usable_at(self) -> float:
        """Returns when a packet last came that could help, or the output was last busy."""
        return max(self._router.usable_at, self._output_busy_at)

    @property
    def stream_heard_at(self) -> float:
        return self._router.stream_heard_at

    @property
    def repair_backlog(self) -> int:
        """Returns the number of searches that are waiting or running."""
        return self._transfers.schedule.repair_backlog

    @property
    def transfer_count(self) -> int:
        """Returns the number of transfers that are remembered, finished ones included."""
        return len(self._transfers)

    @property
    def has_ignored(self) -> bool:
        """Says whether some transfer was turned away, and has not been delivered since."""
        return self._transfers.ignored.remain

    @property
    def waiting(self) -> bool:
        """Says whether any transfer should still be sending."""
        return any(t.proven and not (t.finished or t.ended) for t in self._transfers)

    def patience(self, seconds: float) -> float:
        """Returns these seconds, or more if such a silence is usual for a transfer of files."""
        live = (t for t in self._transfers if t.content and not (t.finished or t.ended))
        return max((transfer.patience(seconds) for transfer in live), default=seconds)

    @property
    def chose_stream(self) -> bool:
        """Says whether an output that takes only one transfer has taken a stream."""
        chosen = self._transfers.selector.chosen
        return chosen is not None and chosen.kind != Kind.FILES

    def owes_confirmation(self, now: float) -> bool:
        """Says whether a sender may still be waiting to hear how its transfer has ended."""
        if self._options.identity is None:
            return False
        owed = (transfer.owes_confirmation(now) for transfer in self._transfers.of_files())
        return any(owed) or self.offers.owes_confirmation(now)

    def latest(self) -> TransferStatus | None:
        """Describes the genuine, unfinished transfer that was heard last."""
        unfinished = [t for t in self._transfers if t.proven and not t.finished]
        return max(unfinished, key=lambda t: t.heard_at).status() if unfinished else None

    def latest_files(self, count: int) -> list[TransferStatus]:
        """Describes the genuine transfers of files that were heard last, unless none is needed."""
        needed = (
            t
            for t in self._transfers.of_files()
            if t.proven and not t.promises.is_empty_shipment
            if t.responder.delivered or not (t.promises.optional or t.promises.relieved)
        )
        return [t.status() for t in heapq.nlargest(count, needed, key=lambda t: t.heard_at)]

    def file_transfers(self) -> dict[int, TransferStatus]:
        """Describes each transfer of files that is remembered and not refused, under its id."""
        table = self._transfers
        taken = (t for t in table.of_files() if t.proven or not table.ignored.has_counted(t.id))
        return {transfer.id: transfer.status() for transfer in taken}


def _in_groups(packets: Packets) -> list[Packets]:
    """Groups packets by transfer and kind, but lets no data overtake a message of part ids.

    Those ids may show that the data which follows them has been delivered already.
    """
    kinds = packets["kind"] & KIND_MASK
    kinds = np.where(kinds == Kind.FRAGMENT, packets["code"] & KIND_MASK, kinds)
    cuts = np.flatnonzero(kinds == Kind.PART_IDS) + 1
    pieces = filter(len, np.split(packets, cuts)) if len(cuts) else [packets]
    return [group for piece in pieces for group in by_transfer_and_kind(piece)]


def warm_up() -> None:
    """Calls each of the receiver's kernels once, with the types that real calls have."""
    whole_generation = Header(Kind.FILES, transfer=0, k=1).draft(bytes(8))
    Receiver(ReceiverOptions()).handle_batch(finish([whole_generation], 0), 0.0)
    Receiver(ReceiverOptions()).handle_batch(Batch.of([bytes(1)]), 0.0)
    generation_table.warm_up()
    lengths.warm_up()
