"""This module has the settings of `fecd receive`."""

import os
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from fecd.daemons.keys import Keys
from fecd.daemons.settings.common import DaemonSettings
from fecd.daemons.settings.values import (
    IP_HOST,
    Count,
    Duration,
    Files,
    Host,
    LocalOrLink,
    PatternList,
    Program,
    Seconds,
    Size,
    from_text,
    lower_case,
    not_empty,
    read_memory,
)
from fecd.errors import UsageError
from fecd.links.address import LinkAddress
from fecd.links.framing.names import SoftFormat
from fecd.net.address import UDP_SCHEME, Address
from fecd.paths import expand_home
from fecd.storage.keys import read_keyring

_DISK_BLOCK = 4096
"""A --disk below this many bytes, which is one block, holds no file."""
_OF_NETWORKS = ("interface", "source", "no_udp_checksum", "capture", "pcap")
"""These settings mean nothing on a link."""


class ReceiveSettings(DaemonSettings):
    """These are the settings of `fecd receive`."""

    listen: LocalOrLink
    soft: Annotated[SoftFormat, lower_case] | None = None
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
    exec_synced: Program | None = None
    delete: bool = False
    ordered: bool = False
    deadline: Annotated[Duration, Field(gt=0)] | None = None
    skip_gaps: bool = False
    key_file: Files = Field([])
    trust: Files = Field([])
    capture: bool = False
    pcap: Annotated[str, BeforeValidator(not_empty), AfterValidator(expand_home)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _listen_anywhere_in_a_recording(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Defaults to port 0 for a recording, which is then searched for the address."""
        return {"listen": "0.0.0.0:0"} | given if given.get("pcap") is not None else given

    @property
    def runs_until_stopped(self) -> bool:
        has_end = self.pcap or self.reads_standard_input or self.out == "-"
        return not (self.count or self.once or self.timeout or has_end)

    @property
    def link(self) -> LinkAddress | None:
        return self.listen if isinstance(self.listen, LinkAddress) else None

    @property
    def address(self) -> Address:
        """Returns `--listen`, which must not be a link."""
        assert isinstance(self.listen, Address)
        return self.listen

    @property
    def reads_standard_input(self) -> bool:
        return self.link is not None and self.link.is_standard

    @property
    def out_is_directory(self) -> bool:
        return self.out != "-" and not self.out.startswith(UDP_SCHEME)

    def read_keys(self) -> Keys:
        return Keys(read_keyring(self.key_file, self.trust))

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
        if "trust" in self.model_fields_set and not self.trust:
            yield "trust is an empty list, so files are taken from any signer or none"
        if self.disk and self.disk < _DISK_BLOCK:
            yield f"--disk {self.disk} means {self.disk} bytes; add a unit, like {self.disk}MiB"

    def check_together(self) -> None:
        if self.soft and (self.link is None or self.link.kiss):
            raise UsageError("--soft needs a modem's output to --listen to, as - or serial:PATH")
        if self.link:
            self._check_link()
        else:
            self._check_network()
        for name in ("exec", "exec_synced", "delete"):
            if getattr(self, name) and not self.out_is_directory:
                raise UsageError(f"--{name.replace('_', '-')} needs a directory for --out")
        if self.trust and self.out.startswith(UDP_SCHEME):
            raise UsageError("--trust needs a directory or - for --out: streams are not signed")
        if self.only and self.out.startswith(UDP_SCHEME):
            raise UsageError("--only picks files by name, and needs a directory or - for --out")

    def _check_link(self) -> None:
        for name in _OF_NETWORKS:
            if getattr(self, name):
                flag = name.replace("_", "-")
                raise UsageError(f"--{flag} is for a network, and --listen {self.link} is a link")
        if self.feedback and self.reads_standard_input:
            raise UsageError(
                "--feedback needs a way back, which serial: and kiss: have and standard input lacks"
            )

    def _check_network(self) -> None:
        if self.pcap and self.capture:
            raise UsageError("--capture and --pcap exclude each other")
        if self.pcap and self.feedback:
            raise UsageError("--feedback and --pcap exclude each other: a recording cannot listen")
        if self.capture and not (self.interface or self.address.zone):
            raise UsageError("--capture needs the --interface to read frames from")
        if self.capture and not self.address.port:
            raise UsageError("--capture needs the port that the sender sends to, and 0 is none")
        if self.source and self.address.host and not self.address.is_multicast:
            raise UsageError("--source needs a multicast group to --listen on")
        resolved = self.source and self.source.host and self.address.host
        if resolved and self.source and self.source.family != self.address.family:
            raise UsageError("--source and --listen must both be IPv4 or both be IPv6")
