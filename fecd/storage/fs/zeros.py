"""This module serves callers that have yet to call `fecd.storage.source.zeros` with limits."""

from collections.abc import Callable

from fecd.storage.limits import StorageLimits
from fecd.storage.source import zeros
from fecd.storage.source.scan import Item

_GRAIN = 4096
_GRAINS_AT_ONCE = 256


def without_zeros(items: list[Item], stopped: Callable[[], bool] = bool) -> list[Item]:
    limits = StorageLimits(zero_grain=_GRAIN, zero_grains_at_once=_GRAINS_AT_ONCE)
    return zeros.without_zeros(items, limits, stopped)
