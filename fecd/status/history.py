"""The history samples a daemon's counters, and makes rates and shares of their growth."""

from collections import deque
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from fecd.status.report import LinkFigures

INTERVAL = 1
"""A sample is due once in this many seconds."""
_SAMPLES = 600
"""This many samples are kept, which is ten minutes."""
_WINDOW = 10
"""A figure covers this many samples, since data is counted a generation at a time."""
_DIGITS = 5
"""Figures have this many significant digits, which keeps the history's JSON small."""
_LEAST_DUE = 16
"""Success says nothing of a link if there are fewer bytes of it than this for each harmed packet.

Those packets then belong to a larger transfer, whose verdict is still to come.
"""


class LinkTotals(NamedTuple):
    """These are a daemon's counts of its traffic since it started.

    They only grow. A daemon leaves as None those that it does not have.
    """

    due: float | None = None
    """This much data has either been decoded or failed, in any unit."""
    recovered: float | None = None
    recovered_without_repair: float | None = None
    packets: float | None = None
    """This many packets should have arrived."""
    packets_lost: float | None = None
    bits: float | None = None
    bits_flipped: float | None = None
    good_bytes: float | None = None
    wire_bytes: float | None = None
    packets_damaged: float | None = None
    """A daemon that has this counts `due` in bytes."""


class Estimates(NamedTuple):
    """These are guesses at a link's figures, for a daemon that cannot count them.

    They hold only while packets flow.
    """

    loss: float | None = None
    bit_error_rate: float | None = None
    esn0_db: float | None = None
    """This one holds between packets too, since a frame can take longer than the window."""


class LinkHistory:
    def __init__(self, totals: LinkTotals, now: float) -> None:
        self._totals = deque([(now, totals)], maxlen=_WINDOW + 1)
        self._samples: deque[tuple[float, dict[str, float | None]]] = deque(maxlen=_SAMPLES)
        self.link = LinkFigures()
        """These are the figures of the latest sample."""
        self.flowed_at: float | None = None
        """Data was last seen to get through at this time."""

    def add(self, totals: LinkTotals, estimates: Estimates, now: float) -> None:
        if _flow(totals) != _flow(self._totals[-1][1]):
            self.flowed_at = now
        self._totals.append((now, totals))
        # The time before a flow began is left out, so that its rate is right from the start.
        while len(self._totals) > 2 and self._totals[0][1] == self._totals[1][1] != totals:
            self._totals.popleft()
        since, before = self._totals[0]
        grown = LinkTotals(*map(_growth, before, totals))
        link = _figures(grown, estimates, now - since) if any(grown) else LinkFigures()
        self.link = replace(link, esn0_db=estimates.esn0_db)
        self._samples.append((now, asdict(self.link)))

    def report(self, now: float) -> dict[str, Any]:
        """Returns the JSON object of `/api/history`."""
        samples = [{"age_seconds": round(now - at, 2), **link} for at, link in self._samples]
        return {"interval_seconds": INTERVAL, "samples": samples}


def _flow(totals: LinkTotals) -> float | None:
    return totals.wire_bytes if totals.good_bytes is None else totals.good_bytes


def _figures(grown: LinkTotals, estimates: Estimates, seconds: float) -> LinkFigures:
    recovery, without_repair = _recovery(grown)
    if grown.packets and grown.packets_damaged == 0:  # The estimate would only fade.
        estimates = estimates._replace(bit_error_rate=0.0)
    return LinkFigures(
        recovery=recovery,
        recovery_without_repair=without_repair,
        loss=_share(grown.packets_lost, grown.packets, estimates.loss),
        bit_error_rate=_share(grown.bits_flipped, grown.bits, estimates.bit_error_rate),
        goodput_bits=_ratio(grown.good_bytes, seconds / 8),
        wire_bits=_ratio(grown.wire_bytes, seconds / 8),
    )


def _recovery(grown: LinkTotals) -> tuple[float | None, float | None]:
    """Returns the recovery rate, and what it would be without repair."""
    if grown.packets_damaged is not None and grown.recovered == grown.due:
        harmed = grown.packets_damaged + (grown.packets_lost or 0)
        if (grown.due or 0) < _LEAST_DUE * harmed:
            return None, None
        if grown.good_bytes and not grown.due:  # A long window has had every packet so far.
            return 1.0, 1.0
    return _share(grown.recovered, grown.due), _share(grown.recovered_without_repair, grown.due)


def _growth(before: float | None, after: float | None) -> float | None:
    return None if before is None or after is None else max(after - before, 0)


def _ratio(part: float | None, whole: float | None) -> float | None:
    return float(f"{part / whole:.{_DIGITS}g}") if part is not None and whole else None


def _share(part: float | None, whole: float | None, estimate: float | None = None) -> float | None:
    share = _ratio(estimate, 1) if part is None else _ratio(part, whole)
    return share and min(share, 1.0)
