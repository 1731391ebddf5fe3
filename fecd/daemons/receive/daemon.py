"""The receiver daemon: how it starts, when it ends, and what it says of itself."""

import asyncio
import math
import sys
import time
from functools import partial
from typing import Any

from fecd.cores import Cores, spare_cores
from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.listener import Listener
from fecd.daemons.receive.counters import DaemonCounters
from fecd.daemons.receive.dispatcher import Dispatcher, Pipeline
from fecd.daemons.receive.file_sinks import DirectorySink, open_store
from fecd.daemons.receive.identity import identity_of
from fecd.daemons.receive.intake import Intake
from fecd.daemons.receive.memory import divide_memory
from fecd.daemons.receive.outcomes import Outcomes
from fecd.daemons.receive.pipe_sink import PipeSink
from fecd.daemons.receive.sinks import Sink, UdpSink, udp_output
from fecd.daemons.receive.wording import transfer_name
from fecd.daemons.settings import ReceiveSettings
from fecd.engine.receive.events import GenerationDecoded
from fecd.engine.receive.link_meters import LinkMeters
from fecd.engine.receive.options import STALE, ReceiverOptions
from fecd.engine.receive.receiver import Receiver
from fecd.engine.receive.status import TransferStatus
from fecd.errors import UsageError
from fecd.net import sockets
from fecd.net.address import UDP_SCHEME
from fecd.repair.repairer import Repairer
from fecd.storage.keys import read_key
from fecd.units import format_size
from fecd.wire.control import MAX_LABEL
from fecd.wire.header import Kind

_GLANCE = 0.02
_SILENCE = 10.0
"""Seconds after which a receiver says what to check, or stops waiting on a failed transfer."""
_WIND_DOWN = 0.5
"""Seconds after a signal for packets that have arrived, their repair, and a confirmation."""
_FIRST_POLL = 1.0
"""Seconds after the start in which a sender that waits for a confirmation makes itself heard."""
_SECONDS = (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_SPARES = (0, 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256)
_HISTOGRAMS = (
    ("spare_packets", "Packets beyond K in each decoded generation", _SPARES),
    ("decode_seconds", "Time to decode a generation", _SECONDS),
)
"""One for each field of `GenerationDecoded`."""


class ReceiveDaemon(Daemon):
    """`fecd receive`. Whatever needs the kernels is built in `serve`, as a `Pipeline`."""

    role = "receive"

    def __init__(
        self, settings: ReceiveSettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self._settings, self.counters = settings, DaemonCounters()
        for doubt in settings.doubts():
            console.say(doubt)
        self._key = read_key(settings.key_file)
        if not settings.pcap:
            interface = settings.interface or settings.listen.zone
            self.try_network(partial(sockets.interface_index, interface))
        self._finished_earlier: dict[int, frozenset[int]] = {}
        self._out_interface: str | None = None
        self._sink_kind, self._sink_arguments = self._check_output()
        self._outcomes, self._link = Outcomes(console, self.counters), LinkMeters()
        self._failures = self._outcomes.failures
        self._skipped_before, self._was_silent = 0, False
        self._observers = [self.exporter.histogram(*h) for h in _HISTOGRAMS if self.exporter]

    def _check_output(self) -> tuple[type[Sink], tuple[Any, ...]]:
        out = self._settings.out
        if out == "-":
            if sys.__stdout__ is None:  # /dev/null stands in, and nothing may count as delivered
                raise UsageError("--out -: standard output is closed")
            return PipeSink, (self._key,)
        if out.startswith(UDP_SCHEME):
            url = udp_output(self._settings)
            self._out_interface = url.interface
            self.try_network(partial(sockets.interface_index, url.interface))
            sockets.interface_index(url.address.zone)
            return UdpSink, (url,)
        if "://" in out:
            raise UsageError(f"--out {out}: give a directory, - or udp://HOST:PORT")
        store = open_store(self._settings, self._key)
        self._finished_earlier = store.finished.numbers()
        return DirectorySink, (store, self.stopping)

    def kernels(self) -> list[str]:
        repair = ["repair"] * (self._settings.repair != "off")
        streams = ["stream-receive", "window-receive", "inner-receive"]
        return ["sockets", "receive", "rlc", "rlc256", "rm", "rebuild", "files", *streams, *repair]

    def bind(self) -> None:
        sockets.interface_index(self._out_interface)
        settings, checksum = self._settings, not self._settings.no_udp_checksum
        at, source = settings.listen, settings.source.host if settings.source else None
        self._listener = Listener(
            at, self.network, self.console, settings.interface, source, checksum=checksum
        )

    async def serve(self) -> int:
        intake = self._start()
        while not (self.stopping.is_set() or self._time_to_go(intake)):
            self._watch_link(intake)
            self._look_around(intake)
            await asyncio.sleep(_GLANCE)
        if self.stopping.is_set():
            await self._wind_down(intake)
        intake.stop()
        self.counters.kernel_drops += intake.socket.new_drops()
        return await self._conclude(intake)

    def _now(self) -> float:
        """The engine's clock."""
        return time.monotonic()

    async def _conclude(self, intake: Dispatcher) -> int:
        """Finish what has arrived, and give the exit status."""
        sink = intake.sink
        if not (self.stopping.is_set() or self._has_enough()):
            sink.flush()
        done = await self.wait_with_grace(sink.drain())
        enough = self._has_enough()
        intake.engine.conclude(self._now(), quietly=enough)
        intake.dispatch()
        done = done and await self.wait_with_grace(sink.drain(hooks_too=True))
        if not done and sink.worker.backlog:
            waiting = format_size(sink.worker.backlog)
            self.console.say(f"stopped before the output had taken the last {waiting} or so")
        if not enough:
            self._failures.report_held()
        done &= sink.close()
        await self.wait_with_grace(sink.drain(), grace=_WIND_DOWN)
        has_its_pick = self._settings.only and sink.single and self._outcomes.whole
        ignored = self.counters.transfers_ignored and not (enough or has_its_pick)
        if self._failures.remain(for_certain=enough) or ignored or not done:
            return 1
        if lack := self._unmet_request(intake):
            self.console.say(f"ended {lack}")
            return 1
        if self._has_goal:
            return 0
        decoded = self.counters.bytes_decoded and not self._settings.only
        nothing = not (decoded or self._outcomes.delivered)
        return int(nothing and not self.stopping.is_set())

    def _unmet_request(self, intake: Dispatcher) -> str | None:
        """Say what `--count`, `--once` or `--out -` asked for and did not get, if anything."""
        count, outcomes = self._settings.count, self._outcomes
        if self._has_enough():
            return None
        if count:
            return (
                f"with {outcomes.delivered} of the {count} files or streams that --count asks for"
            )
        if self._settings.once:
            return "without the whole transfer that --once asks for"
        # Datagrams, and bytes with --skip-gaps, flow until they are stopped.
        flowed = intake.engine.chose_stream and self.counters.bytes_decoded
        if intake.sink.single and not (outcomes.whole or outcomes.closed or flowed):
            return "without a whole transfer for standard output"
        return None

    async def _wind_down(self, intake: Intake) -> None:
        engine, until = intake.engine, time.monotonic() + _WIND_DOWN
        while (now := time.monotonic()) < until and intake.reading:
            if intake.read():
                continue
            may_confirm = self._settings.feedback and intake.sink.busy
            if not (engine.repair_backlog or may_confirm or engine.owes_confirmation(now)):
                break
            await asyncio.sleep(_GLANCE)

    def _build(self) -> Pipeline:
        settings, kind = self._settings, self._sink_kind
        decoding, output_queue = divide_memory(settings.memory, self.console)
        options = ReceiverOptions(
            memory=decoding,
            repair=settings.repair != "off",
            key=self._key,
            kinds=frozenset({Kind.FILES}) if settings.only else kind.kinds,
            picky=bool(settings.only),
            single=kind.single,
            follow=settings.skip_gaps,
            past_gaps=settings.skip_gaps or not kind.stops_at_gaps,
            started=self._now(),
            ordered=settings.ordered or kind.single,
            deadline=settings.deadline,
            rebuilds=True,
            finished=self._finished_earlier,
            cores=Cores(spare_cores(busy=2), self.environment.threads),
            tick=self.environment.intervals.receiver_tick,
        )
        identity = identity_of(settings) if settings.feedback else None
        engine = Receiver(options, identity, self.counters, self._link)
        repairer = (
            None if settings.repair == "off" else Repairer(settings.repair, self._link.estimator)
        )
        shared = settings, self.console, self._outcomes, engine, self._now, self.environment
        sink = kind(*shared, *self._sink_arguments)
        return Pipeline(engine, repairer, sink, output_queue, self._observe)

    def _open_intake(self, pipeline: Pipeline) -> Intake:
        return Intake(self._listener, pipeline, self.console)

    def _start(self) -> Intake:
        intake = self._open_intake(self._build())
        intake.set_reading(True)
        self._announce(intake)
        if (granted := sockets.receive_buffer(intake.socket.socket)) < sockets.ENOUGH_BUFFER:
            self.console.say(f"the socket buffer is only {format_size(granted)}; {_raise_buffer()}")
        return intake

    def _announce(self, intake: Intake) -> None:
        settings, at = self._settings, intake.socket.address
        interface = self._listener.interface
        via = f" on {interface}" if interface else ""
        text, gauges = f"listening at {at}{via}", self._gauges(intake)
        self.announce_ready(text, gauges, listen=str(at), interface=interface)
        if self._key is None and not settings.listen.is_loopback and interface != "lo":
            self.console.say(
                f"without --key-file, anyone who can reach {at} can {intake.sink.exposure}"
            )

    @property
    def _has_goal(self) -> bool:
        return bool(self._settings.count or self._settings.once)

    def _has_enough(self) -> bool:
        count, outcomes = self._settings.count, self._outcomes
        return outcomes.delivered >= (count or math.inf) or (self._settings.once and outcomes.whole)

    def _time_to_go(self, intake: Intake) -> bool:
        if not self._work_is_done(intake):
            return False
        if intake.reading:  # the silence may have been our own, if this process was held up
            intake.read()
        return self._work_is_done(intake) and not intake.engine.owes_confirmation(time.monotonic())

    def _work_is_done(self, intake: Intake) -> bool:
        now, engine, settings = time.monotonic(), intake.engine, self._settings
        if self._outcomes.closed:
            return True
        if intake.sink.busy or not intake.reading:
            return False
        if self._has_enough():
            unasked = settings.feedback and not intake.heard and self.uptime < _FIRST_POLL
            return not (unasked or engine.contents.only_directories_left(now))
        if engine.repair_backlog:
            return False
        quiet = min(now - engine.usable_at, self.uptime)
        if settings.timeout is not None:
            if quiet > settings.timeout and not intake.heard:
                self._advise_on_silence(intake)
            return quiet > settings.timeout
        return self._has_goal and quiet > _SILENCE and self._failures.remain(for_certain=True)

    def _watch_link(self, intake: Intake) -> None:
        counters, engine = self.counters, intake.engine
        if drops := intake.socket.new_drops():
            counters.kernel_drops += drops
            text = "the kernel is dropping packets here; lower the sender's --rate, or "
            self.console.warn("drops", f"{text}{_raise_buffer()}; {self._other_cause_of_drops()}")
        if counters.repairs_skipped > self._skipped_before:
            self._skipped_before = counters.repairs_skipped
            self.console.warn("overload", "repair cannot keep up; lower the sender's --rate")
        if intake.silence > _SILENCE and intake.reading and not self._was_silent:
            intake.read()  # this process may have been held up
        silent = intake.silence > _SILENCE
        if silent and not self._was_silent and (not intake.heard or engine.waiting):
            self._advise_on_silence(intake)
        self._was_silent = silent

    def _other_cause_of_drops(self) -> str:
        if self._settings.no_udp_checksum:
            return "frames whose UDP header was damaged count here too"
        return "on a link that damages frames, use --capture or --no-udp-checksum"

    def _look_around(self, intake: Dispatcher) -> None:
        engine, now = intake.engine, self._now()
        intake.sink.look_around()
        self._failures.report_due(now, partial(engine.contents.successor_under_way, now=now))
        if self.console.shows_progress:
            latest = engine.latest()
            if latest is not None and now - latest.heard_at > STALE:
                latest = None
            if latest is None and engine.contents.any_rebuilding():
                self.console.status("rebuilding what the link lost")
            else:
                self._show_progress(latest)

    def _what_to_check(self) -> str:
        if self._settings.listen.is_multicast:
            return "check --interface on both ends, the sender's --ttl and --to, and the firewall"
        return "check the sender's --to and the firewall"

    def _advise_on_silence(self, intake: Intake) -> None:
        advice = self._what_to_check()
        if intake.engine.waiting:
            advice = "a transfer has stalled, and can go on once its sender or the link is back"
        silence = f"nothing heard at {intake.socket.address} for {intake.silence:.0f} s"
        self.console.warn("silence", f"{silence}; {advice}")

    def _show_progress(self, transfer: TransferStatus | None) -> None:
        counters = self.counters
        note = (
            f"{counters.packets_lost} lost, {counters.packets_damaged} damaged, "
            f"{counters.packets_repaired} repaired"
        )
        if transfer is None:
            self.console.end_progress()
        elif notice := transfer.notice:
            name = "..." * (len(notice.label) == MAX_LABEL) + transfer_name(
                transfer.transfer, notice
            )
            self.console.progress(name, transfer.progress * notice.size, notice.size, note)
        else:
            self.console.progress("receiving", counters.bytes_decoded, None, note)

    def _gauges(self, intake: Dispatcher) -> list[Gauge]:
        engine, link = intake.engine, self._link
        return [
            Gauge("estimated_bit_error_ratio", "The link's bit error rate", lambda: link.ber),
            Gauge("estimated_burst_length", "Mean bits in an error burst", lambda: link.burst),
            Gauge("inner_margin_ratio", "Unused of the inner code", lambda: link.inner_margin),
            Gauge("repair_margin_ratio", "Left in the latest search", lambda: link.repair_margin),
            Gauge("transfers", "Transfers remembered", lambda: engine.transfer_count),
            Gauge("buffer_bytes", "Held for decoding", lambda: engine.memory.used),
            Gauge("repair_backlog", "Generations awaiting repair", lambda: engine.repair_backlog),
            Gauge("output_backlog_bytes", "Waiting to be written", lambda: intake.backlog),
            Gauge("silence_seconds", "Time since the last datagram", lambda: intake.silence),
        ]

    def _observe(self, decoded: GenerationDecoded) -> None:
        for observe, value in zip(self._observers, decoded, strict=False):
            observe(value)

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters, link = self.counters, self._link
        text = (
            f"delivered {format_size(counters.bytes_delivered)}; packets: "
            f"{counters.packets_intact} intact, {counters.packets_damaged} damaged, "
            f"{counters.packets_repaired} repaired, {counters.packets_lost} lost"
        )
        decoded = counters.generations_plain + counters.generations_repaired
        if decoded or counters.generations_failed or not counters.bytes_decoded:  # not for windows
            text += f"; generations: {decoded} decoded ({counters.generations_repaired} with "
            text += f"repair), {counters.generations_failed} failed"
        if counters.datagrams_delivered or counters.datagrams_lost:
            text += f"; datagrams: {counters.datagrams_delivered} delivered, "
            text += f"{counters.datagrams_lost} lost"
        if counters.packets_recovered:
            text += f"; {counters.packets_recovered} packets recovered"
        if counters.generations_rebuilt:
            text += f"; {counters.generations_rebuilt} generations rebuilt"
        if counters.transfers_missed:
            text += f"; {counters.transfers_missed} transfers missed"
        if counters.transfers_ignored:
            text += f"; {counters.transfers_ignored} transfers ignored"
        if counters.hooks_failed:
            text += f"; {counters.hooks_failed} hooks failed"
        return text, {"estimated_ber": link.ber, "estimated_burst": link.burst}


def _raise_buffer() -> str:
    return f"raise the sysctl net.core.rmem_max to {sockets.RECEIVE_BUFFER}"
