"""What bit errors cost fecd, beside Reed-Solomon in each packet, and how fast it decodes them.

Each link carries a file one way between the real daemons, several times. A Gilbert-Elliott link is
the proxy, with the settings of `fecd plan`. A radio is the relay of rig/radio_relay.py.

Costs count UDP payloads, notices included, with `--outage 0`. Part of fecd's lead over the rival
comes from its longer generations.
"""

import argparse
import contextlib
import ctypes
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from benchmarks import inner_rival
from benchmarks.table import Row, print_table
from fecd.channel.gilbert import BitNoise
from fecd.codec import encode
from fecd.engine.receive import events
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.receiver import Receiver
from fecd.engine.send.defaults import FRAME_HEADERS
from fecd.kernels import cpu
from fecd.kernels.batch import Batch
from fecd.repair.repairer import Repairer
from fecd.simulate import plots
from fecd.wire.inner import strength_for
from rig.daemons import FECD, MIB, Rig, digest, random_file
from rig.radio_relay import RadioRelay, masks_of
from rig.waiting import LONG_PATIENCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZE, RUNS, LOSS = 16 * MIB, 10, 0.02
FIGURE = Path(__file__).parents[1] / "docs/figures/inner.png"
MARKOV = ((1e-3, 4), (1e-3, 1), (1e-2, 4), (1e-2, 1), (3e-2, 4))
RADIO = {
    "steady": "--inner 2.5% --generation 2048 --redundancy 2%",
    "weak": "--inner 6% --generation 2048 --redundancy 3.5%",
    "fading": "--inner 6% --generation 1024 --redundancy 10%",
}
"""Found by trying, since the planner knows only Gilbert-Elliott noise."""
_RATE = "--rate=60M"
"""Within what the radio relay carries."""
_BATCH = 128


class Result(NamedTuple):
    link: str
    capacity: float | None
    rival: float
    cost: float
    """The greatest among the runs."""
    delivered: int
    runs: int
    flags: list[str]


def plan(ber: float, burst: float) -> list[str]:
    link = f"--loss={LOSS}", f"--ber={ber}", f"--burst={burst}", "--capture"
    printed = subprocess.check_output([*FECD, "plan", f"--size={SIZE}", *link, "--json"])
    return list(json.loads(printed)["arguments"])


def _transfer(link: list[str] | str, flags: list[str], seed: int) -> tuple[bool, float]:
    """Whether the file arrived, and its cost. `link` is the proxy's flags, or a radio's profile."""
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rig = stack.enter_context(Rig(directory, forks=True, patience=LONG_PATIENCE))
        source = random_file(directory / "file", SIZE, seed)
        receiver = rig.receive(directory / "inbox", "--once", "--timeout=10")
        if isinstance(link, list):
            to = rig.proxy([receiver], *link, f"--seed={seed}").address
        else:
            to = stack.enter_context(RadioRelay(link, receiver.address, seed)).address
        sender = rig.send(source, to, *flags, _RATE)
        sender.wait()
        arrived = receiver.wait() == 0 and digest(directory / "inbox/file") == digest(source)
        sent = sender.summary
        packets = sent["source_packets"] + sent["repair_packets"] + sent["notices"]
        return arrived, (sent["wire_bytes"] - FRAME_HEADERS * packets) / SIZE


def _measure(link: list[str] | str, flags: list[str], runs: int) -> tuple[float, int, int]:
    arrived, costs = zip(*(_transfer(link, flags, seed) for seed in range(runs)), strict=True)
    return max(costs), sum(arrived), runs


def _name(ber: float, burst: float) -> str:
    return f"{ber:.0e}".replace("e-0", "e-") + (
        f", bursts of {burst}" if burst > 1 else ", single bits"
    )


def measure(runs: int) -> Iterator[Result]:
    for ber, burst in MARKOV:
        flags, link = plan(ber, burst), [f"--loss={LOSS}", f"--ber={ber}", f"--burst={burst}"]
        rival = inner_rival.cost(inner_rival.failures_on_markov_link(ber, burst), LOSS, SIZE)
        capacity = inner_rival.capacity(ber, burst, LOSS)
        yield Result(_name(ber, burst), capacity, rival, *_measure(link, flags, runs), flags)
    for profile, settings in RADIO.items():
        rival = inner_rival.cost(inner_rival.failures_under_masks(masks_of(profile)), 0.0, SIZE)
        flags = [*settings.split(), "--outage", "0"]
        yield Result(f"Radio, {profile}", None, rival, *_measure(profile, flags, runs), flags)


def _decoding_speed(packets: list[bytes], data: bytes, ber: float, burst: float) -> float:
    """Mbit/s of the file for one core: the inner code, repair, decoding and the digests."""
    batch = Batch.of(packets)
    BitNoise(ber, burst, seed=1).damage(*batch)
    lost = np.random.default_rng(1).random(len(packets)) < LOSS
    batch, engine = batch.select(~lost), Receiver(ReceiverOptions())
    repairer, blocks = Repairer("turbo", engine.estimator), {}
    started = time.thread_time()
    for step, first in enumerate(range(0, len(batch.starts) + 200 * _BATCH, _BATCH)):
        now = step * 0.002
        engine.handle_batch(batch.part(first, first + _BATCH), now)
        if now >= engine.deadline:
            engine.handle_tick(now)
        while job := engine.poll_repair():
            job.run(repairer)
            engine.handle_repair(job, now)
        while engine.events:
            if isinstance(event := engine.events.popleft(), events.BlockDecoded):
                blocks[event.block.head.generation] = event.block.data
    seconds = time.thread_time() - started
    if not b"".join(blocks[number] for number in sorted(blocks)).startswith(data):
        raise RuntimeError("the file did not decode")
    return 8 * len(data) / seconds / 1e6


def _libfec_speed(strength: int, ber: float, burst: float) -> float:
    """Mbit/s for Phil Karn's decoder, on words as long and as damaged, with nothing else to do."""
    fec, count, length = ctypes.CDLL("libfec.so.0"), 20_000, inner_rival.PACKET // inner_rival.WORDS
    fec.init_rs_char.restype = ctypes.c_void_p
    code = ctypes.c_void_p(fec.init_rs_char(8, 0x11D, 0, 1, 2 * strength, 255 - length))
    noise = np.zeros(count * length, np.uint8)
    BitNoise(ber, burst, seed=1).damage(noise, np.zeros(1, np.int64), np.full(1, len(noise)))
    words = noise.reshape(length, count).T.copy()  # interleaved
    addresses = [ctypes.c_void_p(word.ctypes.data) for word in words]
    started = time.thread_time()
    for address in addresses:
        fec.decode_rs_char(code, address, None, 0)
    seconds = time.thread_time() - started
    fec.free_rs_char(code)
    return 8 * count * (length - 2 * strength) / seconds / 1e6


def speeds() -> Iterator[Row]:
    data = np.random.default_rng(0).bytes(4 * SIZE)
    for ber, burst in ((1e-2, 4), (1e-2, 1)):
        flags = plan(ber, burst)
        chosen = dict(zip(flags[::2], flags[1::2], strict=True))
        inner, redundancy = (float(chosen[name][:-1]) / 100 for name in ("--inner", "--redundancy"))
        k = int(chosen["--generation"])
        packets = list(encode(data, redundancy=redundancy, generation=k, inner=inner))
        ours = max(_decoding_speed(packets, data, ber, burst) for _ in range(3))
        peer = _libfec_speed(strength_for(inner, inner_rival.PACKET), ber, burst)
        work = f"Decode at {_name(ber, burst)}, as planned, at the {cpu.LEVEL} level"
        yield Row(work, ours, "libfec's Reed-Solomon alone", peer, "Mbit/s")


def draw(results: list[Result]) -> "Figure":
    figure, (panel,) = plots.panels(1)
    figure.set_size_inches(8, 4.6)
    series = {"fecd": "cost", "Reed-Solomon in each packet": "rival", "Capacity": "capacity"}
    for number, (label, field) in enumerate(series.items()):
        shown = [
            (at, getattr(each, field)) for at, each in enumerate(results) if getattr(each, field)
        ]
        places = [at + (number - 1) * 0.27 for at, _ in shown]
        bars = panel.barh(places, [cost - 1 for _, cost in shown], 0.27, 1, label=label, zorder=2)
        panel.bar_label(bars, [f"{cost:.3f}" for _, cost in shown], padding=3, size=8)
    panel.set_yticks(range(len(results)), [each.link for each in results])
    panel.set(xlabel="Bytes sent for each byte of the file (less is better)", xlim=(1, 1.6))
    panel.invert_yaxis()
    panel.grid(False, axis="y")
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    return figure


def run(runs: int = RUNS, figure: Path = FIGURE, speed_only: bool = False) -> list[Row]:
    """Redraws the figure, unless a transfer failed."""
    plots.check_target(figure)
    results = [] if speed_only else list(measure(runs))
    if results and all(each.delivered == runs for each in results):
        plots.save(draw(results), figure)
    rows = [
        Row(
            f"{each.link}: {each.delivered} of {each.runs} delivered, `{' '.join(each.flags)}`",
            *(each.cost if each.delivered == runs else float("inf"), "Reed-Solomon", each.rival),
            *("bytes a byte", 1, True),
        )
        for each in results
    ]
    return [*rows, *speeds()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.inner", description=__doc__)
    parser.add_argument("--runs", type=int, default=RUNS, help="for each link")
    parser.add_argument("--figure", type=Path, default=FIGURE)
    parser.add_argument("--speed-only", action="store_true", help="leave out the transfers")
    print_table(run(**vars(parser.parse_args())))
