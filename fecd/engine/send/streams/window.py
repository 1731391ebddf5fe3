"""The sender of a one-way stream with a sliding window."""

import math

import numpy as np

from fecd.codes.catalog import CodeName
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.limits import SendLimits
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
"""Seconds between the first notices. A receiver can use no packet until it has had one."""
_FAREWELLS = 8
"""The last notice is sent this many times, so that loss is unlikely to take all of them."""
_IDLE_INTERVAL = 1.5
"""Seconds between notices while no data flows: less than a receiver waits before it gives up."""
_LEAST_TAIL = {Kind.DATAGRAMS: 2, Kind.BYTES: 12}
"""A lone datagram then fails at the cube of the loss. A gap ends a byte stream, so it gets more."""


class WindowSender:
    """The `Transmitter` for bytes or datagrams that have a budget of `latency` seconds."""

    def __init__(
        self,
        kind: Kind,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        latency: float,
        limits: SendLimits | None = None,
    ) -> None:
        self._kind, sealer = kind, identity.sealer()
        self.counters = counters
        self.rate = pacing.rate
        self._pacer = Pacer(pacing.overhead, limits.catch_up if limits else None)
        self._terms = WindowTerms(
            identity.transfer, sealer, coding.packet_size, PREFIXES[kind], latency, pacing
        )
        tail = _LEAST_TAIL[kind] + int(coding.redundancy) if coding.redundancy else 0
        protection = WindowProtection(coding.redundancy, coding.field_size == 2, latency / 2, tail)
        self.stream = WindowStream(self._terms, protection, counters, lambda _: True)
        self._ending, self._farewells = Ending.NOT_YET, _FAREWELLS
        self._notices, self._inner = 0, coding.inner
        self._notice_due = self._notice_before_data = -math.inf

    @property
    def full(self) -> bool:
        return self.stream.full

    @property
    def finished(self) -> bool:
        return self._farewells == 0

    def handle_bytes(self, data: bytes, now: float) -> None:
        """Take in more of a byte stream. The caller holds back while `full`."""
        self.stream.handle_bytes(data, now)

    def handle_datagrams(self, batch: Batch, now: float) -> None:
        self.stream.handle_datagrams(batch, np.zeros(len(batch.starts), np.int64), now)

    def handle_end(self, now: float, *, whole: bool = True) -> None:
        """No more input. Unless the stream is `whole`, receivers learn that it was cut short."""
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
        if self.finished or now < self._pacer.paid_until:
            return None
        stream, allowance = self.stream, self._pacer.allowance(now, self.rate)
        if self._kind == Kind.DATAGRAMS:
            stream.drop_datagrams(now - self._terms.latency)
        due = self._notice_before_data if stream.queue else self._notice_due
        if now >= due or self._begins_farewell:
            batch: Batch | None = self._notice(now)
        else:
            batch = stream.poll(now, allowance)
        if batch is not None:
            batch = protect(batch, self._inner) if self._inner else batch
            self.counters.wire_bytes += self._pacer.pay(batch, self.rate)
        return batch

    def _notice(self, now: float) -> Batch:
        encoder, terms, over = self.stream.encoder, self._terms, self._over
        ending = self._ending if over else Ending.NOT_YET
        counts = encoder.sources, encoder.repairs, self.stream.position
        notice = WindowNotice(self._kind, ending, terms.packet_size, terms.latency, *counts)
        draft = draft_control(terms.sealer, terms.transfer, self._notices, notice)
        affordable = 8 * (len(draft) + terms.pacing.overhead) / self.rate / NOTICE_SHARE
        busy, idle = max(NOTICE_INTERVAL, affordable), max(_IDLE_INTERVAL, affordable)
        if over:
            self._farewells -= 1
            busy = idle = FAREWELL_INTERVAL
        elif self._notices < len(_OPENING):
            busy = idle = _OPENING[self._notices]
        self._notice_before_data, self._notice_due = now + busy, now + idle
        self._notices += 1
        self.counters.notices += 1
        return finish([draft], 0)


def warm_up() -> None:
    """Call each of a window's kernels once, with the types that real calls have."""
    codes: tuple[CodeName, ...] = ("rlc", "rlc256")
    for code in codes:
        setup = TransferIdentity(0, b""), Coding(code, 1, 1, MIN_PACKET, 1), Pacing(math.inf)
        sender = WindowSender(Kind.DATAGRAMS, *setup, SendCounters(), latency=1)
        sender.handle_datagrams(Batch.of([b"", b""]), 0.0)
        while sender.poll_transmit(0.0):
            pass
