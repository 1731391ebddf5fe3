"""The daemon that sends files builds its parts from the settings, and runs its schedule."""

import math
import os
from typing import TYPE_CHECKING, Any

from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import Environment
from fecd.daemons.keys import Keys
from fecd.daemons.send.fleet.watch import FleetWatch
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.send.schedules import Schedule
from fecd.daemons.send.schedules.carousel import CarouselSchedule
from fecd.daemons.send.schedules.plain import PlainSchedule
from fecd.daemons.send.schedules.tally import ConfirmationTally
from fecd.daemons.send.sources.monitor import SourceMonitor
from fecd.daemons.send.sources.scanner import Sources
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.settings import SendSettings
from fecd.engine.send import defaults
from fecd.engine.send.files.block_encoder import check_room
from fecd.errors import UsageError
from fecd.storage.source import devices

if TYPE_CHECKING:
    from fecd.daemons.observer import Subject
    from fecd.daemons.send.queue.shipments import ShipmentQueue


class FileSendDaemon(Daemon):
    role = "send"
    reloadable = "key_file", "sign_key", "rate", "min_rate", "expect"

    def __init__(self, settings: SendSettings, console: Console, environment: Environment) -> None:
        paths = devices.name_sources(settings.sources)
        if settings.watch and not all(map(os.path.isdir, settings.sources)):
            raise UsageError("--watch needs directories to watch")
        if settings.mirror and not all(map(os.path.isdir, settings.sources)):
            raise UsageError("--mirror needs a directory")
        super().__init__(settings, console, environment)
        self._settings = settings
        # With feedback, receivers ask for what an outage took, so no packet is replayed.
        self.uplink = Uplink(self, settings, defaults.FILES, replays=not settings.feedback)
        self.counters = self.uplink.counters
        self.fleet = FleetWatch(self, self.uplink, settings)
        self.check_settings(settings, self.keys)
        self._sources = Sources(paths, settings.exclude, console, self.counters, environment)
        self._receivers = Receivers(self, self.uplink, self.fleet, settings)
        self.runner = TransferRunner(self, self.uplink, settings)
        text = (
            "The outage that the latest transfer should survive; 0 with --feedback, or if unknown"
        )
        self._gauges = [Gauge("outage_survived_seconds", text, lambda: self.runner.outages.seconds)]
        text = "Receivers that cannot take --min-rate"
        self._gauges.append(Gauge("receivers_slow", text, lambda: self._receivers.set_aside))
        text = "1 from a change of keys until the old ones are out of use"
        self._gauges.append(Gauge("old_keys_in_use", text, lambda: self.uplink.keys.changing))
        self._queue: ShipmentQueue | None = None
        self._gauges += self.fleet.gauges()
        self._on_reports = self.runner.handle_reports
        self.schedule = self._choose_schedule(settings)

    def _choose_schedule(self, settings: SendSettings) -> Schedule:
        """Mirrors and queues are imported only when they are wanted, for a quick start."""
        runner, sources = self.runner, self._sources
        if settings.mirror:
            return self._mirror_schedule(settings)
        if settings.queues:
            return self._queue_schedule(settings)
        tally = ConfirmationTally(runner, self._receivers, settings)
        if not settings.loop:
            return PlainSchedule(runner, sources, tally)
        monitor = SourceMonitor(sources, {}, watch=True) if settings.watch else None
        return CarouselSchedule(runner, sources, monitor, tally)

    def _mirror_schedule(self, settings: SendSettings) -> Schedule:
        from fecd.daemons.send.mirror.follower import Follower
        from fecd.daemons.send.schedules.mirror import MirrorSchedule
        from fecd.daemons.send.schedules.one_way_mirror import OneWayMirrorSchedule

        runner, sources = self.runner, self._sources
        follower = Follower(self, sources, settings)
        if not settings.feedback:
            return OneWayMirrorSchedule(runner, follower, loops=settings.loop)
        mirror = MirrorSchedule(runner, follower, self._receivers)
        self._on_reports = mirror.offerer.handle_reports
        return mirror

    def _queue_schedule(self, settings: SendSettings) -> Schedule:
        from fecd.daemons.send.queue.shipments import ShipmentQueue
        from fecd.daemons.send.schedules.confirming import ConfirmingSchedule
        from fecd.daemons.send.schedules.one_way import OneWaySchedule

        runner, sources = self.runner, self._sources
        queue = self._queue = ShipmentQueue(runner, sources, settings)
        self._gauges += queue.gauges()
        if settings.feedback:
            return ConfirmingSchedule(runner, queue, self._receivers)
        sends_again = settings.watch and settings.outage != 0
        return OneWaySchedule(runner, queue, sends_again=sends_again)

    def kernels(self) -> list[str]:
        chunks = ["chunks"] if self._settings.mirror and self._settings.feedback else []
        return [*self.uplink.kernels("send", self._settings.code), *chunks, "files"]

    def bind(self) -> None:
        self.uplink.bind()
        self.check_settings(self._settings, self.keys)  # The routes may have shrunk the packets.

    def check_settings(self, settings: SendSettings, keys: Keys) -> None:
        check_room(self.uplink.coding, self.uplink.form_with(keys))
        first = self._settings
        if self.fleet.roster.expected and not settings.expect:
            raise UsageError("no host is left in expect, and to do without needs a restart")
        if settings.expect and not first.expect and not (first.feedback and first.watch):
            raise UsageError("a first expect needs a restart, except in a watcher with feedback")

    def apply_settings(self, settings: SendSettings, keys: Keys) -> None:
        self.uplink.keys.change(keys)
        self.runner.change_rate(settings.rate)
        self._receivers.change_min_rate(settings.min_rate)
        self.fleet.expect(settings.expected_names)
        self._warn_if_unpaced()
        if self.uplink.keys.changing and self.runner.engine is not None:
            what = "pass" if settings.loop else "transfer"
            self.console.say(f"the {what} under way goes on with the old keys")

    def _warn_if_unpaced(self) -> None:
        settings = self._settings
        if self.uplink.pacing.rate == math.inf and not (settings.feedback or settings.takes_stdout):
            self.console.say("without --feedback, --rate max can outrun a receiver and lose files")

    async def serve(self) -> int:
        await self.uplink.open(self._gauges)
        if self._settings.feedback:
            self.fleet.start(self._on_reports)
        self._warn_if_unpaced()
        if len(self._sources.paths) < len(self._settings.sources):
            self.console.say("a source that is named twice is sent once")
        for warning in devices.warnings(self._sources.paths):
            self.console.say(warning)
        try:
            succeeded = await self.schedule.run()
        finally:
            self.fleet.stop()
        await self.uplink.finish()
        return 0 if succeeded else 1

    def subject(self) -> "Subject":
        from fecd.daemons.send.status import FileSubject

        queue = self._queue
        return FileSubject(
            self.runner, self._settings, lambda: queue.count() if queue else 0, self.fleet
        )

    def summary(self) -> tuple[str, dict[str, Any]]:
        text, fields = self.uplink.summary(cut_short=self.runner.events.cut_short)
        if self._settings.feedback:
            fields["finished"] = self._receivers.confirmed
            fields["unfinished"] = self._receivers.unconfirmed
        return text, fields
