"""Calls each of the sender engines' kernels once, with the types that real calls have."""

import math

from fecd.engine.coding import Coding, Identity, Link
from fecd.engine.counters import SendCounters
from fecd.engine.layout import lay_out
from fecd.engine.send_files import FileSender
from fecd.engine.send_stream import StreamSender
from fecd.wire.block import CONTENT_ID_SIZE
from fecd.wire.header import Kind
from fecd.wire.manifest import Entry, EntryType


class _Zeros:
    id = bytes(CONTENT_ID_SIZE)
    layout = lay_out([Entry(EntryType.FILE, 0, 0, 0, b"-")], block_size=64)

    def read(self, part: int, offset: int, into: memoryview) -> None:
        into[:] = bytes(len(into))


def warm_up() -> None:
    setup = Identity(0, b""), Coding("rlc", 1, 0, 256, 1), Link(math.inf), SendCounters()
    stream = StreamSender(Kind.BYTES, *setup, flush=1)
    stream.handle_end(0)
    for sender in (FileSender(_Zeros(), *setup), stream):
        while sender.poll_transmit(0):
            pass
