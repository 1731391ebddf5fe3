import itertools
import json
import math
import time

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from fecd.channel.gilbert import BitNoise, LossModel, PacketLoss
from fecd.cli.plan import plan
from fecd.engine.send.coding import Coding
from fecd.engine.send.files.block_encoder import block_size
from fecd.errors import FecdError, UsageError
from fecd.plan import repair_curve, search
from fecd.plan.goal import Goal
from fecd.plan.link import Link, failure_by_spare_packets
from fecd.plan.scheme import Protection
from fecd.plan.search import find_plan
from fecd.simulate.packets import PacketsExperiment
from fecd.units import parse_share
from fecd.wire.block import Form
from tests.pair import noise
from tests.plan.transfer import transfer

app = typer.Typer()
app.command()(plan)


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout


def coding_of(arguments):
    flags = dict(zip(arguments[::2], arguments[1::2], strict=False))
    redundancy = parse_share(flags["--redundancy"], most=10)
    k, size = int(flags["--generation"]), int(flags["--packet-size"])
    return Coding(flags["--code"], k, redundancy, size, 1), int(flags.get("--passes", 1))


@pytest.mark.parametrize("model", [LossModel(0.1, 0.4, 1.0, 0.05), LossModel.from_rate(0.2)])
def test_loss_counts_agree_with_enumerating_every_pattern(model):
    failure = np.array([0.9, 0.3, 0.1, 0.01])
    move = np.array([[1 - model[0], model[0]], [model[1], 1 - model[1]]])
    lose = np.array([model.loss_when_good, model.loss_when_bad])
    expected = 0
    for pattern in itertools.product((0, 1), repeat=9):
        chance = np.array([model[1], model[0]]) / (model[0] + model[1])
        for lost in pattern:
            chance = chance * (lose if lost else 1 - lose) @ move
        expected += chance.sum() * (failure[3 - sum(pattern)] if sum(pattern) <= 3 else 1)
    assert failure_by_spare_packets(model, 9, failure) == pytest.approx(expected)


def test_interleaved_bursts_agree_with_the_proxys_model():
    lost = PacketLoss(LossModel.from_rate(0.1, 10), 0).draw(4_000_000)[::4].reshape(-1, 50)
    predicted = failure_by_spare_packets(Link(0.1, 10).losses(0, spacing=4), 50, np.zeros(11))
    assert predicted == pytest.approx((lost.sum(axis=1) > 10).mean(), rel=0.07)


def test_header_damage_agrees_with_the_proxys_noise():
    rows = np.zeros((40_000, 42 + 256), np.uint8)
    BitNoise(5e-3, 4, 0).damage(rows.ravel(), np.array([0]), np.array([rows.size]))
    header = np.unpackbits(rows[:, 42:70], axis=1).astype(np.int8)
    bursts = (np.diff(header, prepend=0) == 1).sum(axis=1)
    useless = rows[:, :42].any(axis=1) | (bursts >= 3)
    link = Link(ber=5e-3)
    assert link.dropped_for_damage(256, True) == pytest.approx(useless.mean(), abs=0.01)
    assert link.dropped_for_damage(256, False) == pytest.approx(rows.any(axis=1).mean(), abs=0.01)


@pytest.mark.parametrize("size", [1, 3000, 10**6, 10**7 + 1, 2**32])
@pytest.mark.parametrize("loss", [0, 0.05, 0.95])
@pytest.mark.slow_except("0.05-*")
def test_the_sender_would_send_what_the_plan_counts(size, loss):
    found = find_plan(Link(loss), Goal(size))
    coding, passes = coding_of(found.arguments)
    assert coding.repair_for(coding.k) == found.protection.repair
    blocks = math.ceil((size + 280) / block_size(coding, Form()))
    assert found.scheme.partition.generations == blocks
    most = found.scheme.partition.generations * passes * (coding.k + found.protection.repair)
    most += found.scheme.cross_packets(found.protection)
    assert size / (1 - loss) < found.wire_bytes <= most * (coding.packet_size + 42)
    assert found.success >= 0.999


@pytest.mark.parametrize("loss_burst", [None, 5])
def test_a_plan_meets_its_target_with_no_packet_to_spare(loss_burst):
    found = find_plan(Link(0.1, loss_burst), Goal(40_000, receivers=2, target=0.8))
    coding, _ = coding_of(found.arguments)
    n = coding.k + coding.repair_for(coding.k)
    experiment = PacketsExperiment(coding.code, coding.k, n, loss=0.1, loss_burst=loss_burst)
    decoded = experiment.run(4000, seed=0)["decoded"].mean()
    assert found.scheme.partition.generations == 1
    assert decoded**2 == pytest.approx(found.success, abs=0.03)
    assert math.exp(-2 * found.scheme.hazard(Protection(found.protection.repair - 1, 1))) < 0.8


def test_bit_errors_are_repaired_and_the_prediction_is_cautious(monkeypatch):
    monkeypatch.setattr(repair_curve, "_MOST_TRIALS", 250)
    answer = json.loads(run("--size 64KiB --ber 1e-3 --loss 2% --target 95% --no-inner --json"))
    coding, _ = coding_of(answer["arguments"])
    assert "--no-udp-checksum" in answer["arguments"]
    assert answer["receive_arguments"] == ["--no-udp-checksum"]
    assert "extrapolated" in answer["notes"][0]
    loss = 1 - 0.98 * (1 - Link(ber=1e-3).dropped_for_damage(coding.packet_size, True))
    n = coding.k + coding.repair_for(coding.k)
    experiment = PacketsExperiment(
        "rlc", coding.k, n, 8 * coding.width, 1e-3, 4, loss, None, "turbo"
    )
    decoded = experiment.run(500, seed=1)["decoded"].mean()
    assert decoded ** answer["generations"] >= answer["success"] >= 0.95


@pytest.mark.parametrize(("ber", "burst", "captured"), [(1e-2, 4, True), (3e-3, 1, False)])
@pytest.mark.slow_except("0.01-*")
def test_dense_errors_get_an_inner_code_that_delivers(monkeypatch, tmp_path, ber, burst, captured):
    monkeypatch.setattr(repair_curve, "_MOST_TRIALS", 100)
    monkeypatch.setattr(search, "_MEASURED", 2)
    link = f"--ber {ber} --burst {burst} --loss 2%" + " --capture" * captured
    answer = json.loads(run(f"--size 1MiB {link} --json"))
    flags = answer["arguments"]
    assert "--inner" in flags and ("--no-udp-checksum" in flags) != captured
    assert answer["receive_arguments"] == ["--capture" if captured else "--no-udp-checksum"]
    assert any("--no-inner" in note for note in answer["notes"])
    outer = 0 if captured else 1 - (1 - ber) ** (8 * 42)
    real = Link(1 - 0.98 * (1 - outer), ber=ber, burst=burst, captured=captured)
    result = transfer(flags, real, noise(1 << 20), [0] * 4, tmp_path)
    assert result.delivered == [True] * 4
    assert result.wire_bytes == pytest.approx(answer["wire_bytes"], rel=0.002)
    assert answer["cost"] < (1.33 if captured else 4)


def test_a_busy_machine_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(repair_curve, "_MOST_TRIALS", 20)
    quiet = run("--size 16KiB --ber 1e-3 --target 95% --no-inner")
    for clock in ("monotonic", "perf_counter", "process_time"):
        monkeypatch.setattr(time, clock, itertools.count(step=3600.0).__next__)
    assert run("--size 16KiB --ber 1e-3 --target 95% --no-inner") == quiet
    assert "Repair was simulated" in quiet


def test_where_repair_is_not_cheaper_the_plan_drops_damaged_packets():
    text = run("--size 1MiB --ber 1e-8")
    assert "counted as lost" in text
    assert "--no-udp-checksum" not in text


def test_the_text_gives_both_commands_and_the_prediction():
    text = run("--size 1GiB --loss 5% --receivers 100 --target 99.9%")
    assert text.startswith("fecd send FILE --to HOST:PORT --code rlc --generation ")
    assert "\nfecd receive " in text
    assert "Success  99.9" in text


@pytest.mark.parametrize("link", ["--loss 100%", "--loss 99.99%", "--loss 1% --target 100%"])
def test_an_impossible_target_is_said_to_be_so(link):
    result = CliRunner().invoke(app, f"--size 1MiB {link} --json".split())
    assert type(result.exception) is FecdError
    assert "impossible" in str(result.exception)
    assert json.loads(result.stdout)["possible"] is False


@pytest.mark.parametrize(
    "flags",
    [
        "--size 0",
        "--size 900TiB",
        "--loss 5",
        "--target 99",
        "--receivers 0",
        "--packet-size 100",
        "--burst 0",
        "--outage 2",
        "--outage 25h",
        "--rate 100",
        "--rate fast",
    ],
)
def test_wrong_calls_are_refused(flags):
    with pytest.raises(UsageError, match=flags.split()[0].lstrip("-")):
        run(f"--size 1MiB {flags}")
