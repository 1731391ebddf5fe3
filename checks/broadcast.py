"""A recorded one-way transfer, to play to many simulated receivers.

It has the real engines and store, and as many packets as a real transfer has, but short ones.
"""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from fecd.engine.send import defaults
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size, packets_in_pass
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.outage import plan_carousel, plan_outage
from fecd.engine.send.files.sender import FileSender
from fecd.kernels.batch import Batch
from fecd.storage.directory.store import DirectoryStore
from fecd.wire.block import Form
from tests.pair import Station, content_of, identity, noise

_SHORT, _STEP = 256, 0.02
_SCALE = (_SHORT + defaults.FRAME_HEADERS) / (defaults.DEFAULT_PACKET + defaults.FRAME_HEADERS)


class Broadcast:
    def __init__(
        self, size: int, rate: float, redundancy: float | None = None, turns: int = 0
    ) -> None:
        """`size` and `rate` are those of the real transfer. With `turns` it is a carousel."""
        how, who = Coding.from_defaults(defaults.FILES, "rlc", None, redundancy, _SHORT), identity()
        self.source_packets, self.rate = math.ceil(size / 1404), rate * _SCALE
        content = content_of(
            {b"a": noise(self.source_packets * how.payload)}, block_size(how, Form())
        )
        sizes = content.layout.generations, packets_in_pass(content.layout, how, Form()), how
        pacing = Pacing(self.rate)
        self.plan = plan_carousel(*sizes) if turns else plan_outage(*sizes, pacing, None)
        cross = self.plan.layout and CrossEncoder(self.plan.layout, who.transfer, None)
        sender = FileSender(content, who, how, pacing, SendCounters(), turns or 1, cross=cross)
        self.batches: list[Batch] = []
        now = 0.0
        while not sender.finished:
            datagrams = []
            while now < (len(self.batches) + 1) * _STEP and not sender.finished:
                datagrams += batch.datagrams() if (batch := sender.poll_transmit(now)) else []
                now = max(now, sender.deadline())
            self.batches.append(Batch.of(datagrams))
        self.seconds = 8 * sender.counters.wire_bytes / self.rate

    def play(self, thin: Callable[[Batch], Batch], steps: Iterable[int] = ()) -> Station:
        """Until the receiver has the file, or nothing more can come of it."""
        out, now = Path(tempfile.mkdtemp()), 0.0
        station = Station(mode="off", store=DirectoryStore(out))
        for step in steps or range(len(self.batches)):
            now = step * _STEP
            station.carry(thin(self.batches[step]), now)
            station.step(now)
            if station.complete_at is not None:
                break
        station.settle(now)
        shutil.rmtree(out)
        return station
