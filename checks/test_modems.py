"""Files cross real modems and simulated air, one way, between the real commands.

A cost counts every byte that the sender wrote.
"""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from fecd.links.framing.head import SYNC_WORD
from rig.air import symbols_of
from rig.daemons import MIB, Rig, digest, random_file
from rig.noisy_lan import lan
from rig.serial_cable import SerialCable
from rig.waiting import LONG_PATIENCE
from tests import manual
from tests.manual import ROOT, Reader
from tests.test_manual import page

pytestmark = pytest.mark.timeout(3600)

BPSK = ("/usr/bin/python3", ROOT / "rig/bpsk_modem.py")
FSK = (sys.executable, ROOT / "rig/fsk_modem.py")
FSK_FLAGS = "--inner 10% --code rlc256 --generation 32 --redundancy 12%"
"""The guide to radios advises these for minimodem."""
SEEDS = range(1, 11)
WINDOW = 256
"""Slips and flips are looked for in stretches of this many symbols."""
REACH = 64
"""The modem's output is never further than this many symbols from where it was before."""


class Crossing(NamedTuple):
    delivered: bool
    cost: float
    packets_lost: int
    """So many packets of data did not arrive intact."""
    sent: Path
    heard: Path


@pytest.fixture
def rig(tmp_path_factory):
    """Its daemons are forks, so they draw the same ids in every run."""
    with Rig(tmp_path_factory.mktemp("logs"), forks=True, patience=LONG_PATIENCE) as started:
        yield started


@pytest.fixture(scope="session")
def gnu_radio():
    python = shutil.which(BPSK[0])
    if not python or subprocess.run([python, "-c", "import gnuradio.digital"]).returncode:
        pytest.skip("GNU Radio is not installed for /usr/bin/python3")


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"{missing[0]} is not installed")


def planned(rig, size, esn0):
    plan = rig.fecd("plan", f"--size={size}", f"--esn0={esn0}")
    assert plan.wait() == 0
    return json.loads(plan.stdout)["arguments"]


def cross(rig, source, flags, modem, *receiver_flags):
    sent, heard, inbox = (source.with_name(name) for name in ("sent", "heard", "inbox"))
    shutil.rmtree(inbox, ignore_errors=True)
    with sent.open("wb") as out:
        sender = rig.send(source, "-", *flags, stdout=out)
        assert sender.wait() == 0
    with sent.open("rb") as into, heard.open("wb") as out:
        assert rig.start(*modem, stdin=into, stdout=out).wait() == 0
    with heard.open("rb") as into:
        receiver = rig.receive(inbox, *receiver_flags, at="-", stdin=into)
        receiver.wait()
    if delivered := (inbox / source.name).exists():
        assert digest(inbox / source.name) == digest(source)
    packets = sender.summary["source_packets"] + sender.summary["repair_packets"]
    lost = packets - receiver.summary["packets_intact"]
    return Crossing(delivered, sent.stat().st_size / source.stat().st_size, lost, sent, heard)


def cross_bpsk(rig, source, flags, *modem_flags):
    return cross(rig, source, flags, [*BPSK, *modem_flags], "--soft=f32")


def judge(name, crossings, least_delivered, most_cost):
    delivered = sum(each.delivered for each in crossings)
    cost = max(each.cost for each in crossings)
    print(f"{name}: {delivered} of {len(crossings)} delivered, at a cost of {cost:.3f}")
    assert delivered >= least_delivered
    assert cost <= most_cost


@pytest.mark.parametrize(("esn0", "least", "cost"), [(3.5, 10, 1.3), (2, 10, 1.5), (1, 9, 1.9)])
def test_a_plan_crosses_gnu_radio(gnu_radio, rig, tmp_path, esn0, least, cost):
    source, flags = random_file(tmp_path / "file", MIB), planned(rig, MIB, esn0)
    crossings = [cross_bpsk(rig, source, flags, f"--esn0={esn0}", f"--seed={n}") for n in SEEDS]
    print("packets lost:", *(each.packets_lost for each in crossings))
    judge(f"{esn0} dB, {' '.join(flags)}", crossings, least, cost)


@pytest.mark.parametrize(("ebn0", "cost"), [(13, 1.6), (12, 1.9)])
def test_a_file_crosses_minimodem(rig, tmp_path, ebn0, cost):
    need("minimodem")
    source, modem = random_file(tmp_path / "file", 20_000), [*FSK, f"--ebn0={ebn0}"]
    crossings = [cross(rig, source, FSK_FLAGS.split(), [*modem, f"--seed={n}"]) for n in SEEDS]
    judge(f"{ebn0} dB, {FSK_FLAGS}", crossings, 9, cost)


def test_zeros_cost_no_more_than_noise(gnu_radio, rig, tmp_path):
    source, flags = random_file(tmp_path / "file", MIB), planned(rig, MIB, 2)
    noise = cross_bpsk(rig, source, flags, "--esn0=2")
    source.write_bytes(bytes(MIB))
    zeros = cross_bpsk(rig, source, flags, "--esn0=2")
    print(f"noise: {noise[:3]}, zeros: {zeros[:3]}")
    assert noise.delivered and zeros.delivered
    assert zeros.cost <= noise.cost
    assert zeros.packets_lost <= noise.packets_lost + 4 * (2 * noise.packets_lost + 1) ** 0.5


def slips_and_flips(crossing):
    """Follows the modem's output along its input. Returns the symbols near which each happened."""
    sent, heard = symbols_of(crossing.sent.read_bytes()), np.fromfile(crossing.heard, "<f4")
    delay, found = 0, []
    for start in range(4 * WINDOW, len(sent) - 4 * WINDOW, WINDOW):
        around = heard[start + delay - REACH :][: WINDOW + 2 * REACH]
        match = np.correlate(around, sent[start:][:WINDOW])
        best = np.abs(match).argmax()
        if abs(match[best]) > np.abs(around).mean() * WINDOW / 2:
            delay += best - REACH
            found.append((start, delay, match[best] > 0))
    starts, delays, upright = np.transpose(found)
    return starts[1:][np.diff(delays) != 0], starts[1:][np.diff(upright) != 0]


def frames_near(crossing, symbols):
    sync_words = re.finditer(re.escape(SYNC_WORD.to_bytes(8)), crossing.sent.read_bytes())
    starts = [8 * found.start() for found in sync_words]
    return len(np.unique(np.searchsorted(starts, symbols[:, None] + [-WINDOW, 0, WINDOW])))


def test_slips_and_flips_cost_only_the_frames_that_they_hit(gnu_radio, rig, tmp_path):
    """Loops that are far too wide make the modem itself lose its clock and its carrier."""
    source, flags = random_file(tmp_path / "file", MIB // 2), ["--frame-code=ebch:32,26"]
    crossing = cross_bpsk(rig, source, flags, "--esn0=3", "--carrier-bw=0.075", "--clock-bw=0.08")
    slips, flips = slips_and_flips(crossing)
    hit = frames_near(crossing, np.concatenate([slips, flips]))
    print(f"{len(slips)} slips and {len(flips)} flips, {crossing.packets_lost} packets lost")
    assert len(slips) and len(flips)
    assert crossing.packets_lost <= hit
    assert crossing.delivered


def end_all_in(host):
    """Ends what a page has left running in the background, in a namespace made for that page."""
    for pid in subprocess.check_output(["ip", "netns", "pids", host]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


def test_the_guide(gnu_radio, namespaces, tmp_path, monkeypatch):
    need("minimodem", "direwolf")
    monkeypatch.setattr(manual, "PATIENCE", LONG_PATIENCE)
    monkeypatch.setattr(manual, "_WINDING_UP", LONG_PATIENCE)
    text = page("docs/guides/radio.md")
    assert FSK_FLAGS in text
    with (
        SerialCable(tmp_path, 115200) as cable,
        lan() as hosts,
        contextlib.ExitStack() as undo,
    ):
        undo.callback(end_all_in, hosts[0])
        reader = undo.enter_context(Reader(tmp_path, hosts, {}))
        reader.skip_the_tutorial()
        a, b = reader.checkouts.values()
        (a / "rig").symlink_to(ROOT / "rig")
        text = text.replace("/dev/ttyUSB0", str(cable.near.path))
        assert reader.follow(text.replace("/dev/ttyS0", str(cable.far.path))) == {}
    assert digest(a / "by-bpsk/sample.bin") == digest(a / "sample.bin")
    for inbox in (b / "by-cable", a / "by-fsk", a / "by-tnc"):
        assert digest(inbox / "README.md") == digest(ROOT / "README.md")
