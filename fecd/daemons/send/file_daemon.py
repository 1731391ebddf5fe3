"""The daemon that sends files builds its parts from the settings, and runs its schedule."""

import math
import os
from typing import Any

from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import Environment
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.schedules.schedule import schedule_for
from fecd.daemons.send.transfers.events import FileEvents
from fecd.daemons.send.transfers.failures import Failure, FailureLog
from fecd.daemons.send.transfers.outages import OutagePlanner
from fecd.daemons.send.transfers.parts import SenderParts
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.settings import SendSettings
from fecd.engine.send import defaults
from fecd.errors import UsageError
from fecd.storage.source import devices


class FileSendDaemon(Daemon):
    role = "send"

    def __init__(self, settings: SendSettings, console: Console, environment: Environment) -> None:
        self._sources = devices.name_sources(settings.sources)
        if settings.watch and not all(map(os.path.isdir, settings.sources)):
            raise UsageError("--watch needs directories to watch")
        super().__init__(settings, console, environment)
        self._settings = settings
        # With feedback, receivers ask for what an outage took, so nothing is spent on it ahead.
        self.uplink = Uplink(self, settings, defaults.FILES, replays=not settings.feedback)
        self._planner = OutagePlanner(
            self.uplink,
            console,
            outage=0 if settings.feedback else settings.outage,
            carousel=settings.loop,
            once=not (settings.watch or settings.loop),
        )
        self.counters = self.uplink.counters
        self._failures = FailureLog(_excused_failures(settings))
        self._receivers = Receivers(settings, self.uplink, console, environment.sending)
        events = FileEvents(
            console,
            self.counters,
            self._failures,
            names_each_file=settings.watch,
            names_transfers=settings.queues and not settings.feedback,
            carousel=settings.loop,
        )
        self.runner = TransferRunner(
            self,
            self.uplink,
            self._planner,
            events,
            self._failures,
            passes=math.inf if settings.loop else settings.passes or 1,
            sparse=settings.sparse,
            lasting=settings.state is not None,
        )
        parts = SenderParts(self, self.uplink, self.runner, events, self._receivers, self._failures)
        self.schedule = schedule_for(settings, self._sources, parts)

    def kernels(self) -> list[str]:
        feedback = ["receive"] if self._settings.feedback else []
        return [*self.uplink.kernels("send", self._settings.code), *feedback, "files"]

    def bind(self) -> None:
        self.uplink.bind()

    async def serve(self) -> int:
        text = "The outage that the latest transfer survives, if its rate is set"
        survived = Gauge("outage_survived_seconds", text, lambda: self._planner.seconds)
        self.uplink.open([survived, *self.schedule.gauges()])
        if self._settings.feedback:
            for destination in self.uplink.destinations:
                destination.read_with(self.runner.read_reports)
        elif self.uplink.pacing.rate == math.inf:
            self.console.say("without --feedback, --rate max can outrun a receiver and lose files")
        if len(self._sources) < len(self._settings.sources):
            self.console.say("a source that is named twice is sent once")
        for warning in devices.warnings(self._sources):
            self.console.say(warning)
        await self.schedule.run()
        return self._failures.exit_status

    def summary(self) -> tuple[str, dict[str, Any]]:
        text, fields = self.uplink.summary()
        if self._settings.feedback:
            fields["finished"] = self._receivers.confirmed
            fields["unfinished"] = self._receivers.unconfirmed
        return text, fields


def _excused_failures(settings: SendSettings) -> set[Failure]:
    """Returns the failures that leave the exit status at 0, with these settings."""
    excused = set()
    if settings.watch or settings.loop:  # A signal is its usual end, and it sends later versions.
        excused |= {Failure.INTERRUPTED, Failure.VERSION_NOT_DELIVERED}
    if settings.watch:  # It keeps trying such files for as long as it runs.
        excused |= {Failure.UNREADABLE, Failure.NOT_REMOVED}
    if settings.watch and settings.state:  # The next run takes up what this one leaves.
        excused |= {Failure.UNFINISHED}
    if settings.loop:  # Each pass makes up for what the last one missed.
        excused |= {Failure.MISSED_DATA}
    return excused
