"""This module tells a daemon when to look again at its host's interfaces and routes."""

import asyncio
from collections.abc import Callable

from fecd.net import netlink

_INTERVAL = 0.5
"""Followers are called after this many seconds even if no change was announced.

Linux announces a lost carrier up to a second late, and a path's new MTU never.
"""
_REST = 0.02
"""While changes keep coming, followers are called once in this many seconds."""


class NetworkWatch:
    """A watch calls its followers after each change, and at intervals besides."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._followers: list[Callable[[], None]] = []
        self._subscription = netlink.subscribe()
        self.removed: set[int] = set()
        """The interfaces with these indexes were removed since the last look."""
        self._await_change()

    def follow(self, look: Callable[[], None]) -> None:
        self._followers.append(look)

    def _await_change(self) -> None:
        self._timer = self._loop.call_later(_INTERVAL, self._look)
        if self._subscription is not None:
            self._loop.add_reader(self._subscription.fileno(), self._look)

    def _look(self) -> None:
        self._timer.cancel()
        if self._subscription is not None:
            self._loop.remove_reader(self._subscription.fileno())
            self.removed = netlink.read_removals(self._subscription)
        self._loop.call_later(_REST, self._await_change)
        for look in self._followers:
            look()
