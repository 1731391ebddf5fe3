import json
from functools import partial

import numpy as np
import pytest
from typer.testing import CliRunner

import fecd
from fecd.errors import FecdError, UsageError
from fecd.links.framing.framer import PREAMBLE, frame, frame_size
from fecd.plan.radio import MODEM_LOSS
from rig.air import noisy, symbols_of
from tests.pair import noise
from tests.plan import transfer
from tests.plan.test_plan import app, run


def plan_for(flags):
    answer = json.loads(run(f"{flags} --json"))
    return answer, dict(zip(answer["arguments"][::2], answer["arguments"][1::2], strict=True))


def sent_with(flags, data):
    """Returns all that the real sender puts on the air, if it is paced as on a slow radio."""
    code, now, frames = flags.pop("--frame-code", None), 0.0, [PREAMBLE]
    arguments = [word for pair in ({"--rate": "9.6k"} | flags).items() for word in pair]
    sender = transfer.sender_for(arguments, data, 0, partial(frame_size, code=code))
    while not sender.finished:
        if batch := sender.poll_transmit(now):
            frames += [frame(packet, code) for packet in batch.datagrams()]
        now = max(now, sender.deadline())
    return b"".join(frames)


@pytest.mark.parametrize(
    ("esn0", "code", "most"),
    [(12, None, 1.2), (3.5, "ebch:128,120", 1.3), (2, "ebch:64,57", 1.5), (1, "ebch:32,26", 1.9)],
)
@pytest.mark.slow_except("3.5-*")
def test_a_mebibyte_costs_what_the_plan_says_and_no_more_than_this(monkeypatch, esn0, code, most):
    monkeypatch.setattr(transfer, "NAME", "x" * 30)
    answer, flags = plan_for(f"--size 1MiB --esn0 {esn0}")
    assert flags.get("--frame-code") == code
    assert answer["cost"] == answer["wire_bytes"] / 2**20 <= most
    assert answer["success"] >= 0.999
    assert 0.98 < len(sent_with(flags, bytes(2**20))) / answer["wire_bytes"] <= 1


@pytest.mark.parametrize(
    ("size", "esn0", "more"),
    [
        (20, 3, ""),
        (2000, 0.2, ""),
        (20_000, 2, ""),
        (20_000, 4, "--hard"),
        (20_000, 9, "--hard --packet-size 200"),
    ],
)
def test_a_plan_crosses_the_noise_that_it_allows_for(monkeypatch, size, esn0, more):
    monkeypatch.setattr(transfer, "NAME", "x" * 30)
    answer, flags = plan_for(f"--size {size} --esn0 {esn0} {more}")
    sent = sent_with(flags, data := noise(size))
    assert 0.7 < len(sent) / answer["wire_bytes"] <= 1
    symbols = noisy(symbols_of(sent), esn0 - MODEM_LOSS, seed=0)
    if more:
        assert answer["receive_arguments"] == []
        assert fecd.decode(np.packbits(symbols < 0), framed=True, repair="off") == data
    else:
        assert answer["receive_arguments"] == ["--soft", "f32"]
        assert fecd.decode(symbols.astype(np.float32), soft="f32", repair="off") == data


@pytest.mark.parametrize(
    "more",
    ["--hard", "--loss 10%", "--loss 5% --loss-burst 4", "--outage 60s --rate 9.6k",
     "--packet-size 200", "--receivers 1000"],
)  # fmt: skip
@pytest.mark.slow_except("--loss 10%")
def test_a_harder_task_costs_more(more):
    plain, _ = plan_for("--size 200kB --esn0 3.5")
    answer, flags = plan_for(f"--size 200kB --esn0 3.5 {more}")
    assert answer["cost"] > plain["cost"]
    assert int(flags["--packet-size"]) <= (200 if "--packet-size" in more else 1800)


def test_the_text_gives_both_commands_and_the_symbols():
    send, receive, _, _, cost, *_ = run("--size 1MiB --esn0 2").splitlines()
    assert send.startswith("fecd send FILE --to - --frame-code ebch:64,57 ")
    assert receive == "fecd receive --listen - --out DIR --soft f32"
    assert "symbols in all, 1.4" in cost


@pytest.mark.parametrize("goal", ["--size 20kB", "--size 20kB --hard"])
def test_too_weak_a_signal_is_refused_with_the_least_that_works(goal):
    result = CliRunner().invoke(app, f"{goal} --esn0 -3 --json".split())
    least = json.loads(result.stdout)["least_esn0"]
    assert f"the least that works is {least:g} dB" in str(result.exception)
    assert plan_for(f"{goal} --esn0 {least}")[0]["possible"]
    with pytest.raises(FecdError, match="impossible"):
        run(f"{goal} --esn0 {least - 0.1}")


@pytest.mark.parametrize(
    ("flags", "text"), [("--loss 100%", "every packet"), ("--target 100%", "without feedback")]
)
def test_what_no_signal_would_mend_is_not_blamed_on_it(flags, text):
    with pytest.raises(FecdError, match=text):
        run(f"--size 2kB --esn0 20 {flags}")


@pytest.mark.parametrize(
    "flags",
    ["--esn0 2 --ber 1%", "--esn0 2 --burst 1", "--esn0 2 --capture", "--esn0 2 --outage 1s",
     "--esn0 nan", "--esn0 1e9", "--hard"],
)  # fmt: skip
def test_flags_that_do_not_go_with_a_radio_are_refused(flags):
    with pytest.raises(UsageError, match="--esn0"):
        run(f"--size 1MiB {flags}")
