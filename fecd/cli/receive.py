"""`fecd receive`"""

from typing import Annotated

import typer

from fecd.cli import options
from fecd.cli.help import FlagGroup
from fecd.cli.options import KEYS, NETWORK, Switch, Text, choices

_ENDS = FlagGroup("Input and output")
_FILES = FlagGroup("Files")
_FEEDBACK = FlagGroup("Confirmation of files")
_EXIT = FlagGroup("When to exit, instead of running until stopped")
_STREAMS = FlagGroup("Streams")
_DAMAGE = FlagGroup("Damaged packets")
_LIMITS = FlagGroup("Limits")


def receive(
    context: typer.Context,
    listen: Annotated[
        Text,
        _ENDS.value(
            "[HOST:]PORT",
            "Listen at this port, local address or multicast group, or on a link: "
            "- for standard input, serial:PATH?baud=N, kiss://HOST:PORT or kiss:PATH?baud=N.",
        ),
    ] = None,
    out: Annotated[
        Text,
        _ENDS.value("SINK", "Deliver to a directory, - for standard output, or udp://HOST:PORT."),
    ] = None,
    only: Annotated[
        list[str] | None,
        _FILES.value("PATTERN", "Take only files whose names match. Repeat it for several."),
    ] = None,
    exec: Annotated[
        Text,
        _FILES.value("COMMAND", "Run this for each new file, with its path as the last argument."),
    ] = None,
    exec_synced: Annotated[
        Text,
        _FILES.value(
            "COMMAND",
            "Run this whenever a mirror reaches a new version, with its path as the last argument.",
        ),
    ] = None,
    delete: Annotated[
        Switch, _FILES.switch("--delete", "Let a mirror remove what its source does not have.")
    ] = None,
    feedback: Annotated[
        Switch,
        _FEEDBACK.switch(
            "--feedback", "Tell senders with --feedback what is missing and what is delivered."
        ),
    ] = None,
    name: Annotated[
        Text,
        _FEEDBACK.value(
            "TEXT", "Report under this name. The default is the host's name with a suffix."
        ),
    ] = None,
    once: Annotated[Switch, _EXIT.switch("--once", "Exit after one whole transfer.")] = None,
    count: Annotated[
        Text,
        _EXIT.value(
            "N",
            "Exit after N files or streams. Small files come in groups, so it may deliver more.",
        ),
    ] = None,
    timeout: Annotated[
        Text, _EXIT.value("SECONDS", "Exit after this long without a usable packet.")
    ] = None,
    ordered: Annotated[
        Switch, _STREAMS.switch("--ordered", "Deliver datagrams in the order of sending.")
    ] = None,
    deadline: Annotated[
        Text,
        _STREAMS.value(
            "TIME",
            "Wait this long for missing data. "
            "Default: the sender's --latency, or else 250ms for datagrams and 2s for bytes.",
        ),
    ] = None,
    skip_gaps: Annotated[
        Switch, _STREAMS.switch("--skip-gaps", "Carry on past lost data in a byte stream.")
    ] = None,
    soft: Annotated[
        Text,
        options.RADIO.value(
            "TYPE",
            "Read a modem's soft value for each bit, as f32 or i8. Default: bytes of eight bits.",
            offer=choices("f32 i8"),
        ),
    ] = None,
    repair: Annotated[
        Text,
        _DAMAGE.value(
            "MODE",
            "Choose the search for wrong bits: off, syndrome, tgrand or turbo. Default turbo.",
            offer=choices("off syndrome tgrand turbo"),
        ),
    ] = None,
    capture: Annotated[
        Switch, _DAMAGE.switch("--capture", "Read raw frames from --interface, damaged ones too.")
    ] = None,
    pcap: Annotated[
        Text,
        _DAMAGE.value("FILE", "Decode this pcap or pcapng recording, or - for standard input."),
    ] = None,
    memory: Annotated[
        Text,
        _LIMITS.value(
            "SIZE",
            "Limit the whole process's memory, to no less than about 270MiB. Default 512MiB.",
        ),
    ] = None,
    disk: Annotated[
        Text,
        _LIMITS.value(
            "SIZE", "Limit the room that unfinished files take. The default is the free space."
        ),
    ] = None,
    key_file: options.KeyFiles = None,
    trust: Annotated[
        list[str] | None,
        KEYS.value("FILE", "Take only files signed for this public key. Repeat it for several."),
    ] = None,
    source: Annotated[
        Text, NETWORK.value("ADDRESS", "Take a multicast group's packets from this sender only.")
    ] = None,
    interface: options.Interface = None,
    no_udp_checksum: options.NoChecksum = None,
    config: options.Config = None,
    metrics: options.Metrics = None,
    expose_file_names: options.ExposeFileNames = None,
    json: options.Json = None,
) -> None:
    """Receive files, a byte stream or datagrams.

    \b
    Examples:
      fecd receive --listen 5000 --out inbox
      fecd receive --listen 239.77.0.1:5000 --out inbox --feedback
    """
    from fecd.daemons.config import load
    from fecd.daemons.settings import ReceiveSettings

    settings = load(ReceiveSettings, "receive", context.params)

    from fecd.daemons.console import Console
    from fecd.daemons.receive.daemon import ReceiveDaemon

    taken = settings.out == "-"
    options.run(
        context,
        settings,
        lambda: ReceiveDaemon(
            settings, Console(json_lines=settings.json_lines, stdout_taken=taken)
        ),
    )
