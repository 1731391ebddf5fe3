"""The pipeline joins the receiving engine to a sink, wherever the packets come from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fecd.clock import Clock
from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.receive.expander import Expander
from fecd.daemons.receive.monitoring import show_progress
from fecd.daemons.receive.sinks import Sink
from fecd.daemons.receive.wording import describe_caution
from fecd.engine.receive import events
from fecd.engine.receive.receiver import Receiver
from fecd.repair.repairer import Repairer
from fecd.wire.keyring import Keyring


@dataclass
class Pipeline:
    """A source gives an input to `engine`, and then calls `dispatch` to pass on the events."""

    engine: Receiver
    repairer: Repairer | None
    sink: Sink
    console: Console
    clock: Clock
    backlog_limit: int
    """The source takes no more packets while more than this many bytes wait for the output."""
    histograms: list[Callable[[float], None]]
    """With `--metrics`, there is one for each field of `GenerationDecoded`."""

    def __post_init__(self) -> None:
        self._expander = Expander(self.sink, self._to_sink)
        self.heard = False
        """True once any datagram has arrived."""
        self.heard_at = self.clock.monotonic()
        self.on_output: Callable[[events.Event], None] | None = None
        """With `--metrics`, this sees each event that the sink takes, other than blocks."""

    def note_arrival(self, now: float) -> None:
        """Notes that datagrams have arrived. The time is the host's, even for a recording."""
        self.heard, self.heard_at = True, now

    @property
    def silence(self) -> float:
        """Returns the seconds since the last datagram, or since the start."""
        return self.clock.monotonic() - self.heard_at

    @property
    def backlog(self) -> int:
        """Returns the bytes that wait to be written."""
        return self._expander.backlog + self.sink.backlog + self.console.writer.backlog

    def dispatch(self, send_report: Callable[[events.ReportReady], None] | None = None) -> None:
        """Hands on all the engine's events. Only a batch from a live link leads to reports."""
        waiting = self.engine.events
        while waiting:
            match event := waiting.popleft():
                case events.BlockDecoded():
                    blocks = [event]
                    while waiting and isinstance(following := waiting[0], events.BlockDecoded):
                        blocks.append(following)
                        waiting.popleft()
                    self.sink.handle_blocks(blocks)
                case events.GenerationDecoded():
                    for observe, value in zip(self.histograms, event, strict=False):
                        if value is not None:
                            observe(value)
                case events.ReportReady() if send_report:
                    send_report(event)
                case events.Obstacle.NO_FEEDBACK if self.sink.settings.pcap:
                    pass  # Nobody can answer a recording.
                case events.Obstacle.NO_FEEDBACK if self.sink.settings.reads_standard_input:
                    text = "a sender asks for reports, and standard input cannot carry them"
                    self.console.warn(event.name, text)
                case _ if isinstance(event, events.Caution):
                    topic, text = describe_caution(event, only=bool(self.sink.settings.only))
                    self.console.warn(topic, text, varies=isinstance(event, events.Distrusted))
                case _:
                    self._expander.handle(event)

    def _to_sink(self, event: events.Event) -> None:
        self.sink.handle(event)
        if self.on_output:
            self.on_output(event)

    def change_keyring(self, keyring: Keyring, now: float) -> None:
        self.engine.handle_keyring(keyring, now)
        self.dispatch()
        self.sink.follow_keyring()

    def look_around(self, now: float) -> None:
        """Does the regular chores: the sink's own, overdue failures, and the progress line."""
        self.sink.look_around()
        successor_under_way = partial(self.engine.contents.successor_under_way, now=now)
        self.sink.outcomes.failures.report_due(now, successor_under_way)
        if self.console.shows_progress:
            show_progress(self.console, self.engine, now)

    def gauges(self) -> list[Gauge]:
        engine, link = self.engine, self.engine.link
        return [
            Gauge(
                "estimated_bit_error_ratio", "The link's estimated bit error rate", lambda: link.ber
            ),
            Gauge("estimated_burst_length", "Mean bits in an error burst", lambda: link.burst),
            Gauge(
                "inner_margin_ratio",
                "The unused share of the inner code's strength, or 0 without one",
                lambda: link.inner_margin,
            ),
            Gauge(
                "repair_margin_ratio",
                "The latest repair's margin; it fails near 0",
                lambda: link.repair_margin,
            ),
            Gauge(
                "transfers", "Transfers remembered, even finished", lambda: engine.transfer_count
            ),
            Gauge("buffer_bytes", "Memory held for decoding", lambda: engine.memory.used),
            Gauge("repair_backlog", "Generations awaiting repair", lambda: engine.repair_backlog),
            Gauge("output_backlog_bytes", "Bytes waiting to be written", lambda: self.backlog),
            Gauge("silence_seconds", "Time since the last datagram", lambda: self.silence),
        ]
