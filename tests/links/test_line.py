"""A line runs on a virtual clock here, against a channel whose queue the test controls."""

import asyncio
import math

import pytest

from checks.faults.clock import Clock, Loop
from fecd.links.line import Cost, Line, Load

BAUD = 1000
"""A packet of 100 bytes then takes a second."""


class BarePacking:
    preamble = b"~" * 10

    def pack(self, packet):
        return packet

    def size(self, packet_size):
        return packet_size


class Bench:
    """The bench is the line's channel too."""

    def __init__(self, rate):
        self.clock = Clock()
        self.loop = Loop(self.clock, None)
        self.line = Line(self, Cost(BarePacking(), 10), rate, self.clock.monotonic)
        self.is_open, self.unread, self.writes, self.left = True, 0, [], []

    async def write(self, data):
        if self.is_open:
            self.writes.append((round(self.clock.now, 1), data))
        return self.is_open

    async def drain(self):
        while self.unread and self.is_open:
            await asyncio.sleep(0.01)
        return self.is_open

    def queued(self):
        return self.unread

    def pull(self):
        self.is_open, self.unread = False, 0
        self.line.handle_loss()

    async def send(self, *letters):
        for letter in letters:
            await self.line.wait_for_room()
            await self.line.write(
                Load([letter * 100], on_left=lambda x=letter: self.left.append(x))
            )
        await self.line.drain()

    def finish(self, work):
        """Returns the time at which the work ended."""
        task, ends = self.loop.create_task(work), []
        task.add_done_callback(lambda _: ends.append(self.clock.now))
        self.clock.run(100)
        task.result()
        return ends[0]

    def shapes(self):
        return [(at, data.startswith(b"~"), data[-1:]) for at, data in self.writes]


def test_packets_keep_to_the_baud_after_one_preamble_and_are_waited_for():
    bench = Bench(BAUD)
    assert bench.finish(bench.send(b"a", b"b", b"c")) == pytest.approx(3.1, abs=0.01)
    assert bench.shapes() == [(0, True, b"a"), (1.1, False, b"b"), (2.1, False, b"c")]


@pytest.mark.parametrize("rate", [BAUD, math.inf])
def test_only_a_pause_is_followed_by_a_preamble(rate):
    async def work():
        for pause, letter in [(0, b"a"), (0.1, b"b"), (0.3, b"c")]:
            await asyncio.sleep(pause)
            await bench.send(letter)

    bench = Bench(rate)
    bench.finish(work())
    assert [led for _, led, _ in bench.shapes()] == [True, False, True]


def test_packets_have_not_left_while_the_kernel_holds_any_of_them():
    bench = Bench(math.inf)
    bench.unread = 210
    bench.clock.at(5, setattr, bench, "unread", 1)
    bench.clock.at(9, setattr, bench, "unread", 0)

    async def work():
        await bench.line.write(Load([b"a" * 100], on_left=lambda: bench.left.append(b"a")))
        await asyncio.sleep(6)
        await bench.line.write(Load([b"b" * 100], on_left=lambda: bench.left.append(b"b")))
        await bench.line.wait_for_room()
        assert bench.left == [b"a"]
        await bench.line.drain()

    assert bench.finish(work()) == pytest.approx(9, abs=0.1)
    assert [led for _, led, _ in bench.shapes()] == [True, False]


@pytest.mark.parametrize(("pulled_at", "again"), [(1.5, [b"b", b"c"]), (3.05, [b"c"])])
def test_what_had_not_left_a_port_that_went_is_written_again(pulled_at, again):
    bench = Bench(BAUD)
    bench.clock.at(pulled_at, bench.pull)
    bench.clock.at(10, setattr, bench, "is_open", True)
    assert bench.finish(bench.send(b"a", b"b", b"c")) > 11.5
    later = [shape for shape in bench.shapes() if shape[0] > pulled_at]
    assert [letter for _, _, letter in later] == again
    assert later[0][0] > 10.5 and later[0][1]
    assert bench.left == [b"a", b"b", b"c"]
