"""Flows share a narrow link with a drop-tail queue, packet by packet on a virtual clock.

The hosts behave as the real daemons do: a sender wakes once a millisecond, and a receiver lets
packets gather for 6 ms.
"""

import heapq
import itertools
import math
import random

from fecd.engine.rate.control import RateControl
from fecd.engine.rate.path import PathMonitor
from fecd.engine.rate.span import Feedback
from fecd.wire.control import PacketCounts

BITS = 12_000
POLL_BITS = 1200
GATHERING = 0.006


class Link:
    """`delay` and `jitter` apply each way. The link's own loss comes after the queue."""

    def __init__(self, rate=math.inf, queue=0.1, delay=0.0001, jitter=0.0, loss=0.0, seed=0):
        self.rate, self.queue, self.delay, self.jitter, self.loss = rate, queue, delay, jitter, loss
        self.chance = random.Random(seed)
        self.now = self.busy_until = 0.0
        self._events, self._order = [], itertools.count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, until):
        while self._events and self._events[0][0] < until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until

    def shares(self, flows, start, end):
        """Returns the bits a second that each flow gets through the queue between two times."""
        self.run(start)
        before = [flow.carried for flow in flows]
        self.run(end)
        return [
            (flow.carried - was) / (end - start) for flow, was in zip(flows, before, strict=True)
        ]

    def one_way(self):
        return self.delay + (self.jitter and self.chance.uniform(-self.jitter, self.jitter))

    def send(self, flow, bits):
        """Returns when the packet arrives, or None if it does not."""
        flow.sent += bits
        # A little doubt about the last place keeps flows from locking into step with the queue.
        if self.busy_until - self.now > self.queue - self.chance.random() * bits / self.rate:
            return None
        self.busy_until = max(self.busy_until, self.now) + bits / self.rate
        flow.carried += bits
        if self.loss and self.chance.random() < self.loss:
            return None
        return self.busy_until + self.one_way()


class Cubic:
    """A TCP flow after RFC 9438, with selective acknowledgements and no timeouts."""

    def __init__(self, link, start=0.0):
        self.link, self.sent, self.carried = link, 0, 0
        self.window, self.threshold, self.in_flight = 10.0, math.inf, 0
        self.reno = self.peak = self.epoch = self.plateau = 0.0
        self.recovered_at = -math.inf
        link.at(start, self._fill)

    def _fill(self):
        link = self.link
        while self.in_flight < self.window - 0.5:
            self.in_flight += 1
            if arrival := link.send(self, BITS):
                link.at(arrival + link.delay + 0.0005 * link.chance.random(), self._acknowledged)
            else:
                noticed = max(link.busy_until, link.now) + 2 * link.delay + 3 * BITS / link.rate
                link.at(noticed, self._lost, link.now)

    def _acknowledged(self):
        self.in_flight -= 1
        if self.window < self.threshold:
            self.window += 1
        else:
            self.reno += 0.53 / self.window
            cubic = 0.4 * (self.link.now - self.epoch - self.plateau) ** 3 + self.peak
            gain = min(max(cubic - self.window, 0) / self.window, 0.5)
            self.window = max(self.window + gain, self.reno)
        self._fill()

    def _lost(self, sent_at):
        self.in_flight -= 1
        if sent_at > self.recovered_at:
            self.recovered_at = self.epoch = self.link.now
            self.peak = self.window * (0.85 if self.window < self.peak else 1)
            self.window = self.threshold = self.reno = max(0.7 * self.window, 2)
            self.plateau = (max(self.peak - self.window, 0) / 0.4) ** (1 / 3)
        self._fill()


class Fecd:
    """A sender that always has more to send, and its one receiver."""

    def __init__(self, link, cap=1e9, start=0.0, train=1):
        """Packets travel in trains of this many, as with segmentation offloads."""
        self.link, self.sent, self.carried, self._train = link, 0, 0, train
        self.control, self.path = RateControl(cap), PathMonitor()
        self.stalled = (0.0, 0.0)
        """The receiver reads nothing between these two times."""
        self._credit, self._serial, self._polls, self._poll_due = 0.0, 0, 0, start
        self._top = self._heard = self._gaps = 0
        self._answered = self._reported = -1.0
        link.at(start + link.chance.random() / 1000, self._tick)

    def _tick(self):
        link, rate = self.link, self.control.rate_at(self.link.now)
        if link.now >= self._poll_due:
            self._polls += 1
            packets, least = (48, 0.006) if self._polls < 24 else (256, 0.024)
            interval = min(max(packets * BITS / rate, least), 0.05)
            self._poll_due = link.now + max(interval, POLL_BITS / rate / 0.02)
            self._carry(POLL_BITS, self._polled, self._serial, link.now)
        self._credit += rate / 1000
        while self._credit >= self._train * BITS:
            self._credit -= self._train * BITS
            self._serial += self._train
            self._carry(self._train * BITS, self._arrived, self._serial)
        link.at(link.now + link.chance.uniform(0.0008, 0.0012), self._tick)

    def _carry(self, bits, action, *arguments):
        if arrival := self.link.send(self, bits):
            if self.stalled[0] <= arrival < self.stalled[1]:
                arrival = self.stalled[1]
            self.link.at(math.ceil(arrival / GATHERING) * GATHERING, action, *arguments)

    def _arrived(self, serial):
        self._heard += self._train
        self._gaps += serial > self._top + self._train
        self._top = max(self._top, serial)

    def _polled(self, serial, asked_at):
        self._top = max(self._top, serial)
        if asked_at > self._answered:
            self._answered = asked_at
            counts = PacketCounts(self._top, self._heard, self._gaps)
            self.link.at(self.link.now + self.link.one_way(), self._report, asked_at, counts)

    def _report(self, asked_at, counts):
        if asked_at > self._reported:
            self._reported = asked_at
            self.control.handle_feedback(self.path, Feedback(asked_at, self.link.now, counts, BITS))
