"""`fecd proxy`"""

from typing import Annotated

import typer

from fecd.cli import options
from fecd.cli.help import FlagGroup
from fecd.cli.options import Text

_ENDS = FlagGroup("Input and output")
_LOSS = FlagGroup("Loss")
_DAMAGE = FlagGroup("Bit errors")
_TIMING = FlagGroup("Timing")
_RUN = FlagGroup("Changing and repeating")


def proxy(
    context: typer.Context,
    listen: Annotated[Text, _ENDS.value("[HOST:]PORT", "Listen here for senders.")] = None,
    to: Annotated[
        list[str] | None,
        _ENDS.value("HOST:PORT", "Relay to this address. Repeat it, and each gets its own noise."),
    ] = None,
    loss: Annotated[Text, _LOSS.value("SHARE", "Lose this share of packets.")] = None,
    loss_burst: Annotated[
        Text, _LOSS.value("PACKETS", "Lose them in runs of this mean length.")
    ] = None,
    gemodel: Annotated[
        Text,
        _LOSS.value(
            '"P R 1-H 1-K"',
            "Instead, use netem's chances: good to bad, bad to good, loss when bad, loss when "
            "good. The last three default to 1-P, 100% and 0.",
        ),
    ] = None,
    ber: Annotated[Text, _DAMAGE.value("SHARE", "Flip this share of bits.")] = None,
    burst: Annotated[
        Text, _DAMAGE.value("BITS", "Flip them in bursts of this mean length. Default 4.")
    ] = None,
    burst_density: Annotated[
        Text,
        _DAMAGE.value(
            "SHARE", "Flip this share of a burst's bits. Default 100%; a radio flips about half."
        ),
    ] = None,
    fading: Annotated[
        Text, _DAMAGE.value("DB", "Vary --ber among packets by this standard deviation, up to 30.")
    ] = None,
    duplicate: Annotated[Text, _TIMING.value("SHARE", "Send this share of packets twice.")] = None,
    rate: Annotated[Text, _TIMING.value("RATE", "Pass at most this many bits a second.")] = None,
    queue: Annotated[
        Text,
        _TIMING.value("TIME", "Drop what would wait longer than this for --rate. Default 100ms."),
    ] = None,
    delay: Annotated[Text, _TIMING.value("TIME", "Delay each packet this long.")] = None,
    jitter: Annotated[
        Text, _TIMING.value("TIME", "Vary the delay by up to this, either way.")
    ] = None,
    reorder: Annotated[
        Text, _TIMING.value("SHARE", "Hold this share of packets 5 ms longer.")
    ] = None,
    schedule: Annotated[
        Text,
        _RUN.value(
            "STEPS",
            "Cycle through steps that override the flags, such as '30s loss=2%; 10s ber=1e-3'.",
        ),
    ] = None,
    seed: Annotated[Text, _RUN.value("N", "Make the noise the same in every run.")] = None,
    interface: options.Interface = None,
    ttl: options.Ttl = None,
    no_udp_checksum: options.NoChecksum = None,
    config: options.Config = None,
    metrics: options.Metrics = None,
    expose_file_names: options.ExposeFileNames = None,
    json: options.Json = None,
) -> None:
    """Relay UDP through loss, bit errors and delay.

    It does only the harm that you ask for, and none to replies.

    \b
    Example:
      fecd proxy --listen 5001 --to 127.0.0.1:5000 --loss 2% --ber 1e-3
    """
    from fecd.daemons.config import load
    from fecd.daemons.settings import ProxySettings

    settings = load(ProxySettings, "proxy", context.params)

    from fecd.daemons.console import Console
    from fecd.daemons.proxy import ProxyDaemon

    options.run(
        context, settings, lambda: ProxyDaemon(settings, Console(json_lines=settings.json_lines))
    )
