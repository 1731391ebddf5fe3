"""A receiver on a line says why no frame is found, and when the frame code is too weak."""

from typing import get_args

from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.line.meter import LineMeter
from fecd.daemons.receive.sources.line.reader import LineReader
from fecd.links.address import LinkAddress, SerialDevice
from fecd.links.framing.names import FrameCode
from fecd.units import format_size

_PATIENCE = 10.0
"""Bytes that have held no frame are reported after this many seconds, as a silence is."""
_FRAMES_JUDGED = 16
"""A code is judged by this many frames, so that one fade does not condemn it."""
_FEWEST_JUDGED = 3
"""At the end, this many frames are enough, since a small file has few."""
_CODES = (None, *get_args(FrameCode))


class LineAdvice:
    """Noise is usual between transfers, so it is reported only until the first packet."""

    def __init__(
        self, address: LinkAddress, pipeline: Pipeline, reader: LineReader, meter: LineMeter
    ) -> None:
        self._address, self._pipeline, self._reader, self._meter = address, pipeline, reader, meter
        self._console, self._settings = pipeline.console, pipeline.sink.settings
        self._first_bytes_at: float | None = None
        self._said_unframed = False
        self._judged = self._failed = self._missed = 0
        """These count the frames, the failed ones and the missed bytes at the last verdict."""

    def look_around(self) -> None:
        now = self._pipeline.clock.monotonic()
        if self._pipeline.heard or self._reader.in_frame:
            self._console.clear("unframed")
            self._first_bytes_at = None
        elif self._first_bytes_at is None:
            self._first_bytes_at = now if self._reader.bytes_read else None
        elif now - self._first_bytes_at > _PATIENCE:
            self._warn_unframed()
        self._judge_code(_FRAMES_JUDGED)

    def conclude(self) -> None:
        if self._reader.bytes_read and not (self._pipeline.heard or self._reader.in_frame):
            self._warn_unframed()
        elif self._address.is_standard and not self._reader.bytes_read:
            self._console.say("nothing came on standard input")
        self._judge_code(_FEWEST_JUDGED)

    def _warn_unframed(self) -> None:
        came = f"{format_size(self._reader.bytes_read)} came on {self._meter.place}"
        frames = self._meter.counters
        found = "no packet of fecd" if frames is None or frames.link_frames else "no frame"
        text = f"{came}, and {found} was found; {self._what_to_check()}"
        (self._console.note if self._said_unframed else self._console.warn)("unframed", text)
        self._said_unframed = True

    def _what_to_check(self) -> str:
        on_port = isinstance(self._address.endpoint, SerialDevice)
        checks = ["the baud rate"] * on_port + ["the signal"]
        if self._address.kiss:
            checks += ["that the TNC speaks KISS", "that the sender's --to is kiss: too"]
        elif soft := self._settings.soft:
            checks.append(f"that the modem writes one {soft} for each bit, as --soft {soft} says")
        elif on_port:
            checks.append("that the sender's --to is serial: too")
        else:
            checks.append("whether the modem writes soft values, which need --soft f32 or i8")
        return f"check {', '.join(checks[:-1])}, and {checks[-1]}"

    def _judge_code(self, fewest: int) -> None:
        """Without a code, damage is left to repair, and is worth a word only if that fails."""
        counters, packets = self._meter.counters, self._pipeline.engine.counters
        if counters is None or (frames := counters.link_frames - self._judged) < fewest:
            return
        code, total = self._meter.code, counters.link_frames_uncorrected
        if code is None:
            if packets.bytes_missed == self._missed:
                return
            total = packets.packets_damaged + packets.packets_invalid
        failed, self._failed = min(total - self._failed, frames), total
        self._judged, self._missed = counters.link_frames, packets.bytes_missed
        if 2 * failed > frames:
            limit = f"have more wrong bits than {code} corrects" if code else "are damaged"
            at = "" if (esn0 := self._meter.esn0) is None else f", at an Es/N0 of {esn0:.1f} dB"
            text = f"{failed} of the last {frames} frames {limit}{at}; {self._remedy(code)}"
            self._console.warn("weak code", text)

    def _remedy(self, code: FrameCode | None) -> str:
        stronger = _CODES[_CODES.index(code) + 1 :]
        remedy = "no code is stronger, so improve the signal"
        if stronger:
            remedy = f"give the sender --frame-code {' or '.join(map(str, stronger[-2:]))}"
        return remedy + ", or use --soft if the modem can" * (self._settings.soft is None)
