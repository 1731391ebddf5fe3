"""This module has the settings of `fecd send`."""

import itertools
import math
import os
from functools import partial
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
)

from fecd.daemons.keys import Keys
from fecd.daemons.settings.common import DaemonSettings
from fecd.daemons.settings.values import (
    Count,
    DestinationsOrLink,
    Duration,
    File,
    Files,
    Latency,
    Local,
    PacketSize,
    Rate,
    Seconds,
    Ttl,
    from_text,
    lower_case,
    read_sources,
    split_patterns,
)
from fecd.engine.send.defaults import FILES, MAX_INNER, MAX_REDUNDANCY
from fecd.errors import UsageError
from fecd.links.address import LinkAddress
from fecd.links.framing.names import FrameCode
from fecd.net.address import UDP_SCHEME, Address
from fecd.net.sockets import comes_back, is_broadcast
from fecd.net.udp_url import UdpUrl
from fecd.storage.keys import is_readable_by_all, read_keyring, read_signing_key
from fecd.text import printable
from fecd.units import format_rate, parse_share
from fecd.wire.control import MAX_LABEL


def _host_name(name: str) -> str:
    if not name:
        raise UsageError("a name is empty")
    if len(os.fsencode(name)) > MAX_LABEL:
        raise UsageError(
            f"{printable(name)} is longer than the {MAX_LABEL} bytes that a receiver can report; "
            "give it a shorter --name"
        )
    return name


class SendSettings(DaemonSettings):
    """These are the settings of `fecd send`. None means a default that depends on the source."""

    sources: Annotated[
        list[str],
        BeforeValidator(lambda v: [v] if isinstance(v, str) else v),
        AfterValidator(read_sources),
    ]
    to: DestinationsOrLink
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
    mirror: bool = False
    state: File | None = None
    remove_sent: bool = False
    exclude: Annotated[
        list[Annotated[str, Field(min_length=1)]],
        BeforeValidator(split_patterns),
    ] = Field([])
    sparse: bool = False
    compress: bool = False
    flush: Annotated[Duration, Field(gt=0)] | None = None
    latency: Latency | None = None
    inner: Annotated[float, from_text(partial(parse_share, most=MAX_INNER))] = 0.0
    frame_code: Annotated[FrameCode, lower_case] | None = None
    ttl: Ttl | None = None
    feedback: bool = False
    receivers: Count | None = Field(None, ge=1, le=100_000)
    expect: Annotated[
        list[Annotated[str, AfterValidator(_host_name)]], BeforeValidator(split_patterns)
    ] = Field([], max_length=100_000)
    patience: Seconds = 10.0
    key_file: Files = Field([])
    sign_key: File | None = None

    def read_keys(self) -> Keys:
        exposed = self.sign_key if self.sign_key and is_readable_by_all(self.sign_key) else None
        keys = Keys(read_keyring(self.key_file), read_signing_key(self.sign_key), exposed)
        return keys.with_one_shared("a sender")

    @property
    def addresses(self) -> list[Address]:
        """Returns the UDP destinations, of which there are none beside a link."""
        return [to for to in self.to if isinstance(to, Address)]

    @property
    def link(self) -> LinkAddress | None:
        return next((to for to in self.to if isinstance(to, LinkAddress)), None)

    @property
    def takes_stdout(self) -> bool:
        return self.link is not None and self.link.is_standard

    @property
    def stream(self) -> str | None:
        """Returns the source, if it is standard input or a UDP address."""
        return next((s for s in self.sources if s == "-" or s.startswith(UDP_SCHEME)), None)

    @property
    def queues(self) -> bool:
        """Says whether its transfers are the shipments of a queue."""
        queues = (self.watch and not self.loop) or self.remove_sent or self.state is not None
        return queues and not self.mirror

    @property
    def expected_names(self) -> list[bytes]:
        return list(map(os.fsencode, self.expect))

    @property
    def counts_hosts(self) -> bool:
        """Says whether it is told which hosts must confirm, or how many."""
        return bool(self.receivers or self.expect)

    @property
    def runs_until_stopped(self) -> bool:
        carousel = self.loop and not self.counts_hosts
        return self.watch or carousel or self.stream not in (None, "-")

    def check_together(self) -> None:
        if not self.sources:
            raise UsageError("name something to send: a file, a directory, - or udp://HOST:PORT")
        if self.loop and self.passes:
            raise UsageError("--loop and --passes exclude each other")
        if self.stream and len(self.sources) > 1:
            raise UsageError(f"the stream {self.stream} must be the only source")
        for name in ("passes", "outage", "loop", "watch", "feedback", "receivers", "expect"):
            if self.stream and getattr(self, name):
                raise UsageError(f"--{name} is for files, and {self.stream} is a stream")
        for name in ("state", "remove_sent", "exclude", "sign_key", "mirror"):
            flag = "--" + name.replace("_", "-")
            if self.stream and getattr(self, name):
                raise UsageError(f"{flag} is for files, and {self.stream} is a stream")
            if self.loop and getattr(self, name) and name in ("state", "remove_sent"):
                raise UsageError(f"--loop and {flag} exclude each other: a carousel is never done")
        if self.stream and self.sparse:
            raise UsageError(f"--sparse is for files and devices, and {self.stream} is a stream")
        if self.compress and self.stream not in (None, "-"):
            raise UsageError(
                f"--compress is for files and standard input, and {self.stream} gives datagrams"
            )
        for pattern, source in itertools.product(self.exclude, self.sources):
            if (rest := pattern.removeprefix(os.path.abspath(source) + "/")) != pattern:
                raise UsageError(f"--exclude starts at the source, so write /{rest} for {pattern}")
        if self.latency:
            self._check_window()
        if self.expect and self.receivers:
            raise UsageError("--expect and --receivers exclude each other: all named must confirm")
        if self.link is not None:
            self._check_link(self.link)
        elif self.frame_code:
            raise UsageError("--frame-code is for --to - or serial:PATH; over UDP, use --inner")
        self.feedback |= self.counts_hosts
        if self.mirror:
            self._check_mirror()
        if self.min_rate is not None:
            self._check_min_rate(self.min_rate)
        if self.from_ is not None and self.from_.host:
            self._check_from(self.from_)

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
        for to in self.addresses:
            self._check_family(to)
        if not (source.port and self.feedback and not self.counts_hosts):
            return
        for to, other in itertools.permutations(self.addresses, 2):
            if to.family == other.family and (to.is_multicast or is_broadcast(to)):
                raise UsageError(
                    f"with --from, reports for {to} cannot be told from those for {other}; "
                    "give the number of --receivers"
                )

    def _check_link(self, link: LinkAddress) -> None:
        for name in ("from_", "interface", "ttl", "no_udp_checksum", "min_rate"):
            if getattr(self, name):
                flag = "--" + name.rstrip("_").replace("_", "-")
                raise UsageError(f"{flag} is for UDP, and means nothing with --to {link}")
        if link.kiss and self.frame_code:
            raise UsageError(
                "--frame-code is not for KISS, where the TNC makes the frames; "
                "turn on its FX.25, or use --inner"
            )
        if not link.is_standard:
            return
        for name in ("receivers", "expect", "feedback"):
            if getattr(self, name):
                raise UsageError(f"--{name} needs a way back, and --to - has none")
        if self.outage and self.rate in (None, math.inf):
            raise UsageError("--outage with --to - needs the --rate at which the modem sends")

    def _check_mirror(self) -> None:
        if len(self.sources) > 1:
            raise UsageError("--mirror takes one directory; run a sender for each")
        if self.remove_sent:
            raise UsageError("--mirror and --remove-sent exclude each other: hosts would follow")
        if self.feedback and (self.loop or self.passes):
            flag = "--loop" if self.loop else "--passes"
            advice = "use --watch to go on" if self.loop else "leave that out"
            raise UsageError(
                f"a mirror with feedback sends only what is lacking, not {flag}; {advice}"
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
