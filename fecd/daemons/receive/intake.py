"""Runs the receiving engine: reads its socket, ticks it, and starts its searches."""

import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

from fecd.daemons.console import Console
from fecd.daemons.daemon import Timer
from fecd.daemons.receive.dispatcher import Dispatcher, Pipeline
from fecd.daemons.receive.reports import ReportSender
from fecd.daemons.worker import Worker
from fecd.engine.receive import events
from fecd.engine.receive.options import STALE
from fecd.engine.receive.transfer import RepairJob
from fecd.net import sockets
from fecd.net.address import Address
from fecd.net.udp import UdpSocket

_REPAIRS_IN_FLIGHT = 2
"""One runs while the next waits, so that the thread never waits for the loop."""
_SMALL_BATCH = 8
"""A read that brings no more than this has emptied the socket."""
_SHORTEST_GATHERING, _LONGEST_GATHERING = 0.001, 0.006
"""Seconds. The loop's timers know no shorter time, and a longer one would slow feedback."""
_TOP_SPEED = 2e9
"""Bytes a second. Packets gather no longer than the socket's buffer lasts at this speed."""
_RESUME_SHARE, _STALL_GLANCE = 0.75, 0.001
"""Reading goes on when a full output queue is down to this share, and is looked at this often."""


class Inlet(Protocol):
    """A listener, of either kind."""

    @property
    def socket(self) -> UdpSocket: ...

    def read_with(self, reader: Callable[[], object] | None) -> None: ...

    def origin(self, offset: int) -> Address | None:
        """Who sent the packet that covers this offset of the last batch, if that is known."""


class Intake(Dispatcher):
    """The loop reads and decodes. Repair has a thread, and so has the sink."""

    def __init__(self, listener: Inlet, pipeline: Pipeline, console: Console) -> None:
        super().__init__(pipeline, console)
        self._listener, self.socket = listener, listener.socket
        self._timer, self._searcher, self._searches = Timer(self._tick), Worker("repair"), 0
        self._reports = ReportSender(console, self.socket)
        self.reading = False
        self._gathering = Timer(self._end_gathering)
        lasts = sockets.receive_buffer(self.socket.socket) / _TOP_SPEED
        self._gather_for = min(lasts, _LONGEST_GATHERING) if lasts > _SHORTEST_GATHERING else 0.0

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading:
            self._gathering.cancel()
            self._listener.read_with(self._handle_readable if wanted else None)
        self.reading = wanted

    def _handle_readable(self) -> None:
        if self._read_files():
            self._listener.read_with(None)

    def _end_gathering(self) -> None:
        if not self._read_files() and self.reading:
            self._listener.read_with(self._handle_readable)

    def _read_files(self) -> bool:
        """Read. If only files are coming, let their packets gather for a moment, and say so.

        A batch costs the interpreter much the same whatever its size.
        """
        engine, before = self.engine, self._heard_at
        self.read()
        useful = before < self._heard_at == engine.usable_at
        live = self._heard_at - engine.stream_heard_at < STALE
        self.socket.bulk = useful and not live
        if gather := self.socket.bulk and self.reading and self._gather_for > 0:
            wait = 0 if self.socket.filled_batch else self._gather_for
            self._gathering.fire_by(self._heard_at + wait, time.monotonic())
        return gather

    def stop(self) -> None:
        self.set_reading(False)
        self._timer.cancel()

    def read(self) -> bool:
        """Says whether the socket may hold more."""
        now, batch = time.monotonic(), self.socket.receive()
        if len(batch.starts):
            self.heard, self._heard_at = True, now
        more = len(batch.starts) > _SMALL_BATCH
        overloaded = (more and self.socket.half_full) or self.sink.worker.swamped(now)
        self.engine.handle_batch(batch, now, overloaded=overloaded)
        self.dispatch()
        self._timer.fire_by(self.engine.deadline, now)
        if self.backlog > self._output_queue:
            self.set_reading(False)
            self.engine.counters.output_stalls += 1
            self._console.warn("stall", "the output cannot keep up, and packets may be dropped")
        return more

    def _tick(self) -> None:
        now = time.monotonic()
        # While the socket goes unread, silence proves nothing and no deadline may pass.
        if self.reading:
            self.engine.handle_tick(now)
            self.dispatch()
            self._start_repairs()
        elif self.backlog <= self._output_queue * _RESUME_SHARE:
            self.set_reading(True)
            self.read()
        self._timer.fire_by(self.engine.deadline if self.reading else now + _STALL_GLANCE, now)

    def _report(self, report: events.ReportReady) -> None:
        packet, notice_at = report
        if origin := self._listener.origin(notice_at):
            self._reports.send(packet, origin)

    def _start_repairs(self) -> None:
        while self._searches < _REPAIRS_IN_FLIGHT and (job := self.engine.poll_repair()):
            assert self._repairer is not None
            self._searches += 1
            self._searcher.submit(partial(job.run, self._repairer), partial(self._repaired, job))

    def _repaired(self, job: RepairJob, _: None) -> None:
        now = time.monotonic()
        self._searches -= 1
        self.engine.handle_repair(job, now)
        self.dispatch()
        if self.reading:
            self._start_repairs()
            self._timer.fire_by(self.engine.deadline, now)
