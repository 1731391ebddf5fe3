"""An incoming transfer of files turns its packets into checked blocks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import InitVar, dataclass

from fecd.codes.generation import Generation
from fecd.engine.receive import events
from fecd.engine.receive.files.collector import Collector, Decoded
from fecd.engine.receive.files.failing_parts import FailingParts
from fecd.engine.receive.files.generation_table import UNOPENED
from fecd.engine.receive.files.held_generations import HeldGenerations
from fecd.engine.receive.files.missing import PartLabels, undelivered
from fecd.engine.receive.files.previews import PreviewFilter
from fecd.engine.receive.files.promises import Promises
from fecd.engine.receive.files.rebuilding import Rebuilding
from fecd.engine.receive.files.recovery import RecoveryMeter
from fecd.engine.receive.files.responder import Responder
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.options import SENDER_GONE, STALE
from fecd.engine.receive.status import TransferStatus
from fecd.engine.receive.transfer import FEW_PACKETS, IncomingGenerations, RepairJob
from fecd.kernels.arrays import Bytes
from fecd.wire.block import Block, open_block
from fecd.wire.control import Notice, SeriesInfo
from fecd.wire.header import Malformed
from fecd.wire.packets import Packets
from fecd.wire.preview import Preview
from fecd.wire.sealing import BadCheck, BadSignature, Untrusted, session_time

_UNANNOUNCED = 1 << 16
"""A transfer may have this many generations until a notice or a block gives the total."""
_NOTICE_WAIT = 2.0
"""Seconds to wait for a notice, which tells whether more packets will come for what is short."""


@dataclass(eq=False)
class IncomingFiles(IncomingGenerations):
    """The transfer checks each decoded generation, and in the end reports what is lacking."""

    resent: InitVar[bool]

    def __post_init__(self, resent: bool) -> None:
        super().__post_init__()
        asks = self.options.identity is not None and self.options.relates_contents
        self.promises = Promises(asks=asks, resent=resent)
        self.responder = Responder(self.id, self.options, self.promises, self.losses)
        self._recovery = RecoveryMeter(self, self.promises)
        self.total: int | None = None
        self.awaiting_store = False
        """True from the content's announcement until the store has said what it has of it."""
        self._done = 0
        """This many generations are decoded or stored."""
        self._file_bytes_decoded = 0
        self._reported = False
        """True if what is lacking has been reported, and nothing has changed since."""
        self.failing = FailingParts()
        self._previews = PreviewFilter()
        self._cross_losses = LossCounter(0, self.counters, newcomer=False)
        self._hold_nothing()

    def _hold_nothing(self) -> None:
        data = Collector(range(self.total or _UNANNOUNCED), self, of_blocks=True)
        self._held = HeldGenerations(data, self.promises, self.decoding, self._is_stray)
        self.labels = PartLabels(self.memory)
        self.decoding.cancel_searches()
        self.memory.charge(-self.memory.held)

    @property
    def ended(self) -> bool:  # type: ignore[override]
        return self.promises.ended

    @property
    def rebuilding(self) -> Rebuilding | None:
        return self._held.rebuilding

    @property
    def complete(self) -> bool:
        return self.finished or self._done == self.total

    @property
    def busy(self) -> bool:
        """Says whether the transfer may get further without another packet."""
        rebuilding = self.rebuilding is not None and not (self.rebuilding.settled or self.complete)
        return bool(self.decoding.backlog or self.awaiting_store or rebuilding)

    @property
    def origin(self) -> events.Origin:
        promises = self.promises
        totals = (promises.notice.files, promises.notice.size) if promises.notice else None
        return events.Origin(self.started, promises.series_info, totals, promises.kind)

    @property
    def only_directories_left(self) -> bool:
        notice = self.promises.notice
        return notice is not None and self._file_bytes_decoded >= notice.size

    def status(self) -> TransferStatus:
        partly_done = float(self._held.data.table.fills().clip(max=1).sum())
        return TransferStatus(
            self.id,
            self.heard_at,
            self.ended,
            delivered=bool(self.responder.delivered),
            notice=self.promises.notice,
            done=self._done,
            total=self.total,
            progress=(self._done + partly_done) / self.total if self.total else 0.0,
            finished=self.finished,
            failed=self.responder.failed or (self.ended and not (self.complete or self.busy)),
            busy=self.busy or self.complete,
        )

    def _is_stray(self) -> bool:
        """Says whether nothing that the transfer lacks is a loss."""
        return not self.proven and (self.refused or self.losses.heard < FEW_PACKETS)

    # These methods take packets, and make blocks of them.

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.complete or not len(packets := self.responder.within_limit(packets)):
            return
        futile = self.failing.make_futile(packets, self._held.data.table)
        trusted = self.proven or not self.rejected
        collector = self._held.data
        before = collector.useful
        for decoded in collector.file(data, packets, now):
            # The first block to pass settles a key's session, so until then they go one by one.
            size = sum(one.held.rows.size for one in decoded) * self.proven
            blocks = self.options.cores.map(self._open_block, decoded, size)
            for one, block in zip(decoded, blocks, strict=True):
                self._take(one, block)
        if not futile and (useful := collector.useful - before):
            self.responder.add_progress(useful)
            if trusted:
                self.usable_at = now
                self._reported = False

    def handle_cross_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        """Counts and files packets of the cross code, which have serial numbers of their own."""
        first = packets[0]
        if not self._cross_losses.heard:
            self._cross_losses = LossCounter(int(first["serial"]), self.counters, newcomer=False)
        self.count_packets(packets, self._cross_losses)
        self.losses.add_bytes(len(packets) * int(first["width"]))  # They fill its memory too.
        if self.rebuilding is not None and not self.complete:
            before = self.rebuilding.cross.useful
            self.rebuilding.handle_packets(data, packets, now)
            if self.rebuilding.cross.useful > before:
                self.usable_at = now
                self._reported = False

    def _open_block(self, decoded: Decoded) -> Block | Exception:
        """Returns the block, or how it fails its check. This may run in another thread."""
        try:
            return open_block(self.opener, decoded.number, decoded.payloads().data)
        except (BadCheck, Malformed) as error:
            return error.with_traceback(None)

    def _take(self, decoded: Decoded, block: Block | Exception) -> bool:
        """Passes on a good block, and says so. The generation of a bad one starts afresh."""
        self.distrust = block if isinstance(block, BadSignature | Untrusted) else None
        if isinstance(block, Exception) or not self._learn(block.head.content, block.head.total):
            self._held.data.close(decoded.number, UNOPENED)
            self._count_rejected(1)
            self._recovery.note_rejected(decoded)
            return False
        self._recovery.note_decoded(block.size, decoded)
        self._held.close_decoded(decoded, on_request=self._recovery.will_ask)
        self._note_done(decoded.number)
        self._file_bytes_decoded += block.head.part.data_in(decoded.number)
        self.events.append(events.BlockDecoded(block, self._sent_at, self.id))
        return True

    def _note_done(self, number: int) -> None:
        self._done += 1
        if self.rebuilding is not None:
            self.rebuilding.note_done(number)

    @property
    def _sent_at(self) -> int | None:
        return session_time(self.opener.session) if self.opener.session else None

    def _learn(self, content: bytes, total: int, *, polled: bool = False) -> bool:
        """Announces the content if it is new, and says whether it agrees with what was known."""
        if self.content is None:
            self.content, self.total = content, total
            self.proven = self.awaiting_store = True
            self.distrust = None  # Its signer may have been refused until a reload.
            self.promises.handle_content(content)
            self._held.data.accept_only(range(total))
            offers_all = polled or not self.losses.late
            info = events.TransferInfo(self.id, self._sent_at or 0, offers_all, polled)
            self.events.append(events.ContentAnnounced(content, info))
        return (content, total) == (self.content, self.total)

    def _copy_generation(self, number: int) -> tuple[object, int, Generation]:
        table = (self._held.holder(number) or self._held.data).table
        return table.held(number), table.census(number).code, table.held(number).copy()

    def handle_repair(self, job: RepairJob, now: float) -> None:
        if (holder := self._held.holder(job.number)) is None:
            return
        if (decoded := holder.take_search(job, now)) is None:
            self._held.keep(holder, [job.number])
        elif holder is not self._held.data and self.rebuilding is not None:
            self.decoding.count_repaired(job.number, decoded.repaired)
            self.rebuilding.take(decoded)
        elif self._take(decoded, self._open_block(decoded)) and job.number not in self.failing:
            self.usable_at = now

    # These methods take the sender's control messages.

    def handle_notice(self, notice: Notice, now: float) -> None:
        content = notice.content + self.opener.signer
        if not self._learn(content, notice.total, polled=notice.share > 0):
            return
        promises = self.promises
        is_first = promises.notice is None
        expected = self.finished or promises.resending or promises.queued
        if is_first and self.losses.late and not expected:
            self.events.append(events.JoinedLate(notice))
        promises.handle_notice(notice)
        if not self.finished:
            self.labels.add(notice, now)
            news = self._previews.news_in_notice(notice, previewed=promises.previewed)
            if news is None and is_first and self.options.single:
                news = Preview()  # It names no file, but its event gives the output the totals.
            self._pass_on(news, None)

    def handle_preview(self, preview: Preview, now: float) -> None:
        if self.total is None or not preview.fits(self.total):
            return
        if not self.finished:
            news = self._previews.news_in_preview(preview, previewed=self.promises.previewed)
            self._pass_on(news, self.id)
            self.labels.add_previewed(preview, self.promises.notice, now)
        self.promises.handle_preview()

    def _pass_on(self, news: Preview | None, transfer: int | None) -> None:
        if news and self.content and self.total:
            previewed = events.Previewed(
                content=self.content,
                total=self.total,
                preview=news,
                transfer=transfer,
                session=self.opener.session,
                may_rebuild=self.promises.may_have_cross_code,
                totals=self.origin.totals,
                key=self.opener.key,
                compressed=self.opener.compressed,
            )
            self.events.append(previewed)

    def handle_series_info(self, series_info: SeriesInfo, counter: int) -> None:
        is_first = self.promises.series_info is None
        self.promises.handle_series_info(series_info, counter)
        if not (is_first and self.options.rebuilds and self.content):
            return
        self.events.append(events.SeriesInfoHeard(self.content, self.id, series_info))
        layout = series_info.cross
        if layout and layout.total != self.total:
            layout = None
        worth_it = layout or series_info.repeats or series_info.comes_again
        if worth_it and not (self.finished or self.promises.polled):
            opener = self.opener
            source = events.RowSource(
                self.content, self.id, opener.session, layout, opener.key, opener.compressed
            )
            self._held.start_rebuilding(Rebuilding(source, self._held.data, self))

    def handle_resend(self) -> None:
        """Drops the cross code. A resend leaves out changed files, which must not be rebuilt."""
        series_info = self.promises.series_info
        if self.rebuilding and self.rebuilding.layout and series_info and self.content:
            self.rebuilding.drop_cross_code()
            without = series_info._replace(cross=None)
            self.events.append(events.SeriesInfoHeard(self.content, self.id, without))

    def answer(self, notice: Notice, poll: int, now: float, most_needs: int) -> bytes | None:
        """Returns the packet that answers a sender's poll, if this receiver is to send one."""
        if not self.responder.handle_poll(notice, poll, self.opener, now):
            return None
        asks = not (self.finished or self.awaiting_store)
        needs = self._held.data.needs(self.responder.frontier(notice), now) if asks else []
        return self.responder.report(needs[:most_needs], self._done, self.counters)

    def owes_confirmation(self, now: float) -> bool:
        """Says whether the sender may await the outcome. A first notice might yet be a poll."""
        silence = now - self.heard_at
        may_poll = self.promises.notice is None and silence < STALE
        polls = self.responder.is_awaited and silence < self.patience(SENDER_GONE)
        return self.finished and (may_poll or polls)

    # These methods take the store's answers.

    def handle_store_ready(self) -> None:
        self.awaiting_store = False

    def handle_stored(self, generations: Iterable[int], now: float) -> None:
        """Notes that these generations need no decoding."""
        total = 0 if self.finished else self.total or 0
        for number in sorted(generations, reverse=True):
            if number < total and self._held.data.skip(number, now):
                self._note_done(number)
                self.responder.note_resumed()

    def handle_rebuilt(self, number: int, size: int, now: float, *, counted: bool) -> None:
        before = self._done
        self.handle_stored([number], now)
        if self._done > before and counted:
            self.decoding.count_decoded(number)
            self.counters.generations_rebuilt += 1
            self._recovery.note_decoded(size)

    def handle_lost(self, generations: Sequence[int] | None) -> None:
        """Notes that the store lacks these generations, or with None all, decoded or not."""
        if lost := self._held.data.table.mark_undone(generations):
            self._done -= lost
            self._file_bytes_decoded = 0
            self._reported = False
            if self.rebuilding is not None:
                self.rebuilding.note_lost()

    def handle_outcome(self, *, delivered: bool, declined: bool = False) -> None:
        """Finishes the transfer, since the store has all of it or will take no more of it."""
        self.finished = True
        self.responder.handle_outcome(delivered=delivered, declined=declined)
        self._hold_nothing()

    # These methods deal with the passing of time, want of memory, and the end.

    def handle_tick(self, now: float) -> bool:
        if self.finished:
            return False
        held = self._held
        waited = now - self.started > (
            self.patience(_NOTICE_WAIT) if self.losses.late else _NOTICE_WAIT
        )
        may_give_up = self.promises.notice is not None or waited
        held.judge_data(self.losses.next_serial, now, may_give_up=may_give_up)
        if self.total and not (self.complete or self.awaiting_store):
            held.judge_cross(self._cross_losses.next_serial, self.total, now)
        if not held.silent(now):
            return True
        held.trim()
        if self.ended and not (self.busy or self.promises.relieved):
            self._report_missing()
        owes_report = self.ended and not (self._reported or self.complete)
        return held.verdicts_pending or self.busy or owes_report

    def measure(self, *, hopeful: bool) -> None:
        """Updates the recovery rate and the goodput. It is to be called once a second."""
        if not (self.complete or self.awaiting_store):
            self._recovery.measure(self._held, self._cross_losses, busy=self.busy, hopeful=hopeful)

    def settle_losses(self, *, final: bool = False) -> None:
        super().settle_losses(final=final)
        self._cross_losses.settle(final=final)

    def evictable(self, now: float) -> Iterator[tuple[int, float]]:
        return self._held.idle(now - STALE)

    def evict(self, number: int) -> None:
        self._held.evict(number)

    def trim(self) -> None:
        self._held.trim()

    def conclude(self, now: float) -> None:
        if self.finished:
            return
        promises = self.promises
        if not (self.complete or self.awaiting_store):
            self._recovery.conclude(self._held)
        self._held.keep_all()
        if not promises.relieved:
            if self.complete and not promises.optional:
                self._fail(undelivered(promises.notice) if promises.queued else events.Lacking())
            self._report_missing()
        self.handle_outcome(delivered=False)

    def _report_missing(self) -> None:
        self._reported |= self.promises.optional
        false = self.rejected and not self.proven
        if self._reported or self.complete or false or self._is_stray():
            return
        self._reported = True
        table = self._held.data.table
        total = self.total or max(table.open, default=0) + 1
        lacking = self.labels.lacking(table.absent(total))
        heard_throughout = self.ended and not self.losses.late
        missing = total - self._done if heard_throughout else None
        if self.promises.queued or self.origin.may_be_made_up:
            lacking = lacking._replace(uncounted=self._held.defer_failures(missing))
        else:
            self._held.fail_the_rest(missing)
        self._fail(lacking)

    def _fail(self, lacking: events.Lacking) -> None:
        failed = events.TransferFailed(
            transfer=self.id,
            content=self.content,
            notice=self.promises.notice,
            ended=self.ended,
            late=self.losses.late,
            origin=self.origin,
            lacking=lacking._replace(queued=self.promises.queued),
        )
        self.events.append(failed)
