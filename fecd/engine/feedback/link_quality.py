"""Works out from a receiver's reports how much its link has lost and damaged of late."""

from dataclasses import dataclass

from fecd.wire.control import Report
from fecd.wire.header import WRAP

_MEMORY = 4000
"""A share covers about this many packets, over which chance moves a loss of 5% by a tenth."""


@dataclass(slots=True)
class _Share:
    """This follows the ratio of two counts that a receiver gives."""

    value: float | None = None
    _weight: int = 0
    _part: int = 0
    _whole: int = 0

    def start_again(self) -> None:
        self._part = self._whole = 0

    def follow(self, part: int, whole: int) -> None:
        if (whole - self._whole) % WRAP >= WRAP // 2:  # The receiver has restarted.
            self.start_again()
        if packets := (whole - self._whole) % WRAP:
            # A packet that comes late takes back a loss, so the part may fall.
            gain = (part - self._part + WRAP // 2) % WRAP - WRAP // 2
            mean = ((self.value or 0.0) * self._weight + gain) / (self._weight + packets)
            self.value = min(max(mean, 0.0), 1.0)
            self._weight = min(self._weight + packets, _MEMORY)
            self._part, self._whole = part, whole


class LinkQuality:
    """This has the shares of one receiver's packets that were lost and repaired, once measured."""

    __slots__ = "loss", "repair"

    def __init__(self, loss: float | None = None, repair: float | None = None) -> None:
        self.loss, self.repair = _Share(loss), _Share(repair)

    def handle_report(self, report: Report) -> None:
        if counts := report.counts:
            self.loss.follow(counts.sent - counts.heard, counts.sent)
        elif report.arrival_rate and not report.condition:  # With no rate, its loss is a guess.
            self.loss.value = report.loss
        if condition := report.condition:
            self.repair.follow(condition.repaired, condition.arrived)
