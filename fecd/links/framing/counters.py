"""These are the counters of a deframer."""

from dataclasses import dataclass

from fecd.counting import counter


@dataclass(slots=True)
class FrameCounters:
    """Each field is a metric, and a field of the JSON summary."""

    link_frames: int = counter("Frames found on a serial line or radio")
    link_frames_realigned: int = counter("Frames that were realigned after dropped or added bytes")
    link_frames_corrected: int = counter("Frames with wrong bits that their frame code put right")
    link_frames_uncorrected: int = counter("Frames with more wrong bits than their code corrects")
    link_bits_corrected: int = counter("Wrong bits that the frame code put right")
