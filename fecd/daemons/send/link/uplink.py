"""An uplink joins a sender to its destinations, with the coding that suits the way to them."""

import os
from typing import Any

from fecd.codes.catalog import choose_code, describe
from fecd.counting import Gauge
from fecd.daemons.daemon import Daemon
from fecd.daemons.keys import Keys
from fecd.daemons.send.link.carrier import Carrier
from fecd.daemons.send.link.sender_keys import SenderKeys
from fecd.daemons.send.link.udp.carrier import UdpCarrier
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Coding, TransferIdentity, deepest_interleave
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.defaults import Defaults
from fecd.errors import UsageError
from fecd.units import format_rate, format_size
from fecd.wire.block import Form
from fecd.wire.header import MAX_GENERATION_BYTES


class Uplink:
    """An uplink owns a sender's carrier. Its rate and its counters are those of one destination.

    The daemon calls `bind` until that succeeds, and then `open`, before it drives any engine.
    Before it claims success it awaits `finish`.
    """

    def __init__(
        self, daemon: Daemon, settings: SendSettings, defaults: Defaults, *, replays: bool
    ) -> None:
        """If it `replays`, the packets sent just before an outage are sent again after it."""
        self._daemon = daemon
        self._settings = settings
        self._defaults = defaults
        self.counters = SendCounters()
        self.keys = SenderKeys(daemon.keys, daemon.console)
        self._carrier: Carrier
        if link := settings.link:
            from fecd.daemons.send.link.line.carrier import LineCarrier  # It is slow to import.

            self._carrier = LineCarrier(daemon, settings, link, self.counters)
        else:
            rate = defaults.rate
            self._carrier = UdpCarrier(daemon, settings, self.counters, rate, replays=replays)
        self.destinations, self.driver = self._carrier.destinations, self._carrier.driver
        self.coding = _coding(settings, defaults, self._carrier.packet_size())
        self.pacing = self._carrier.pacing(settings.rate)
        k = self.coding.k
        self._code = describe(choose_code(settings.code, k, self.coding.repair_for(k)))

    def kernels(self, *groups: str) -> list[str]:
        """Returns an engine's groups of kernels, with those that any sender needs around them."""
        return [
            *self._carrier.kernels(),
            *groups,
            *(["inner-send"] if self._settings.inner else []),
        ]

    def bind(self) -> None:
        self._carrier.bind()
        self.coding = _coding(self._settings, self._defaults, self._carrier.packet_size())

    async def open(self, gauges: list[Gauge], **fields: Any) -> None:
        """Opens the carrier, and says `ready` with the daemon's own gauges and JSON fields."""
        await self._carrier.open(self.coding.wire_size)
        self._announce_ready(gauges, fields)
        self._carrier.start()

    async def finish(self) -> None:
        """Waits until all has left, unless the daemon is told to stop."""
        await self._carrier.finish()

    @property
    def form(self) -> Form:
        """Returns the form that a new transfer has."""
        return self.form_with(self.keys.latest)

    def form_with(self, keys: Keys) -> Form:
        return Form(keys.shared is not None, keys.signing is not None, self._settings.compress)

    def new_identity(self) -> TransferIdentity:
        keys, time_ns = self.keys.latest, self._daemon.environment.clock.time_ns()
        compressed = self._settings.compress
        return TransferIdentity.draw(keys.shared, time_ns, os.urandom, keys.signing, compressed)

    def change_rate(self, rate: float | None) -> None:
        """Sets the rate of the running transfer and of all others. None stands for the default."""
        self.pacing = self._carrier.pacing(rate)
        self.driver.limit_rate(self.pacing.rate)

    @property
    def missed_data(self) -> bool:
        """Says whether a destination has missed data that the engine counts as sent."""
        return self._carrier.missed_data

    @property
    def starved_by_firewall(self) -> bool:
        """Says whether this host's firewall let out fewer packets than a receiver needs."""
        passes = self._settings.passes or 1
        needed = self.counters.source_packets / passes if self.counters.passes <= passes else 0
        return self._carrier.is_firewalled(needed)

    def summary(self, *, cut_short: bool = False) -> tuple[str, dict[str, Any]]:
        """Gives no size for files that were `cut_short`, since only whole windows are counted."""
        counters = self.counters
        sized = counters.source_bytes and not (cut_short or self.driver.holds_data)
        size = f"{format_size(counters.source_bytes)} as " if sized else ""
        speed = format_rate(8 * counters.wire_bytes / max(self._daemon.uptime, 1e-3))
        text = (
            f"sent {size}{counters.source_packets} source and "
            f"{counters.repair_packets} repair packets, at {speed} on the wire"
        )
        if counters.datagrams_dropped:
            text += f"; dropped {counters.datagrams_dropped} datagrams"
        missed = self._carrier.missed()
        text += "".join(f"; {to} missed {count} packets" for to, count in missed.items() if count)
        return text, {"missed": missed}

    def _announce_ready(self, gauges: list[Gauge], fields: dict[str, Any]) -> None:
        coding, latency = self.coding, self._settings.latency
        way, way_fields = self._carrier.describe(self.pacing.rate)
        inner_bytes = coding.wire_size - coding.packet_size
        inner = f", {inner_bytes} of them an inner code" if coding.inner else ""
        repair = coding.repair_for(coding.k)
        shape = f"{coding.k} + {repair} packets"
        if latency:
            shape = (
                f"{100 * coding.redundancy:g}% over a window of {1e3 * latency:g} ms, in packets"
            )
            fields["latency"] = latency
        self._daemon.announce_ready(
            f"sending to {way}: {self._code}, {shape} of {coding.wire_size} bytes{inner}",
            [
                Gauge(
                    "rate_limit_bytes_per_second",
                    "The pace now in force; +Inf at max",
                    self._rate_limit,
                ),
                Gauge("link_up", "0 while a destination's link is down", self._links_up),
                *gauges,
            ],
            **way_fields,
            code=self._code,
            generation=None if latency else coding.k,
            repair_packets=None if latency else repair,
            packet_size=coding.wire_size,
            inner_bytes=inner_bytes,
            **fields,
        )

    def _links_up(self) -> bool:
        return all(each.link_up for each in self.destinations)

    def _rate_limit(self) -> float:
        engine = self.driver.engine
        return (self.pacing.rate if engine is None else engine.rate) / 8


def _coding(settings: SendSettings, defaults: Defaults, size: int) -> Coding:
    coding = Coding.from_defaults(
        defaults,
        settings.code,
        settings.generation,
        settings.redundancy,
        size,
        settings.interleave,
        settings.inner,
    )
    if coding.k * size > MAX_GENERATION_BYTES:
        raise UsageError(
            f"a generation holds at most {format_size(MAX_GENERATION_BYTES)}; "
            f"with packets of {size} bytes use --generation {MAX_GENERATION_BYTES // size} or less"
        )
    if coding.interleave > (deepest := deepest_interleave(coding.k, size)):
        raise UsageError(f"with these sizes --interleave can be at most {deepest}")
    return coding
