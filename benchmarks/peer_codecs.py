"""Other erasure coders, each wrapped as a call to time. Setting up is never part of that call.

Each function checks its peer's result once before it returns the call.
"""

import ctypes
from collections.abc import Callable

import numpy as np
import raptorq
import reed_solomon_leopard as leopard

from fecd.kernels.arrays import Bytes, Indexes, Slab, new_slab

Work = Callable[[], object]


def _addresses(rows: Slab) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(rows))(*(row.ctypes.data for row in rows))


def isal_encode(source: Slab, matrix: Bytes) -> tuple[Work, Slab]:
    """ISA-L's product of a matrix and the source, with its tables built beforehand."""
    library = ctypes.CDLL("libisal.so.2")
    library.gf_mul.restype = ctypes.c_ubyte
    (repair, k), size = matrix.shape, source.shape[1]
    tables, out = ctypes.create_string_buffer(32 * k * repair), new_slab(repair, size)
    library.ec_init_tables(k, repair, matrix.tobytes(), tables)
    inputs, outputs = _addresses(source), _addresses(out)

    def encode() -> Slab:
        library.ec_encode_data(size, k, repair, tables, inputs, outputs)
        return out

    products = np.array([[library.gf_mul(a, b) for b in range(256)] for a in range(256)], np.uint8)
    for weights, row in zip(matrix, encode(), strict=True):
        assert np.array_equal(np.bitwise_xor.reduce(products[weights[:, None], source]), row)
    return encode, out


def leopard_encode(source: Slab, repair: int) -> Work:
    leopard_decode(source, repair, np.arange(repair))()  # the check: its packets decode
    shards = [row.tobytes() for row in source]
    return lambda: leopard.encode(shards, repair)


def leopard_decode(source: Slab, repair: int, lost: Indexes) -> Work:
    """Leopard is given only as many repair packets as it needs."""
    shards = [row.tobytes() for row in source]
    recovery = dict(enumerate(leopard.encode(shards, repair)[: len(lost)]))
    arrived = {index: shard for index, shard in enumerate(shards) if index not in lost}

    def decode() -> object:
        return leopard.decode(len(shards), repair, arrived, recovery)

    assert decode() == {index: shards[index] for index in lost}
    return decode


def raptorq_decode(source: Slab, repair: int, lost: Indexes) -> Work:
    """raptorq is fed packets until it has the data."""
    data, size = source.tobytes(), source.shape[1]
    packets = raptorq.Encoder.with_defaults(data, size).get_encoded_packets(repair)
    assert len(packets) == len(source) + repair
    arrived = [packet for index, packet in enumerate(packets) if index not in lost]

    def decode() -> object:
        decoder = raptorq.Decoder.with_defaults(len(data), size)
        return next(filter(None, map(decoder.decode, arrived)))

    assert decode() == data
    return decode
