"""Decides whose a datagram is, when its addresses and ports may have been hit.

Damage differs from frame to frame, so a key that repeats is a real *flow*, even on a link where no
checksum ever holds. A damaged datagram belongs to the flow that explains it best. Other people's
flows are learnt as well as ours: that is what tells port 5001 from port 5000 with one wrong bit.
"""

import ipaddress
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.jit import inline_routine, kernel, routine
from fecd.kernels.memory import copy_bytes, load16, load64, store64
from fecd.net.address import Address
from fecd.net.capture.damage import ONE_BIT, RANDOM_BYTE, damage_cost
from fecd.net.capture.frames import KEY_DESTINATION, KEY_PORTS, KEY_SIZE, KEY_SOURCE, Readings

FOREIGN, OURS, DOUBTFUL = 0, 1, 2

_FLOWS = 128
"""Far more than a link has busy flows, since most places hold keys that damage made up."""
_FLOW = np.dtype([(name, np.int64) for name in ("count", "seen", "largest", "verified")])
_REAL = 2
"""The count from which a key is a flow. A checksum gives it that at once."""
_HALF_LIFE = 2048
"""Datagrams after which all counts are halved, so that old flows yield to new ones."""
_TENURE = 16
"""Datagrams for which each point of its count keeps a silent flow in the table."""
_REACH = 12 * ONE_BIT
"""At 1e-2, fewer than one IPv6 key in 10,000 has more wrong bits."""
_SAME_PORT = 2 * ONE_BIT
"""A source port that costs more may be that of a flow which is not known yet."""
_SAME_PORTS = 3 * RANDOM_BYTE
"""Two unrelated ports nearly always cost more."""
_WARINESS = 2 * RANDOM_BYTE
"""With its source port hit, a datagram is ours only if no other flow comes this close."""
_ECHO_RATIO, _ONE_BURST = 32, 4 * ONE_BIT
"""No one pattern of damage hits one frame in so many, and a dearer one hardly repeats."""
_BIT_ECHO_RATIO = 3
"""One wrong bit repeats sooner, and two real flows that are so alike have the same packets."""
_ADDRESS_SIZE, _KEY_TO_PORT = 16, KEY_PORTS + 2


class Wanted(NamedTuple):
    """Whose datagrams to take. Where there are no addresses, or the port is 0, any will do."""

    port: int
    """In the byte order of a key."""
    destinations: Slab
    sources: Slab

    @classmethod
    def of(cls, port: int, destinations: Iterable[str] = (), sources: Iterable[str] = ()) -> Self:
        swapped = int.from_bytes(port.to_bytes(2), "little")
        return cls(swapped, _packed(destinations), _packed(sources))


def _packed(hosts: Iterable[str]) -> Slab:
    mapped = (ipaddress.IPv6Address(host if ":" in host else f"::ffff:{host}") for host in hosts)
    raw = bytearray().join(address.packed for address in mapped)
    return np.frombuffer(raw, np.uint8).reshape(-1, _ADDRESS_SIZE)


def source_of(key: Bytes) -> Address:
    return _address(key, KEY_SOURCE, KEY_PORTS)


def destination_of(key: Bytes) -> Address:
    return _address(key, KEY_DESTINATION, _KEY_TO_PORT)


def _address(key: Bytes, host_at: int, port_at: int) -> Address:
    raw = key.tobytes()
    host = ipaddress.IPv6Address(raw[host_at : host_at + _ADDRESS_SIZE])
    return Address(str(host.ipv4_mapped or host), int.from_bytes(raw[port_at : port_at + 2]))


class Judgement(NamedTuple):
    """For each datagram: its verdict, and its flow's true key, or zeros if that is not known."""

    verdicts: Bytes
    true_keys: Slab


class FlowTable:
    """The keys that came lately, and how often."""

    def __init__(self) -> None:
        self._flows, self._keys = np.zeros(_FLOWS, _FLOW), np.zeros((_FLOWS, KEY_SIZE), np.uint8)
        self.datagrams = 0

    def learn(self, readings: Readings, keys: Slab) -> None:
        self.datagrams = _learn(readings, keys, self._flows, self._keys, self.datagrams)

    def judge(self, readings: Readings, keys: Slab, wanted: Wanted, ripe: int) -> Judgement:
        """The first `ripe` have waited long enough for a new flow to show, and get a verdict."""
        verdicts, true_keys = np.empty(len(keys), np.uint8), np.zeros_like(keys)
        port, to, sources = wanted
        _judge(
            readings, keys, self._flows, self._keys, port, to, sources, ripe, verdicts, true_keys
        )
        return Judgement(verdicts, true_keys)


@kernel
def _learn(readings: Any, keys: Slab, flows: Any, known: Slab, clock: int) -> int:
    place, voted = 0, np.empty((1, KEY_SIZE), np.uint8)
    for row, reading in enumerate(readings):
        if not _equal(keys, row * KEY_SIZE, known, place * KEY_SIZE, KEY_SIZE):
            place = _place_for(keys, row * KEY_SIZE, flows, known)
        clock += 1
        flow = flows[place]
        flow.count = max(flow.count + 1, _REAL * reading.verified)
        flow.verified |= reading.verified
        flow.seen, flow.largest = clock, max(flow.largest, reading.size)
        if flow.count < _REAL and _vote(place, flows, known, voted):
            winner = _place_for(voted, 0, flows, known)
            flows[winner].count += winner != place
            flows[winner].seen = clock
        if clock % _HALF_LIFE == 0:
            for each in flows:
                each.count -= each.count // 2
    return clock


@routine
def _vote(new: int, flows: Any, known: Slab, voted: Slab) -> bool:
    """Take the majority, bit by bit, of a new key and of two others that have its ports.

    Those are the commonest and the latest. At 1e-2 only one IPv6 key in 18 is intact, so to wait
    for one that repeats would cost the start of a transfer.
    """
    ports, commonest, latest = load64(known, new * KEY_SIZE + KEY_PORTS), -1, -1
    for place in range(len(flows)):
        if place != new and load64(known, place * KEY_SIZE + KEY_PORTS) == ports:
            other = place
            if commonest < 0 or flows[place].count > flows[commonest].count:
                other, commonest = commonest, place
            if other >= 0 and (latest < 0 or flows[other].seen > flows[latest].seen):
                latest = other
    if latest < 0:
        return False
    for word in range(0, KEY_SIZE, 8):
        first = load64(known, new * KEY_SIZE + word)
        second = load64(known, commonest * KEY_SIZE + word)
        third = load64(known, latest * KEY_SIZE + word)
        store64(voted, word, first & second | third & (first | second))
    return True


@inline_routine
def _equal(one: Slab, at: int, other: Slab, other_at: int, size: int) -> bool:
    word = size - 8
    while word >= 0 and load64(one, at + word) == load64(other, other_at + word):
        word -= 8
    return word < 0


@routine
def _place_for(keys: Slab, at: int, flows: Any, known: Slab) -> int:
    """The key's place in the table, which it takes from the least useful one if need be."""
    weakest, least = 0, 1 << 62
    for place in range(len(flows)):
        if _equal(keys, at, known, place * KEY_SIZE, KEY_SIZE):
            return place
        claim = flows[place].seen + _TENURE * flows[place].count
        if claim < least:
            weakest, least = place, claim
    copy_bytes(known, weakest * KEY_SIZE, keys, at, KEY_SIZE)
    flows[weakest].count = flows[weakest].largest = flows[weakest].verified = 0
    return weakest


@kernel
def _judge(
    readings: Any,
    keys: Slab,
    flows: Any,
    known: Slab,
    port: int,
    destinations: Slab,
    sources: Slab,
    ripe: int,
    verdicts: Bytes,
    true_keys: Slab,
) -> None:
    real = np.empty(len(flows), np.int64)
    weights, wary, count = np.empty(len(flows)), np.empty(len(flows)), 0
    for each, flow in enumerate(flows):
        if flow.count >= _REAL and (flow.verified or not _is_echo(each, flows, known)):
            real[count], weights[count] = each, math.log2(flow.count)
            ours = _wants(known, each * KEY_SIZE, port, destinations, sources)
            wary[count] = weights[count] - _WARINESS * ours
            count += 1
    for row, reading in enumerate(readings):
        at = row * KEY_SIZE
        exact = _wants(keys, at, port, destinations, sources)
        place = -1 if reading.verified else _likeliest(keys, at, known, real, weights, count)
        if place >= 0 and _sender_cost(keys, at, known, place * KEY_SIZE) > _SAME_PORT:
            place = _likeliest(keys, at, known, real, wary, count)
        if reading.verified:
            verdict = OURS if exact else FOREIGN
            copy_bytes(true_keys, at, keys, at, KEY_SIZE)
        elif place < 0:
            near = damage_cost(load16(keys, at + _KEY_TO_PORT), port) <= _SAME_PORT
            verdict = OURS if exact else DOUBTFUL if near else FOREIGN
        else:
            flow_at = place * KEY_SIZE
            copy_bytes(true_keys, at, known, flow_at, KEY_SIZE)
            sender = _sender_cost(keys, at, known, flow_at)
            ports = damage_cost(load64(keys, at + KEY_PORTS), load64(known, flow_at + KEY_PORTS))
            if _wants(known, flow_at, port, destinations, sources):
                alike = ports <= _SAME_PORTS or reading.size == flows[place].largest
                sure = exact or sender <= _SAME_PORT or (alike and row < ripe)
                verdict = OURS if sure else DOUBTFUL
            elif exact and ports > _SAME_PORTS:
                verdict = OURS
                true_keys[row] = 0
            else:
                verdict = FOREIGN if sender <= _SAME_PORT else DOUBTFUL
        verdicts[row] = FOREIGN if verdict == DOUBTFUL and row < ripe else verdict


@inline_routine
def _sender_cost(keys: Slab, at: int, known: Slab, flow_at: int) -> int:
    return damage_cost(load16(keys, at + KEY_PORTS), load16(known, flow_at + KEY_PORTS))


@inline_routine
def _key_cost(one: Slab, at: int, other: Slab, other_at: int) -> int:
    cost = 0
    for word in range(0, KEY_SIZE, 8):
        cost += damage_cost(load64(one, at + word), load64(other, other_at + word))
    return cost


@routine
def _is_echo(place: int, flows: Any, known: Slab) -> bool:
    """Whether a key may repeat only because the same burst hit a far busier flow twice."""
    for other in range(len(flows)):
        if flows[other].count >= _BIT_ECHO_RATIO * flows[place].count:
            far_busier = flows[other].count >= _ECHO_RATIO * flows[place].count
            cost = _key_cost(known, place * KEY_SIZE, known, other * KEY_SIZE)
            if cost <= (_ONE_BURST if far_busier else ONE_BIT):
                return True
    return False


@routine
def _likeliest(keys: Slab, at: int, known: Slab, real: Indexes, weights: Any, count: int) -> int:
    """The place of the flow that best explains a key, or -1 if none is within reach."""
    best, highest = -1, -math.inf
    for flow in range(count):
        cost = _key_cost(keys, at, known, real[flow] * KEY_SIZE)
        if cost <= _REACH and weights[flow] - cost > highest:
            best, highest = real[flow], weights[flow] - cost
    return best


@routine
def _wants(keys: Slab, at: int, port: int, destinations: Slab, sources: Slab) -> bool:
    if port and load16(keys, at + _KEY_TO_PORT) != port:
        return False
    return _among(keys, at + KEY_DESTINATION, destinations) and _among(keys, at, sources)


@inline_routine
def _among(keys: Slab, at: int, addresses: Slab) -> bool:
    for row in range(len(addresses)):
        if _equal(keys, at, addresses, row * _ADDRESS_SIZE, _ADDRESS_SIZE):
            return True
    return len(addresses) == 0
