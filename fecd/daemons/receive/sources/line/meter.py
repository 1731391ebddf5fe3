"""A receiver on a line shows the strength of its signal, and what each layer has mended."""

import math
from typing import TYPE_CHECKING

from fecd.clock import Clock
from fecd.counting import Gauge
from fecd.engine.receive.counters import ReceiveCounters
from fecd.links.address import LinkAddress
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.names import FrameCode, SoftFormat
from fecd.status.report import MendingCounts
from fecd.text import count_of

if TYPE_CHECKING:
    from fecd.links.framing.deframer import Deframer

_RECENT = 15.0
"""An estimate of Es/N0 holds for this many seconds after a frame, so that a scrape finds it."""
_LONGEST_FRAME = 120.0
"""It holds for this many while the next is arriving, which at 300 baud can take over a minute."""


class LineMeter:
    """A TNC makes its own frames, so on a KISS link there is no deframer and no count of them."""

    def __init__(self, address: LinkAddress, soft: SoftFormat | None, clock: Clock) -> None:
        self.place = "standard input" if address.is_standard else str(address)
        self._clock = clock
        self.counters: FrameCounters | None = None
        self.deframer: Deframer | None = None
        if not address.kiss:
            from fecd.links.framing import deframer

            self.counters = FrameCounters()
            self.deframer = deframer.Deframer(soft, self.counters)
        self._frames, self._frame_at = 0, -math.inf

    @property
    def code(self) -> FrameCode | None:
        return self.deframer.code if self.deframer else None

    @property
    def esn0(self) -> float | None:
        """Returns the latest estimate in decibels, however old it is."""
        known = self.deframer.esn0 if self.deframer else None
        return None if known is None else round(known, 2)

    @property
    def recent_esn0(self) -> float | None:
        holds = _LONGEST_FRAME if self.deframer and self.deframer.in_frame else _RECENT
        return self.esn0 if self._clock.monotonic() - self._frame_at < holds else None

    def look_around(self) -> None:
        if self.counters and self.counters.link_frames > self._frames:
            self._frames, self._frame_at = self.counters.link_frames, self._clock.monotonic()

    def gauges(self) -> list[Gauge]:
        def read() -> dict[tuple[str, ...], float]:
            return {} if (esn0 := self.recent_esn0) is None else {(): esn0}

        text = "Es/N0 in decibels. It is absent without --soft, or without recent frames."
        return [Gauge("estimated_esn0_db", text, read)] if self.deframer else []

    def mended(self, packets: ReceiveCounters) -> MendingCounts:
        frames = self.counters
        return MendingCounts(
            frames=frames.link_frames if frames else None,
            frames_realigned=frames.link_frames_realigned if frames else None,
            frame_code=self.code,
            frames_corrected=frames.link_frames_corrected if frames else None,
            frames_uncorrected=frames.link_frames_uncorrected if frames else None,
            bits_corrected=frames.link_bits_corrected if frames else None,
            packets_by_inner_code=packets.packets_corrected,
            packets_by_repair=packets.packets_repaired - packets.packets_corrected,
            packets_by_erasure_code=packets.packets_filled_in + packets.packets_recovered,
        )

    def summarise(self, packets: ReceiveCounters) -> tuple[str, dict[str, float]]:
        """Returns what the closing line and the JSON summary add for a line."""
        mended, esn0 = self.mended(packets), self.esn0
        text = "" if mended.frames is None else f"; {count_of(mended.frames, 'frame')}"
        text += "" if esn0 is None else f" at an Es/N0 of {esn0:.1f} dB"
        bits = count_of(mended.bits_corrected or 0, "bit")
        layers = [
            (mended.frames_realigned, "frame", "by realigning"),
            (mended.frames_corrected, "frame", f"({bits}) by the frame code"),
            (mended.packets_by_inner_code, "packet", "by the inner code"),
            (mended.packets_by_repair, "packet", "by repair"),
            (mended.packets_by_erasure_code, "packet", "by the erasure code"),
        ]
        if done := [f"{count_of(count, unit)} {how}" for count, unit, how in layers if count]:
            text += f"; mended: {', '.join(done)}"
        return text, {} if esn0 is None else {"estimated_esn0_db": esn0}
