"""These functions check that a queue can serve the settings, and build it."""

import os
import stat

from fecd.daemons.send.queue.remover import Remover
from fecd.daemons.send.queue.shipments import ShipmentQueue
from fecd.daemons.send.sources.monitor import SourceMonitor
from fecd.daemons.send.transfers.parts import SenderParts
from fecd.daemons.settings import SendSettings
from fecd.errors import UsageError
from fecd.paths import names_down_to
from fecd.storage.source.devices import is_device
from fecd.storage.source.exclusion import Exclusion
from fecd.storage.source.queue import Queue
from fecd.wire.manifest import EntryType


def open_queue(
    settings: SendSettings, sources: dict[bytes, bytes], parts: SenderParts
) -> ShipmentQueue:
    console, environment = parts.daemon.console, parts.daemon.environment
    _check_places(settings)
    state = Queue(settings.state, sources, environment.clock)
    _drop_excluded(state, Exclusion(settings.exclude))
    known, state.known = state.known, {}  # Only the monitor needs them, and they can be many.
    monitor = SourceMonitor(
        sources,
        settings.exclude,
        known,
        console,
        parts.uplink.counters,
        environment,
        watch=settings.watch,
    )
    remover = Remover(parts, state, sources, settings.exclude) if settings.remove_sent else None
    return ShipmentQueue(parts, state, monitor, remover, confirms=settings.feedback)


def _drop_excluded(state: Queue, exclusion: Exclusion) -> None:
    """Drops the entries that an earlier run has queued, and that this run excludes."""
    for shipment in list(state.shipments.values()):
        for name, item in list(shipment.items.items()):
            above = names_down_to(name)[1:-1]
            is_directory = item.entry.type == EntryType.DIRECTORY
            itself = b"/" in name and exclusion.covers(name, directory=is_directory)
            if itself or any(exclusion.covers(each, directory=True) for each in above):
                state.drop(name)


def _check_places(settings: SendSettings) -> None:
    for source in settings.sources:
        real = os.path.realpath(source)
        state = os.path.realpath(settings.state) + "/" if settings.state else ""
        if state.startswith(real.rstrip("/") + "/") and "/.fecd" not in state[len(real) :]:
            raise UsageError(f"--state lies inside {source}, and would be sent; move it out")
        if is_device(source):
            raise UsageError(f"{source} is a device, so --state and --remove-sent cannot follow it")
        if not settings.remove_sent:
            continue
        if not (os.path.isdir(source) or stat.S_ISREG(os.lstat(source).st_mode)):
            raise UsageError(f"--remove-sent cannot remove a file through the link {source}")
        place = real if os.path.isdir(source) else os.path.dirname(real)
        if os.path.exists(place) and not os.access(place, os.W_OK | os.X_OK):
            raise UsageError(f"--remove-sent: cannot remove files from {place}")
