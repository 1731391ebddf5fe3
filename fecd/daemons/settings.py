"""These are the daemons' settings, each with its default, its limits and how it is written."""

import itertools
import math
import os
import re
import shlex
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from fecd.daemons.setting_values import (
    IP_HOST,
    Count,
    Destinations,
    Duration,
    File,
    Host,
    Latency,
    Local,
    PacketSize,
    PatternList,
    Program,
    Rate,
    Remote,
    Seconds,
    Share,
    Size,
    Ttl,
    each_once,
    from_text,
    lower_case,
    not_empty,
    read_gemodel,
    read_memory,
    read_sources,
    split_patterns,
)
from fecd.engine.send.defaults import FILES, MAX_INNER, MAX_REDUNDANCY
from fecd.errors import UsageError
from fecd.net.address import UDP_SCHEME, Address, UnknownHost
from fecd.net.sockets import comes_back, is_broadcast
from fecd.net.udp_url import UdpUrl
from fecd.paths import expand_home
from fecd.units import format_rate, parse_share
from fecd.wire.window_control import DEFAULT_LATENCY

_DISK_BLOCK = 4096
"""A --disk below this many bytes, which is one block, holds no file."""


class DaemonSettings(BaseModel):
    """Every daemon has these settings."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    metrics: Local | None = None
    json_lines: bool = Field(False, validation_alias="fecd_json")
    interface: str | None = None
    no_udp_checksum: bool = False

    @property
    def runs_until_stopped(self) -> bool:
        return True

    def unknown_hosts(self) -> Iterator[tuple[str, str]]:
        """Yields each setting that names a host without an address, and that name."""
        for setting, value in self:
            for each in value if isinstance(value, list) else [value]:
                if name := _unknown_host(setting, each):
                    yield setting, name

    def awaited_host(self) -> str | None:
        """Returns an unresolved name that a daemon must wait for. One destination is enough."""
        to = getattr(self, "to", None)
        has_one = isinstance(to, list) and any(each.host for each in to)
        unknown = self.unknown_hosts()
        return next((name for setting, name in unknown if not (setting == "to" and has_one)), None)


def _unknown_host(setting: str, value: object) -> str | None:
    if isinstance(value, Address):
        return None if value.host else value.hostname
    parse = {"sources": UdpUrl.parse_source, "out": UdpUrl.parse_output}.get(setting)
    if parse is not None and str(value).startswith(UDP_SCHEME):
        try:
            parse(str(value))
        except UnknownHost as error:
            return error.address.hostname
    return None


class SendSettings(DaemonSettings):
    """These are the settings of `fecd send`. None means a default that depends on the source."""

    sources: Annotated[
        list[str],
        BeforeValidator(lambda v: [v] if isinstance(v, str) else v),
        AfterValidator(read_sources),
    ]
    to: Annotated[Destinations, AfterValidator(each_once)]
    from_: Local | None = None
    code: Annotated[Literal["rlc", "rlc256", "rm"], lower_case] = "rlc"
    generation: Count | None = Field(None, ge=1, le=4096)
    redundancy: Annotated[float, from_text(partial(parse_share, most=MAX_REDUNDANCY))] | None = None
    packet_size: PacketSize | None = None
    interleave: Count | None = Field(None, ge=1, le=8192)
    rate: Rate | None = None
    min_rate: Rate | None = None
    passes: Count | None = Field(None, ge=1)
    outage: Duration | None = None
    loop: bool = False
    watch: bool = False
    state: File | None = None
    remove_sent: bool = False
    exclude: Annotated[
        list[Annotated[str, Field(min_length=1)]],
        BeforeValidator(split_patterns),
    ] = Field([])
    sparse: bool = False
    flush: Annotated[Duration, Field(gt=0)] | None = None
    latency: Latency | None = None
    inner: Annotated[float, from_text(partial(parse_share, most=MAX_INNER))] = 0.0
    ttl: Ttl | None = None
    feedback: bool = False
    receivers: Count | None = Field(None, ge=1, le=100_000)
    patience: Seconds = 10.0
    key_file: File | None = None

    @property
    def stream(self) -> str | None:
        """Returns the source, if it is standard input or a UDP address."""
        return next((s for s in self.sources if s == "-" or s.startswith(UDP_SCHEME)), None)

    @property
    def queues(self) -> bool:
        """Says whether its transfers are the shipments of a queue."""
        return (self.watch and not self.loop) or self.remove_sent or self.state is not None

    @property
    def runs_until_stopped(self) -> bool:
        carousel = self.loop and self.receivers is None
        return self.watch or carousel or self.stream not in (None, "-")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.sources:
            raise UsageError("name something to send: a file, a directory, - or udp://HOST:PORT")
        if self.loop and self.passes:
            raise UsageError("--loop and --passes exclude each other")
        if self.stream and len(self.sources) > 1:
            raise UsageError(f"the stream {self.stream} must be the only source")
        for name in ("passes", "outage", "loop", "watch", "feedback", "receivers"):
            if self.stream and getattr(self, name):
                raise UsageError(f"--{name} is for files, and {self.stream} is a stream")
        for name in ("state", "remove_sent", "exclude"):
            flag = "--" + name.replace("_", "-")
            if self.stream and getattr(self, name):
                raise UsageError(f"{flag} is for files, and {self.stream} is a stream")
            if self.loop and getattr(self, name) and name != "exclude":
                raise UsageError(f"--loop and {flag} exclude each other: a carousel is never done")
        if self.stream and self.sparse:
            raise UsageError(f"--sparse is for files and devices, and {self.stream} is a stream")
        for pattern, source in itertools.product(self.exclude, self.sources):
            if (rest := pattern.removeprefix(os.path.abspath(source) + "/")) != pattern:
                raise UsageError(f"--exclude starts at the source, so write /{rest} for {pattern}")
        if self.latency:
            self._check_window()
        self.feedback |= self.receivers is not None
        if self.min_rate is not None:
            self._check_min_rate(self.min_rate)
        if self.from_ is not None and self.from_.host:
            self._check_from(self.from_)
        return self

    def check_destination(self, to: Address) -> None:
        """Refuses an address that is wrong whether it was given or a name has come to mean it."""
        self._check_family(to)
        takes_datagrams = self.stream not in (None, "-")
        if takes_datagrams and comes_back(to, UdpUrl.parse_source(self.sources[0]).address):
            raise UsageError(f"--to {to} would send this sender its own packets")

    def _check_family(self, to: Address) -> None:
        source = self.from_
        if source and to.host and not source.is_unspecified and to.family != source.family:
            raise UsageError(f"--from {source} and --to {to} must both be IPv4 or both be IPv6")

    def _check_from(self, source: Address) -> None:
        if source.is_multicast or is_broadcast(source):
            raise UsageError(f"--from {source} must be an address of this host alone")
        for to in self.to:
            self._check_family(to)
        if not (source.port and self.feedback and self.receivers is None):
            return
        for to, other in itertools.permutations(self.to, 2):
            if to.family == other.family and (to.is_multicast or is_broadcast(to)):
                raise UsageError(
                    f"with --from, reports for {to} cannot be told from those for {other}; "
                    "give the number of --receivers"
                )

    def _check_min_rate(self, min_rate: float) -> None:
        if self.stream:
            raise UsageError(f"--min-rate is for files, and {self.stream} is a stream")
        if not self.feedback:
            raise UsageError("--min-rate needs --feedback, which shows what each receiver takes")
        if min_rate == math.inf:
            raise UsageError("--min-rate needs a number, like 50M")
        if min_rate > (rate := self.rate or FILES.rate):
            default = "" if self.rate else " by default"
            raise UsageError(
                f"--min-rate {format_rate(min_rate)} is above --rate, "
                f"which is {format_rate(rate)}{default}"
            )

    def _check_window(self) -> None:
        if not self.stream:
            raise UsageError("--latency is for streams: - or udp://HOST:PORT")
        for name in ("generation", "interleave", "flush"):
            if getattr(self, name):
                raise UsageError(
                    f"--latency and --{name} exclude each other: a window has no generations"
                )
        if self.code == "rm":
            raise UsageError("--latency needs --code rlc or rlc256")


class ReceiveSettings(DaemonSettings):
    """These are the settings of `fecd receive`."""

    listen: Local
    out: Annotated[str, Field(min_length=1), AfterValidator(expand_home)]
    repair: Annotated[Literal["off", "syndrome", "tgrand", "turbo"], lower_case] = "turbo"
    count: Count | None = Field(None, ge=1)
    once: bool = False
    only: PatternList | None = None
    timeout: Seconds | None = None
    source: Host | None = None
    memory: Annotated[int, from_text(read_memory)] = 512 << 20
    disk: Size | None = None
    feedback: bool = False
    name: str | None = None
    exec: Program | None = None
    ordered: bool = False
    deadline: Annotated[Duration, Field(gt=0)] | None = None
    skip_gaps: bool = False
    key_file: File | None = None
    capture: bool = False
    pcap: Annotated[str, BeforeValidator(not_empty), AfterValidator(expand_home)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _listen_anywhere_in_a_recording(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Defaults to port 0 for a recording, which is then searched for the address."""
        return {"listen": "0.0.0.0:0"} | given if given.get("pcap") is not None else given

    @property
    def runs_until_stopped(self) -> bool:
        return not (self.count or self.once or self.timeout or self.pcap or self.out == "-")

    @property
    def out_is_directory(self) -> bool:
        return self.out != "-" and not self.out.startswith(UDP_SCHEME)

    def doubts(self) -> Iterator[str]:
        """Yields warnings about values that are allowed, and are probably not what was meant."""
        out, here = self.out, os.path.abspath(self.out)
        if out.startswith("~") and (home := os.path.expanduser(out)) != out:
            advice = f"to use {home}, move it there with its .fecd"
            yield f"files go to {here}, since that exists; {advice}"
        elif out.startswith("~"):
            yield f"{out} names no user's home directory, so files go to {here}"
        elif re.fullmatch(rf"{IP_HOST}:\d+", out) and not os.path.lexists(out):
            yield f"files go to the directory {here}; write udp://{out} to send datagrams there"
        if self.disk and self.disk < _DISK_BLOCK:
            yield f"--disk {self.disk} means {self.disk} bytes; add a unit, like {self.disk}MiB"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pcap and self.capture:
            raise UsageError("--capture and --pcap exclude each other")
        if self.pcap and self.feedback:
            raise UsageError("--feedback and --pcap exclude each other: a recording cannot listen")
        if self.capture and not (self.interface or self.listen.zone):
            raise UsageError("--capture needs the --interface to read frames from")
        if self.capture and not self.listen.port:
            raise UsageError("--capture needs the port that the sender sends to, and 0 is none")
        if self.source and self.listen.host and not self.listen.is_multicast:
            raise UsageError("--source needs a multicast group to --listen on")
        resolved = self.source and self.source.host and self.listen.host
        if resolved and self.source and self.source.family != self.listen.family:
            raise UsageError("--source and --listen must both be IPv4 or both be IPv6")
        if self.exec and not self.out_is_directory:
            raise UsageError("--exec needs a directory for --out")
        if self.only and self.out.startswith(UDP_SCHEME):
            raise UsageError("--only picks files by name, and needs a directory or - for --out")
        return self


class TunnelSettings(DaemonSettings):
    """These are the settings of `fecd tunnel`, at either end."""

    accept: Local | None = None
    to: Remote | None = None
    listen: Local | None = None
    forward: Remote | None = None
    latency: Latency = DEFAULT_LATENCY
    rate: Rate = math.inf
    packet_size: PacketSize | None = None
    key_file: File | None = None

    @property
    def addresses(self) -> tuple[Address, Address]:
        """Returns where this end listens, and where it sends."""
        at, to = (self.accept, self.to) if self.accept else (self.listen, self.forward)
        assert at is not None and to is not None
        return at, to

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = [name for name in ("accept", "to", "listen", "forward") if getattr(self, name)]
        if given not in (["accept", "to"], ["listen", "forward"]):
            raise UsageError(
                "give --accept and --to at the clients' end, "
                "or --listen and --forward at the server's"
            )
        at, to = self.addresses
        if at.is_multicast:
            raise UsageError(
                f"--{given[0]} {at} is a multicast group, and a tunnel joins two hosts"
            )
        self.check_destination(to)
        return self

    def check_destination(self, to: Address) -> None:
        """Refuses an address that is wrong whether it was given or a name has come to mean it."""
        flag = "--to" if self.accept else "--forward"
        if to.is_multicast or is_broadcast(to):
            kind = "multicast group" if to.is_multicast else "broadcast address"
            raise UsageError(f"{flag} {to} is a {kind}, and a tunnel joins two hosts")
        if comes_back(to, self.addresses[0]):
            raise UsageError(f"{flag} {to} would send the tunnel its own packets")
        if to.is_unspecified:
            raise UsageError(f"{flag} {to} names no host; for this one write 127.0.0.1:{to.port}")


class LinkSettings(BaseModel):
    """These settings say what the proxy does to packets."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    loss: Share = 0.0
    loss_burst: float | None = Field(None, ge=1, allow_inf_nan=False)
    gemodel: Annotated[tuple[float, ...], PlainValidator(read_gemodel)] | None = None
    ber: Share = 0.0
    burst: float = Field(4.0, ge=1, allow_inf_nan=False)
    burst_density: Share = 1.0
    fading: float = Field(0.0, ge=0, allow_inf_nan=False)
    delay: Duration = 0.0
    jitter: Duration = 0.0
    reorder: Share = 0.0
    duplicate: Share = 0.0
    rate: Rate = math.inf
    queue: Duration = 0.1


class Step(LinkSettings):
    """A step of a schedule reads `30s loss=2% ber=1e-4`. What it leaves out is as the flags say."""

    duration: Annotated[Seconds, Field(ge=0.01)]

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        duration, *words = shlex.split(value) or [""]
        if not all("=" in word for word in words):
            raise UsageError(f"cannot read {value.strip()!r}; write a step like '30s loss=2%'")
        pairs = (word.split("=", 1) for word in words)
        return {"duration": duration} | {key.replace("-", "_"): text for key, text in pairs}


def _steps(value: object) -> object:
    return [step for step in value.split(";") if step.strip()] if isinstance(value, str) else value


class ProxySettings(LinkSettings, DaemonSettings):
    """These are the settings of `fecd proxy`."""

    listen: Local
    to: Destinations
    ttl: Ttl | None = None
    seed: Count | None = Field(None, ge=0)
    schedule: Annotated[list[Step], BeforeValidator(_steps)] = Field([])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.gemodel and (self.loss or self.loss_burst):
            raise UsageError("--gemodel replaces --loss and --loss-burst; give one or the other")
        for to in self.to:
            self.check_destination(to)
        return self

    def check_destination(self, to: Address) -> None:
        """Refuses an address that is wrong whether it was given or a name has come to mean it."""
        if comes_back(to, self.listen):
            raise UsageError(f"--to {to} would send the proxy its own packets")
