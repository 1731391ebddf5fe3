"""This module says what a schedule is, and which one the settings call for."""

from typing import Protocol

from fecd.counting import Gauge
from fecd.daemons.send.queue.opening import open_queue
from fecd.daemons.send.schedules.carousel import CarouselSchedule
from fecd.daemons.send.schedules.confirming import ConfirmingSchedule
from fecd.daemons.send.schedules.one_way import OneWaySchedule
from fecd.daemons.send.schedules.plain import PlainSchedule
from fecd.daemons.send.schedules.tally import ConfirmationTally
from fecd.daemons.send.sources.monitor import SourceMonitor
from fecd.daemons.send.sources.scanner import SourceScanner
from fecd.daemons.send.transfers.parts import SenderParts
from fecd.daemons.settings import SendSettings


class Schedule(Protocol):
    def gauges(self) -> list[Gauge]:
        """Returns the metrics that only this way of sending has."""

    async def run(self) -> None:
        """Sends until nothing more can be done, or until the daemon is told to stop.

        The uplink is open by then. Whatever went wrong is in the failure log when this returns.
        """


def schedule_for(
    settings: SendSettings, sources: dict[bytes, bytes], parts: SenderParts
) -> Schedule:
    if settings.queues:
        queue = open_queue(settings, sources, parts)
        if settings.feedback:
            return ConfirmingSchedule(parts, queue)
        return OneWaySchedule(parts, queue, sends_again=settings.watch and settings.outage != 0)
    console, environment = parts.daemon.console, parts.daemon.environment
    counters, exclude = parts.uplink.counters, settings.exclude
    required = not settings.loop or settings.receivers is not None
    tally = ConfirmationTally(parts, required=required) if settings.feedback else None
    if settings.watch:
        monitor = SourceMonitor(sources, exclude, {}, console, counters, environment, watch=True)
        return CarouselSchedule(parts, monitor, tally)
    scanner = SourceScanner(sources, exclude, console, counters, environment.resources)
    return (CarouselSchedule if settings.loop else PlainSchedule)(parts, scanner, tally)
