"""These functions check that a queue can serve the settings, and load its state."""

import os
import stat

from fecd.daemons.send.queue.entries import is_directory
from fecd.daemons.send.sources.scanner import Sources
from fecd.daemons.settings import SendSettings
from fecd.errors import UsageError
from fecd.paths import names_down_to
from fecd.storage.source.devices import is_device
from fecd.storage.source.exclusion import Exclusion
from fecd.storage.source.queue import Queue


def open_state(settings: SendSettings, sources: Sources) -> Queue:
    """Returns what an earlier run has queued, without the entries that this run excludes."""
    _check_places(settings)
    state = Queue(settings.state, sources.paths, sources.environment.clock)
    exclusion = Exclusion(sources.exclude)
    for shipment in list(state.shipments.values()):
        for name, item in list(shipment.items.items()):
            above = names_down_to(name)[1:-1]
            itself = b"/" in name and exclusion.covers(name, directory=is_directory(item))
            if itself or any(exclusion.covers(each, directory=True) for each in above):
                state.drop(name)
    return state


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
