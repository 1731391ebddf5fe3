"""`fecd tunnel`"""

from typing import Annotated

import typer

from fecd.cli import options
from fecd.cli.help import FlagGroup
from fecd.cli.options import Text

_SERVER = FlagGroup("The server's end")
_CLIENTS = FlagGroup("The clients' end")
_SPEED = FlagGroup("Delay and speed")


def tunnel(
    context: typer.Context,
    listen: Annotated[Text, _SERVER.value("[HOST:]PORT", "Listen here for the other end.")] = None,
    forward: Annotated[
        Text, _SERVER.value("HOST:PORT", "Pass datagrams on to this server.")
    ] = None,
    accept: Annotated[Text, _CLIENTS.value("[HOST:]PORT", "Take clients' datagrams here.")] = None,
    to: Annotated[Text, _CLIENTS.value("HOST:PORT", "Reach the other end here.")] = None,
    latency: Annotated[
        Text,
        _SPEED.value(
            "TIME",
            "Let recovery delay this end's datagrams by up to this time, 5ms to 10s. "
            "Default 120ms.",
        ),
    ] = None,
    rate: Annotated[
        Text,
        _SPEED.value("RATE", "Send each other end at most this many bits a second. Default max."),
    ] = None,
    key_file: options.KeyFiles = None,
    packet_size: options.PacketSize = None,
    interface: options.Interface = None,
    no_udp_checksum: options.NoChecksum = None,
    config: options.Config = None,
    metrics: options.Metrics = None,
    expose_file_names: options.ExposeFileNames = None,
    json: options.Json = None,
) -> None:
    """Carry a UDP program's traffic both ways, through loss.

    \b
    Examples:
      fecd tunnel --listen 5000 --forward 127.0.0.1:53
      fecd tunnel --accept 127.0.0.1:5300 --to 192.0.2.7:5000
    """
    from fecd.daemons.config import load
    from fecd.daemons.settings import TunnelSettings

    settings = load(TunnelSettings, "tunnel", context.params)

    from fecd.daemons.console import Console
    from fecd.daemons.tunnel.daemon import TunnelDaemon

    options.run(
        context, settings, lambda: TunnelDaemon(settings, Console(json_lines=settings.json_lines))
    )
