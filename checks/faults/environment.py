"""This is the environment that a simulated daemon is given.

Its sizes are shrunk, so that a few kilobytes go through the code that gigabytes do, and its timers
are coarser.
"""

from typing import Any

from checks.faults.batch_twin import run_with_os
from checks.faults.clock import Clock
from checks.faults.nodes import PAGE
from fecd.daemons.environment import Environment, Intervals
from fecd.engine.send.limits import SendLimits
from fecd.storage.limits import StorageLimits
from fecd.storage.resources import Resources

LARGE = 4096
"""From this size a file has a part of its own."""
STORAGE = StorageLimits(
    page=PAGE,
    chunk=1500,
    step=2000,
    task_cost=500,
    part_overhead=3 * PAGE,
    open_parts=3,
    records_at_once=4,
    readers=2,
    reader_share=3000,
    checked_blocks=16,
    few_files=2,
    prefetched_parts=3,
    prefetched_manifests=range(100, 1000),
    zero_grain=256,
    zero_grains_at_once=16,
    streamed_part=3000 + LARGE,
    spool_room=4 * 4096,
    output_batch=9000,
)
_SENDING = SendLimits(
    bundle_bytes=3000,
    bundle_entries=5,
    catch_up=0.05,
    farewells=3,
    poll_interval=0.1,
    quickest_polls=0.1,
)
_INTERVALS = Intervals(
    timer_resolution=0.04, receiver_tick=0.08, receiver_check=0.15, sender_check=0.3
)


def environment_of(clock: Clock, threads: Any) -> Environment:
    return Environment(Resources(STORAGE, clock, threads, run_with_os), _SENDING, _INTERVALS)
