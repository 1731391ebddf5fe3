"""A sender waits for other programs to give up their write leases, which block its reading."""

import asyncio
import os
from collections.abc import Sequence
from functools import partial

from fecd.daemons.console import Console
from fecd.daemons.send.background import in_thread
from fecd.storage.resources import Resources
from fecd.storage.source.leases import break_leases
from fecd.storage.source.scan import Item

_RETRY = 0.05
"""The leases are checked once in this many seconds."""
_NOTABLE = 1.0
"""The user is told of a wait that lasts this many seconds."""
_PATIENCE = 60.0
"""The wait ends after this many seconds.

Linux ends a lease after 45 by default, but its holder may take it again.
"""


async def wait_for_leases(items: Sequence[Item], console: Console, resources: Resources) -> None:
    """Asks the holders of leases on these files to give them up, and waits until they have."""
    started = resources.clock.monotonic()
    said = False
    while items := await in_thread(resources.threads, partial(break_leases, items, resources)):
        waited = resources.clock.monotonic() - started
        if waited >= _PATIENCE:
            return
        if waited >= _NOTABLE and not said:
            said = True
            name = os.fsdecode(items[0].entry.name)
            others = f" and {len(items) - 1} more" if len(items) > 1 else ""
            console.say(f"waiting for another program to give up its lease on {name}{others}")
        await asyncio.sleep(_RETRY)
