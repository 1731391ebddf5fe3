"""Sockets, engines and the proxy exchange batches, which hold many datagrams in one buffer."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes


class Batch(NamedTuple):
    """Datagram i is the `sizes[i]` bytes of `data` from `starts[i]`."""

    data: Bytes
    starts: Indexes
    sizes: Indexes

    @classmethod
    def of(cls, datagrams: Sequence[bytes]) -> Self:
        starts, sizes, end = [], [], 0
        for datagram in datagrams:
            starts.append(end)
            sizes.append(len(datagram))
            end += len(datagram)
        data = np.frombuffer(bytearray().join(datagrams), np.uint8)
        return cls(data, np.array(starts, np.int64), np.array(sizes, np.int64))

    def datagrams(self) -> list[bytes]:
        view = self.data.data
        spans = zip(self.starts.tolist(), self.sizes.tolist(), strict=True)
        return [view[start : start + size].tobytes() for start, size in spans]

    def part(self, first: int, end: int | None = None) -> "Batch":
        return Batch(self.data, self.starts[first:end], self.sizes[first:end])

    def select(self, mask: NDArray[np.bool_]) -> "Batch":
        return Batch(self.data, self.starts[mask], self.sizes[mask])
