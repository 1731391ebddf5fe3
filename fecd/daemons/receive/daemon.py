"""The receiving daemon joins one source of packets to one sink, and ends their work in order."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from fecd.cores import Cores, spare_cores
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.keys import Keys
from fecd.daemons.receive.directory_sink import DirectorySink, open_store
from fecd.daemons.receive.goal import ExitGoal
from fecd.daemons.receive.identity import identity_of
from fecd.daemons.receive.memory import divide_memory
from fecd.daemons.receive.monitoring import HISTOGRAMS, DaemonCounters, summarise
from fecd.daemons.receive.outcomes import Outcomes
from fecd.daemons.receive.pipe_sink import PipeSink
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sinks import Sink, UdpSink, udp_output
from fecd.daemons.receive.sources.live import LiveSource
from fecd.daemons.receive.sources.source import Source
from fecd.daemons.receive.sources.udp_inlet import UdpInlet
from fecd.daemons.settings import ReceiveSettings
from fecd.engine.receive.link_meters import LinkMeters
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.receiver import Receiver
from fecd.errors import UsageError
from fecd.net import sockets
from fecd.net.address import UDP_SCHEME
from fecd.repair.repairer import Repairer
from fecd.units import format_size
from fecd.wire.header import Kind

if TYPE_CHECKING:
    from fecd.daemons.observer import Subject
    from fecd.daemons.receive.sources.line.meter import LineMeter

_CLOSING_GRACE = 0.5
"""After a signal, the sink has this many seconds to close its store."""


@dataclass(frozen=True)
class _Output:
    """This is `--out` after its checks. The sink is made later, since it needs the engine."""

    sink: type[Sink]
    arguments: tuple[Any, ...]
    """The sink takes these after the arguments that all sinks share."""
    interface: str | None = None
    """The daemon does not start until this interface exists."""
    finished: Mapping[int, frozenset[int]] = field(default_factory=dict)
    """For each watcher's series, these are the latest numbers that earlier runs finished."""


class ReceiveDaemon(Daemon):
    """This is `fecd receive`. Whatever needs the kernels is built in `serve`, as a `Pipeline`."""

    role = "receive"
    reloadable = "key_file", "trust"

    def __init__(
        self, settings: ReceiveSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self._settings = settings
        self.counters = DaemonCounters()
        self._keyring = self.keys.ring
        """The engine, the store and the hooks share this, and a reload replaces what it holds."""
        self._goal = ExitGoal(settings, Outcomes(console, self.counters, self._keyring))
        self._line_meter: LineMeter | None = None
        self._source = self._choose_source()
        for doubt in settings.doubts():
            console.say(doubt)
        if not (settings.pcap or settings.link):
            interface = settings.interface or settings.address.zone
            self.try_network(partial(sockets.interface_index, interface))
        self._output = self._check_output()
        self.pipeline: Pipeline | None = None

    def _choose_source(self) -> Source:
        """Only a daemon that reads frames imports the code for them."""
        settings = self._settings
        if settings.pcap:
            from fecd.daemons.receive.sources.recording import RecordingSource

            return RecordingSource(self, self._goal)
        if settings.link:
            from fecd.daemons.receive.sources.line.inlet import LineInlet

            inlet = LineInlet(self, settings, settings.link)
            self._line_meter = inlet.meter
            return LiveSource(self, self._goal, inlet)
        if settings.capture:
            from fecd.daemons.receive.sources.capture import CaptureInlet

            return LiveSource(self, self._goal, CaptureInlet(self, settings))
        return LiveSource(self, self._goal, UdpInlet(self, settings))

    def _check_output(self) -> _Output:
        out = self._settings.out
        if out == "-":
            if sys.__stdout__ is None:  # /dev/null stands in, and nothing may count as delivered.
                raise UsageError("--out -: standard output is closed")
            return _Output(PipeSink, ())
        if out.startswith(UDP_SCHEME):
            url = udp_output(self._settings)
            self.try_network(partial(sockets.interface_index, url.interface))
            sockets.interface_index(url.address.zone)
            return _Output(UdpSink, (url,), interface=url.interface)
        if "://" in out:
            raise UsageError(f"--out {out}: give a directory, - or udp://HOST:PORT")
        store = open_store(self._settings, self._keyring, self.environment.resources)
        return _Output(DirectorySink, (store, self.stopping), finished=store.finished.numbers())

    def kernels(self) -> list[str]:
        settings = self._settings
        files = ["receive", "rlc", "rlc256", "rm", "rebuild", "files", "chunks"]
        streams = ["stream-receive", "window-receive", "inner-receive"]
        repair = ["repair"] * (settings.repair != "off")
        frames = ["capture"] * bool(settings.capture or settings.pcap)
        framing = ["deframer"] * bool(settings.link and not settings.link.kiss)
        return ["sockets", *files, *streams, *repair, *frames, *framing]

    def counter_groups(self) -> list[Any]:
        frames = self._line_meter and self._line_meter.counters
        return super().counter_groups() + ([frames] if frames else [])

    def apply_settings(self, settings: ReceiveSettings, keys: Keys) -> None:
        assert self.pipeline is not None
        self.pipeline.change_keyring(keys.ring, self._source.now())

    def bind(self) -> None:
        sockets.interface_index(self._output.interface)
        self._source.bind()

    async def serve(self) -> int:
        if not await self._source.prepare():
            return 1
        pipeline = self.pipeline = self._build_pipeline()
        await self._source.feed(pipeline)
        return await self._source.finish(pipeline, await self._conclude(pipeline))

    def _build_pipeline(self) -> Pipeline:
        settings, environment, sink = self._settings, self.environment, self._output.sink
        memory = divide_memory(settings.memory, self.console)
        options = ReceiverOptions(
            memory=memory.decoding,
            repair=settings.repair != "off",
            keyring=self._keyring,
            identity=identity_of(settings) if settings.feedback else None,
            kinds=frozenset({Kind.FILES}) if settings.only else sink.kinds,
            picky=bool(settings.only),
            single=sink.single,
            follow=settings.skip_gaps,
            past_gaps=settings.skip_gaps or not sink.stops_at_gaps,
            started=self._source.now(),
            ordered=settings.ordered or sink.single,
            deadline=settings.deadline,
            rebuilds=True,
            gets_junk=bool(settings.link and settings.link.kiss),
            finished=self._output.finished,
            cores=Cores(spare_cores(busy=2), environment.threads),
            tick=environment.intervals.receiver_tick,
        )
        engine = Receiver(options, self.counters)
        shared = settings, self.console, self._goal.outcomes, engine, self._source.now, environment
        return Pipeline(
            engine,
            None if settings.repair == "off" else Repairer(settings.repair, engine.estimator),
            sink(*shared, *self._output.arguments),
            self.console,
            environment.clock,
            backlog_limit=memory.output,
            histograms=[self.exporter.histogram(*each) for each in HISTOGRAMS if self.exporter],
        )

    async def _conclude(self, pipeline: Pipeline) -> int:
        """Delivers what has arrived, ends all transfers, closes the sink and returns the status."""
        sink = pipeline.sink
        if not (self.stopping.is_set() or self._goal.reached):
            sink.flush()
        done = await self.wait_with_grace(sink.drain())
        reached = self._goal.reached
        pipeline.engine.conclude(self._source.now(), quietly=reached)
        pipeline.dispatch()
        done = done and await self.wait_with_grace(sink.drain(hooks_too=True))
        if not done and sink.worker.backlog:
            waiting = format_size(sink.worker.backlog)
            self.console.say(f"stopped before the output had taken the last {waiting} or so")
        if not reached:
            self._goal.outcomes.failures.report_held()
        done &= sink.close()
        await self.wait_with_grace(sink.drain(), grace=_CLOSING_GRACE)
        if not done:
            return 1
        return self._goal.exit_status(pipeline, reached=reached, stopped=self.stopping.is_set())

    def subject(self) -> "Subject":
        from fecd.daemons.receive.status import ReceiveSubject

        assert self.pipeline is not None
        return ReceiveSubject(self.pipeline, self._source, self._line_meter)

    def summary(self) -> tuple[str, dict[str, Any]]:
        link = self.pipeline.engine.link if self.pipeline else LinkMeters()
        text, fields = self._line_meter.summarise(self.counters) if self._line_meter else ("", {})
        estimates = {"estimated_ber": link.ber, "estimated_burst": link.burst}
        return summarise(self.counters) + text, estimates | fields
