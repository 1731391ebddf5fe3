"""Whether the settings from `fecd plan` succeed as often as it says, with the real daemons.

Wald's sequential test decides between the promised success rate and a poor one. Transfers go on
until the binomial likelihood of their results under one rate is 1 / RISK times that under the
other, so that each wrong verdict has a chance of at most RISK.

Plans that count on the cross code or meet an outage are tried at moments all over the transfer.
"""

import contextlib
import functools
import itertools
import json
import subprocess
from collections import Counter

import pytest

from rig.daemons import FECD, MIB, digest, random_file, wait_until
from rig.outages import Outage, OutageRelay, Weather

pytestmark = pytest.mark.timeout(1800)

PROMISED, POOR, RISK = 0.99, 0.90, 0.01
SIZE, RECEIVERS = MIB, 4
PATIENCE = 10
"""Seconds after its last packet at which a file that has not arrived counts as lost."""
GLANCE = 0.05
NAME = "spool/".ljust(255, "x")
"""A plan leaves room for a name this long, so a shorter one would be a small margin."""
LINKS = [
    "--loss=10%",
    "--loss=5% --loss-burst=8",
    "--loss=2% --ber=5e-4 --burst=4",
]
RATE = 50e6
OUTAGES = {
    "repair packets": (MIB, 0.02, "--loss=5%"),
    "later pass": (MIB, 1, "--loss=5%"),
    "cross code": (48 * MIB, 1.2, "--loss=2%"),
    "cross code, bursts": (48 * MIB, 1.2, "--loss=5% --loss-burst=8"),
    "cross code, bit errors": (48 * MIB, 1.2, "--loss=2% --ber=5e-4"),
    "cross code, long bursts": (32 * MIB, 0.001, "--loss=5% --loss-burst=100"),
}
"""The file's size, the outage's seconds and the rest of the link, by the expected remedy."""
NOTES = {
    "repair packets": "repair packets cover it",
    "later pass": "sends a later pass",
    "cross code": "counts on the cross code",
}
MOMENTS = [0, 0.4, 0.8, 0.9, 1]
"""Of an outage, from the earliest to the latest. The cross packets come last."""


def verdict(successes, failures):
    """The rate that these results speak for, or None if it takes more of them to tell."""
    odds = (PROMISED / POOR) ** successes * ((1 - PROMISED) / (1 - POOR)) ** failures
    return PROMISED if odds >= 1 / RISK else POOR if odds <= RISK else None


def chances_of_verdicts(rate):
    """Exact, by following every sequence of results until next to none is undecided."""
    decided, undecided = Counter(), {(0, 0): 1.0}
    while sum(undecided.values()) > 1e-12:
        following = Counter()
        for (successes, failures), chance in undecided.items():
            following[successes + 1, failures] += chance * rate
            following[successes, failures + 1] += chance * (1 - rate)
        undecided = {}
        for results, chance in following.items():
            if found := verdict(*results):
                decided[found] += chance
            else:
                undecided[results] = chance
    return decided


def plan_for(link, target, size=SIZE, receivers=RECEIVERS):
    goal = [f"--size={size}", f"--receivers={receivers}", f"--target={target}"]
    return json.loads(subprocess.check_output([*FECD, "plan", *link.split(), *goal, "--json"]))


def transfers(rig, directory, link, plan, seed):
    """Sends one version of a file after another, and yields how many receivers got each.

    All daemons stay up. The proxy has a generator of noise for each receiver, which runs on from
    one transfer to the next, and the sender draws a new code for each.
    """
    assert "--outage 0 " in " ".join(plan["arguments"]) + " ", "a watcher would send it again"
    (directory / NAME).parent.mkdir()
    source = random_file(directory / NAME, SIZE)
    outs = [directory / f"out-{n}" for n in range(RECEIVERS)]
    fleet = [rig.receive(out, *plan["receive_arguments"]) for out in outs]
    proxy = rig.proxy(fleet, *link.split(), f"--seed={seed}")
    sender = rig.send(source.parent, proxy, "--watch", *plan["arguments"])
    # The first transfer carries the directory too, so it is not the one that was planned.
    wait_until(lambda: sender.events("file"), 120)

    def arrived():
        copies, version = (out / NAME for out in outs), source.stat().st_mtime_ns
        return [copy for copy in copies if copy.exists() and copy.stat().st_mtime_ns == version]

    for number in itertools.count(1):
        random_file(source, SIZE, seed=number)
        wait_until(lambda before=number: len(sender.events("file")) > before, interval=GLANCE)
        with contextlib.suppress(TimeoutError):
            wait_until(lambda: len(arrived()) == RECEIVERS, PATIENCE, interval=GLANCE)
        assert all(daemon.running for daemon in (*fleet, proxy))
        copies = arrived()
        assert all(digest(copy) == digest(source) for copy in copies)
        yield len(copies)


def judge(rig, directory, link, plan, seed):
    """The verdict on a plan, and how many receivers each transfer served."""
    served = []
    for count in transfers(rig, directory, link, plan, seed):
        served.append(count)
        successes = served.count(RECEIVERS)
        if found := verdict(successes, len(served) - successes):
            break
    print(
        f"{link}: {' '.join(plan['arguments'])}: {plan['success']:.2%} by {plan['method']}; "
        f"{successes} of {len(served)} transfers served all, which speaks for {found:.0%}"
    )
    return found, served


@pytest.mark.parametrize("rate", [PROMISED, POOR])
def test_the_verdict_is_rarely_wrong(rate):
    right = chances_of_verdicts(rate)[rate]
    print(f"a true {rate:.0%} is recognised {right:.2%} of the time")
    assert right >= 1 - RISK


@pytest.mark.parametrize("link", LINKS)
def test_planned_settings_meet_their_target(rig, tmp_path, link):
    found, _ = judge(rig, tmp_path, link, plan_for(link, PROMISED), seed=LINKS.index(link))
    assert found == PROMISED


def test_settings_that_succeed_nine_times_in_ten_are_rejected(rig, tmp_path):
    # For independent loss the prediction is exact. It moves in steps, and never ends below the
    # target, so the target is a little lower than the rate wanted.
    plan = plan_for(LINKS[0], POOR - 0.02)
    assert POOR - 0.02 <= plan["success"] <= POOR
    found, served = judge(rig, tmp_path, LINKS[0], plan, seed=len(LINKS))
    assert found == POOR
    assert sum(served) > RECEIVERS * len(served) / 2, "more is wrong than the settings"


@functools.cache
def outage_plan(remedy):
    size, seconds, link = OUTAGES[remedy]
    return plan_for(f"{link} --outage={seconds}s --rate={RATE:.0f}", 0.999, size, receivers=2)


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("remedy", OUTAGES)
def test_planned_settings_cross_an_outage(rig, tmp_path, remedy, moment):
    (size, seconds, link), plan = OUTAGES[remedy], outage_plan(remedy)
    assert NOTES[remedy.split(",")[0]] in " ".join(plan["notes"])
    source = random_file(tmp_path / ("x" * 255), size)
    outs = [tmp_path / f"out-{n}" for n in range(2)]
    fleet = [rig.receive(out, "--once", *plan["receive_arguments"]) for out in outs]
    proxy = rig.proxy(fleet, *link.split(), f"--seed={MOMENTS.index(moment)}")
    length = 8 * plan["wire_bytes"] / RATE
    if remedy == "later pass":  # the relay's clock stands still in the pause
        seconds = length / 2
    weather = Weather(RATE, 0, [Outage(moment * (length - seconds), seconds)])
    with OutageRelay(proxy.address, weather) as relay:
        sender = rig.send(source, relay.address, *plan["arguments"])
        assert sender.wait() == 0
        assert [receiver.wait() for receiver in fleet] == [0, 0]
    assert all(digest(out / source.name) == digest(source) for out in outs)
    assert bool(weather.lost) == bool(seconds)
    assert plan["wire_bytes"] < sender.summary["wire_bytes"] < 1.01 * plan["wire_bytes"]
