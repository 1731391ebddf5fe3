"""This module declares the flags of `fecd send`, and starts its daemon."""

from functools import partial
from typing import Annotated

import typer

from fecd.cli import options
from fecd.cli.help import FlagGroup
from fecd.cli.options import KEYS, NETWORK, RADIO, Switch, Text, choices

_LINK = FlagGroup("Destination and speed")
_FILES = FlagGroup("Files")
_FEEDBACK = FlagGroup("Confirmation of files")
_PROTECTION = FlagGroup("Protection against loss and damage")
_STREAMS = FlagGroup("Streams")


def send(
    context: typer.Context,
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SOURCE",
            help="Send these files, directories or block devices, "
            "or a stream: - for standard input, or udp://[HOST]:PORT.",
        ),
    ] = None,
    to: Annotated[
        list[str] | None,
        _LINK.value(
            "HOST:PORT",
            "Send to this host, multicast group or broadcast address. Repeat it for several. "
            "Or name one link: - for standard output, serial:PATH?baud=N, kiss://HOST:PORT or "
            "kiss:PATH?baud=N.",
        ),
    ] = None,
    rate: Annotated[
        Text,
        _LINK.value(
            "RATE",
            "Send this many bits a second to each, headers included, or max. "
            "Default 100M, but max for udp:// or standard output, the baud of a serial port, "
            "and 800 for KISS.",
        ),
    ] = None,
    watch: Annotated[
        Switch, _FILES.switch("--watch", "Keep running, and send what is put in the directories.")
    ] = None,
    mirror: Annotated[
        Switch, _FILES.switch("--mirror", "Bring receivers' copies of one directory up to date.")
    ] = None,
    loop: Annotated[
        Switch,
        _FILES.switch("--loop", "Send the files again and again, for receivers that join late."),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        _FILES.value("PATTERN", "Leave out names that match. Repeat it for several."),
    ] = None,
    state: Annotated[
        Text, _FILES.value("DIR", "Remember here what was sent and confirmed, across restarts.")
    ] = None,
    remove_sent: Annotated[
        Switch,
        _FILES.switch(
            "--remove-sent",
            "Remove each file once it is confirmed, or without feedback once it is sent.",
        ),
    ] = None,
    sparse: Annotated[
        Switch, _FILES.switch("--sparse", "Leave out large files' holes and runs of zeros.")
    ] = None,
    compress: Annotated[
        Switch,
        _FILES.switch("--compress", "Compress files or standard input with zstd, where that pays."),
    ] = None,
    feedback: Annotated[
        Switch,
        _FEEDBACK.switch(
            "--feedback",
            "Send what receivers report missing, and adapt the rate. They need --feedback too.",
        ),
    ] = None,
    receivers: Annotated[
        Text, _FEEDBACK.value("N", "Wait for N receivers to confirm. Implies --feedback.")
    ] = None,
    expect: Annotated[
        list[str] | None,
        _FEEDBACK.value(
            "NAME",
            "Wait for the receiver with this --name. Repeat it for several. Implies --feedback.",
        ),
    ] = None,
    patience: Annotated[
        Text, _FEEDBACK.value("SECONDS", "Wait this long for a silent receiver. Default 10.")
    ] = None,
    min_rate: Annotated[
        Text, _FEEDBACK.value("RATE", "Serve receivers that are slower than this after the others.")
    ] = None,
    redundancy: Annotated[
        Text,
        _PROTECTION.value(
            "SHARE",
            "Add this share of repair packets, which replace lost ones. "
            "Default 20%; 30% for udp://.",
        ),
    ] = None,
    outage: Annotated[
        Text,
        _PROTECTION.value(
            "TIME",
            "Let files survive losing the link this long, or 0. "
            "Default 2s, or 8% of the transfer if less.",
        ),
    ] = None,
    passes: Annotated[
        Text, _PROTECTION.value("N", "Send the files N times, in fresh packets. Default 1.")
    ] = None,
    inner: Annotated[
        Text,
        _PROTECTION.value(
            "SHARE",
            "Spend this share of each packet, up to 50%, on correcting its bit errors. Default 0.",
        ),
    ] = None,
    code: Annotated[
        Text,
        _PROTECTION.value(
            "NAME",
            "Make repair packets with rlc, rlc256 or rm. Default rlc.",
            offer=choices("rlc rlc256 rm"),
        ),
    ] = None,
    generation: Annotated[
        Text,
        _PROTECTION.value(
            "K",
            "Code K packets together, as one generation. At most 4096. "
            "Default 256; 128 for udp://.",
        ),
    ] = None,
    interleave: Annotated[
        Text,
        _PROTECTION.value(
            "N", "Mix N generations, to spread bursts of loss. Default 8192/K; 1 for streams."
        ),
    ] = None,
    latency: Annotated[
        Text,
        _STREAMS.value(
            "TIME",
            "Recover losses within this time, 5ms to 10s, with a sliding window instead of "
            "generations.",
        ),
    ] = None,
    flush: Annotated[
        Text,
        _STREAMS.value(
            "TIME", "Close an unfilled generation after this time. Default 100ms; 50ms for udp://."
        ),
    ] = None,
    frame_code: Annotated[
        Text,
        RADIO.value(
            "CODE",
            "Protect frames on standard output or a serial port against bit errors, with "
            "ebch:128,120, ebch:64,57 or, the strongest, ebch:32,26. Default none.",
            offer=choices("ebch:128,120 ebch:64,57 ebch:32,26"),
        ),
    ] = None,
    key_file: Annotated[
        Text, KEYS.value("FILE", "Encrypt and authenticate with this shared key from fecd keygen.")
    ] = None,
    sign_key: Annotated[
        Text, KEYS.value("FILE", "Sign files with this key from fecd keygen --signing.")
    ] = None,
    from_: Annotated[
        Text,
        NETWORK.value(
            "[HOST]:PORT", "Send from this port, so that a firewall can let reports in.", "--from"
        ),
    ] = None,
    packet_size: options.PacketSize = None,
    interface: options.Interface = None,
    ttl: options.Ttl = None,
    no_udp_checksum: options.NoChecksum = None,
    config: options.Config = None,
    metrics: options.Metrics = None,
    expose_file_names: options.ExposeFileNames = None,
    json: options.Json = None,
) -> None:
    """Send files, a byte stream or datagrams.

    \b
    Examples:
      fecd send report.pdf --to 192.0.2.7:5000
      fecd send outbox --watch --feedback --to 239.77.0.1:5000
    """
    from fecd.daemons.config import load
    from fecd.daemons.settings import SendSettings

    settings = load(SendSettings, "send", context.params)

    from fecd.daemons.console import Console
    from fecd.daemons.send.kinds import sender_for

    console = partial(Console, json_lines=settings.json_lines, stdout_taken=settings.takes_stdout)
    options.run(context, settings, lambda: sender_for(settings, console()))
