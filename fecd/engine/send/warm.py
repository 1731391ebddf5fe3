"""Calls each of the file sender's kernels once, with the types that real calls have."""

import math

from fecd.codes.cross import FEWEST_CHECKS, CrossCode
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.content import MemoryContent
from fecd.engine.send.files.sender import FileSender
from fecd.kernels.arrays import new_slab
from fecd.kernels.batch import Batch
from fecd.wire.manifest import Entry, EntryType


def warm_up() -> None:
    identity = TransferIdentity(0, b"")
    coding = Coding("rlc", k=1, redundancy=1, packet_size=256, interleave=1)
    content = MemoryContent({Entry(EntryType.FILE, 0, 0, 0, b"-"): b""}, block_size=64)
    sender = FileSender(content, identity, coding, Pacing(math.inf), SendCounters())
    while sender.poll_transmit(0):
        pass
    sender.handle_batch(Batch.of([bytes(1)]), 0)
    code, sums = CrossCode(FEWEST_CHECKS, 0), new_slab(FEWEST_CHECKS, 1)
    code.add(0, new_slab(1, 1), 1, sums)
    code.finish(sums)
