"""This module bounds a collection whose members hold files or descriptors."""

from collections.abc import Callable
from typing import TypeVar

from cachetools import FIFOCache

Key = TypeVar("Key")
Value = TypeVar("Value")


class EvictingCache(FIFOCache[Key, Value]):
    """When this cache is full, it hands the item that was set longest ago to `on_evicted`."""

    def __init__(self, most: int, on_evicted: Callable[[Key, Value], None]) -> None:
        super().__init__(most)
        self._on_evicted = on_evicted

    def popitem(self) -> tuple[Key, Value]:
        key, value = super().popitem()
        self._on_evicted(key, value)
        return key, value
