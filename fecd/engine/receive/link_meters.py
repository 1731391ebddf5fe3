"""The link's bit errors are measured in both layers that mend them: the inner code, and repair."""

import math
from typing import Any

from fecd.repair.estimator import ASSUMED_BURST, MEMORY, ChannelEstimator
from fecd.wire.inner import TALLY


class LinkMeters:
    """The figures are moving averages over the latest packets."""

    def __init__(self) -> None:
        self.estimator = ChannelEstimator()
        """The estimator sees the errors that any inner code leaves, as a search does."""
        self._rows_searched = 0
        self._inner = dict.fromkeys(TALLY.names or (), 0.0)

    def observe_search(self, rows: int) -> None:
        self._rows_searched = rows

    def observe_inner(self, tally: Any | None, packets: int) -> None:
        """Takes the inner code's tally of a batch. `packets` counts those without that code too."""
        if tally is not None or self._inner["packets"]:
            kept = math.exp(-packets / MEMORY)
            totals = {
                name: kept * old + (0 if tally is None else float(tally[name]))
                for name, old in self._inner.items()
            }
            self._inner = totals if totals["packets"] >= 1 else dict.fromkeys(totals, 0.0)

    def _ratio(self, part: str, whole: str) -> float:
        totals = self._inner
        return totals[part] / totals[whole] if totals[whole] else 0.0

    @property
    def ber(self) -> float:
        return self._ratio("wrong_bits", "bits") + self.estimator.ber

    @property
    def burst(self) -> float:
        return self._ratio("wrong_bits", "bursts") or self.estimator.burst

    @property
    def inner_margin(self) -> float:
        """Returns the share of the inner code's strength that a packet's worst word leaves over."""
        return self._ratio("margin", "packets")

    @property
    def repair_margin(self) -> float:
        """Returns how far the latest search was from failing, at one burst in each bit column."""
        bursts = self.estimator.ber / (self.estimator.burst or ASSUMED_BURST)
        return max(1 - self._rows_searched * bursts, 0.0)
