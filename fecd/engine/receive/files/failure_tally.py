"""Counts each generation of a file transfer as failed once at most."""

from fecd.engine.receive.decoding import Decoding
from fecd.engine.receive.files.collector import Collector

_SetAside = dict[int, tuple[int, int]]
"""As in `Rebuilding`."""


class FailureTally:
    """In its totals, `lacking` is None unless this receiver has heard the transfer throughout."""

    def __init__(self, decoding: Decoding) -> None:
        self._decoding, self._counted = decoding, 0

    def count(self, data: Collector, number: int, set_aside: _SetAside) -> None:
        """An open generation."""
        if number not in data.failed:
            data.failed.add(number)
            self._add(1, *data.harm(number))
            set_aside.pop(number, None)

    def note_decoded(self, data: Collector, number: int) -> None:
        self._counted -= number in data.failed

    def uncounted(self, data: Collector, set_aside: _SetAside, lacking: int | None) -> int:
        """How many more have failed, unless the sender makes up for them."""
        short = len({*data.table.open, *set_aside}) if lacking is None else lacking
        return max(0, short - self._counted)

    def count_the_rest(self, data: Collector, set_aside: _SetAside, lacking: int | None) -> None:
        """Nothing more will come."""
        for number in list(data.table.open):
            self.count(data, number, set_aside)
        while set_aside:
            self._add(1, *set_aside.popitem()[1])
        self._add(max(0, (lacking or 0) - self._counted))

    def _add(self, generations: int, *harm: int) -> None:
        self._decoding.count_failed(generations, *harm)
        self._counted += generations
