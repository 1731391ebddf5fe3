"""This carrier is a serial line, a TNC or standard output, with the defaults that suit each."""

import asyncio
import math
import os
import sys
from typing import Any

from fecd.daemons.daemon import Daemon
from fecd.daemons.send.link.line.destination import LineDestination
from fecd.daemons.send.link.line.driver import LineDriver
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.errors import UsageError
from fecd.links.address import LinkAddress, SerialDevice
from fecd.links.line import Cost
from fecd.links.packing import packing_for
from fecd.units import format_rate

_KISS_RATE = 800.0
"""A TNC gets this many bits a second by default, since it drops what its radio cannot keep up with.

That is two thirds of the usual 1200 baud. FX.25 and keying the transmitter take the rest.
"""
_SERIAL_BITS = 10
"""A serial port sends a start bit and a stop bit with each byte."""
_LARGEST_BATCH = 16 << 10
"""A reader waits for notices behind at most this many bytes, of which they then take about 1%."""
_LONGEST_SILENCE = 25.0
"""An idle one-way sender may be silent for this many seconds, since each packet can key a radio.

A receiver gives a silent sender up after 60 s, so one sign of life can still be lost.
"""
_NOTICE_SIZE = 100
"""A notice has about this many bytes. Engines that guess at a packet's overhead go by that."""


class LineCarrier:
    def __init__(
        self, daemon: Daemon, settings: SendSettings, link: LinkAddress, counters: SendCounters
    ) -> None:
        if link.is_standard:
            _check_standard_output()
        self._daemon, self._settings, self._link = daemon, settings, link
        self._counters = counters
        self._packing = packing_for(link, settings.frame_code)
        is_bare_serial = isinstance(link.endpoint, SerialDevice) and not link.kiss
        self._cost = Cost(self._packing, _SERIAL_BITS if is_bare_serial else 8)
        rate = self.pacing(settings.rate).rate
        self._destination = LineDestination(daemon, link, self._cost, rate)
        self._destination.line.on_extra = self._count_extra
        self.destinations = [self._destination]
        self.driver = LineDriver(self._destination, daemon.environment.clock)
        self._tasks: list[asyncio.Task[None]] = []

    def kernels(self) -> list[str]:
        reads_frames = self._settings.feedback and not self._link.kiss
        return ["framer"] * bool(self._settings.frame_code) + ["deframer"] * reads_frames

    def packet_size(self) -> int:
        return self._settings.packet_size or self._packing.usual_packet_size

    def pacing(self, rate: float | None) -> Pacing:
        """No rate is higher than the port's baud allows."""
        link, cost = self._link, self._cost
        rate = rate or (_KISS_RATE if link.kiss else math.inf)
        if isinstance(link.endpoint, SerialDevice):
            rate = min(rate, link.endpoint.baud * cost.bits_per_byte / _SERIAL_BITS)
        overhead = cost.of_packet(_NOTICE_SIZE) - _NOTICE_SIZE
        return Pacing(rate, overhead, cost.of_packet, _LARGEST_BATCH, _LONGEST_SILENCE)

    def bind(self) -> None:
        """A port that is away is waited for after `ready`, like one that goes later."""

    async def open(self, packet_size: int) -> None:
        await self._destination.channel.try_open()

    def describe(self, rate: float) -> tuple[str, dict[str, Any]]:
        link, code = self._link, self._settings.frame_code
        text = "standard output" if link.is_standard else str(link)
        text += f" as {link.kiss}" if link.kiss else f" in frames of {code}" if code else ""
        unpaced = link.is_standard and rate == math.inf
        text += " as fast as it is read" if unpaced else f" at {format_rate(rate)}"
        if link.kiss and not self._settings.rate:
            text += " (for 1200 baud; set --rate to two thirds of a faster modem's baud)"
        fields = {"to": link.text, "interface": None, "frame_code": code}
        return text, {**fields, "rate": rate if rate < math.inf else None}

    def start(self) -> None:
        self._tasks = [asyncio.create_task(self.driver.work())]
        if not self._link.is_standard:
            self._tasks.append(asyncio.create_task(self._destination.listen()))
        for task in self._tasks:
            task.add_done_callback(self._handle_end)

    async def finish(self) -> None:
        if not self._daemon.stopping.is_set():
            await self._daemon.wait_with_grace(self.driver.drain())

    def missed(self) -> dict[str, int]:
        return {str(self._link): self.driver.expired + self.driver.held}

    @property
    def missed_data(self) -> bool:
        return self.driver.holds_data

    def is_firewalled(self, needed: float) -> bool:
        return False

    def _count_extra(self, cost: int) -> None:
        self._counters.wire_bytes += cost

    def _handle_end(self, task: asyncio.Task[None]) -> None:
        """Ends the daemon with a task's error, whether or not it is driving an engine."""
        if not task.cancelled() and (error := task.exception()):
            self.driver.fail(error)
            raise error


def _check_standard_output() -> None:
    if sys.__stdout__ is None:
        raise UsageError("--to - needs a standard output, and it is closed")
    if os.isatty(sys.__stdout__.fileno()):
        raise UsageError(
            "--to - would write frames to a terminal; pipe them into a modem or a file, "
            "or name a serial port like --to serial:/dev/ttyUSB0?baud=9600"
        )
