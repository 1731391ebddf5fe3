"""A scanner lists all that the sources hold, for a sender that has no queue and does not watch."""

import os
from collections.abc import Sequence
from functools import partial

from fecd.daemons.console import Console
from fecd.daemons.send.background import in_thread
from fecd.engine.send.counters import SendCounters
from fecd.storage.resources import Resources
from fecd.storage.source.devices import scan_with_devices
from fecd.storage.source.scan import Item, Skipped


class SourceScanner:
    """A scanner names each path that it skips once, however often it scans."""

    def __init__(
        self,
        sources: dict[bytes, bytes],
        exclude: Sequence[str],
        console: Console,
        counters: SendCounters,
        resources: Resources,
    ) -> None:
        self._scan = partial(scan_with_devices, sources, exclude, resources)
        self._threads = resources.threads
        self._console = console
        self._counters = counters
        self._skipped: set[bytes] = set()
        self.failed = False
        """This is True once a scan has found something that could not be read."""

    async def scan(self) -> list[Item]:
        items, skipped = await in_thread(self._threads, self._scan)
        for each in skipped:
            if each.path not in self._skipped:
                announce_skipped(each, self._console, self._counters)
                self.failed |= not each.by_rule
        self._skipped = {each.path for each in skipped}
        return items


def announce_skipped(skipped: Skipped, console: Console, counters: SendCounters) -> None:
    console.say(f"skipping {os.fsdecode(skipped.path)}: {skipped.why}")
    counters.files_skipped += skipped.by_rule
    counters.files_failed += not skipped.by_rule
