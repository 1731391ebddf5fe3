"""The flags that several daemons have. `daemons.settings` parses and checks every value."""

import os
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from fecd.cli.help import FlagGroup

if TYPE_CHECKING:
    from fecd.daemons.daemon import Daemon
    from fecd.daemons.settings import DaemonSettings

Text = str | None
Switch = bool | None
"""None means not given, which leaves the setting to the environment or the config file."""


RADIO = FlagGroup("Serial lines and radios")
KEYS = FlagGroup("Keys")
NETWORK = FlagGroup("Network")
RUNNING = FlagGroup("Settings and monitoring")


def choices(words: str) -> Callable[[], list[str]]:
    return lambda: words.split()


def _interfaces() -> list[str]:
    return [name for _, name in socket.if_nameindex()]


Config = Annotated[
    Text,
    RUNNING.value("FILE", "Read settings from this TOML file. Flags and FECD_* variables beat it."),
]
Metrics = Annotated[
    Text,
    RUNNING.value(
        "[HOST:]PORT",
        "Serve Prometheus metrics and a status page. "
        "There is no login, so keep the address private.",
    ),
]
ExposeFileNames = Annotated[
    Switch,
    RUNNING.switch("--expose-file-names", "Let other hosts see files' names in the status."),
]
Json = Annotated[Switch, RUNNING.switch("--json", "Print events as JSON, one a line.")]
Interface = Annotated[
    Text,
    NETWORK.value(
        "NAME", "Use this network interface, whatever the routes say.", offer=_interfaces
    ),
]
NoChecksum = Annotated[
    Switch,
    NETWORK.switch(
        "--no-udp-checksum",
        "Let damaged packets past the kernel, for repair. Give it at both ends.",
    ),
]
KeyFiles = Annotated[
    list[str] | None,
    KEYS.value("FILE", "Require this shared key from fecd keygen. Repeat it to accept several."),
]
PacketSize = Annotated[
    Text, NETWORK.value("BYTES", "Limit a packet's size. Default 1436, or what suits the link.")
]
Ttl = Annotated[
    Text,
    NETWORK.value(
        "N", "Limit a packet's hops. Default 1 for multicast, which no router passes.", "--ttl"
    ),
]


def run(
    context: typer.Context, settings: "DaemonSettings", make: Callable[[], "Daemon"]
) -> NoReturn:
    from fecd.daemons.daemon import run_daemon
    from fecd.daemons.hangups import Hangups

    hangups = context.ensure_object(Hangups)
    # A worker may be stuck in a write or deep in a search, so the interpreter is not torn down.
    os._exit(run_daemon(make, type(settings), context.params, hangups))
