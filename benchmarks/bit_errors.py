"""Delivery against bit error rate: fecd with repair and without, UFTP and udpcast.

Each run sends one file by multicast across a private LAN that flips bits anywhere in a frame and
passes the frame on. Every tool gets the same rate, an unharmed return path and the same budget.
A run counts only if the copy has the right bytes. Needs root.

There is no added delay, which favours resending. A tool that gives up within its budget is started
again, and one that drops damaged packets gets the packet size that is cheapest by calculation.
"Wrong bytes" means that both ends exited 0 and the copy differed: udpcast relies on the UDP
checksum, in which two bursts can cancel out. On a network that drops damaged frames, fecd does no
better than with repair off.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from benchmarks.papers_bench import print_table
from benchmarks.table import Row, cpu_name
from fecd.engine.send.defaults import DEFAULT_PACKET, FRAME_HEADERS
from fecd.simulate import plots
from fecd.wire.header import FRAMING
from rig.daemons import GROUP, MIB, Process, Rig, in_host, random_file, wait_until
from rig.noisy_lan import lan
from rig.waiting import eventually

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BIT_ERROR_RATES = (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
BURST = 4
SIZE = 2 * MIB
RATE = 20_000_000
"""Bits a second: slow enough that the simulated wire, which is Python, never drops a frame."""
BUDGET = 10
"""Bytes on the wire for each byte of the file, after which a run is stopped."""
PATIENCE = 30
"""Seconds, after which a run is stopped. Spending the whole budget takes 8.4."""
RUNS = 5
FIGURE = Path(__file__).parents[1] / "docs/figures/bit_errors.png"

_TAKEN_FOR_CONGESTION = 0.7
"""Above this share of unusable packets, fecd's feedback is not known to keep its rate."""
_WORTH_FEC = 0.4
"""Below this share of lost packets, udpcast has time to resend them, which costs fewer bytes."""
_DELIVERY_TIME = 1.0
"""Seconds that a receiver gets to finish writing, after its sender has ended."""

Verdict = Literal["right", "wrong bytes", "over budget", "out of time"]


class Trial(NamedTuple):
    """What a tool needs to know for one run."""

    rig: Rig
    sender: str
    receiver: str
    source: Path
    out: Path
    ber: float
    patience: float


class Outcome(NamedTuple):
    """How one run ended."""

    verdict: Verdict
    cost: float
    """Bytes that the sender put on the wire, for each byte of the file."""
    reached: float
    """The share of its frames that the receiver's kernel gave to a socket."""


Tool = Callable[[Trial], tuple[Process, Process]]
"""Starts a transfer, and returns its sender and its receiver."""
Results = dict[str, dict[float, list[Outcome]]]


def intact_share(ber: float, udp_payload: int) -> float:
    return math.exp(-8 * (FRAME_HEADERS + udp_payload) * ber / BURST)


def cheapest_block(ber: float, header: int, least: int, most: int) -> int:
    """The bytes of data a packet that cost least, for a tool that drops every damaged packet."""

    def cost(block: int) -> float:
        return (FRAME_HEADERS + header + block) / block / intact_share(ber, header + block)

    return min(range(least, most + 1, 4), key=cost)


def _fecd(trial: Trial, repair: str, *sending: object) -> tuple[Process, Process]:
    both = ("--interface=eth0", "--no-udp-checksum")
    flags = (*both, "--feedback", "--count=1", "--repair", repair)
    receiver = trial.rig.receive(trial.out, *flags, at=GROUP, host=trial.receiver)
    receiver.ready()
    flags = (*both, "--rate", f"{RATE // 1000}k", *sending)
    return trial.rig.send(trial.source, GROUP, *flags, host=trial.sender), receiver


def _feedback(trial: Trial) -> tuple[object, ...]:
    return "--feedback", "--receivers=1", "--patience", trial.patience


def fecd_with_repair(trial: Trial) -> tuple[Process, Process]:
    return _fecd(trial, "turbo", *_feedback(trial), "--generation", 256 if trial.ber < 1e-2 else 32)


def fecd_without_repair(trial: Trial) -> tuple[Process, Process]:
    """Where feedback might only slow it, it spends nearly the whole budget on one pass."""
    payloads = 256 - FRAMING, DEFAULT_PACKET - FRAMING
    size = FRAMING + cheapest_block(trial.ber, FRAMING, *payloads)
    hopeless = 1 - intact_share(trial.ber, size) > _TAKEN_FOR_CONGESTION
    sending = ("--redundancy=600%",) if hopeless else _feedback(trial)
    return _fecd(trial, "off", "--packet-size", size, *sending)


def uftp(trial: Trial) -> tuple[Process, Process]:
    """Encrypted, since the cipher's tag rejects the damage that the UDP checksum misses."""
    both, curve = ("-I", "eth0", "-B", 4 * MIB), "prime256v1"
    daemon = ("uftpd", "-d", "-q", *both, "-K", f"ec:{curve}", "-t", "-D", trial.out)
    receiver = trial.rig.start(*daemon, host=trial.receiver)
    _wait_for_socket(trial.receiver)
    cipher = ("-Y", "aes128-gcm", "-h", "sha256", "-e", "ecdh_ecdsa", "-K", curve)
    persistence = ("-s", 50, "-r", "0.05:0.01:1", "-H", "10.77.0.2")
    pace = ("-b", cheapest_block(trial.ber, 68, 512, 1400), "-R", RATE // 1000)
    command = ("uftp", *both, *cipher, *persistence, *pace, trial.source)
    return trial.rig.start(*command, host=trial.sender), receiver


def udpcast(trial: Trial) -> tuple[Process, Process]:
    """Where it loses many packets, its FEC saves it most of the rounds of resending."""
    both = ("--interface", "eth0", "--nokbd", "--no-progress", "--file")
    command: tuple[object, ...] = ("udp-receiver", "--rcvbuf", 4 * MIB, *both)
    receiver = trial.rig.start(*command, trial.out / trial.source.name, host=trial.receiver)
    _wait_for_socket(trial.receiver)
    header = 16
    block = cheapest_block(trial.ber, header, 64, 1456)
    loss = 1 - intact_share(trial.ber, header + block)
    stripe = 32
    fec = ("--fec", f"8x{min(round(stripe * 1.5 * loss / (1 - loss)), 128)}/{stripe}")
    persistence = ("--rexmit-hello-interval", 100, "--retries-until-drop", 1000)
    pace: tuple[object, ...] = ("-b", block, "--max-bitrate", RATE, "--full-duplex")
    pace += fec if loss > _WORTH_FEC else ()
    command = ("udp-sender", "--min-receivers", 1, *persistence, *pace, *both)
    return trial.rig.start(*command, trial.source, host=trial.sender), receiver


TOOLS: dict[str, Tool] = {
    "fecd": fecd_with_repair,
    "fecd, repair off": fecd_without_repair,
    "UFTP": uftp,
    "udpcast": udpcast,
}


def _wait_for_socket(host: str) -> None:
    wait_until(lambda: subprocess.check_output([*in_host(host), "ss", "-Hua"]), interval=0.05)


def _sent(host: str) -> dict[str, int]:
    (link,) = json.loads(
        subprocess.check_output(["ip", "-n", host, "-j", "-s", "link", "show", "eth0"])
    )
    return dict(link["stats64"]["tx"])


def _datagrams_received(host: str) -> int:
    counters = subprocess.check_output([*in_host(host), "cat", "/proc/net/snmp"], text=True)
    names, values = (line.split() for line in counters.splitlines() if line.startswith("Udp:"))
    return int(values[names.index("InDatagrams")])


def _watch(tool: Tool, trial: Trial) -> Verdict:
    """A tool that gives up is started again, as its user would, while time and budget last."""
    original, copy = trial.source.read_bytes(), trial.out / trial.source.name
    deadline = time.monotonic() + trial.patience
    sender, receiver = tool(trial)
    while _sent(trial.sender)["bytes"] <= BUDGET * SIZE:
        if time.monotonic() > deadline:
            return "out of time"
        statuses = sender.popen.poll(), receiver.popen.poll()
        if statuses[0] == 0 and eventually(copy.exists, _DELIVERY_TIME):
            if eventually(lambda: copy.read_bytes() == original, _DELIVERY_TIME):
                return "right"
            if receiver.popen.poll() == 0:
                return "wrong bytes"
        if statuses[0] is not None or statuses[1]:
            sender.kill()
            receiver.kill()
            sender, receiver = tool(trial)
        time.sleep(0.1)
    return "over budget"


def attempt(tool: Tool, ber: float, seed: int, patience: float = PATIENCE) -> Outcome:
    with (
        tempfile.TemporaryDirectory() as directory,
        lan(ber=ber, burst=BURST, seed=seed) as (sender, receiver),
        Rig(Path(directory), forks=True) as rig,
    ):
        source, out = random_file(rig.directory / "file", SIZE, seed), rig.directory / "out"
        out.mkdir()
        verdict = _watch(tool, Trial(rig, sender, receiver, source, out, ber, patience))
        sent = _sent(sender)
        return Outcome(
            verdict, sent["bytes"] / SIZE, _datagrams_received(receiver) / sent["packets"]
        )


def measure(runs: int, patience: float) -> Results:
    results: Results = {name: {} for name in TOOLS}
    for ber in BIT_ERROR_RATES:
        for name, tool in TOOLS.items():
            outcomes = [attempt(tool, ber, seed, patience) for seed in range(1, runs + 1)]
            results[name][ber] = outcomes
            print(f"{_rate(ber)}, {name}: {_cell(outcomes)}", file=sys.stderr)
    return results


def _delivered(outcomes: list[Outcome]) -> list[float]:
    """The cost of each run that delivered the right bytes."""
    return [outcome.cost for outcome in outcomes if outcome.verdict == "right"]


def _cost(outcomes: list[Outcome]) -> float:
    return statistics.median(_delivered(outcomes) or [math.nan])


def _rate(ber: float) -> str:
    return f"{ber:.0e}".replace("e-0", "e-")


def _cell(outcomes: list[Outcome]) -> str:
    delivered = _delivered(outcomes)
    failures = Counter(outcome.verdict for outcome in outcomes if outcome.verdict != "right")
    first = f"{len(delivered)} at {_cost(outcomes):.2f}" if delivered else "0"
    return "; ".join([first, *(f"{count} {why}" for why, count in failures.items())])


def print_results(results: Results) -> None:
    print(f"CPU: {cpu_name()}\n")
    rows = [
        [
            _rate(ber),
            *(_cell(by_rate[ber]) for by_rate in results.values()),
            f"{statistics.mean(outcome.reached for outcome in outcomes):.0%}",
        ]
        for ber, outcomes in results["fecd"].items()
    ]
    print_table(["Bit error rate", *results, "fecd's frames that reach its socket"], rows)


def draw(results: Results) -> "Figure":
    """Bars for delivery, since curves at 100% would hide each other."""
    figure, (left, right) = plots.panels(2)
    places, width = range(len(BIT_ERROR_RATES)), 0.8 / len(results)
    for number, (name, by_rate) in enumerate(results.items()):
        shifted = [place + (number - (len(results) - 1) / 2) * width for place in places]
        counts = [len(_delivered(outcomes)) for outcomes in by_rate.values()]
        bars = left.bar(shifted, counts, width, label=name, color=f"C{number}", zorder=2)
        labels = ["" if count else "0" for count in counts]
        left.bar_label(bars, labels, color=f"C{number}", weight="bold")
        costs = [_cost(outcomes) for outcomes in by_rate.values()]
        right.bar(shifted, costs, width, color=f"C{number}", zorder=2)
    runs = len(results["fecd"][BIT_ERROR_RATES[0]])
    left.set(title=f"Files delivered with the right bytes, of {runs}", yticks=range(runs + 1))
    right.set(title="Bytes sent for each byte delivered (less is better)", ylim=(0, BUDGET))
    right.set_yticks(range(BUDGET + 1))
    for panel in (left, right):
        panel.set_xticks(places, map(_rate, BIT_ERROR_RATES))
        panel.set(xlabel="Bit error rate", xlim=(-0.55, len(places) - 0.45))
        panel.grid(False, axis="x")
        panel.title.set_size(11)
    figure.legend(loc="outside upper center", ncols=len(results), frameon=False)
    return figure


def run(runs: int = RUNS, patience: float = PATIENCE, figure: Path = FIGURE) -> list[Row]:
    """Prints its own table and redraws the figure, and returns the costs that can be compared."""
    plots.check_target(figure)
    results = measure(runs, patience)
    print_results(results)
    plots.save(draw(results), figure)
    return [
        Row(work, _cost(ours), name, _cost(results[name][ber]), "bytes a byte", None, True)
        for ber, ours in results["fecd"].items()
        for work in [f"2 MiB at a bit error rate of {_rate(ber)}"]
        for name in ("UFTP", "udpcast")
        if _delivered(ours) and _delivered(results[name][ber])
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.bit_errors", description=__doc__)
    parser.add_argument("--runs", type=int, default=RUNS, help="for each tool and bit error rate")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds for a run")
    parser.add_argument("--figure", type=Path, default=FIGURE)
    run(**vars(parser.parse_args()))
