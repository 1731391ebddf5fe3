"""Sends one set of files as one transfer."""

import math

from fecd.cores import ONE_CORE, Cores
from fecd.engine.feedback.poller import Poller
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.announcer import Announcer
from fecd.engine.send.files.block_encoder import BlockEncoder
from fecd.engine.send.files.content import Content
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.interleave import Window, WindowPlan
from fecd.engine.send.files.pipeline import WindowPipeline
from fecd.engine.send.files.planner import WindowPlanner
from fecd.engine.send.limits import DEFAULT_LIMITS, SendLimits
from fecd.engine.send.sender import NOTICE_SHARE, TransferSender
from fecd.kernels.batch import Batch
from fecd.wire.control import (
    MAX_LABEL,
    NOTICE_SIZE,
    Control,
    Notice,
    Report,
    SeriesInfo,
    open_reports,
    report_context,
)
from fecd.wire.fragments import FragmentJoiner
from fecd.wire.shipment import RECEIVER_ID_SIZE

_EMPTY_WINDOW_WAIT = 0.005
"""The sender waits this many seconds after a withheld window, so that a carousel does not spin."""
_WAITING_SHARE = 0.25
"""Polls may take this share of a slow link while the transfer waits for their answers."""


class FileSender(TransferSender):
    """This sends one content in interleaved windows, and answers reports with more packets."""

    def __init__(
        self,
        content: Content,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        passes: float = 1,
        poller: Poller | None = None,
        series_info: SeriesInfo | None = None,
        cross: CrossEncoder | None = None,
        pause: float = 0.0,
        cores: Cores = ONE_CORE,
        limits: SendLimits = DEFAULT_LIMITS,
    ) -> None:
        """The last pass waits for `pause` seconds. With a `poller` there is no `cross` code."""
        super().__init__(identity, coding, pacing, counters, limits)
        if series_info is None and (passes > 1 or cross):
            series_info = SeriesInfo(identity.transfer, 0, repeats=passes > 1)
        if series_info is not None:
            series_info = series_info._replace(cross=cross.layout if cross else None)
        self.content = content
        self._first_busy_poll = limits.first_busy_poll
        self._total = content.layout.generations
        room = coding.message_room(self._sealer)
        self._announcer = Announcer(content, room, series_info, limits.openings)
        self._fragments = FragmentJoiner()
        self._encoder = BlockEncoder(content, identity, coding, cross, cores)
        self._planner = WindowPlanner(
            self._total, coding, self._encoder, passes=passes, pause=pause, poller=poller
        )
        self._windows = WindowPipeline(self._encoder, coding.packet_size, counters)
        self._counted = bytearray(self._total)
        """Each generation has a 1 here once the counters have it."""
        self.ending = False
        """This is True once only farewells are left to send."""

    @property
    def poller(self) -> Poller | None:
        return self._planner.poller

    @property
    def totals(self) -> tuple[int, int]:
        """Returns the number of files and their bytes, as the notices give them."""
        return self._announcer.totals

    @property
    def frontier(self) -> int:
        """Every generation below this one has been sent once."""
        return self._planner.frontier

    @property
    def passes_done(self) -> int:
        return self._planner.passes_done

    @property
    def progress(self) -> float:
        """Returns the share of the current pass that has been sent."""
        if (window := self._windows.current) is None:
            if self._planner.compressing:
                return self.frontier / self._total
            return 1.0 if self._planner.planned else 0.0
        sent = window.position - len(window.generations) * (1 - window.sent / window.packets)
        return min(max(sent / self._total - self.passes_done, 0.0), 1.0)

    @property
    def cut_short(self) -> bool:
        """Says whether a source packet of the first pass has yet to leave."""
        waiting = any(window.may_have_sources_left for window in self._windows)
        return not self.passes_done and (self._planner.planned < self._total or waiting)

    @property
    def has_packets_left(self) -> bool:
        """Says whether packets are still to come, apart from any that receivers may ask for."""
        planner = self._planner
        return self._windows.current is not None or planner.has_more or planner.owes_cross

    @property
    def sending(self) -> bool:
        """Says whether packets are ready, and wait only for the pace."""
        return self._windows.current is not None and not self.ending

    @property
    def idle(self) -> bool:
        """Says whether the sender has nothing to send but notices."""
        return not (self.has_packets_left or self._planner.requests)

    @property
    def pausing(self) -> bool:
        """Says whether the sender is in the pause before its last pass."""
        return self._planner.pausing

    @property
    def on_request(self) -> bool:
        """Says whether the first pass sends only what receivers ask for."""
        return self._planner.on_request

    @property
    def held_back(self) -> bool:
        """Says whether the first pass waits until a receiver's output has room."""
        return self._planner.held_back

    @property
    def parts_under_way(self) -> set[int]:
        part_of = self.content.layout.part_of
        return {part_of(each) for window in self._windows for each in window.generations}

    @property
    def withdrawn(self) -> set[int]:
        """Returns the parts that changed after they were first sent, and can be sent no more."""
        return self._encoder.withdrawn

    @property
    def abandoned(self) -> bool:
        """Says whether `abandon` has been called for any part."""
        return bool(self._encoder.abandoned)

    def limit_rate(self, rate: float) -> None:
        if self.poller is not None:
            self.poller.limit_rate(rate)
        self.rate = rate if self.poller is None else self.poller.rate

    def abandon(self, part: int) -> None:
        """Sends no more of a part, not even the packets that have been built."""
        self._encoder.abandoned.add(part)
        self.withdrawn.add(part)
        for window in self._windows:
            window.take_back(self.content.layout.parts[part].generations)

    def end(self, *, last: bool = False) -> None:
        """Stops sending, and tells the receivers so. No transfer follows the `last` of a series."""
        if last:
            self._announcer.mark_last()
        if not self.ending:
            self.ending = True
            self._notice_due = -math.inf

    def park(self) -> None:
        """Finishes with no farewell, so that receivers keep the transfer open for `resume`."""
        self._farewells = 0

    def rest(self) -> None:
        """Frees the memory that a finished sender does not need for `send_again` or `resume`."""
        self._windows.clear(self._serial)
        self._planner.rewind()
        self._encoder.rest()

    def resume(self, poller: Poller) -> None:
        """Polls again after `park` and `rest`, and sends what receivers ask for."""
        self._start_again()
        self.ending = False
        self._planner.poller = poller
        self._planner.requests.clear()

    def send_again(self, oldest: int) -> None:
        """Sends one more pass after `rest`, or what is left of the last one, in fresh packets.

        The pass has no cross code, with which a receiver could rebuild a file that a newer one has
        replaced. `oldest` goes into the series info.
        """
        self._start_again()
        self.ending = False
        self._again = self._encoder.again = True
        self._planner.plan_one_more_pass()
        self._announcer.start_again(oldest)

    def send_on_request(self) -> None:
        """Sends only what receivers ask for, of the rest of the first pass."""
        self._planner.send_on_request()

    def handle_batch(self, batch: Batch, now: float) -> None:
        """Takes in the packets that came back on the socket."""
        context = report_context(self.identity.transfer, self._sealer.session)
        for report in open_reports(batch, self.identity.key, context, self._fragments):
            self.handle_report(report, now)

    def handle_report(self, report: Report, now: float) -> None:
        poller = self.poller
        assert poller is not None
        self.counters.reports += 1
        if self._lacks_only_withdrawn(report):
            report = report._replace(failed=True)
        if report.needs and self.content.layout.part_of(min(report.needs).first) in self.withdrawn:
            report = report._replace(limit=None)  # Its output will never get past that part.
        greeting = poller.greeting
        worth_it = poller.handle_report(report, now, busy=self._windows.current is not None)
        if greeting and not poller.greeting and poller.may_speed_up:
            self._notice_due = min(self._notice_due, now + self._first_busy_poll)
        report = report._replace(loss=poller.loss_of(report), needs=poller.needs_of(report))
        if poller.all_resumed:
            self._note_resumed(poller)
        if worth_it and self._planner.requests.handle_report(report, self.frontier, now):
            poller.note_answer(report.receiver)
        self.rate = poller.rate

    def _note_resumed(self, poller: Poller) -> None:
        """Drops the windows of the pass that were planned before receivers said what they have."""
        planner = self._planner
        if planner.note_resumed() and poller.any_waiting and planner.sent < planner.planned:
            self.rest()
            planner.requests.clear()

    def _lacks_only_withdrawn(self, report: Report) -> bool:
        if not (self.withdrawn and report.needs and self.frontier == self._total):
            return False
        part_of = self.content.layout.part_of
        spans = (
            range(part_of(n.first), part_of(n.first + n.generations - 1) + 1) for n in report.needs
        )
        return all(self.withdrawn.issuperset(span) for span in spans)

    def _notice(self, now: float) -> Notice:
        poller = self.poller
        if not self.ending:
            self.ending = self.idle if poller is None else poller.is_over(now, idle=self.idle)
        notice = self._announcer.notice(
            self._notices, self._windows.current, self.frontier, ended=self.ending
        )
        if poller is None:
            return notice
        room = self._announcer.room - NOTICE_SIZE - MAX_LABEL
        busy = self._windows.current is not None
        notice = poller.poll(notice, self._notices, now, room // RECEIVER_ID_SIZE, busy=busy)
        self.rate = poller.rate
        return notice

    def _control_messages(self, notice: Notice, now: float) -> list[Control]:
        announcer, planner = self._announcer, self._planner
        messages = announcer.messages(self._notices, notice, now, polled=self.poller is not None)
        if self.poller is not None:
            messages += self.poller.queue_status(announcer.room)
        first = planner.planned % self._total if planner.has_more else notice.part_first
        return messages + announcer.part_ids(self._notices, self._windows.current, first, now)

    def _notice_interval(self, affordable: float, now: float) -> float:
        if self.poller is not None:
            if self.poller.is_waiting(now, idle=self.idle):
                affordable *= NOTICE_SHARE / _WAITING_SHARE
            return max(self.poller.interval(now, idle=self.idle), affordable)
        return 0.0 if self._announcer.is_urgent else super()._notice_interval(affordable, now)

    def _data_due(self) -> float:
        if self.ending or (self.poller is not None and self.poller.greeting):
            return math.inf
        return self._planner.due if self._windows.current is None else -math.inf

    def _poll_data(self, now: float, allowance: int) -> Batch | None:
        if now < self._data_due():
            return None
        self._planner.wake()
        while self._windows.has_room and (plan := self._planner.next_window(now)):
            self._windows.add(plan)
            self._list_short_generations(plan)
        if (window := self._windows.current) is None:
            self._planner.note_idle(now)
            return None
        batch = self._windows.take(1 + allowance // (self.coding.wire_size + self._overhead))
        self._serial = window.serials_after(window.sent).data
        if window.spent:
            self._count_sent(window)
            self._announce_sent(window)
            if not len(batch.starts):
                self._pacer.paid_until = now + _EMPTY_WINDOW_WAIT
        return batch if len(batch.starts) else None

    def _list_short_generations(self, plan: WindowPlan) -> None:
        """Has a span's short generations announced, once its cross generations begin."""
        if plan.cross_bursts and (cross := self._encoder.cross):
            layout, first = cross.layout, plan.bursts[0].generation
            span = layout.carried_by(first)[0] // layout.stripes
            if first == layout.carriers(span).start:
                self._announcer.list_sizes(self._encoder.short_generations(layout.span(span)))

    def _count_sent(self, window: Window) -> None:
        passes_done = self.passes_done
        self._planner.note_sent(window, self._notices)
        for generation in window.generations:
            if not (self._counted[generation] or self._encoder.leaves_out(generation)):
                self._counted[generation] = 1
                part = self.content.layout.parts[self._encoder.part_of(generation)]
                self.counters.source_bytes += part.data_in(generation)
                self.counters.generations += 1
        if not (self._again or self._planner.on_request):
            self.counters.passes += self.passes_done - passes_done

    def _announce_sent(self, window: Window) -> None:
        """Has notices follow a window. One way, each part of the first pass gets its own."""
        part_of = self._encoder.part_of
        if self.poller is None and self.passes_done == 0:
            self._announcer.make_urgent(sorted(set(map(part_of, window.generations))))
        if cross := self._encoder.cross:
            share = window.cross_bursts / len(cross.layout.carriers(0))
            latest = part_of((self._planner.sent - 1) % self._total)
            self._announcer.note_cross_window(share, latest)
        if self._announcer.is_urgent or self._windows.current is None:
            self._notice_due = -math.inf
