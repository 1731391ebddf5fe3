"""Keeps account of what a sender has for its receivers, and of how much of it each one lacks.

The unit is a *load*: some files that a receiver confirms together, such as a shipment. Sums are
kept up as loads come and go, so that no question about one receiver has to visit them all.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Amount(NamedTuple):
    files: int
    size: int


NOTHING = Amount(0, 0)


@dataclass(slots=True)
class _Load:
    amount: Amount
    settled: set[bytes] = field(default_factory=set)
    """These receivers have all that they want of it."""


class Holdings:
    """This records which receivers have which loads.

    Loads are known by numbers that the sender chooses, and receivers by their ids.
    """

    def __init__(self) -> None:
        self._loads: dict[int, _Load] = {}
        self.size = 0
        """All loads together have this many bytes."""
        self._settled_loads: Counter[bytes] = Counter()
        self._settled_size: Counter[bytes] = Counter()

    def __contains__(self, load: int) -> bool:
        return load in self._loads

    def __len__(self) -> int:
        return len(self._loads)

    def amount_of(self, load: int) -> Amount:
        return self._loads[load].amount

    def replace(self, amounts: Mapping[int, Amount]) -> None:
        """Takes all the loads that there now are. One that has shrunk keeps its confirmations."""
        for number in self._loads.keys() - amounts.keys():
            for receiver in list(self._loads[number].settled):
                self.unsettle(receiver, number)
            self.size -= self._loads.pop(number).amount.size
        for number, amount in amounts.items():
            if (load := self._loads.get(number)) is None:
                load = self._loads[number] = _Load(NOTHING)
            if growth := amount.size - load.amount.size:
                self.size += growth
                self._settled_size.update(dict.fromkeys(load.settled, growth))
            load.amount = amount

    def is_settled(self, receiver: bytes, load: int) -> bool:
        return receiver in self._loads[load].settled

    def settle(self, receiver: bytes, load: int) -> bool:
        """Notes that a receiver wants no more of a load, and says whether that is news."""
        if news := not self.is_settled(receiver, load):
            self._loads[load].settled.add(receiver)
            self._settled_loads[receiver] += 1
            self._settled_size[receiver] += self.amount_of(load).size
        return news

    def unsettle(self, receiver: bytes, load: int) -> None:
        if self.is_settled(receiver, load):
            self._loads[load].settled.remove(receiver)
            self._settled_loads[receiver] -= 1
            self._settled_size[receiver] -= self.amount_of(load).size
            if not self._settled_loads[receiver]:
                del self._settled_loads[receiver], self._settled_size[receiver]

    @property
    def receivers(self) -> int:
        """Returns how many receivers have settled any load."""
        return len(self._settled_loads)

    def forget(self, receiver: bytes) -> None:
        for load in self._loads if receiver in self._settled_loads else ():
            self.unsettle(receiver, load)

    def lacks_any(self, receiver: bytes) -> bool:
        return self._settled_loads.get(receiver, 0) < len(self._loads)

    def settled_size(self, receiver: bytes) -> int:
        return self._settled_size.get(receiver, 0)
