"""Triage sorts a sliding window's packets by what can be done with each, in one compiled pass."""

from typing import Any, NamedTuple

import numpy as np

from fecd.codes.generation import INTACT
from fecd.codes.window import MAX_WINDOW, RECIPE, SERIALS, Recipes
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.crc import CRC_SIZE
from fecd.kernels.jit import inline_routine, kernel
from fecd.repair.lone_burst import undo_lone_burst
from fecd.wire.header import WRAP
from fecd.wire.short import BINARY, LARGE, NUMBERS, SHORT, SOURCE, ShortPackets, nearest

WHOLE, DAMAGED_SOURCE, COPY, EQUATION, SPENT, UNMENDABLE, INVALID = range(7)
"""Each packet is of one of these sorts.

- A source packet is WHOLE, or a DAMAGED_SOURCE.
- A repair packet is an intact COPY of one row, or an EQUATION over its window.
- It is SPENT if it cannot help, and UNMENDABLE if it is damaged and over GF(256).
- A packet of either type is INVALID if its header is not to be believed.
"""
_SORTS = INVALID + 1
_NEAR = 256
"""A damaged packet's header is weakly checked, so it is believed only this many packets off."""


class Bounds(NamedTuple):
    """These bounds say which packets a decoder expects."""

    floor: int
    top: int
    """`floor` and `top` are those of the decoder's `Holes`."""
    next_source: int
    next_repair: int
    """The next source and repair packets follow the last that were heard, even if damaged."""
    width: int
    longest_window: int
    repair: int
    """This is 1 if damaged packets are to be repaired, and otherwise 0."""


class Triaged(NamedTuple):
    """These are the packets in the order of their sorts, with whole numbers and serials."""

    packets: ShortPackets
    edges: list[int]
    data: Bytes
    columns: Indexes
    """The four rows hold each packet's number, start, width, and length of any undone burst."""

    def of(self, first: int, last: int) -> ShortPackets:
        return self.packets[self.edges[first] : self.edges[last + 1]]

    def number_of(self, sort: int) -> int:
        return self.edges[sort + 1] - self.edges[sort]

    def rows(self, sort: int) -> tuple[Indexes, Batch]:
        part, columns = slice(self.edges[sort], self.edges[sort + 1]), self.columns
        return columns[0, part], Batch(self.data, columns[1, part], columns[2, part])

    def recipes(self) -> Recipes:
        packets = self.of(EQUATION, EQUATION)
        recipes = np.empty(len(packets), RECIPE)
        _write_recipes(packets, recipes)
        return recipes


def triage(data: Bytes, packets: ShortPackets, bounds: Bounds) -> tuple[Triaged, int]:
    """Sorts the packets, and mends those that a CRC alone can. Also returns how many it mended."""
    out, columns = np.empty(len(packets), SHORT), np.empty((4, len(packets)), np.int64)
    edges = np.zeros(_SORTS + 1, np.int64)
    mended = _triage(data, packets, np.array(bounds), out, columns, edges)
    return Triaged(out, edges.tolist(), data, columns), mended


_nearest = inline_routine(nearest)


@inline_routine
def _is_believable(packet: Any, bounds: Bounds, slack: int) -> bool:
    if packet.width > bounds.width + CRC_SIZE * (packet.type == LARGE):
        return False
    near = bounds.top - slack <= packet.number <= max(bounds.top, bounds.next_source) + slack
    near &= packet.type == SOURCE or abs(packet.serial - bounds.next_repair) <= slack
    return bool(near or packet.state == INTACT)


@inline_routine
def _sort_of(packet: Any, bounds: Bounds, slack: int) -> int:
    intact = packet.state == INTACT
    if packet.type == SOURCE:
        return WHOLE if intact else DAMAGED_SOURCE
    reach = max(bounds.top, bounds.next_source) + slack + MAX_WINDOW
    possible = packet.count <= min(packet.number + 1, bounds.longest_window)
    if not (possible and bounds.floor <= packet.number < reach):
        return SPENT
    if packet.type == LARGE:
        return EQUATION if intact else UNMENDABLE
    if intact and packet.count == 1:
        return COPY
    return EQUATION if intact or bounds.repair else SPENT


@kernel
def _triage(
    data: Bytes, packets: Any, limits: Indexes, out: Any, columns: Indexes, edges: Indexes
) -> int:
    floor, top, next_source, next_repair, width, longest_window, repair = limits
    bounds = Bounds(floor, top, next_source, next_repair, width, longest_window, repair)
    sorts, slack, mended = np.empty(len(packets), np.int64), _NEAR + len(packets), 0
    for at, packet in enumerate(packets):
        packet.number = _nearest(packet.number, top, NUMBERS)
        is_source = packet.type == SOURCE
        serial = _nearest(packet.serial, next_repair, SERIALS)
        packet.serial = packet.number % WRAP if is_source else serial
        sorts[at] = INVALID
        if _is_believable(packet, bounds, slack):
            if repair and packet.state != INTACT:
                packet.mended = undo_lone_burst(data, packet.start, packet.width)
                packet.state = INTACT if packet.mended else packet.state
                mended += packet.mended > 0
            sorts[at] = _sort_of(packet, bounds, slack)
        for later in range(sorts[at] + 1, _SORTS + 1):
            edges[later] += 1
    places = edges.copy()
    for at, packet in enumerate(packets):
        place, burst = places[sorts[at]], packet.mended
        places[sorts[at]] += 1
        packet.mended = burst > 0
        out[place] = packet
        columns[0, place], columns[1, place] = packet.number, packet.start
        columns[2, place] = packet.width - CRC_SIZE * (packet.type == LARGE)
        columns[3, place] = burst
    return mended


@kernel
def _write_recipes(packets: Any, recipes: Any) -> None:
    for at, packet in enumerate(packets):
        recipe = recipes[at]
        recipe.first, recipe.end = packet.number + 1 - packet.count, packet.number + 1
        recipe.serial, recipe.fresh = packet.serial, packet.fresh
        recipe.binary = packet.type == BINARY
