"""What the sender daemons share: the coding that their settings imply, and the socket."""

import os
import time
from typing import Any, NamedTuple

from fecd.codes.catalog import choose_code, describe
from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon
from fecd.daemons.pump import Pump
from fecd.daemons.settings import DEFAULT_PACKET, MIN_PACKET, SendSettings
from fecd.engine.coding import Coding, Identity, Link
from fecd.engine.counters import SendCounters
from fecd.engine.sender import Sender
from fecd.errors import UsageError
from fecd.io import udp
from fecd.io.keys import read_key
from fecd.io.sockets import find_route, open_sender
from fecd.units import format_rate, format_size
from fecd.wire.header import MAX_GENERATION_BYTES
from fecd.wire.sealing import new_session

_MAX_OPEN_BYTES = 48 << 20


class Defaults(NamedTuple):
    k: int
    redundancy: float
    rate: float
    interleaved_packets: int
    """Source packets in the generations that are sent together."""


class SendDaemon(Daemon):
    role = "send"

    def __init__(self, settings: SendSettings, console: Console, defaults: Defaults) -> None:
        super().__init__(settings, console)
        self.settings, self.counters = settings, SendCounters()
        self.key = read_key(settings.key_file)
        self.route = find_route(settings.to, settings.interface)
        self.coding = _coding(settings, defaults, self.route.largest_packet)
        self.link = Link(settings.rate or defaults.rate, settings.to.frame_overhead)
        k = self.coding.k
        self._code = describe(choose_code(settings.code, k, self.coding.repair_for(k)))
        self.engine: Sender | None = None

    def kernels(self) -> list[str]:
        return ["sockets", "send", self.settings.code] + ["receive"] * self.settings.feedback

    def open(self, **fields: Any) -> tuple[udp.UdpSocket, Pump]:
        settings, coding = self.settings, self.coding
        checksum = not settings.no_udp_checksum
        sock = udp.wrap(
            open_sender(settings.to, settings.interface, settings.ttl, checksum=checksum)
        )
        pump = self._pump = Pump(sock, settings.to, self.console)
        repair = coding.repair_for(coding.k)
        via = f" on {self.route.interface}" if self.route.interface else ""
        limit = "up to " if settings.feedback and self.link.rate < float("inf") else ""
        self.announce_ready(
            f"sending to {settings.to}{via} at {limit}{format_rate(self.link.rate)}: "
            f"{self._code}, {coding.k} + {repair} packets of {coding.packet_size} bytes",
            to=str(settings.to),
            interface=self.route.interface,
            code=self._code,
            generation=coding.k,
            repair_packets=repair,
            packet_size=coding.packet_size,
            **fields,
        )
        return sock, pump

    def new_identity(self) -> Identity:
        session = new_session(time.time_ns(), os.urandom(8))
        return Identity(int.from_bytes(os.urandom(4)), session, self.key)

    def firewall_took_too_much(self) -> bool:
        """Whether fewer packets left this host than any receiver needs."""
        counters: SendCounters = self.counters
        spare = counters.repair_packets + counters.notices
        return counters.passes <= 1 and self._pump.firewall_drops > spare

    def gauges(self) -> list[Gauge]:
        return [
            Gauge("rate_limit_bytes_per_second", "The pace now in force", self._rate_limit),
            Gauge("link_up", "0 while the kernel refuses to send", lambda: self._pump.link_up),
        ]

    def _rate_limit(self) -> float:
        engine = self.engine
        return (self.link.rate if engine is None else engine.rate) / 8

    def speed(self) -> str:
        return format_rate(8 * self.counters.wire_bytes / max(self.uptime, 1e-3))

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters = self.counters
        text = (
            f"sent {format_size(counters.source_bytes)} as {counters.source_packets} source and "
            f"{counters.repair_packets} repair packets, at {self.speed()} on the wire"
        )
        if counters.datagrams_dropped:
            text += f"; dropped {counters.datagrams_dropped} datagrams"
        return text, {}


def _coding(settings: SendSettings, defaults: Defaults, largest_packet: int) -> Coding:
    size = settings.packet_size or max(min(DEFAULT_PACKET, largest_packet), MIN_PACKET)
    if size > largest_packet:
        raise UsageError(
            f"packets of {size} bytes do not fit the path to {settings.to}; "
            f"use --packet-size {largest_packet} or less"
        )
    k = settings.generation or min(defaults.k, MAX_GENERATION_BYTES // size)
    if k * size > MAX_GENERATION_BYTES:
        raise UsageError(
            f"a generation holds at most {format_size(MAX_GENERATION_BYTES)}; "
            f"with packets of {size} bytes use --generation {MAX_GENERATION_BYTES // size} or less"
        )
    deepest = max(1, _MAX_OPEN_BYTES // (k * size))
    if (settings.interleave or 1) > deepest:
        raise UsageError(f"with these sizes --interleave can be at most {deepest}")
    interleave = settings.interleave or min(max(1, defaults.interleaved_packets // k), deepest)
    redundancy = defaults.redundancy if settings.redundancy is None else settings.redundancy
    return Coding(settings.code, k, redundancy, size, interleave)
