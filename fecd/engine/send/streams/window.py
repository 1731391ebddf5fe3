"""This module sends a one-way stream in a sliding window, with its pacing and its notices."""

import math

import numpy as np

from fecd.codes.catalog import CodeName
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.limits import DEFAULT_LIMITS, SendLimits
from fecd.engine.send.notice_gate import NoticeGate
from fecd.engine.send.pacer import Pacer
from fecd.engine.send.sender import FAREWELL_INTERVAL, NOTICE_INTERVAL, NOTICE_SHARE
from fecd.engine.send.streams.window_stream import WindowProtection, WindowStream, WindowTerms
from fecd.kernels.batch import Batch
from fecd.wire.control import draft_control
from fecd.wire.header import MIN_PACKET, Kind
from fecd.wire.inner import protect
from fecd.wire.packets import finish
from fecd.wire.window_control import Ending, WindowNotice
from fecd.wire.window_record import PREFIXES

_OPENING = (0.0, 0.002, 0.005, 0.02, 0.06)
"""The first notices are this many seconds apart, as a receiver needs one to use any packet."""
_FAREWELLS = 8
"""The last notice is sent this many times, so that loss is unlikely to take all of them."""
_IDLE_INTERVAL = 1.5
"""Notices are this many seconds apart while no data flows, less than a receiver waits for one."""
_LEAST_TAIL = {Kind.DATAGRAMS: 2, Kind.BYTES: 12}
"""At least this many repair packets follow the last source packet before a pause.

A lone datagram then fails at the cube of the loss. A gap ends a byte stream, so that gets more.
"""


class WindowSender:
    """This `Transmitter` sends bytes or datagrams that have a budget of `latency` seconds."""

    def __init__(
        self,
        kind: Kind,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        latency: float,
        limits: SendLimits = DEFAULT_LIMITS,
    ) -> None:
        self._kind = kind
        self._inner = coding.inner
        self.counters = counters
        self.rate = pacing.rate
        self._pacer = Pacer(pacing, limits.catch_up)
        self._gate = NoticeGate(limits.catch_up)
        self._sealer = identity.sealer()
        self._terms = WindowTerms(
            identity.transfer,
            self._sealer,
            coding.packet_size,
            PREFIXES[kind],
            latency,
            pacing,
            identity.compressed,
        )
        tail = _LEAST_TAIL[kind] + int(coding.redundancy) if coding.redundancy else 0
        protection = WindowProtection(
            coding.redundancy, binary=coding.field_size == 2, silence=latency / 2, least_tail=tail
        )
        self.stream = WindowStream(self._terms, protection, counters, lambda _: True)
        self._ending = Ending.NOT_YET
        self._farewells = _FAREWELLS
        self._notices = 0
        self._notice_due = self._notice_before_data = -math.inf

    @property
    def full(self) -> bool:
        return self.stream.full

    @property
    def finished(self) -> bool:
        return self._farewells == 0

    def limit_rate(self, rate: float) -> None:
        self.rate = rate
        self.stream.change_pacing(self._terms.pacing._replace(rate=rate))

    def handle_bytes(self, data: bytes, now: float) -> None:
        """Takes in more of a byte stream. The caller holds back while the sender is `full`."""
        self.stream.handle_bytes(data, now)

    def handle_datagrams(self, batch: Batch, now: float) -> None:
        self.stream.handle_datagrams(batch, np.zeros(len(batch.starts), np.int64), now)

    def handle_end(self, now: float, *, whole: bool = True) -> None:
        """Ends the input. Unless the stream is `whole`, receivers learn that it was cut short."""
        self._ending = Ending.WHOLE if whole else Ending.CUT_SHORT
        self.stream.flush(now)

    def deadline(self) -> float:
        due = -math.inf if self._begins_farewell else min(self._notice_due, self.stream.due())
        return max(self._pacer.paid_until, due)

    @property
    def _over(self) -> bool:
        return bool(self._ending) and self.stream.idle

    @property
    def _begins_farewell(self) -> bool:
        return self._over and self._farewells == _FAREWELLS

    def poll_transmit(self, now: float) -> Batch | None:
        if self.finished or (behind := now - self._pacer.paid_until) < 0:
            return None
        stream = self.stream
        allowance = self._pacer.allowance(now, self.rate)
        if self._kind == Kind.DATAGRAMS:
            stream.drop_datagrams(now - self._terms.latency)
        due = self._notice_before_data if stream.queue else self._notice_due
        if now < due and not self._begins_farewell:
            batch = stream.poll(now, allowance)
        elif stream.queue and self._gate.data_goes_first(behind):
            batch = stream.poll(now, allowance) or self._notice(now)
        else:
            batch = self._notice(now)
        if batch is not None:
            batch = protect(batch, self._inner) if self._inner else batch
            self.counters.wire_bytes += (size := self._pacer.pay(batch, self.rate))
            self._gate.note_sent(size, backlog=bool(stream.queue))
        return batch

    def _notice(self, now: float) -> Batch:
        terms, over = self._terms, self._over
        notice = WindowNotice(
            kind=self._kind,
            ending=self._ending if over else Ending.NOT_YET,
            packet_size=terms.packet_size,
            latency=terms.latency,
            sources=self.stream.encoder.sources,
            repairs=self.stream.encoder.repairs,
            position=self.stream.position,
        )
        draft = draft_control(self._sealer, terms.transfer, self._notices, notice)
        size = len(draft) + terms.pacing.overhead
        affordable = 8 * size / self.rate / NOTICE_SHARE
        busy, idle = max(NOTICE_INTERVAL, affordable), max(_IDLE_INTERVAL, affordable)
        if over:
            self._farewells -= 1
            busy = idle = FAREWELL_INTERVAL
        elif self._notices < len(_OPENING):
            busy = idle = _OPENING[self._notices]
        else:
            self._gate.note_notice(size / NOTICE_SHARE)
        self._notice_before_data, self._notice_due = now + busy, now + idle
        self._notices += 1
        self.counters.notices += 1
        return finish([draft], 0)


def warm_up() -> None:
    """Calls each of a window's kernels once, with the types that real calls have."""
    codes: tuple[CodeName, ...] = ("rlc", "rlc256")
    for code in codes:
        coding = Coding(code, k=1, redundancy=1, packet_size=MIN_PACKET, interleave=1)
        identity = TransferIdentity(0, b"")
        sender = WindowSender(Kind.DATAGRAMS, identity, coding, Pacing(math.inf), SendCounters(), 1)
        sender.handle_datagrams(Batch.of([b"", b""]), 0.0)
        while sender.poll_transmit(0.0):
            pass
