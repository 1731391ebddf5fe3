"""A UDP relay on loopback with outages at chosen moments of a transfer.

Its clock counts the bytes that have reached it, at the sender's rate. So an outage takes as many
packets as it would from a sender that never falls behind, however busy this machine is.
"""

import select
import threading
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fecd.engine.send.defaults import FRAME_HEADERS
from fecd.kernels.batch import Batch
from fecd.net import udp
from fecd.net.address import Address
from fecd.net.sockets import open_listener, open_sender

_RECEIVING = threading.Lock()
"""All sockets of a process receive into one buffer."""


class Outage(NamedTuple):
    start: float
    seconds: float
    loss: float = 1.0


class Weather:
    """Chooses the packets that get through."""

    def __init__(self, rate: float, loss: float, outages: Sequence[Outage], seed: int = 0) -> None:
        self._rate, self._loss, self._outages = rate, loss, outages
        self._chance = np.random.default_rng(seed)
        self.seconds = 0.0
        self.lost = 0

    def thin(self, batch: Batch) -> Batch:
        ends = self.seconds + np.cumsum(batch.sizes + FRAME_HEADERS) * 8 / self._rate
        self.seconds = ends.max(initial=self.seconds)
        loss = np.full(len(ends), self._loss, float)
        for start, seconds, share in self._outages:
            loss[(start <= ends) & (ends < start + seconds)] = share
        kept = self._chance.random(len(ends)) >= loss
        self.lost += len(ends) - int(kept.sum())
        return Batch(batch.data, batch.starts[kept], batch.sizes[kept])


def scattered(length: float, seconds: float, pieces: int, seed: int) -> list[Outage]:
    """Equal outages at random moments. They add up to `seconds`, and none overlaps another."""
    starts = np.sort(np.random.default_rng(seed).uniform(0, length - seconds, pieces))
    each = seconds / pieces
    return [Outage(start + at * each, each) for at, start in enumerate(starts.tolist())]


class OutageRelay:
    def __init__(self, to: str, weather: Weather) -> None:
        self.weather, self._to = weather, Address.parse(to)
        self._front = udp.wrap(open_listener(Address.parse("127.0.0.1:0")))
        self._back = udp.wrap(open_sender(self._to))
        self.address = str(self._front.address)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> Self:
        udp.warm_up()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._front.close()
        self._back.close()

    def _run(self) -> None:
        while not self._stopping.wait(0.004):
            while select.select([self._front.fd], [], [], 0)[0]:
                with _RECEIVING:
                    self._back.send_all(self.weather.thin(self._front.receive()), self._to)
