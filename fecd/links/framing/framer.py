"""A sender puts each packet into a frame of whole bytes, whose highest bits go first."""

import numpy as np

from fecd.links.framing.body import bits_in, body_for, body_scrambling
from fecd.links.framing.head import HEAD_BITS, FrameHead
from fecd.links.framing.names import FrameCode
from fecd.links.framing.scrambler import scrambling

PREAMBLE = np.packbits(scrambling(1024)).tobytes()
"""These bytes go ahead of the first frame after a pause, while a modem finds clock and carrier."""

_USUAL_SIZES: dict[FrameCode | None, int] = {
    None: 1020,
    "ebch:128,120": 1800,
    "ebch:64,57": 1624,
    "ebch:32,26": 1014,
}
"""Each size fills its rows and blocks. One failed block spoils a frame, so none has very many."""


def usual_packet_size(code: FrameCode | None) -> int:
    return _USUAL_SIZES[code]


def frame_size(packet_size: int, code: FrameCode | None) -> int:
    """Returns the number of bytes in the frame of a packet of this size."""
    return -(-(HEAD_BITS + bits_in(body_for(FrameHead(packet_size, code)))) // 8)


def frame(packet: bytes, code: FrameCode | None) -> bytes:
    head = FrameHead(len(packet), code)
    body = body_for(head).encode(packet)
    body = np.pad(body, (0, -len(body) % 8))
    scrambled = body ^ body_scrambling(len(body))
    return np.packbits(np.concatenate([head.bits(), scrambled])).tobytes()


def warm_up() -> None:
    frame(b"packet", "ebch:32,26")
