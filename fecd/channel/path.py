"""A path through the proxy applies loss, bit errors, duplicates, a rate limit, and then delay."""

import heapq
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fecd.channel.gilbert import BitNoise, LossModel, PacketLoss, Seed
from fecd.counting import counter
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.jit import kernel
from fecd.kernels.memory import copy_bytes

_REORDER_DELAY = 0.005
"""A reordered packet takes this many seconds longer than the others."""
_MAX_HELD = 128 << 20
_BOOKKEEPING = 160


@dataclass(frozen=True)
class Impairment:
    """This says what a path does to its packets."""

    loss: LossModel = field(default_factory=lambda: LossModel.from_rate(0))
    ber: float = 0.0
    burst: float = 4.0
    burst_density: float = 1.0
    fading: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    reorder: float = 0.0
    duplicate: float = 0.0
    rate: float = math.inf
    queue: float = 0.1
    """Packets are dropped once the backlog at the rate limit exceeds this many seconds."""

    def noise(self, seed: Seed) -> BitNoise:
        return BitNoise(self.ber, self.burst, seed, self.burst_density, self.fading)


@dataclass(slots=True)
class ProxyCounters:
    """Except for the first and the last two, these add up over all destinations."""

    packets_received: int = counter("Datagrams that reached the proxy")
    packets_forwarded: int = counter("Datagrams sent on")
    packets_lost: int = counter("Datagrams lost on purpose")
    packets_damaged: int = counter("Datagrams with at least one bit flipped")
    packets_duplicated: int = counter("Datagrams sent twice")
    packets_reordered: int = counter("Datagrams held back to arrive out of order")
    packets_overflowed: int = counter("Datagrams dropped at a full queue or a failing socket")
    bits_exposed: int = counter("Bits in datagrams that were not lost")
    bits_flipped: int = counter("Bits flipped")
    replies: int = counter("Datagrams passed back")
    kernel_drops: int = counter("Datagrams that this host's kernel dropped at the socket")


class _Held(NamedTuple):
    due: float
    order: int
    datagram: bytes
    client: object


class Path:
    """This impairs the packets to one destination, and holds them until they are due."""

    def __init__(
        self,
        impairment: Impairment,
        seed: np.random.SeedSequence,
        counters: ProxyCounters,
        frame_overhead: int,
    ) -> None:
        self._counters, self._overhead = counters, frame_overhead
        # Each effect has its own generator, so none depends on batching or on the others.
        loss_seed, self._noise_seeds, *others = seed.spawn(5)
        self._duplicates, self._jitter, self._reorder = map(np.random.default_rng, others)
        self._loss = PacketLoss(impairment.loss, loss_seed)
        self._held: list[_Held] = []
        self._held_bytes = self._order = 0
        self._busy_until = -math.inf
        self.change(impairment)

    def change(self, impairment: Impairment) -> None:
        self._impairment, self._loss.model = impairment, impairment.loss
        self._noise = impairment.noise(self._noise_seeds.spawn(1)[0])

    @property
    def deadline(self) -> float:
        return self._held[0].due if self._held else math.inf

    def handle_batch(self, batch: Batch, client: object, now: float) -> Batch | None:
        """Returns what leaves at once. The rest comes from `poll`."""
        impairment, counters = self._impairment, self._counters
        batch = Batch(*_survivors(*batch, self._loss.draw(offered := len(batch.starts))))
        counters.packets_lost += offered - len(batch.starts)
        counters.bits_exposed += 8 * len(batch.data)
        if impairment.ber:
            flipped = self._noise.damage(*batch)
            counters.packets_damaged += int(np.count_nonzero(flipped))
            counters.bits_flipped += int(flipped.sum())
        if impairment.duplicate:
            twice = self._duplicates.random(len(batch.starts)) < impairment.duplicate
            counters.packets_duplicated += int(np.count_nonzero(twice))
            batch = Batch(batch.data, batch.starts.repeat(1 + twice), batch.sizes.repeat(1 + twice))
        timed = impairment.delay or impairment.jitter or impairment.reorder
        if not (timed or self._held or impairment.rate < math.inf):
            return batch
        self._hold(batch, client, now)
        return None

    def _hold(self, batch: Batch, client: object, now: float) -> None:
        impairment, count = self._impairment, len(batch.starts)
        jitter = self._jitter.uniform(-impairment.jitter, impairment.jitter, count)
        reordered = self._reorder.random(count) < impairment.reorder
        self._counters.packets_reordered += int(np.count_nonzero(reordered))
        delays = np.maximum(impairment.delay + jitter, 0) + reordered * _REORDER_DELAY
        for datagram, delay in zip(batch.datagrams(), delays.tolist(), strict=True):
            if self._busy_until > now + impairment.queue or self._held_bytes > _MAX_HELD:
                self._counters.packets_overflowed += 1
                continue
            bits = 8 * (len(datagram) + self._overhead)
            self._busy_until = max(self._busy_until, now) + bits / impairment.rate
            self._order += 1
            self._held_bytes += len(datagram) + _BOOKKEEPING
            held = _Held(self._busy_until + delay, self._order, datagram, client)
            heapq.heappush(self._held, held)

    def poll(self, now: float) -> dict[object, Batch]:
        """Returns the held packets whose time has come, by the client that sent them."""
        due: dict[object, list[bytes]] = {}
        while self._held and self._held[0].due <= now:
            held = heapq.heappop(self._held)
            self._held_bytes -= len(held.datagram) + _BOOKKEEPING
            due.setdefault(held.client, []).append(held.datagram)
        return {client: Batch.of(datagrams) for client, datagrams in due.items()}


@kernel
def _survivors(
    data: Bytes, starts: Indexes, sizes: Indexes, lost: np.typing.NDArray[np.bool_]
) -> tuple[Bytes, Indexes, Indexes]:
    """Returns a copy of the packets not lost, back to back so that they can leave as trains."""
    new_starts, new_sizes = np.empty(len(starts), np.int64), np.empty(len(starts), np.int64)
    total = 0
    for size in sizes:
        total += size
    copy = np.empty(total, np.uint8)
    count = end = 0
    for packet in range(len(starts)):
        if not lost[packet]:
            copy_bytes(copy, end, data, starts[packet], sizes[packet])
            new_starts[count], new_sizes[count] = end, sizes[packet]
            count, end = count + 1, end + sizes[packet]
    return copy[:end], new_starts[:count], new_sizes[:count]


def warm_up() -> None:
    path = Path(Impairment(ber=0.01), np.random.SeedSequence(0), ProxyCounters(), 0)
    path.handle_batch(Batch.of([b"-"]), None, 0.0)
