"""The sender of files: which packets go into which window, pass after pass."""

import itertools
import math
from collections import deque

import numpy as np

from fecd.cores import ONE_CORE, Cores
from fecd.engine.feedback.poller import Poller
from fecd.engine.send.coding import MAX_WINDOW_BYTES, Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.announcer import Announcer
from fecd.engine.send.files.answers import Answers
from fecd.engine.send.files.block_encoder import BlockEncoder
from fecd.engine.send.files.content import Content
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.interleave import Burst, Serials, Window
from fecd.engine.send.limits import SendLimits
from fecd.engine.send.sender import Sender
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
from fecd.wire.header import WRAP
from fecd.wire.sealing import overhead
from fecd.wire.shipment import RECEIVER_ID_SIZE

_REST = 0.005
_HELD_UP = 1.0
"""Seconds by which a notice must be late to show that the link, or this process, was held up."""
_CROSS_ALONE = 4
"""Cross generations in a window without data."""
_READ_AGAIN = 4
"""Generations read again for the cross code between two batches: a few milliseconds."""
_SKIM_AHEAD = 128
"""Generations that may be owed before no more are read and offered."""


class FileSender(Sender):
    """Sends one content in interleaved windows, and answers reports with more packets."""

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
        limits: SendLimits | None = None,
    ) -> None:
        """`pause` comes before the last pass. A transfer with a `poller` has no `cross` code."""
        super().__init__(identity, coding, pacing, counters, limits)
        if series_info is None and (passes > 1 or cross):
            series_info = SeriesInfo(identity.transfer, 0, repeats=passes > 1)
        layout = cross.layout if cross else None
        room = coding.payload - overhead(self._sealer.keyed)
        self._announcer = Announcer(
            content, room, series_info and series_info._replace(cross=layout)
        )
        self._forecast = self._announcer.forecast
        self.content, self.poller = content, poller
        self.passes_done = 0
        self.frontier = 0
        """Generations below this have been sent once."""
        self._passes, self._pause = passes, pause
        self._paused_until = -math.inf
        self._encoder = BlockEncoder(content, identity, coding, cross, cores)
        self._total = content.layout.generations
        self._planned = 0
        """Generations put into windows by passes, counted over all passes."""
        self._retired = 0
        """Those of them whose windows have left."""
        self._planned_serials = Serials()
        self._next_index = np.zeros(self._total, np.int64)
        self._windows: deque[tuple[Window, int]] = deque()
        """The window being sent and the one being built, each with `_planned` at its end."""
        self._spare = np.empty(0, np.uint8)
        self._answers = Answers(self._total, coding, self._encoder.source_packets)
        self._ending = False
        self._on_request = False

    @property
    def progress(self) -> float:
        """The share of the current pass that has been sent."""
        if not self._windows:
            return 1.0 if self._planned else 0.0
        window, planned = self._windows[0]
        sent = planned - (len(window.bursts) - window.crossing) * (1 - window.sent / window.packets)
        return min(max(sent / self._total - self.passes_done, 0.0), 1.0)

    @property
    def cut_short(self) -> bool:
        """Whether a source packet of the first pass has yet to leave."""
        waiting = any(
            window.is_source[window.sent :].any() or window.begun < len(window.bursts)
            for window, _ in self._windows
        )
        return not self.passes_done and (self._planned < self._total or waiting)

    def end(self, *, last: bool = False) -> None:
        """Stop sending, and tell the receivers so. No transfer follows the `last` of a series."""
        if last and self._forecast is not None:
            self._forecast.series_info = self._forecast.series_info.as_last()
        if not self._ending:
            self._ending, self._notice_due = True, -math.inf

    @property
    def has_packets_left(self) -> bool:
        """Beyond any that receivers may yet ask for."""
        return bool(self._windows) or self._more_to_plan() or self._owes_cross()

    @property
    def pausing(self) -> bool:
        return self._paused_until > -math.inf

    def rest(self) -> None:
        """Once it has finished, give back all memory that `send_again` does not need."""
        self._windows.clear()
        self._planned, self._planned_serials = self._retired, Serials(self._serial)
        self._spare = np.empty(0, np.uint8)
        self._encoder.rest()

    def send_again(self, oldest: int) -> None:
        """After `rest`: one more pass, or what is left of the last, in fresh packets.

        With the cross code, a receiver could now rebuild a file that a newer has replaced.
        """
        assert self._forecast is not None
        self._start_again()
        self._again = self._encoder.again = True
        self._ending = False
        self._passes = self._planned // self._total + 1
        self._announcer.open_again()
        self._forecast.series_info = self._forecast.series_info._replace(oldest=oldest, cross=None)
        self._forecast.list_sizes([], self.coding.payload)

    def send_on_request(self) -> None:
        """Of the rest of the first pass, send only what receivers ask for."""
        self._on_request, self._passes = True, 1

    def park(self) -> None:
        """Finish with no farewell, so that receivers keep the transfer open for `resume`."""
        self._farewells = 0

    def resume(self, poller: Poller) -> None:
        """After `park` and `rest`: poll again, and send what is asked for."""
        self.poller, self._ending, self._notice_planned = poller, False, math.inf
        self._start_again()
        self._answers.clear()

    @property
    def idle(self) -> bool:
        """Whether it has nothing to send but notices."""
        return not (self.has_packets_left or self._answers.due < math.inf)

    @property
    def parts_under_way(self) -> set[int]:
        bursts = (
            burst for window, _ in self._windows for burst in window.bursts[window.crossing :]
        )
        return {self.content.layout.part_of(burst.generation) for burst in bursts}

    @property
    def ending(self) -> bool:
        return self._ending

    @property
    def abandoned(self) -> bool:
        """Whether any part has been."""
        return bool(self._encoder.abandoned)

    def abandon(self, part: int) -> None:
        """Send no more of a part, not even what has been built."""
        self._encoder.abandoned.add(part)
        self.withdrawn.add(part)
        for window, _ in self._windows:
            window.take_back(self.content.layout.parts[part].generations)

    @property
    def withdrawn(self) -> set[int]:
        """Parts that changed after they were first sent, and can be sent no more."""
        return self._encoder.withdrawn

    def handle_batch(self, batch: Batch, now: float) -> None:
        """Take what came back on the socket."""
        context = report_context(self.identity.transfer, self._sealer.session)
        for report in open_reports(batch, self.identity.key, context):
            self.handle_report(report, now)

    def handle_report(self, report: Report, now: float) -> None:
        assert self.poller is not None
        self.counters.reports += 1
        if self._beyond_help(report):
            report = report._replace(failed=True)
        if report.needs and self.content.layout.part_of(min(report.needs).first) in self.withdrawn:
            report = report._replace(limit=None)  # its output will never get past that part
        worth_it = self.poller.handle_report(report, now, busy=bool(self._windows))
        if worth_it and self._answers.handle_report(report, self.frontier, now):
            self.poller.note_answer(report.receiver)
        self.rate = self.poller.rate
        if self.poller.all_resumed and self._passes == 1:
            self.send_on_request()

    def _beyond_help(self, report: Report) -> bool:
        """Whether all that a receiver lacks has been withdrawn."""
        if not (self.withdrawn and report.needs and self.frontier == self._total):
            return False
        part_of = self.content.layout.part_of
        spans = (
            range(part_of(n.first), part_of(n.first + n.generations - 1) + 1) for n in report.needs
        )
        return all(self.withdrawn.issuperset(span) for span in spans)

    def _done(self, now: float) -> bool:
        return self.idle if self.poller is None else self.poller.is_over(now, idle=self.idle)

    def _notice(self, now: float) -> Notice:
        if self.poller is not None and now - self._notice_planned > _HELD_UP:
            self.poller.excuse(now - self._notice_planned)
        self._ending = self._ending or self._done(now)
        notice = self._announcer.notice(
            self._notices, self._window, self.frontier, ended=self._ending
        )
        if self.poller is None:
            return notice
        room = self._announcer.room - NOTICE_SIZE - MAX_LABEL
        notice = self.poller.poll(notice, self._notices, now, room // RECEIVER_ID_SIZE)
        self.rate = self.poller.rate
        return notice

    def _control_messages(self, notice: Notice, now: float) -> list[Control]:
        announcer, count = self._announcer, self._notices
        messages = announcer.series_infos(count, notice, now, polled=self.poller is not None)
        if self.poller is not None:
            messages += self.poller.queue_status(announcer.room)
        first = self._planned % self._total if self._more_to_plan() else notice.part_first
        return messages + announcer.part_ids(count, self._window, first, now)

    @property
    def _window(self) -> Window | None:
        """The one being sent."""
        return self._windows[0][0] if self._windows else None

    def _notice_interval(self, affordable: float, now: float) -> float:
        if self.poller is not None:
            return max(self.poller.interval(now, idle=self.idle), affordable)
        return 0.0 if self._announcer.due else super()._notice_interval(affordable, now)

    def _data_due(self) -> float:
        if self._ending or (self.poller is not None and self.poller.greeting):
            return math.inf
        if self._windows or self._owes_cross():
            return -math.inf
        ahead = self._on_request and len(self._answers) >= _SKIM_AHEAD
        may_plan = self._more_to_plan() and not (self.held_back or ahead)
        return self._paused_until if may_plan else self._answers.due

    @property
    def held_back(self) -> bool:
        """Whether the first pass waits for a receiver's output."""
        return self.poller is not None and self.poller.limit <= self._planned < self._total

    def _more_to_plan(self) -> bool:
        wanted = not self._on_request or (self.poller is not None and self.poller.any_waiting)
        return wanted and self._planned < self._passes * self._total

    def _skim(self) -> None:
        """Read on, since a part's last block has the digest of all the others."""
        unsent = self._planned > self._retired
        if self._on_request and not unsent and len(self._answers) < _SKIM_AHEAD:
            for generation in range(self._planned, self._total)[:_READ_AGAIN]:
                self._encoder.skim(generation)
                self.frontier = self._planned = self._retired = generation + 1

    def _owes_cross(self) -> bool:
        return self._encoder.cross is not None and self._encoder.cross.owes

    def _poll_data(self, now: float, allowance: int) -> Batch | None:
        if now < self._data_due():
            return None
        self._paused_until = -math.inf
        self._encoder.catch_up(_READ_AGAIN)
        self._skim()
        while len(self._windows) < 2 and self._plan_window(now):
            pass
        if not self._windows:
            if self._pause and not (self._owes_cross() or self.held_back):
                self._paused_until, self._pause = now + self._pause, 0.0
            return None
        window = self._windows[0][0]
        self._encoder.complete(window)
        most = 1 + allowance // (self.coding.wire_size + self._overhead)
        batch, sources, cross = window.take(most)
        self._serial = window.serials_after(window.sent).data
        self.counters.source_packets += sources
        self.counters.cross_packets += cross
        self.counters.repair_packets += len(batch.starts) - sources
        # The next window is built bit by bit, so that pacing never waits for a whole one.
        following = self._windows[-1][0]
        self._encoder.begin(following, -(-len(following.bursts) * window.sent // window.packets))
        if window.sent == window.packets:
            self._retire_window()
            if not len(batch.starts):  # all may be withdrawn, and a carousel must not spin
                self._pacer.paid_until = now + _REST
        return batch if len(batch.starts) else None

    def _plan_window(self, now: float) -> bool:
        room = MAX_WINDOW_BYTES // self.coding.packet_size
        counts = self._answers.for_window(room, now)
        room -= sum(counts.values())
        next_up = self._rest_of_window()
        for generation in next_up:
            k = self._encoder.source_packets(generation)
            if self._encoder.leaves_out(generation):
                counts[generation] = 1  # withheld, and counted by receivers as lost
                continue
            if room < k and counts:
                next_up = range(next_up.start, generation)
                break
            counts[generation] = max(counts.get(generation, 0), k + self._repair_for(k))
            room -= counts[generation]
        crossing = self._cross_bursts(len(next_up))
        if next_up and self._encoder.cross and not self._encoder.cross.admit(next_up):
            counts, next_up = {}, range(0)
        self._planned += len(next_up)
        if not (bursts := [*crossing, *itertools.starmap(self._claim, counts.items())]):
            return False
        size, serials = self.coding.packet_size, self._planned_serials
        # With no repair packets, spreading a run of losses would only spoil more generations.
        interleaved = self.poller is None or self.poller.repair_for(self.coding.k) != 0
        window = Window(bursts, size, serials, len(crossing), self._spare, interleaved=interleaved)
        self._spare = np.empty(0, np.uint8)
        self._planned_serials = window.serials_after(window.packets)
        self._windows.append((window, self._planned))
        return True

    def _cross_bursts(self, beside: int) -> list[Burst]:
        """They mix with the data, so that a receiver that drops them never hears a silence.

        Alone they are hardly interleaved: an outage then takes repair packets as well as rows.
        """
        if (cross := self._encoder.cross) is None or self._forecast is None:
            return []
        layout, taken = cross.layout, cross.take(max(beside // 3, _CROSS_ALONE))
        span = layout.carried_by(taken.start)[0] // layout.stripes
        if taken and taken.start == layout.carriers(span).start:
            short = self._encoder.short_generations(layout.span(span))
            self._forecast.list_sizes(short, self._announcer.room)
        count = layout.cross_k + self.coding.repair_for(layout.cross_k)
        return [Burst(generation, layout.cross_k, 0, count) for generation in taken]

    def _rest_of_window(self) -> range:
        """A pass is cut into equal windows, so that none is shallower than the interleave."""
        before_last_pass = self._planned == (self._passes - 1) * self._total
        waits = self._on_request or self.held_back or (self._pause and before_last_pass)
        if waits or not self._more_to_plan():
            return range(0)
        first = self._planned % self._total
        left = self._total - first
        stop = first + left // max(1, left // self.coding.interleave)
        limit = self.poller.limit if self.poller and self._planned < self._total else stop
        return range(first, min(stop, limit))

    def _repair_for(self, k: int) -> int:
        adapted = None if self.poller is None else self.poller.repair_for(k)
        return self.coding.repair_for(k) if adapted is None else adapted

    def _claim(self, generation: int, count: int) -> Burst:
        first = int(self._next_index[generation])
        if first + count >= WRAP:
            first = 0
        self._next_index[generation] = first + count
        self._answers.note_planned(generation)
        return Burst(generation, self._encoder.source_packets(generation), first, count)

    def _retire_window(self) -> None:
        window, planned = self._windows.popleft()
        self._spare = window.buffer
        self._retired = planned = max(planned, self._retired)
        sent = [burst.generation for burst in window.bursts[window.crossing :]]
        self._answers.note_sent(sent, self._notices)
        layout = self.content.layout
        for generation in range(self.frontier, min(planned, self._total)):
            part = layout.parts[self._encoder.part_of(generation)]
            if self._encoder.leaves_out(generation):
                continue
            self.counters.source_bytes += part.data_in(generation)
            self.counters.generations += 1
        self.frontier = min(planned, self._total)
        if not (self._again or self._on_request):
            self.counters.passes += planned // self._total - self.passes_done
        self.passes_done = planned // self._total
        if self.poller is None and self.passes_done == 0:
            self._announcer.due.extend(sorted(set(map(self._encoder.part_of, sent))))
        if self._forecast and (cross := self._encoder.cross):
            wanted = self._forecast.note_window(window.crossing / len(cross.layout.carriers(0)))
            latest = layout.part_of((planned - 1) % self._total)
            self._announcer.due.extend([latest] * (wanted - len(self._announcer.due)))
        if self._announcer.due or not self._windows:
            self._notice_due = -math.inf
