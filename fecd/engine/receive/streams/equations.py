"""This module holds the repair rows and damaged source rows that may yet help a sliding window.

To *solve* is to recover lost rows from intact ones. To *search* is to look for the wrong bits of
damaged rows, which takes far longer and is done on another thread.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.codes.generation import ABSENT, DAMAGED, INTACT, Generation
from fecd.codes.ring import Reserve, Ring
from fecd.codes.window import MAX_WINDOW, RECIPE, Recipes, Stretch, promising
from fecd.kernels.arrays import Indexes, stride_for
from fecd.kernels.batch import Batch

_MOST_REPAIRS = 512
"""At most this many repair rows are held, and the oldest give way.

The longest window earns fewer at a redundancy of 40%.
"""
_LONGEST_STRETCH = 2 * MAX_WINDOW
"""One search covers at most this many source rows, which bounds its work."""
_SEARCHED = 96
"""A search takes this many repair rows: a round uses 64 checks, and lost packets use up some."""

_HELD = np.dtype([("recipe", RECIPE), ("number", np.int64), ("state", np.uint8)])
"""This describes a repair row, with its number in the ring of repair rows."""


class System(NamedTuple):
    """A system is a private copy of some rows, with the code that relates them."""

    code: Stretch
    held: Generation
    unknown: Indexes
    """These source rows were not intact when the copy was made."""
    repairs: Indexes
    """These are the numbers of its repair rows in their ring."""

    def solved(self) -> tuple[Indexes, Batch]:
        """Returns the numbers and the rows of the sources that have become intact."""
        held = self.held
        rows = self.unknown[held.state[self.unknown] == INTACT]
        widths = np.full(len(rows), held.width)
        return self.code.base + rows, Batch(held.rows.ravel(), rows * held.rows.shape[1], widths)


class Equations:
    """Rows are held here until their windows have nothing left to recover."""

    def __init__(self, seed: int, width: int, sources: Ring, reserve: Reserve) -> None:
        self._seed = seed
        self._sources = sources
        self._repairs = Ring(width, reserve)
        self._damaged = Ring(width, reserve)
        self._held = np.empty(0, _HELD)
        self._count = 0
        self._search_from = 0
        self.unsearched = 0
        """This many repair rows have come since the last search."""

    def __bool__(self) -> bool:
        return bool(len(self._held))

    def add_repairs(self, recipes: Recipes, rows: Batch, states: Indexes, now: float) -> None:
        added = np.empty(len(recipes), _HELD)
        added["recipe"], added["state"] = recipes, states
        added["number"] = numbers = np.arange(self._count, self._count + len(recipes))
        self._count += len(recipes)
        self.unsearched += len(recipes)
        held = np.concatenate([self._held, added], dtype=_HELD)
        self._repairs.fit(min(self._count - int(held["number"].min()), _MOST_REPAIRS), now)
        self._repairs.put(numbers, rows.data, rows.starts, rows.sizes)
        held = held[self._repairs.has(held["number"])]
        self._held = held[np.argsort(held["recipe"]["end"], kind="stable")]

    def add_damaged(self, numbers: Indexes, rows: Batch, now: float) -> None:
        self._damaged.fit(min(len(self._sources), _LONGEST_STRETCH), now)
        self._damaged.put(numbers, rows.data, rows.starts, rows.sizes)

    def count_damaged(self, sources: range) -> int:
        numbers = np.arange(max(sources.start, sources.stop - len(self._damaged)), sources.stop)
        return int(np.count_nonzero(self._damaged.has(numbers)))

    def forget(self) -> None:
        self._held = self._held[:0]

    def release(self) -> None:
        """Gives back the memory."""
        self.forget()
        self._repairs.clear()
        self._damaged.clear()

    def _prune(self, floor: int) -> tuple[int, Indexes]:
        """Drops the repair rows that can recover nothing from `floor` on.

        Returns the first source that the rows covered, and a running count of unknown sources from
        there.
        """
        recipes = self._held["recipe"]
        top = int(recipes["end"].max(initial=0))
        near = (recipes["end"] > floor) & (recipes["first"] >= top - 2 * _LONGEST_STRETCH)
        recipes = recipes[near]
        base = int(recipes["first"].min(initial=top))
        lacking = np.zeros(top - base + 1, np.int64)
        np.cumsum(~self._sources.has(np.arange(base, top)), out=lacking[1:])
        useful = lacking[recipes["end"] - base] > lacking[recipes["first"] - base]
        self._held = self._held[near][useful]
        return base, lacking

    def solvable(self, floor: int) -> System | None:
        """Returns the intact rows that may determine a source from `floor` on."""
        base, lacking = self._prune(floor)
        intact = self._held[self._held["state"] == INTACT]
        if not len(intact):
            return None
        chosen = intact[promising(intact["recipe"], lacking, base)]
        return self._system(chosen) if len(chosen) else None

    def searchable(self, floor: int) -> System | None:
        """Returns the next binary rows to search, if any of them is damaged."""
        self._prune(floor)
        self.unsearched = 0
        held = self._held
        held = held[(held["recipe"]["binary"] != 0) & (held["number"] >= self._search_from)]
        if len(held) > _SEARCHED:  # Move on, or a stretch beyond repair would hold up the rest.
            self._search_from = int(held["number"][_SEARCHED // 2])
            self.unsearched = len(held) - _SEARCHED
            held = held[:_SEARCHED]
        ends = held["recipe"]["end"]
        held = held[ends <= held["recipe"]["first"].min(initial=1 << 62) + _LONGEST_STRETCH]
        system = self._system(held, damaged_too=True) if len(held) else None
        return system if system and system.held.count(DAMAGED) else None

    def _system(self, chosen: NDArray[np.void], *, damaged_too: bool = False) -> System:
        recipes, repairs = chosen["recipe"].copy(), chosen["number"]
        base, end = int(recipes["first"].min()), int(recipes["end"].max())
        k, numbers = end - base, np.arange(base, end)
        width = int(self._repairs.slots["width"][self._repairs.places(repairs)].max())
        stride = stride_for(width)
        held = Generation.empty(k, width, len(chosen))
        held.used = len(held.state)
        held.index[:] = np.arange(held.used)
        known = self._sources.has(numbers)
        held.rows[:k] = self._sources.rows[self._sources.places(numbers), :stride]
        held.rows[k:] = self._repairs.rows[self._repairs.places(repairs), :stride]
        held.state[:k], held.state[k:] = np.where(known, INTACT, ABSENT), chosen["state"]
        if damaged_too:
            places = self._damaged.places(numbers)
            fits = self._damaged.slots["width"][places] <= width
            rows = (self._damaged.has(numbers) & fits & ~known).nonzero()[0]
            held.rows[rows], held.state[rows] = self._damaged.rows[places[rows], :stride], DAMAGED
        return System(Stretch(self._seed, recipes, base, k), held, (~known).nonzero()[0], repairs)

    def adopt_repairs(self, system: System) -> None:
        """Keeps the repair rows that a search has mended."""
        held, k = system.held, system.code.k
        still_damaged = self._held["number"][self._held["state"] == DAMAGED]
        mended = ((held.state[k:] == INTACT) & np.isin(system.repairs, still_damaged)).nonzero()[0]
        places = self._repairs.places(system.repairs[mended])
        self._repairs.rows[places, : held.rows.shape[1]] = held.rows[k + mended]
        self._held["state"][np.isin(self._held["number"], system.repairs[mended])] = INTACT
