"""`fecd simulate`. Everything heavy is imported inside the commands, to keep `--help` quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from fecd.cli.command import Command
from fecd.cli.help import FlagGroup
from fecd.cli.options import choices
from fecd.paths import expand_home
from fecd.simulate.values import integers, names, reals, shares

app = typer.Typer(
    no_args_is_help=True,
    help="Measure the codes and decoders on simulated channels.\n\n"
    "A list of values makes a sweep: '10..20', '4,4.5,5' or '4..6:0.5'.\n\n"
    "\b\nExample:\n  fecd simulate packets -k 10 -n 10..20 --loss 20%",
)

_CODE = FlagGroup("The code")
_CHANNEL = FlagGroup("The channel")
_DECODER = FlagGroup("The decoder")
_RUN = FlagGroup("Trials and output")

Trials = Annotated[int, _RUN.value("N", "Run N trials at each point.", min=1, max=10**12)]
Seed = Annotated[int, _RUN.value("N", "The same seed gives the same result.", min=0)]
Json = Annotated[bool, _RUN.switch("--json", "Print one JSON object for each point.")]
Plot = Annotated[
    Path | None,
    _RUN.value(
        "FILE",
        "Draw the results in this .png, .svg or .pdf.",
        parser=lambda text: Path(expand_home(text)),
    ),
]
Jobs = Annotated[int | None, _RUN.value("N", "Use N cores, instead of all.", min=1, max=1024)]
Codes = Annotated[
    list[str],
    _CODE.value(
        "CODE",
        "Use a code like ebch:128,106, crc:128,116:0x11E7 or rlc:N,K. Repeat it to compare.",
        "--code",
    ),
]
EbN0 = Annotated[str, _CHANNEL.value("DB", "A message bit has this energy over the noise.")]


@app.command(cls=Command)
def packets(
    code: Annotated[
        str,
        _CODE.value(
            "NAME",
            "Use rlc, rlc256, rm, nonsystematic or uncoded.",
            offer=choices("rlc rlc256 rm nonsystematic uncoded"),
        ),
    ] = "rlc",
    k: Annotated[str, _CODE.value("K", "Code K source packets together.", "-k")] = "10",
    n: Annotated[str, _CODE.value("N", "Send N packets in all.", "-n")] = "20",
    bits: Annotated[str, _CODE.value("B", "Put B bits in each packet.")] = "64",
    ber: Annotated[str, _CHANNEL.value("SHARE", "Flip this share of bits.")] = "0",
    burst: Annotated[str, _CHANNEL.value("B", "Flip them in bursts of this mean length.")] = "4",
    burst_density: Annotated[
        str | None, _CHANNEL.value("SHARE", "Flip this share of a burst's bits. Default 100%.")
    ] = None,
    fading: Annotated[
        str | None, _CHANNEL.value("DB", "Vary --ber among packets by this standard deviation.")
    ] = None,
    loss: Annotated[str, _CHANNEL.value("SHARE", "Lose this share of packets.")] = "0",
    loss_burst: Annotated[
        str | None, _CHANNEL.value("N", "Lose them in runs of this mean length.")
    ] = None,
    repair: Annotated[
        str | None,
        _DECODER.value(
            "NAME",
            "Choose off, syndrome, tgrand or turbo. Default turbo, where it applies.",
            offer=choices("off syndrome tgrand turbo"),
        ),
    ] = None,
    at_least: Annotated[
        str | None, _RUN.value("M", "Also report the chance of recovering M packets.")
    ] = None,
    trials: Trials = 2000,
    seed: Seed = 0,
    json: Json = False,
    plot: Plot = None,
    jobs: Jobs = None,
) -> None:
    """Measure the chance that a generation decodes.

    \b
    Example:
      fecd simulate packets -k 10 -n 10..20 --loss 20%
    """
    repairable = any(shares("--ber", ber)) and "rlc256" not in names(code)
    grid: dict[str, Sequence[object]] = {
        "code": names(code),
        "repair": names(("turbo" if repairable else "off") if repair is None else repair),
        "k": integers("-k", k),
        "bits": integers("--bits", bits),
        "ber": shares("--ber", ber),
        "burst": reals("--burst", burst),
        **(
            {}
            if burst_density is None
            else {"burst_density": shares("--burst-density", burst_density)}
        ),
        **({} if fading is None else {"fading": reals("--fading", fading)}),
        "loss": shares("--loss", loss),
        "loss_burst": [None] if loss_burst is None else reals("--loss-burst", loss_burst),
        "m": [None] if at_least is None else integers("--at-least", at_least),
        "n": integers("-n", n),
    }
    from fecd.simulate.packets import PacketsExperiment
    from fecd.simulate.report import Options, simulate

    options = Options(trials, seed, json, plot, jobs)
    simulate("packets", lambda m, **rest: PacketsExperiment(at_least=m, **rest), grid, options)


@app.command(cls=Command)
def rm(
    order: Annotated[str, _CODE.value("R", "This is the r of RM(r, m).")],
    variables: Annotated[str, _CODE.value("M", "The code has 2^M packets.")],
    decoder: Annotated[
        str,
        _DECODER.value(
            "NAME", "Choose classic, recursive or ml.", offer=choices("classic recursive ml")
        ),
    ] = "recursive",
    trials: Trials = 1000,
    seed: Seed = 0,
    json: Json = False,
    plot: Plot = None,
    jobs: Jobs = None,
) -> None:
    """Count the extra packets that a Reed-Muller decoder needs.

    \b
    Example:
      fecd simulate rm --order 3 --variables 7
    """
    grid: dict[str, Sequence[object]] = {
        "decoder": names(decoder),
        "order": integers("--order", order),
        "variables": integers("--variables", variables),
    }
    from fecd.simulate.report import Options, simulate
    from fecd.simulate.rm import RmExperiment

    simulate("rm", RmExperiment, grid, Options(trials, seed, json, plot, jobs))


@app.command(cls=Command)
def block(
    code: Codes,
    ebn0: EbN0,
    decoder: Annotated[
        str,
        _DECODER.value(
            "NAME",
            "Choose orbgrand, orbgrand1 or chase.",
            offer=choices("orbgrand orbgrand1 chase"),
        ),
    ] = "orbgrand",
    constraints: Annotated[
        str, _DECODER.value("N", "Guess only error patterns that pass N parity checks.")
    ] = "0",
    max_queries: Annotated[str, _DECODER.value("N", "Give up after N patterns.")] = "100000",
    list_size: Annotated[
        str, _DECODER.value("L", "Choose the likeliest of L codewords.", "--list")
    ] = "1",
    trials: Trials = 20_000,
    seed: Seed = 0,
    json: Json = False,
    plot: Plot = None,
    jobs: Jobs = None,
) -> None:
    """Count a soft decoder's block errors and guesses.

    \b
    Example:
      fecd simulate block --code ebch:128,106 --ebn0 4..5:0.5
    """
    grid: dict[str, Sequence[object]] = {
        "code": code,
        "decoder": names(decoder),
        "constraints": integers("--constraints", constraints),
        "max_queries": integers("--max-queries", max_queries),
        "list_size": integers("--list", list_size),
        "ebn0": reals("--ebn0", ebn0),
    }
    from fecd.simulate.block import BlockExperiment
    from fecd.simulate.report import Options, simulate

    simulate("block", BlockExperiment, grid, Options(trials, seed, json, plot, jobs))


@app.command(cls=Command)
def product(
    code: Codes,
    ebn0: EbN0,
    decoder: Annotated[
        str,
        _DECODER.value(
            "NAME",
            "Choose orbgrand, orbgrand1 or chase.",
            offer=choices("orbgrand orbgrand1 chase"),
        ),
    ] = "orbgrand1",
    list_size: Annotated[
        str, _DECODER.value("L", "Weigh L candidates for each row and column.", "--list")
    ] = "16",
    iterations: Annotated[
        str, _DECODER.value("N", "Go over all rows and columns at most N times.")
    ] = "4",
    trials: Trials = 2000,
    seed: Seed = 0,
    json: Json = False,
    plot: Plot = None,
    jobs: Jobs = None,
) -> None:
    """Count a product code's bit errors under turbo decoding.

    \b
    Example:
      fecd simulate product --code ebch:32,26 --ebn0 2.5
    """
    grid: dict[str, Sequence[object]] = {
        "code": code,
        "decoder": names(decoder),
        "list_size": integers("--list", list_size),
        "iterations": integers("--iterations", iterations),
        "ebn0": reals("--ebn0", ebn0),
    }
    from fecd.simulate.product import ProductExperiment
    from fecd.simulate.report import Options, simulate

    simulate("product", ProductExperiment, grid, Options(trials, seed, json, plot, jobs))
