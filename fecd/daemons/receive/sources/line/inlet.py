"""With a line for `--listen`, packets come out of standard input, a serial port or a TNC."""

import asyncio
import contextlib
import os

from fecd.daemons.daemon import Daemon
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.line.advice import LineAdvice
from fecd.daemons.receive.sources.line.clock import LineClock
from fecd.daemons.receive.sources.line.intake import LineIntake
from fecd.daemons.receive.sources.line.meter import LineMeter
from fecd.daemons.receive.sources.line.reader import LineReader
from fecd.daemons.receive.sources.line.reports import LineReports
from fecd.daemons.settings import ReceiveSettings
from fecd.errors import UsageError
from fecd.journal import Priority
from fecd.links.address import LinkAddress
from fecd.links.channel import Channel
from fecd.links.kiss import KissReader
from fecd.links.packing import Packing, packing_for

_STDIN = 0
_INPUT_PER_BYTE = {None: 1, "i8": 8, "f32": 32}
"""For each `--soft`, a modem writes this many bytes for eight bits."""
_HEAD_START = 5.0
"""Standard input begins this many seconds after the engine, which so knows that it is not late."""
_LAST_BYTES = 2.0
"""A receiver that is done reads on for this many seconds, in which a sender writes the rest."""


class LineInlet:
    """This inlet waits for a port that is away, and ends when standard input does."""

    _reader: LineReader
    _advice: LineAdvice

    def __init__(self, daemon: Daemon, settings: ReceiveSettings, address: LinkAddress) -> None:
        if address.is_standard and os.isatty(_STDIN):
            raise UsageError(
                "--listen -: standard input is a terminal; pipe a modem's output in, "
                "or name a port as serial:PATH?baud=N"
            )
        self._daemon, self._console = daemon, daemon.console
        self._settings, self._address = settings, address
        self._channel = Channel(address.endpoint, self._handle_change)
        self._away = False
        self.meter = LineMeter(address, settings.soft, daemon.environment.clock)

    def open(self) -> None:
        """A line needs no socket of the daemon's."""

    async def prepare(self) -> None:
        """Opens the port if it is there, so that nothing which is sent after `ready` is missed."""
        await self._channel.try_open()

    def describe(self) -> str:
        place = self.meter.place
        return (
            f"ready to listen on {place} once it is there"
            if self._away
            else f"listening on {place}"
        )

    def start(self, pipeline: Pipeline) -> LineIntake:
        settings, address, environment = self._settings, self._address, self._daemon.environment
        host_time, deframer = environment.clock.monotonic, self.meter.deframer
        clock = LineClock(host_time, host_time() + _HEAD_START * address.is_standard)
        self._reader = LineReader(
            self._channel,
            deframer or KissReader(),
            clock,
            environment,
            in_frame=lambda: deframer is not None and deframer.in_frame,
            input_per_byte=_INPUT_PER_BYTE[settings.soft] if deframer else 0,
        )
        self._advice = LineAdvice(address, pipeline, self._reader, self.meter)
        gauges = pipeline.gauges() + self.meter.gauges()
        self._daemon.announce_ready(self.describe(), gauges, listen=str(address), interface=None)
        if address.kiss and not (settings.key_file or settings.trust):
            exposure = f"anyone whom the TNC hears can {pipeline.sink.exposure}"
            self._console.say(f"without --trust or --key-file, {exposure}")
        reports = LineReports(self._channel, self._packing)
        return LineIntake(
            pipeline,
            self._reader,
            clock,
            reports if settings.feedback else None,
            self._advice.conclude,
        )

    def look_around(self) -> None:
        self.meter.look_around()
        self._advice.look_around()

    def describe_silence(self, seconds: float, advice: str | None) -> str | None:
        """Standard input may well be silent at first, since some modems read all before writing."""
        explained = self._address.is_standard or self._reader.bytes_read
        if self._away or (explained and advice is None):
            return None
        check = "the radio" if self._address.kiss else "the cable, the baud rate"
        advice = advice or f"check {check} and the sender's --to"
        return f"nothing heard on {self.meter.place} for {seconds:.0f} s; {advice}"

    async def take_leave(self) -> None:
        """Lets standard input end if it is about to, so that its writer meets no broken pipe."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_BYTES):
                while self._address.is_standard and await self._channel.read():
                    pass

    def _packing(self) -> Packing:
        """Reports take the code of the latest frame, since the way back is likely as noisy."""
        return packing_for(self._address, self.meter.code)

    def _handle_change(self, trouble: str | None) -> None:
        was_away, self._away = self._away, trouble is not None
        if trouble is None:
            self._console.clear("link")
            self._console.warn("port", self.describe(), varies=True, priority=Priority.INFO)
        elif was_away:
            self._console.note("link", f"waiting for {self.meter.place}: {trouble}")
        else:
            self._console.warn("link", f"waiting for {self.meter.place}: {trouble}", varies=True)
