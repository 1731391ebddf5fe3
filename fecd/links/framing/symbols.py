"""A symbol is one received bit as a number: positive for 0, negative for 1, and 0 for unknown."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.links.framing.names import SoftFormat
from fecd.soft.algebra import Bits
from fecd.soft.arguments import Reals

Symbols: TypeAlias = NDArray[np.float32]

_TYPES: dict[SoftFormat, np.dtype[Any]] = {"f32": np.dtype("<f4"), "i8": np.dtype("i1")}
_LOUDEST = 8.0
"""A symbol above this many times the usual magnitude is a spike, and counts as unknown."""


def signs(bits: Bits) -> Symbols:
    return np.float32(1) - np.float32(2) * bits


def normalized(symbols: Symbols, gain: float) -> Reals:
    """Returns the symbols as if they had come the right way up, with a usual magnitude of 1."""
    values = symbols.astype(np.float64) / gain
    values[np.abs(values) > _LOUDEST] = 0
    return values


class SymbolReader:
    """This turns input into symbols, in pieces of any size. Hard bits all get one magnitude."""

    def __init__(self, soft: SoftFormat | None) -> None:
        self._type = _TYPES[soft] if soft else None
        self._partial = b""
        """These are the first bytes of a value whose rest has yet to come."""

    def read(self, data: bytes) -> Symbols:
        if self._type is None:
            return signs(np.unpackbits(np.frombuffer(data, np.uint8)))
        data = self._partial + data
        values = np.frombuffer(data, self._type, len(data) // self._type.itemsize)
        self._partial = data[values.nbytes :]
        symbols: Symbols = values.astype(np.float32)
        return np.nan_to_num(symbols, copy=False)
