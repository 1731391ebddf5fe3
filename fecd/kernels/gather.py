"""This kernel copies some of a batch's datagrams into a buffer of their own."""

import numpy as np

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes


def gather(batch: Batch, chosen: Indexes) -> Batch:
    """Returns the datagrams at these places, back to back."""
    sizes = batch.sizes[chosen]
    out = Batch(np.empty(sizes.sum(), np.uint8), sizes.cumsum() - sizes, sizes)
    _copy(batch.data, batch.starts[chosen], *out)
    return out


@kernel
def _copy(data: Bytes, starts: Indexes, out: Bytes, out_starts: Indexes, sizes: Indexes) -> None:
    for at, size in enumerate(sizes):
        copy_bytes(out, out_starts[at], data, starts[at], size)
