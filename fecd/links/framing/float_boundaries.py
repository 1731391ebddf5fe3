"""Input of floats may begin within one, or drop a byte, and the frames' heads show where.

A float's sign is the top bit of its last byte. So a head that shows in the top bits of every fourth
byte gives the boundaries of the floats, whatever their scale.
"""

import numpy as np

from fecd.links.framing.head import HEAD_BITS, find_sync_words, read_head
from fecd.links.framing.symbols import SymbolReader

_FLOAT_BYTES = 4
_HEAD_BYTES = HEAD_BITS * _FLOAT_BYTES


class FloatAligner:
    """This passes input on. After a head that is off the boundaries, it repeats that on them."""

    def __init__(self) -> None:
        self._tail = b""
        """These are the latest bytes, which are one too few for a head."""
        self._past_boundary = 0
        """The input so far ends this many bytes into a float."""

    def align(self, data: bytes) -> bytes:
        window, done = self._tail + data, len(self._tail)
        boundary, pieces = done - self._past_boundary, []
        for end in _ends_of_heads(window, boundary % _FLOAT_BYTES):
            if missing := (boundary - end) % _FLOAT_BYTES:
                pieces += [window[done:end], bytes(missing), window[end - _HEAD_BYTES : end]]
                done = boundary = end
        self._tail = window[1 - _HEAD_BYTES :]
        self._past_boundary = (len(window) - boundary) % _FLOAT_BYTES
        return b"".join([*pieces, window[done:]])


def _ends_of_heads(window: bytes, usual: int) -> list[int]:
    """Returns where heads end, in order. To save time it returns none if all are at `usual`."""
    others = (offset for offset in range(_FLOAT_BYTES) if offset != usual)
    ends = [end for offset in others for end in _ends_at(window, offset)]
    return sorted(ends + _ends_at(window, usual)) if ends else []


def _ends_at(window: bytes, offset: int) -> list[int]:
    """Returns where heads end if the first float starts at `offset`."""
    last_bytes = np.frombuffer(window, np.int8)[offset + _FLOAT_BYTES - 1 :: _FLOAT_BYTES]
    starts = offset + _FLOAT_BYTES * find_sync_words(last_bytes.astype(np.float32))
    heads = {start + _HEAD_BYTES: window[start : start + _HEAD_BYTES] for start in starts.tolist()}
    return [end for end, head in heads.items() if read_head(SymbolReader("f32").read(head))]
