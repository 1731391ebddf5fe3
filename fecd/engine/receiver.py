"""The receiver: sorts packets into transfers, and shares memory and repair work among them."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from fecd.codes.generation import INTACT
from fecd.engine.counters import ReceiveCounters
from fecd.engine.events import ContentDropped, ReportReady
from fecd.engine.inbound import (
    STALE,
    Inbound,
    ReceiverOptions,
    RepairJob,
    Shared,
    advise_wrong_key,
)
from fecd.engine.receive_files import FileInbound
from fecd.engine.receive_stream import StreamInbound
from fecd.engine.reporting import Reporter, Voice
from fecd.kernels.arrays import Bytes
from fecd.kernels.batch import Batch
from fecd.wire.control import Notice, control_counter
from fecd.wire.header import SEALED, Kind, Malformed
from fecd.wire.packets import Packet, Packets, inspect, payload_of
from fecd.wire.sealing import BadCheck, Opener, transfer_context

MAX_TRANSFERS = 2048
"""Remembered at once, finished ones included."""
EXPIRY = 600.0
"""Seconds of silence after which a transfer's memory is given back."""
_TICK, _SWEEP = 0.005, 1.0
_RETRY_EVICTION = 0.05
_STRANGER_ODDS = 16
"""Under overload, one in this many packets of unestablished transfers is let in."""
_KIND_NAMES = {Kind.FILES: "files", Kind.BYTES: "a byte stream", Kind.DATAGRAMS: "datagrams"}


class Receiver:
    """Feed it with `handle_*`, drain `events` and `poll_repair`, and tick it at `deadline`."""

    def __init__(
        self,
        options: ReceiverOptions,
        voice: Voice | None = None,
        counters: ReceiveCounters | None = None,
    ) -> None:
        self.shared = Shared(options, self._reserve, counters or ReceiveCounters())
        self.counters, self.events = self.shared.counters, self.shared.events
        self.transfers: dict[tuple[int, int], Inbound] = {}
        self.deadline = -math.inf
        self._options, self._voice = options, voice
        self._sealed = 0 if options.key is None else SEALED
        self._by_content: dict[bytes, list[FileInbound]] = {}
        self._reporters: dict[Inbound, Reporter] = {}
        self._ticking: set[Inbound] = set()
        self._repairing: dict[Inbound, None] = {}
        self._chosen: Inbound | None = None
        self._strangers = 0
        self._sweep_due = self._evict_again_at = self._forget_again_at = -math.inf

    def handle_batch(self, batch: Batch, now: float, *, overloaded: bool = False) -> None:
        """While `overloaded`, established transfers go first, and others get a few packets in."""
        packets, uniform = inspect(batch, repair=self._options.repair)
        self.counters.packets_invalid += len(batch.starts) - len(packets)
        if overloaded and not (uniform and len(packets) >= _STRANGER_ODDS):
            packets = self._shed(packets)
        if uniform and len(packets):
            self._route(batch.data, packets, now)
        elif len(packets):
            for group in _groups(packets):
                self._route(batch.data, group, now)

    def _shed(self, packets: Packets) -> Packets:
        keys = zip(packets["transfer"].tolist(), (packets["kind"] & ~SEALED).tolist(), strict=True)
        kept = []
        for at, key in enumerate(keys):
            inbound = self.transfers.get((key[0], Kind.FILES) if key[1] == Kind.NOTICE else key)
            known = inbound is not None and inbound.established
            self._strangers += not known
            if known or self._strangers % _STRANGER_ODDS == 0:
                kept.append(at)
        self.counters.packets_refused += len(packets) - len(kept)
        if len(kept) < len(packets):
            self.shared.advise("shedding", "overloaded; dropping the packets of new transfers")
        return packets[kept]

    def _route(self, data: Bytes, packets: Packets, now: float) -> None:
        first = Packet._make(packets[0].item())
        kind = first.kind & ~SEALED
        if first.kind & SEALED != self._sealed:
            self._refuse_for_key(first, len(packets))
        elif kind == Kind.REPORT:
            self.counters.packets_refused += len(packets)
        elif kind == Kind.NOTICE:
            for packet in map(Packet._make, packets.tolist()):
                if packet.state == INTACT:
                    self._handle_notice(packet, payload_of(data, packet), now)
        elif inbound := self._inbound(first.transfer, kind, first.serial, now):
            inbound.tally.count(packets, self.counters, self.shared.estimator)
            inbound.handle_packets(data, packets, now)
            self._after_input(inbound, now)
        else:
            self.counters.packets_refused += len(packets)

    def _refuse_for_key(self, packet: Packet, count: int) -> None:
        self.counters.packets_refused += count
        if packet.mended:
            return
        if self._sealed:
            text = "ignoring a transfer that was sent without a key; give the sender --key-file"
        else:
            text = "a transfer is encrypted and this receiver has no key; give it --key-file"
        self.shared.advise("no key", text)

    def _handle_notice(self, packet: Packet, payload: bytes, now: float) -> None:
        opener = Opener(self._options.key, transfer_context(packet.transfer))
        poll = control_counter(packet.generation, packet.packet_index)
        try:
            notice = Notice.unpack(opener.open(Kind.NOTICE, poll, payload))
        except (BadCheck, Malformed):
            self.counters.packets_refused += 1
            if opener.keyed:
                advise_wrong_key(self.shared)
            return
        inbound = self._inbound(packet.transfer, notice.kind, packet.serial, now)
        if inbound is None or inbound.opener.session not in (b"", opener.session):
            self.counters.packets_refused += 1
            return
        inbound.opener = opener
        inbound.tally.note_serial(packet.serial)
        inbound.handle_notice(notice, now)
        if notice.share and self._voice and isinstance(inbound, FileInbound):
            if inbound not in self._reporters:
                self._reporters[inbound] = Reporter(self._voice, inbound)
            if report := self._reporters[inbound].answer(notice, poll, now):
                self.events.append(ReportReady(report, packet.start))
        self._after_input(inbound, now)

    def _inbound(self, transfer: int, kind: int, serial: int, now: float) -> Inbound | None:
        inbound = self.transfers.get((transfer, kind))
        if self._chosen is not None and inbound is not self._chosen:
            return None
        if inbound is not None:
            return inbound
        kind = Kind(kind)
        if kind not in self._options.kinds:
            self.shared.advise("kind", f"ignoring {_KIND_NAMES[kind]}, which --out cannot take")
            return None
        if len(self.transfers) >= MAX_TRANSFERS and not self._forget_some(now):
            self.shared.advise("transfers", f"ignoring new transfers: {MAX_TRANSFERS} are open")
            return None
        if kind == Kind.FILES:
            inbound = FileInbound(self.shared, transfer, serial, now)
        else:
            inbound = StreamInbound(self.shared, transfer, kind, serial, now)
        self.transfers[transfer, kind] = inbound
        return inbound

    def _after_input(self, inbound: Inbound, now: float) -> None:
        inbound.heard_at = now
        self._ticking.add(inbound)
        self.deadline = min(self.deadline, now + self._tick_interval)
        if self._options.single and self._chosen is None and inbound.proven:
            self._chosen = inbound
        if isinstance(inbound, FileInbound) and inbound.content and not inbound.finished:
            carriers = self._by_content.setdefault(inbound.content, [])
            if inbound not in carriers:
                carriers.append(inbound)

    def handle_tick(self, now: float) -> None:
        for inbound in list(self._ticking):
            inbound.tally.settle(self.counters)
            if not inbound.handle_tick(now):
                self._ticking.discard(inbound)
            if inbound.repairs_due:
                self._repairing[inbound] = None
        if now >= self._sweep_due:
            self._sweep_due = now + _SWEEP
            for inbound in [t for t in self.transfers.values() if _expired(t, now)]:
                self._forget(inbound, now)
        self.deadline = now + self._tick_interval if self._ticking else self._sweep_due

    @property
    def _tick_interval(self) -> float:
        """With many transfers at once, ticks must not crowd out the socket."""
        return _TICK * max(1, len(self._ticking) / 32)

    @property
    def repair_backlog(self) -> int:
        return sum(len(t.repairs_due) + len(t.repairs_running) for t in [*self._repairing])

    def poll_repair(self) -> RepairJob | None:
        """The next search. Transfers take turns, and within one the oldest goes first."""
        for inbound in list(self._repairing):
            del self._repairing[inbound]
            if inbound.repairs_due or inbound.repairs_running:
                self._repairing[inbound] = None
            for number in inbound.repairs_due:
                if number not in inbound.repairs_running:
                    del inbound.repairs_due[number]
                    inbound.repairs_running.add(number)
                    return inbound.start_repair(number)
        return None

    def handle_repair(self, job: RepairJob, now: float) -> None:
        job.owner.handle_repair(job, now)
        job.owner.repairs_running.discard(job.number)
        if self.transfers.get((job.owner.transfer, job.owner.kind)) is job.owner:
            self._after_input(job.owner, now)

    def handle_stored(self, content: bytes, generations: Iterable[int], now: float) -> None:
        for inbound in self._by_content.get(content, ()):
            inbound.handle_stored(generations, now)

    def handle_outcome(self, content: bytes, *, delivered: bool) -> None:
        for inbound in self._by_content.pop(content, ()):
            if not inbound.finished:
                inbound.handle_outcome(delivered)

    def owes_confirmation(self, now: float) -> bool:
        return any(reporter.owes_confirmation(now) for reporter in self._reporters.values())

    @property
    def waiting(self) -> bool:
        """Whether any transfer should still be sending."""
        return any(t.proven and not (t.finished or t.ended) for t in self.transfers.values())

    def only_directories_left(self, now: float) -> bool:
        """Whether a live transfer has decoded all its files' bytes, but not all its parts."""
        carriers = itertools.chain(*self._by_content.values())
        return any(t.only_directories_left and now - t.heard_at < STALE for t in carriers)

    def label(self, content: bytes) -> str:
        return next((inbound.label for inbound in self._by_content.get(content, ())), "a transfer")

    def progress(self, now: float) -> tuple[str, int, int | None] | None:
        """The latest live transfer's name, and how much of it is done."""
        live = [t for t in self.transfers.values() if t.proven and not t.finished]
        latest = max(live, key=lambda inbound: inbound.heard_at, default=None)
        if latest is None or now - latest.heard_at > STALE:
            return None
        if isinstance(latest, FileInbound):
            return latest.label, latest.done, latest.total
        return "stream", 0, None

    def conclude(self, now: float, *, quietly: bool = False) -> None:
        """Stop. `quietly` leaves out the transfers that might yet have finished."""
        for inbound in self.transfers.values():
            inbound.tally.settle(self.counters)
            if inbound.ended or not quietly:
                inbound.conclude(now)

    def _forget_some(self, now: float) -> bool:
        """Make room for new transfers, at the cost of the unproven, then the idle or finished."""
        if now < self._forget_again_at:
            return False
        idle = [
            inbound
            for inbound in self.transfers.values()
            if inbound is not self._chosen
            and (inbound.finished or inbound.tally.heard < 8 or now - inbound.heard_at > STALE)
        ]
        idle.sort(key=lambda inbound: (inbound.proven, inbound.tally.heard > 0, inbound.heard_at))
        for inbound in idle[: MAX_TRANSFERS // 8]:
            self._forget(inbound, now)
        if not idle:
            self._forget_again_at = now + _RETRY_EVICTION
        return bool(idle)

    def _forget(self, inbound: Inbound, now: float) -> None:
        inbound.conclude(now)
        del self.transfers[inbound.transfer, inbound.kind]
        self._reporters.pop(inbound, None)
        self._repairing.pop(inbound, None)
        self._ticking.discard(inbound)
        if isinstance(inbound, FileInbound) and inbound.content in self._by_content:
            carriers = self._by_content[inbound.content]
            carriers[:] = [carrier for carrier in carriers if carrier is not inbound]
            if not carriers:
                del self._by_content[inbound.content]
                self.events.append(ContentDropped(inbound.content))

    def _reserve(self, asker: Inbound, size: int, now: float) -> bool:
        limit = self._options.memory
        if self.shared.memory_used + size > limit and size <= limit and now >= self._evict_again_at:
            self._evict(asker, limit - max(size, limit // 8), now)
            if self.shared.memory_used + size > limit:
                self._evict_again_at = now + _RETRY_EVICTION
        if self.shared.memory_used + size <= limit:
            return True
        self.shared.advise("memory", "dropping packets for want of memory; raise --memory")
        return False

    def _evict(self, asker: Inbound, goal: int, now: float) -> None:
        """Free memory: spare buffers, then what hoarders hold, then the emptiest idle data.

        A generation that is still filling never gives way to another, or neither would finish.
        """
        holders = [inbound for inbound in self.transfers.values() if inbound.held]
        for inbound in holders:
            inbound.trim()
        hoarders = [t for t in holders if t is not self._chosen and _gives_way(t, asker, now)]
        for inbound in sorted(hoarders, key=lambda t: (t.established, t.proven, t.thrift)):
            if self.shared.memory_used <= goal:
                return
            self.counters.generations_evicted += len(list(inbound.evictable(math.inf)))
            self._forget(inbound, now)
        victims = [(*victim, inbound) for inbound in holders for victim in inbound.evictable(now)]
        for number, _, inbound in sorted(victims, key=lambda victim: victim[1]):
            if self.shared.memory_used <= goal:
                return
            self.counters.generations_evicted += 1
            self.counters.repairs_skipped += number in inbound.repairs_due
            inbound.evict(number)


def _gives_way(holder: Inbound, asker: Inbound, now: float) -> bool:
    """Every interleaved transfer is wasteful at its start, so that alone does not condemn it."""
    if holder is asker or not holder.wasteful:
        return False
    if not holder.established or now - holder.heard_at > STALE:
        return True
    return asker.established and not asker.wasteful


def _expired(inbound: Inbound, now: float) -> bool:
    """Streams and finished transfers are kept as long as there is room, to refuse repeats."""
    if inbound.finished or inbound.kind != Kind.FILES:
        return False
    searching = inbound.repairs_due or inbound.repairs_running
    return now - inbound.heard_at > (STALE if inbound.ended and not searching else EXPIRY)


def _groups(packets: Packets) -> list[Packets]:
    """Split by transfer and kind. Notices come last, since a poll covers the packets before it."""
    keys = (packets["kind"] & ~SEALED) << 33 | (packets["kind"] & SEALED) << 25
    keys |= packets["transfer"]
    order = np.argsort(keys, kind="stable")
    edges = [0, *(np.flatnonzero(np.diff(keys[order])) + 1).tolist(), len(order)]
    ordered = packets[order]
    return [ordered[start:end] for start, end in itertools.pairwise(edges)]
