"""A demo compiles what its daemons will call, before it starts them.

Left to themselves, the receivers would prepare for every code and kind of stream, and the proxy and
the sender would then compile one after the other, on one core.
"""

import asyncio
from collections.abc import Callable

from fecd.daemons import warm
from fecd.kernels.cache import cache_root

GROUPS = (
    "send",
    "rlc",
    "files",
    "sockets",
    "proxy",
    "receive",
    "repair",
    "rebuild",
    "inner-receive",
)
"""These groups of kernels carry files in the default code, through the proxy and with repair.

The demos send no inner code, but a receiver looks for one in a packet that is badly damaged.
"""


def prepare(show: Callable[[str], None]) -> None:
    """Compiles what the cache lacks. It keeps calling `show`, and last with what comes next."""
    if cache_root() is None:
        show("Starting the daemons, which must each compile; set FECD_CACHE_DIR to keep the result")
        return
    if missing := warm.load_cached(GROUPS):
        text = "Compiling for this CPU, the first time only"
        asyncio.run(warm.compile_groups(missing, lambda done: show(f"{text}: {done}")))
    show("Starting the daemons")
