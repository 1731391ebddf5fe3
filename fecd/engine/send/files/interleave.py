"""Interleaves the packets of several generations, which together are a window.

An outage then takes a few packets from each generation instead of most of one. Packets are built
straight into their places in one buffer, so that any stretch of it can go to the socket as it is.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch


class Burst(NamedTuple):
    """A burst is the packets that one generation contributes to a window."""

    generation: int
    k: int
    first_index: int
    packets: int

    @property
    def repairs(self) -> int:
        return self.packets - max(0, min(self.k - self.first_index, self.packets))


class Serials(NamedTuple):
    """These are the next serial numbers.

    Cross packets are numbered apart, or a receiver that drops them would count them as lost.
    """

    data: int = 0
    cross: int = 0


class WindowPlan(NamedTuple):
    """A plan says what a window is to hold."""

    bursts: list[Burst]
    cross_bursts: int
    """The first this many bursts are of cross generations."""
    interleaved: bool
    position: int
    """Once the window has left, the passes have sent this many generations in all."""


class Window:
    """A window holds the packets of several generations, in the order in which they leave."""

    def __init__(self, plan: WindowPlan, packet_size: int, serials: Serials, spare: Bytes) -> None:
        """`spare` is an earlier window's buffer, which is used again if it is large enough."""
        self.bursts, self.cross_bursts, self.interleaved, self.position = plan
        self._first = serials
        counts = tuple(burst.packets for burst in self.bursts)
        self.places = _places(counts, self.interleaved)
        self.packets = sum(counts)
        self.serials = np.arange(serials.data, serials.data + self.packets)
        cross_places = self.places[: self.cross_bursts]
        self._cross_places = np.sort(np.concatenate([np.arange(0), *cross_places]))
        if self.cross_bursts:
            self.serials -= np.searchsorted(self._cross_places, np.arange(self.packets))
            self.serials[self._cross_places] = serials.cross + np.arange(len(self._cross_places))
        size = self.packets * packet_size
        self.buffer = spare if len(spare) >= size else np.empty(size, np.uint8)
        self.is_source = np.zeros(self.packets, np.bool_)
        self.is_cross = np.zeros(self.packets, np.bool_)
        self.begun = 0
        """This many bursts have their packets in the buffer, or on their way there."""
        self.sent = 0
        starts = np.arange(self.packets) * packet_size
        self._withheld: NDArray[np.bool_] | None = None
        self._all = Batch(self.buffer, starts, np.full(self.packets, packet_size))

    @property
    def generations(self) -> list[int]:
        """Returns the window's generations, without those of the cross code."""
        return [burst.generation for burst in self.bursts[self.cross_bursts :]]

    @property
    def spent(self) -> bool:
        return self.sent == self.packets

    @property
    def may_have_sources_left(self) -> bool:
        return bool(self.is_source[self.sent :].any()) or self.begun < len(self.bursts)

    def serials_after(self, packets: int) -> Serials:
        cross = int(np.searchsorted(self._cross_places, packets)) if self.cross_bursts else 0
        return Serials(self._first.data + packets - cross, self._first.cross + cross)

    def take(self, most: int) -> tuple[Batch, int, int]:
        """Returns the next packets, and how many of them are source packets and cross packets."""
        first, self.sent = self.sent, min(self.sent + most, self.packets)
        sources = int(np.count_nonzero(self.is_source[first : self.sent]))
        cross = int(np.count_nonzero(self.is_cross[first : self.sent])) if self.cross_bursts else 0
        batch = self._all.part(first, self.sent)
        if self._withheld is not None:
            kept = ~self._withheld[first : self.sent]
            batch = Batch(batch.data, batch.starts[kept], batch.sizes[kept])
        return batch, sources, cross

    def begin(self, count: int) -> range:
        """Notes that the next bursts are being built, and returns their positions."""
        positions = range(self.begun, self.begun + count)
        for at in positions:
            if at < self.cross_bursts:
                self.is_cross[self.places[at]] = True
            elif sources := self.bursts[at].packets - self.bursts[at].repairs:
                self.is_source[self.places[at][:sources]] = True
        self.begun = positions.stop
        return positions

    def take_back(self, generations: range) -> None:
        """Withholds the packets of these generations that are begun and have not been sent."""
        for at, burst in enumerate(self.bursts[: self.begun]):
            if burst.generation in generations:
                self.leave_out(at)

    def leave_out(self, burst: int) -> None:
        if self._withheld is None:
            self._withheld = np.zeros(self.packets, np.bool_)
        self._withheld[self.places[burst]] = True
        self.is_source[self.places[burst]] = self.is_cross[self.places[burst]] = False


@functools.lru_cache(maxsize=4)
def _places(counts: tuple[int, ...], interleaved: bool) -> list[Indexes]:
    """Returns the places of each burst's packets in the window, in order."""
    edges = [0, *itertools.accumulate(counts)]
    places = np.arange(edges[-1])
    if interleaved:
        places[np.argsort(_departure_times(counts, edges))] = places.copy()
    return [places[start:end] for start, end in itertools.pairwise(edges)]


def _departure_times(counts: tuple[int, ...], edges: list[int]) -> NDArray[np.float64]:
    """Returns when each packet leaves, from 0 to 1, so that each burst is spread evenly.

    The order within each round is shuffled, or a link that drops every nth packet could hit the
    same generation every time.
    """
    within = np.arange(edges[-1]) - np.repeat(edges[:-1], counts)
    jitter = np.random.default_rng(0).random(edges[-1])
    return np.asarray((within + jitter) / np.repeat(counts, counts))
