"""An upper bound on the chance that the cross code leaves a generation short.

Short generations put a *load* on their stripe, in cross rows, and so do the cross rows that are
lost. Measurements of the decoder give two ways of counting it, and a stripe decodes if either fits:

- Each short generation counts its lack of rank or its missing source rows, whichever weighs more.
- Only the lack counts, as long as the decoder has a symbol for all of it.

Even a light load fails if two missing rows are in the very same checks. That chance is added.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecd.channel.gilbert import LossModel
from fecd.engine.send.coding import Coding
from fecd.plan.link import Link, loss_counts, state_chances
from fecd.plan.moments import TILTS, chance_above, moments_of, of_sum
from fecd.plan.repair_curve import RepairCurve
from fecd.soft.arguments import Reals
from fecd.wire.cross_layout import CrossLayout

PER_LACK, PER_MISSING, PER_CROSS_ROW = 1 / 0.92, 1 / 1.1, 1.15
"""The load of a packet lacking, of a source row missing, and of a cross row lost."""
MOST_SYMBOLS = 2500
"""A little under the decoder's limit."""
SYMBOLS_WASTED = 2
"""In each short generation, on rows that its own packets turn out to have determined."""
_DEPENDENT = 2
"""Packets that add no rank to a short generation of a binary code. The mean is under 1.2."""
_CROSS_TOGETHER = 4
"""Cross generations that the sender interleaves, or a third of the data's if that is more."""
_MOST_SHORT = 1 << 14
"""Short generations in a span. A receiver sets aside four times as many."""
_CONTROL_SIZE = 256
"""A packet of series info has fewer bytes than this."""
_DENSE_CHECKS, _DENSE_SHARE = 32, 0.75
"""Most rows have their first edge among a few checks, and one in each third of the others."""
_TWIN_CAUTION = 1.5
"""For larger sets of rows that cancel, which are rarer than twins."""


def capacity(checks: int) -> float:
    """The load that a stripe takes. A small one strays further from the usual threshold."""
    return checks - 2 * math.sqrt(checks) - 16


def twin_chance(checks: int, crowding: float = 1.0) -> float:
    """That two rows are in the same checks. Merged checks make each edge `crowding` as likely."""
    dense = min(_DENSE_CHECKS, checks // 4)
    first = _DENSE_SHARE**2 / dense + 4 * (1 - _DENSE_SHARE) ** 2 / (checks - dense)
    return _TWIN_CAUTION * first * (3 / (checks - dense)) ** 3 * crowding**4


class _Loads(NamedTuple):
    """Of a generation under random loss."""

    by_rows: Reals
    by_lack: Reals
    """The moments of its load, counted in each way."""
    short: float
    """The chance that it is short."""


def _rounded_up(packets: int) -> int:
    """Counting bursts is slow, so similar generations share the count of one up to 1.6% larger."""
    step = 1 << max(0, packets.bit_length() - 7)
    return -(-packets // step) * step


@functools.lru_cache(maxsize=256)
def _loads(
    losses: LossModel, k: int, repair: int, curve: RepairCurve | None, together: int, cross: bool
) -> _Loads:
    """Each load counts `together` times, as if a burst hit that many generations alike."""
    counts = loss_counts(losses, _rounded_up(k + repair) if losses.good_to_bad else k + repair)
    lost = np.arange(counts.shape[-1])
    spare = np.maximum(repair - lost, 0)
    short = np.exp2(-np.minimum(spare, 1000))
    if curve is not None:  # what repair fails on is taken to be lost whole
        short = np.minimum(short + curve.failure(repair)[spare], 1)
        missing = lack = np.full(len(lost), float(k))
    else:
        missing = np.minimum(lost, k).astype(float)
        lack = np.minimum(np.maximum(lost - repair, 0) + _DEPENDENT, missing)
    failed = counts * short
    chances = np.dstack([(counts - failed).sum(axis=-1), failed])

    def moments(load: Reals) -> Reals:
        return moments_of(chances, together * np.append(0, load))

    chance = float(state_chances(losses) @ failed.sum(axis=(1, 2)))
    if cross:
        rows = moments(PER_CROSS_ROW * missing)
        return _Loads(rows, rows, chance)
    by_rows = moments(np.maximum(PER_LACK * lack, PER_MISSING * missing))
    return _Loads(by_rows, moments(PER_LACK * (lack + SYMBOLS_WASTED)), chance)


@dataclass(frozen=True)
class StripeRisk:
    """One pass of a binary code with a cross code, on a link."""

    link: Link
    coding: Coding
    layout: CrossLayout
    curve: RepairCurve | None
    last: int
    """Source packets in the last generation."""

    def failure(self) -> float:
        """For one receiver, with the link's outage at the worst moment."""
        layout = self.layout
        span = -(-layout.total // layout.spans)
        if self._data.short * span + self._outage / self._sent > _MOST_SHORT:
            return 1.0
        hit = min(layout.spans, 2) if self._outage else 0
        overload = hit and hit * self._overload_by_outage()
        if hit < layout.spans:
            overload += (layout.spans - hit) * self._overload()
        twins = (layout.spans - bool(hit)) * self._twins(0) + (hit and self._twins(self._taken))
        return min(1.0, layout.stripes * (overload + twins) + self._layout_unheard())

    def _overload(self) -> float:
        """Of a stripe that only random loss hits."""
        room, cross = capacity(self.layout.checks), self._cross_moment
        room -= PER_LACK * (self.coding.k - self.last)  # if unheard of, it is taken to be full
        by_rows, by_lack = map(self._data_moment, (self._data.by_rows, self._data.by_lack))
        with_symbols = chance_above(by_lack + cross, room)
        with_symbols += chance_above(by_lack, PER_LACK * MOST_SYMBOLS)
        return min(chance_above(by_rows + cross, room), with_symbols)

    def _overload_by_outage(self) -> float:
        """The outage begins and ends in a window of data or of cross generations."""
        layout, k = self.layout, self.coding.k
        per_packet = max(PER_MISSING, PER_LACK * k / self._sent)
        cross_sent = layout.cross_k + self._cross_repair
        room = capacity(layout.checks) - PER_LACK * (k - self.last)
        usual = self._data_moment(self._data.by_rows) + self._cross_moment
        data_edge = self._edge(self._window, k, self._sent, per_packet, PER_LACK)
        cross_edge = self._edge(
            min(self._cross_window, layout.stripes * layout.cross_generations),
            layout.cross_k,
            layout.cross_k,
            PER_CROSS_ROW,
            PER_CROSS_ROW,
        )
        # Source packets leave first, so where an outage ends it may have taken nothing else.
        dearest = max(per_packet, PER_CROSS_ROW * layout.cross_k / cross_sent)
        in_window = self._share(self._cross_window) * layout.cross_k
        rows_first = min(in_window, layout.checks, self._taken) * (self.curve is None)
        with_cross = dearest * self._taken + max(0, PER_CROSS_ROW - dearest) * rows_first
        return max(
            chance_above(usual + 2 * data_edge, room - per_packet * self._taken),
            chance_above(usual + np.maximum(data_edge, cross_edge) + cross_edge, room - with_cross),
        )

    def _edge(self, window: int, k: int, sent: int, per_packet: float, per_row: float) -> Reals:
        """Generations that an outage leaves short pay for all their random losses too."""
        count = self._share(window)
        if self.curve is not None:
            return TILTS * count * k * per_row
        unevenness = TILTS * count * per_packet  # a packet each, as the turns are shuffled
        return unevenness + self._per_packet_moment(count * sent, per_packet)

    def _twins(self, taken: float) -> float:
        """Rows have no help from their own generation if its repair packets are lost too."""
        checks, k, loss = self.layout.checks, self.coding.k, self._losses(1).mean_loss
        if self.curve is not None:
            bare, missing, unheard = self._data.short, float(k), self._cross.short
            taken += 2 * self._share(self._window) * k * bool(taken)
        else:
            bare, unheard = self._bare, loss
            missing = min(k, loss * k + 2 * (self.link.loss_burst or 1))
            unheard *= 1 if self.link.loss_burst else self._cross.short
        bare *= self._members
        # An outage may take cross rows in place of data. That merges checks.
        cross_taken = np.linspace(0, min(taken / checks, 0.9), 10)
        rows = taken - cross_taken * checks + bare * missing
        most = checks * (1 - cross_taken)
        pairs = np.minimum(rows**2 + bare * missing**2, most**2) / 2
        crowding = (1 + unheard) / max(1 - unheard, 1e-9)
        return float((pairs / (1 - cross_taken) ** 4).max()) * twin_chance(checks, crowding)

    def _layout_unheard(self) -> float:
        """A receiver drops cross packets until it has series info, which follows each window."""
        layout, window = self.layout, self._window
        windows = int((layout.total // layout.spans - self._outage / self._sent) / window)
        dropped = self.link.dropped_for_damage(_CONTROL_SIZE, False, self.coding.inner)
        first = self.link.losses(dropped, 1).mean_loss
        apart = self.link.losses(dropped, self._sent)
        again = 1 - apart.bad_to_good * (1 - dropped) if apart.good_to_bad else first
        # Without an outage one opens the transfer too.
        series_infos = windows + (not self._outage)
        return first * again ** (series_infos - 1) if series_infos > 0 else 1.0

    @property
    def _outage(self) -> int:
        return self.link.outage_packets(self.coding.wire_size)

    @property
    def _taken(self) -> float:
        """The most packets that the outage takes from one stripe. The deal is not quite even."""
        stripes = self.layout.stripes
        return min(self._outage, (self._outage + (stripes - 1) * 3 * self._sent) / stripes)

    def _share(self, generations: int) -> int:
        """The most that one stripe has of so many in a row."""
        stripes = self.layout.stripes
        return min(generations, -(-generations // stripes) + (stripes > 1))

    @property
    def _members(self) -> int:
        return -(-self.layout.total // (self.layout.spans * self.layout.stripes))

    @property
    def _window(self) -> int:
        """Generations in the largest window."""
        total = self.layout.total
        return -(-total // max(1, total // self.coding.interleave))

    @property
    def _cross_window(self) -> int:
        return max(_CROSS_TOGETHER, self._window // 3)

    @property
    def _sent(self) -> int:
        return self.coding.k + self.coding.repair_for(self.coding.k)

    @property
    def _cross_repair(self) -> int:
        return self.coding.repair_for(self.layout.cross_k)

    def _losses(self, spacing: int) -> LossModel:
        repair = self.curve is not None
        dropped = self.link.dropped_for_damage(self.coding.wire_size, repair, self.coding.inner)
        return self.link.losses(dropped, spacing)

    @property
    def _data_losses(self) -> LossModel:
        return self._losses(max(1, self.coding.interleave // 2))

    @property
    def _bare(self) -> float:
        """The chance that a generation's repair packets do not tell two of its rows apart."""
        losses = self._data_losses
        step = loss_counts(losses, 1) @ np.array([0.5, 1.0])
        steps = np.linalg.matrix_power(step, self._sent - self.coding.k)
        return float((state_chances(losses) @ steps).sum())

    def _together(self, window: int) -> int:
        """A stripe's generations that share each burst of losses."""
        return self._share(window) if self.link.loss_burst else 1

    @functools.cached_property
    def _data(self) -> _Loads:
        k, together = self.coding.k, self._together(self._window)
        return _loads(self._data_losses, k, self._sent - k, self.curve, together, False)

    @functools.cached_property
    def _cross(self) -> _Loads:
        k, together = self.layout.cross_k, self._together(self._cross_window)
        return _loads(self._losses(1), k, self._cross_repair, self.curve, together, True)

    def _data_moment(self, moments: Reals) -> Reals:
        windows = -(-self._members // self._together(self._window))
        return of_sum(moments, state_chances(self._data_losses), windows)

    @functools.cached_property
    def _cross_moment(self) -> Reals:
        """Against bursts the cross generations are hardly interleaved, so expect little of them."""
        layout = self.layout
        if self.link.loss_burst and self.curve is None:
            return self._per_packet_moment(layout.checks, PER_CROSS_ROW)
        windows = -(-layout.cross_generations // self._together(self._cross_window))
        return of_sum(self._cross.by_rows, state_chances(self._losses(1)), windows)

    def _per_packet_moment(self, packets: int, load: float) -> Reals:
        """Of packets in a row, each of which has this load if it is lost."""
        losses = self._losses(1)
        each = moments_of(loss_counts(losses, 1), np.array([0, load]))
        return of_sum(each, state_chances(losses), packets)
