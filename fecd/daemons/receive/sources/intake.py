"""The intake runs the engine on a socket: it reads packets, ticks, and starts searches."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from fecd.daemons.daemon import Timer
from fecd.daemons.environment import Environment
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.reports import ReportSender
from fecd.daemons.worker import Worker
from fecd.engine.receive import events
from fecd.engine.receive.options import STALE
from fecd.engine.receive.transfer import RepairJob
from fecd.net import sockets
from fecd.net.address import Address
from fecd.net.udp import UdpSocket
from fecd.units import format_size

_REPAIRS_IN_FLIGHT = 2
"""One search runs while the next waits, so that the thread never waits for the loop."""
_SMALL_BATCH = 8
"""A read that brings no more than this has emptied the socket."""
_SHORTEST_GATHERING = 0.001
"""Packets gather for at least this many seconds or not at all, as timers know no shorter time."""
_LONGEST_GATHERING = 0.006
"""Packets gather for at most this many seconds, since a longer wait would slow feedback."""
_TOP_SPEED = 2e9
"""Packets gather no longer than the socket's buffer lasts at this many bytes a second."""
_RESUME_SHARE = 0.75
"""Reading goes on once a full backlog of output is down to this share of its limit."""
_STALL_INTERVAL = 0.001
"""While reading is stopped, the backlog is looked at once in this many seconds."""
_RAISE_BUFFER = f"raise the sysctl net.core.rmem_max to {sockets.RECEIVE_BUFFER}"


class AnyListener(Protocol):
    """The intake needs this much of a `Listener` or a `CaptureListener`."""

    @property
    def socket(self) -> UdpSocket: ...

    def read_with(self, reader: Callable[[], object] | None) -> None: ...

    def origin(self, offset: int) -> Address | None:
        """Returns who sent the packet at this offset of the last batch, if that is known."""


class Intake:
    """The intake reads and decodes on the event loop. Only searches for repairs have a thread."""

    ended = False

    def __init__(
        self, listener: AnyListener, pipeline: Pipeline, environment: Environment, on_drops: str
    ) -> None:
        """`on_drops` names what the kernel counts as drops here, besides those of a full buffer."""
        self._listener = listener
        self._on_drops = on_drops
        self._socket = listener.socket
        self._pipeline = pipeline
        self._engine = pipeline.engine
        self._clock = environment.clock
        self._timer = Timer(self._tick, environment)
        self._searcher = Worker("repair", environment)
        self._searches = 0
        self._reports = ReportSender(pipeline.console, self._socket)
        self.reading = False
        """False while the output is too far behind, and after `stop`."""
        self._gathering = Timer(self._end_gathering, environment)
        granted = sockets.receive_buffer(self._socket.socket)
        lasts = granted / _TOP_SPEED
        self._gather_for = min(lasts, _LONGEST_GATHERING) if lasts > _SHORTEST_GATHERING else 0.0
        self.set_reading(True)
        if granted < sockets.ENOUGH_BUFFER:
            size = format_size(granted)
            pipeline.console.say(f"the socket buffer is only {size}; {_RAISE_BUFFER}")

    def now(self) -> float:
        return self._clock.monotonic()

    def look_around(self) -> None:
        if drops := self._socket.new_drops():
            self._engine.counters.kernel_drops += drops
            text = "the kernel is dropping packets here; lower the sender's --rate, or "
            self._pipeline.console.warn("drops", f"{text}{_RAISE_BUFFER}; {self._on_drops}")

    def set_reading(self, wanted: bool) -> None:
        if wanted != self.reading:
            self._gathering.cancel()
            self._listener.read_with(self._handle_readable if wanted else None)
        self.reading = wanted

    def _handle_readable(self) -> None:
        if self._read_and_gather():
            self._listener.read_with(None)

    def _end_gathering(self) -> None:
        if not self._read_and_gather() and self.reading:
            self._listener.read_with(self._handle_readable)

    def _read_and_gather(self) -> bool:
        """Reads. If only files are coming, it lets packets gather for a moment, and returns True.

        A batch costs the interpreter much the same whatever its size.
        """
        engine, before = self._engine, self._pipeline.heard_at
        self.read()
        heard_at = self._pipeline.heard_at
        useful = before < heard_at == engine.usable_at
        live = heard_at - engine.stream_heard_at < STALE
        self._socket.bulk = useful and not live
        if gather := self._socket.bulk and self.reading and self._gather_for > 0:
            wait = 0 if self._socket.filled_batch else self._gather_for
            self._gathering.fire_by(heard_at + wait, self._clock.monotonic())
        return gather

    def stop(self) -> None:
        self.set_reading(False)
        self._timer.cancel()
        self._engine.counters.kernel_drops += self._socket.new_drops()

    def read(self) -> bool:
        """Gives the engine one batch, and says whether the socket may hold more."""
        pipeline = self._pipeline
        now, batch = self._clock.monotonic(), self._socket.receive()
        if len(batch.starts):
            pipeline.note_arrival(now)
        more = len(batch.starts) > _SMALL_BATCH
        overloaded = (more and self._socket.half_full) or pipeline.sink.worker.swamped(now)
        self._engine.handle_batch(batch, now, overloaded=overloaded)
        pipeline.dispatch(self._report)
        self._timer.fire_by(self._engine.deadline, now)
        if pipeline.backlog > pipeline.backlog_limit:
            self.set_reading(False)
            self._engine.counters.output_stalls += 1
            pipeline.console.warn("stall", "the output cannot keep up, and packets may be dropped")
        return more

    def _tick(self) -> None:
        now = self._clock.monotonic()
        # While the socket goes unread, silence proves nothing and no deadline may pass.
        if self.reading:
            self._engine.handle_tick(now)
            self._pipeline.dispatch()
            self._start_repairs()
        elif self._pipeline.backlog <= self._pipeline.backlog_limit * _RESUME_SHARE:
            self.set_reading(True)
            self.read()
        self._timer.fire_by(self._engine.deadline if self.reading else now + _STALL_INTERVAL, now)

    def _report(self, report: events.ReportReady) -> None:
        packet, notice_at = report
        if origin := self._listener.origin(notice_at):
            self._reports.send(packet, origin)

    def _start_repairs(self) -> None:
        repairer = self._pipeline.repairer
        while self._searches < _REPAIRS_IN_FLIGHT and (job := self._engine.poll_repair()):
            assert repairer is not None
            self._searches += 1
            self._searcher.submit(partial(job.run, repairer), partial(self._repaired, job))

    def _repaired(self, job: RepairJob, _: None) -> None:
        now = self._clock.monotonic()
        self._searches -= 1
        self._engine.handle_repair(job, now)
        self._pipeline.dispatch()
        if self.reading:
            self._start_repairs()
            self._timer.fire_by(self._engine.deadline, now)
