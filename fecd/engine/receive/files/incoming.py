"""One incoming transfer of files: from packets to checked blocks."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fecd.codes.generation import Generation
from fecd.engine.feedback.congestion import Totals
from fecd.engine.feedback.reporter import ReceiverIdentity, Reporter
from fecd.engine.receive.events import (
    BlockDecoded,
    ContentAnnounced,
    JoinedLate,
    Lacking,
    Origin,
    Previewed,
    QueueHeard,
    RowSource,
    SeriesInfoHeard,
    TransferFailed,
    TransferInfo,
)
from fecd.engine.receive.files import missing
from fecd.engine.receive.files.collector import Collector, Decoded
from fecd.engine.receive.files.failure_tally import FailureTally
from fecd.engine.receive.files.futile_parts import FutileParts
from fecd.engine.receive.files.generation_table import DONE, UNOPENED
from fecd.engine.receive.files.previews import Previews
from fecd.engine.receive.files.rebuilding import Rebuilding
from fecd.engine.receive.files.shortfalls import Shortfalls
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.options import STALE
from fecd.engine.receive.transfer import FEW_PACKETS, IncomingGenerations, RepairJob
from fecd.kernels.arrays import Bytes
from fecd.wire.block import Block, open_block
from fecd.wire.control import MAX_LABEL, RESUMED, Notice, SeriesInfo
from fecd.wire.header import Malformed
from fecd.wire.packets import Packets
from fecd.wire.preview import Preview
from fecd.wire.sealing import BadCheck, session_time
from fecd.wire.shipment import awaits_confirmation, token_of

_UNANNOUNCED = 1 << 16
"""Generations believed in before a notice or a block has given the total."""
_MOST_LABELS, _LABEL_SIZE = 1024, 640
_NOTICE_WAIT = 2.0
"""Seconds to wait for a notice, which tells whether more packets will come for what is short."""


class IncomingFiles(IncomingGenerations):
    """Checks each decoded generation, and says what has failed once no more can come of it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.total: int | None = None
        self.notice: Notice | None = None
        self.series_info: SeriesInfo | None = None
        self.relieved = False
        """Another transfer of the same content may yet bring what this one lacks."""
        self.awaiting_store = self.delivered = self._reported = self._again = False
        self.done = self._data_decoded = 0
        self._failures = FailureTally(self.decoding)
        self.useful = 0
        """Packets filed so far, and steps of the store towards delivery."""
        self.resumed = False
        """The store has had blocks of it that this transfer did not bring."""
        self.queue_status: tuple[QueueHeard, float] | None = None
        """What its queue said last, and when."""
        self.asks = False
        """Whether this receiver would tell a queue what it lacks."""
        self.limit: int | None = None
        """The output has no room yet for generations from this one on."""
        self.declined = False
        """The output has all that it wants, which is not everything."""
        self._previews = Previews()
        self.futile = FutileParts()
        self.cross_losses = LossCounter(0, self.counters, newcomer=False)
        self._notice_counter = self._series_info_counter = -1
        self._reporter: Reporter | None = None
        self._hold_nothing()

    def _hold_nothing(self) -> None:
        self._data = self._new_collector(range(self.total or _UNANNOUNCED), of_blocks=True)
        self.rebuilding: Rebuilding | None = None
        self.parts: dict[int, Notice] = {}
        """A notice about each part, by its first generation."""
        self.decoding.due.clear()
        self.memory.charge(-self.memory.held)

    def _new_collector(self, numbers: range, *, of_blocks: bool = False) -> Collector:
        shared = self.memory, self.decoding, self.counters, self.options.cores
        return Collector(numbers, *shared, self.started, of_blocks=of_blocks)

    @property
    def _collectors(self) -> list[Collector]:
        return [self._data, self.rebuilding.cross] if self.rebuilding else [self._data]

    def _holder(self, number: int) -> Collector | None:
        return next((each for each in self._collectors if number in each.table.open), None)

    @property
    def complete(self) -> bool:
        return self.finished or self.done == self.total

    @property
    def busy(self) -> bool:
        """Whether it may get further without another packet."""
        rebuilding = self.rebuilding is not None and not (self.rebuilding.settled or self.complete)
        return bool(self.decoding.backlog or self.awaiting_store or rebuilding)

    @property
    def progress(self) -> float:
        """The share of its packets that is here."""
        held = float(self._data.table.fills().clip(max=1).sum())
        return (self.done + held) / self.total if self.total else 0.0

    @property
    def origin(self) -> Origin:
        notice = self.notice
        return Origin(
            self.started, self.series_info, (notice.files, notice.size) if notice else None
        )

    @property
    def waits_for_answer(self) -> bool:
        """Whether its sender goes on until this receiver confirms, or says that it has failed."""
        carousel = self.series_info is not None and self.series_info.replaces
        return self._reporter is not None and not carousel

    @property
    def only_directories_left(self) -> bool:
        return self.notice is not None and self._data_decoded >= self.notice.size

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.complete:
            return
        if self.limit is not None and self._is_served:
            packets = packets[packets["generation"] < self.limit]
        if not len(packets):
            return
        futile, before = self.futile.cover(packets, self._data.table), self._filed()
        trusted = self.proven or not self.rejected
        for decoded in self._data.file(data, packets, now):
            # The first block to pass settles a key's session, so until then they go one by one.
            size = sum(one.held.rows.size for one in decoded) * self.proven
            blocks = self.options.cores.map(self._open_block, decoded, size)
            for one, block in zip(decoded, blocks, strict=True):
                self._take(one, block)
        if not futile and (useful := self._filed() - before):
            self.useful += useful
            if trusted:
                self.usable_at, self._reported = now, False

    def handle_cross_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.rebuilding is not None and not self.complete:
            before = self._filed()
            self.rebuilding.handle_packets(data, packets, now)
            if self._filed() > before:
                self.usable_at, self._reported = now, False

    def _filed(self) -> int:
        return sum(each.intact + each.damaged * self.options.repair for each in self._collectors)

    def _open_block(self, decoded: Decoded) -> Block | None:
        """None if it fails its check. This may run in another thread."""
        try:
            return open_block(self.opener, decoded.number, decoded.payloads().data)
        except (BadCheck, Malformed):
            return None

    def _take(self, decoded: Decoded, block: Block | None) -> bool:
        """Pass on the block of a generation. One that has failed its check starts afresh."""
        number, _, effort, repaired, _ = decoded
        if block is None or not self._learn(block.head.content, block.head.total):
            self._data.close(number, UNOPENED)
            self._check_failed()
            return False
        self.decoding.count_repaired(number, repaired)
        self.decoding.count_decoded(number, effort)
        self._failures.note_decoded(self._data, number)
        self._data.close(number, DONE)
        self._note_done(number)
        self._data_decoded += block.head.part.data_in(number)
        self.counters.bytes_decoded += len(block.data)
        self.events.append(BlockDecoded(block, self._sent_at, self.id))
        return True

    def _note_done(self, number: int) -> None:
        self.done += 1
        if self.rebuilding is not None:
            self.rebuilding.note_done(number)

    @property
    def _sent_at(self) -> int | None:
        return session_time(self.opener.session) if self.opener.keyed else None

    def _learn(self, content: bytes, total: int, *, polled: bool = False) -> bool:
        """Says whether this agrees with what was known."""
        if self.content is None:
            self.content, self.total, self._data.numbers = content, total, range(total)
            self.proven = self.awaiting_store = True
            run = TransferInfo(self.id, self._sent_at or 0, polled or not self.losses.late, polled)
            self.events.append(ContentAnnounced(content, run))
        return (content, total) == (self.content, self.total)

    def handle_stored(self, generations: Iterable[int], now: float) -> None:
        """These need no decoding."""
        table, total = self._data.table, 0 if self.finished else self.total or 0
        for number in sorted(generations, reverse=True):
            if number < total and self._data.grow(number + 1, now):
                if number in table.open:
                    self._data.close(number, UNOPENED)
                if table.slot_of[number] != DONE:
                    table.slot_of[number] = DONE
                    self._note_done(number)
                    self.resumed = True

    def handle_rebuilt(self, number: int, size: int, now: float, *, counted: bool) -> None:
        """The store has made this block of what it kept."""
        before = self.done
        self.handle_stored([number], now)
        if self.done > before and counted:
            self.decoding.count_decoded(number)
            self.counters.generations_rebuilt += 1
            self.counters.bytes_decoded += size

    def handle_lost(self, generations: Sequence[int] | None) -> None:
        """The store has none of these, or none at all, whatever was decoded before."""
        marks = self._data.table.slot_of
        lost = np.flatnonzero(marks == DONE)
        lost = lost if generations is None else np.intersect1d(lost, generations)
        if len(lost):
            marks[lost] = UNOPENED
            self.done -= len(lost)
            self._data_decoded, self._reported = 0, False
            if self.rebuilding is not None:
                self.rebuilding.note_lost()

    def handle_outcome(self, delivered: bool) -> None:
        """The store has all of this content, or will take no more of it."""
        self.finished, self.delivered = True, delivered
        self._hold_nothing()

    def handle_notice(self, notice: Notice, now: float) -> None:
        if not self._learn(notice.content, notice.total, polled=notice.share > 0):
            return
        news = self.notice is None and not (self.finished or self._again or self.queued)
        if news and self.losses.late:
            self.events.append(JoinedLate(notice))
        totals_are_news = self.notice is None and self.options.single
        self.notice = notice
        self.ended |= notice.ended
        self._keep_label(notice, now)
        named = self._previews.handle_notice(notice)
        self._pass_on(named or (Preview() if totals_are_news else None), None)

    def _keep_label(self, notice: Notice, now: float) -> None:
        new = notice.part_first not in self.parts and len(self.parts) < _MOST_LABELS
        if new and not self.finished and self.memory.reserve(_LABEL_SIZE, now):
            self.parts[notice.part_first] = notice._replace(acknowledged=())

    def handle_preview(self, preview: Preview, now: float) -> None:
        if self.total is None or not preview.fits(self.total):
            return
        self._pass_on(self._previews.handle_preview(preview), self.id)
        for generations, name, _, _ in preview.files:  # a failure can then name what never began
            if name:
                labelled = (self.notice or Notice(self.kind))._replace(
                    part_first=generations.start,
                    part_generations=len(generations),
                    part_entries=1,
                    label=name[-MAX_LABEL:],
                )
                self._keep_label(labelled, now)

    def _pass_on(self, news: Preview | None, transfer: int | None) -> None:
        wanted = (self.options.single or self.options.picky) and not self.finished
        if news and wanted and self.content and self.total:
            may_rebuild = (
                self.series_info.cross is not None if self.series_info else not self._polled
            )
            origin = transfer, self.opener.session
            about = self.content, self.total, news
            self.events.append(Previewed(*about, *origin, may_rebuild, self.origin.totals))

    def note_control(self, counter: int, *, again: bool) -> None:
        """Before each notice. One that a watcher sends again takes back the end."""
        self._again, self.optional = again, self.optional and again
        if again and counter > self._notice_counter:
            self.ended = False
        self._notice_counter = max(self._notice_counter, counter)

    def note_again(self) -> None:
        """A resend leaves out the files that have changed, and they must not be rebuilt."""
        if self.rebuilding and self.rebuilding.layout and self.series_info and self.content:
            self.rebuilding.drop_cross_code()
            series_info = self.series_info._replace(cross=None)
            self.events.append(SeriesInfoHeard(self.content, self.id, series_info))

    def handle_series_info(self, series_info: SeriesInfo, counter: int) -> None:
        first = self.series_info is None
        if counter > self._series_info_counter:
            self.series_info, self._series_info_counter = series_info, counter
        if not (first and self.options.rebuilds and self.content):
            return
        self.events.append(SeriesInfoHeard(self.content, self.id, series_info))
        layout = (
            series_info.cross
            if series_info.cross and series_info.cross.total == self.total
            else None
        )
        worth_it = layout or series_info.repeats or series_info.comes_again
        if worth_it and not (self.finished or self._polled):
            source = RowSource(self.content, self.id, self.opener.session, layout)
            cross = self._new_collector(range(layout.total, layout.end) if layout else range(0))
            self.rebuilding = Rebuilding(source, self._data, cross, self.events)
            self._keep(self._data, [number for number, _ in self._data.table.idle(-np.inf)])

    def settle_losses(self, *, final: bool = False) -> None:
        super().settle_losses(final=final)
        self.cross_losses.settle(final=final)

    def handle_tick(self, now: float) -> bool:
        if self.finished:
            return False
        data, rebuilding = self._data, self.rebuilding
        self._keep(data, data.judge_rounds(self.losses.next_serial, now, ended=self.ended))
        if self.notice is not None or now - self.started > _NOTICE_WAIT:
            for number in data.short.hopeless(now, repeated=self._repeated):
                self._give_up(number)
        silent = all(each.silent(now) for each in self._collectors)
        if rebuilding is not None and self.total and not (self.complete or self.awaiting_store):
            cross, serial = rebuilding.cross, self.cross_losses.next_serial
            self._keep(cross, cross.judge_rounds(serial, now, ended=self.ended))
            for number in cross.short.hopeless(now, repeated=False):
                rebuilding.put_away(cross, number)
            rebuilding.ask(self.total, now, quiet=silent and not self.decoding.backlog)
        if not silent:
            return True
        self.trim()
        if self.ended and not (self.busy or self.relieved):
            self._report_missing()
        pending = any(each.short.pending for each in self._collectors) or self.busy
        return pending or (self.ended and not (self._reported or self.complete))

    def _keep(self, collector: Collector, numbers: Iterable[int]) -> None:
        """Have the store keep what these short generations have, if that may come to something."""
        if (rebuilding := self.rebuilding) is not None:
            for number in numbers:
                hopeful = collector is not self._data or rebuilding.may_rebuild(number)
                if hopeful or self._repeated or self._comes_again:
                    rebuilding.keep(collector, number)

    def _give_up(self, number: int) -> None:
        """The generation's own packets will not be enough."""
        if self.rebuilding and self.rebuilding.may_rebuild(number) and not self._repeated:
            self.rebuilding.put_away(self._data, number)
        else:
            self._count_failure(number)

    @property
    def _polled(self) -> bool:
        return self.notice is not None and self.notice.share > 0

    @property
    def _is_served(self) -> bool:
        """Whether it can count on getting what it asks for."""
        return self._reporter is not None and self.notice is not None and self.notice.calibrated

    @property
    def _comes_again(self) -> bool:
        series_info = self.series_info
        return self.queued or (
            series_info.comes_again if series_info else bool(token_of(self.content))
        )

    @property
    def queued(self) -> bool:
        """Whether its sender keeps it for this receiver."""
        return self.asks and awaits_confirmation(self.content) and not self.ended

    @property
    def _repeated(self) -> bool:
        """Whether its generations come round again. Only then does a sender outlast its pass."""
        if self.series_info is not None and self.series_info.repeats:
            return True
        notice = self.notice
        return notice is not None and notice.frontier == notice.total and not notice.ended

    def _count_failure(self, number: int) -> None:
        """With feedback a short round is the plan, and more packets are on their way."""
        more_to_come = self.relieved or self._polled or self._comes_again or self.optional
        stray = not self.proven and self.losses.heard < FEW_PACKETS
        if not (stray or more_to_come):
            self._failures.count(self._data, number, self._set_aside)

    @property
    def _set_aside(self) -> dict[int, tuple[int, int]]:
        return self.rebuilding.set_aside if self.rebuilding else {}

    def _copy_generation(self, number: int) -> tuple[object, int, Generation]:
        table = (self._holder(number) or self._data).table
        return table.held(number), table.holding(number).code, table.held(number).copy()

    def handle_repair(self, job: RepairJob, now: float) -> None:
        if (holder := self._holder(job.number)) is None:
            return
        if (decoded := holder.take_search(job, now)) is None:
            self._keep(holder, [job.number])
        elif holder is not self._data and self.rebuilding is not None:
            self.decoding.count_repaired(job.number, decoded.repaired)
            self.rebuilding.take(decoded)
        elif self._take(decoded, self._open_block(decoded)) and job.number not in self.futile:
            self.usable_at = now

    def answer(
        self, identity: ReceiverIdentity, notice: Notice, poll: int, now: float
    ) -> bytes | None:
        """The packet that answers a sender's poll, if it is this receiver's turn."""
        losses, key = self.losses, self.options.key
        self._reporter = self._reporter or Reporter(identity, self.id, self.opener.session, key)
        useless = 0 if self.options.repair else losses.heard - losses.intact
        totals = Totals(losses.sent, losses.heard - useless, losses.gaps + useless, now)
        limit = self.limit if self._previews.heard and not self.finished else None
        if not self._reporter.handle_poll(notice, poll, totals, limit, finished=self.finished):
            return None
        outcome = self.delivered if self.finished else None
        frontier = min(notice.frontier, self.limit or notice.frontier)
        needs = [] if self.finished or self.awaiting_store else self._data.needs(frontier, now)
        declined = self.declined and self._previews.heard
        progress = self.useful + RESUMED * self.resumed
        return self._reporter.report(outcome, progress, needs, limit, declined=declined)

    def owes_confirmation(self, now: float) -> bool:
        """Also while it has had no notice, since the first might be a poll."""
        awaited = self._reporter is not None and self._reporter.awaited(now) and not self.ended
        return self.finished and (awaited or (not self.notice and now - self.heard_at < STALE))

    def evictable(self, now: float) -> Iterator[tuple[int, float]]:
        for collector in self._collectors:
            yield from collector.table.idle(now - STALE)

    def evict(self, number: int) -> None:
        holder, rebuilding = self._holder(number), self.rebuilding
        if holder is None:
            return
        hopeful = holder is not self._data or self._repeated or self._comes_again
        if rebuilding is not None and (hopeful or rebuilding.may_rebuild(number)):
            rebuilding.put_away(holder, number)
            return
        if not self._repeated:
            self._count_failure(number)
        holder.close(number, UNOPENED)

    def trim(self) -> None:
        for collector in self._collectors:
            collector.trim()

    def conclude(self, now: float) -> None:
        for collector in self._collectors:
            self._keep(collector, collector.table.open)
        if not (self.finished or self.relieved):
            if self.complete and not self.optional:
                self._fail(missing.undelivered(self.notice) if self.queued else Lacking())
            self._report_missing()
        self.finished = True
        self._hold_nothing()

    def _report_missing(self) -> None:
        stray = not self.proven and (self.rejected or self.losses.heard < FEW_PACKETS)
        if self.optional:
            self._reported = True
        if self._reported or self.complete or stray:
            return
        self._reported, table = True, self._data.table
        total = self.total or max(table.open, default=0) + 1
        lacking = missing.lacking(table.slot_of, total, self.parts)
        seen_all = self.ended and not self.losses.late
        known = self._data, self._set_aside, total - self.done if seen_all else None
        if self.queued or missing.may_be_made_up(self.series_info, self.content):
            lacking = lacking._replace(uncounted=self._failures.uncounted(*known))
            self._data.short = Shortfalls()
        else:
            self._failures.count_the_rest(*known)
        self._fail(lacking)

    def _fail(self, lacking: Lacking) -> None:
        who, lacking = (self.id, self.content, self.notice), lacking._replace(queued=self.queued)
        self.events.append(TransferFailed(*who, self.ended, self.losses.late, self.origin, lacking))
