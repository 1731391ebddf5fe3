"""The history, the time left and the life of a problem, on a virtual clock."""

import ast
from dataclasses import replace
from pathlib import Path

import pytest

from fecd.daemons import problems as problems_module
from fecd.daemons.problems import Problems
from fecd.engine.receive.events import Obstacle
from fecd.engine.tunnel.end import Refusal
from fecd.status.history import Estimates, LinkHistory, LinkTotals
from fecd.status.report import LinkFigures, TransferProgress
from fecd.status.transfer_log import KEPT, MOST_TRANSFERS, TransferLog


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


def history_of(steps):
    """Each step has the bytes that were decoded and missed in one second."""
    decoded = missed = 0
    history = LinkHistory(LinkTotals(0, 0, good_bytes=0), 0)
    for second, (more, fewer) in enumerate(steps, 1):
        decoded, missed = decoded + more, missed + fewer
        totals = LinkTotals(decoded + missed, decoded, good_bytes=decoded)
        history.add(totals, Estimates(bit_error_rate=1e-3), second)
    return history


def test_figures_are_right_from_the_start_of_a_flow_and_follow_within_ten_seconds():
    idle, healthy, failing = [(0, 0)] * 30, [(1000, 0)], [(0, 1000)]
    assert history_of(idle).link == LinkFigures()
    assert history_of(idle + healthy).link == LinkFigures(1, bit_error_rate=1e-3, goodput_bits=8000)
    assert history_of(healthy * 60 + failing * 5).link.recovery == 0.5
    assert history_of(healthy * 60 + failing * 10).link.recovery == 0
    assert history_of(healthy * 60 + idle[:10]).link == LinkFigures()


def link_after(decoded=0, missed=0, gathered=0, lost=0, damaged=0):
    """Returns a receiver's figures after a second of 1,000 packets."""
    history = LinkHistory(LinkTotals(*[0] * len(LinkTotals._fields)), 0)
    totals = LinkTotals(
        decoded + missed, decoded, decoded, 1000, lost, good_bytes=gathered + decoded
    )
    history.add(totals._replace(packets_damaged=damaged), Estimates(bit_error_rate=1e-3), 1)
    return history.link


@pytest.mark.parametrize(
    ("second", "recovery"),
    [
        ({"gathered": 1_400_000}, 1),
        ({"gathered": 700_000, "lost": 500}, None),
        ({}, None),
        ({"decoded": 200}, 1),
        ({"decoded": 200, "lost": 500}, None),
        ({"decoded": 200, "damaged": 900}, None),
        ({"decoded": 500_000, "lost": 500}, 1),
        ({"missed": 200, "lost": 500}, 0),
    ],
)
def test_recovery_is_given_when_the_packets_bear_it_out(second, recovery):
    link = link_after(**second)
    assert link.recovery == link.recovery_without_repair == recovery


def test_a_link_without_damaged_packets_has_no_bit_errors():
    assert (link_after().bit_error_rate, link_after(damaged=1).bit_error_rate) == (0, 1e-3)


def test_the_history_has_ten_minutes_with_the_oldest_first():
    report = history_of([(1000, 0)] * 700).report(700.5)
    assert report["interval_seconds"] == 1
    assert [each["age_seconds"] for each in report["samples"]] == [599.5 - n for n in range(600)]
    assert report["samples"][-1].keys() == {"age_seconds", *LinkFigures.__slots__}


def test_the_time_left_follows_the_recent_speed():
    log, transfer = (
        TransferLog(clock := Clock()),
        TransferProgress("a", "running", "f", 1, 10_000, 0),
    )

    def left_after(seconds, speed):
        nonlocal transfer
        for _ in range(seconds):
            clock.now += 1
            transfer = replace(transfer, done_bytes=transfer.done_bytes + speed)
            log.update([transfer])
        return log.listed()[0].seconds_left

    assert left_after(1, 100) is None
    assert left_after(19, 100) == 80
    assert left_after(20, 50) == 140
    assert left_after(20, 0) is None


def test_ended_transfers_follow_the_running_ones_for_a_while():
    log, running = (
        TransferLog(clock := Clock()),
        TransferProgress("a", "running", None, None, None, 0),
    )
    log.update([replace(running, id="forgotten")])
    for number in range(100):
        clock.now += 1
        log.update([running, replace(running, id=str(number), state="done")])
    assert [each.id for each in log.listed()][:3] == ["a", "99", "98"]
    assert len(log.listed()) == MOST_TRANSFERS
    clock.now += KEPT + 1
    assert log.listed() == [running]


@pytest.mark.parametrize(
    ("topic", "later", "flowed_at", "kinds"),
    [
        ("drops", 5, None, ["kernel_drops"]),
        ("drops", 11, None, []),
        ("WRONG_KEY", 50, -1, ["wrong_key"]),
        ("WRONG_KEY", 2, 1, ["wrong_key"]),
        ("WRONG_KEY", 6, 1, []),
        ("WRONG_KEY", 61, None, []),
        ("distrust", 300, None, ["untrusted"]),
        ("distrust", 6, 1, []),
        ("link 192.0.2.1:5000", 1e6, 1, ["link_down"]),
        ("queued", 0, None, []),
    ],
)
def test_a_problem_lasts_as_long_as_its_kind(topic, later, flowed_at, kinds):
    problems = Problems(clock := Clock())
    problems.note(topic, "text")
    clock.now = later
    assert [each.kind for each in problems.current(flowed_at)] == kinds
    problems.clear(topic)
    assert problems.current(flowed_at) == []


def test_every_kind_of_problem_has_a_warning_and_is_in_the_manual():
    source = Path(problems_module.__file__)
    words = {each.name for each in (*Obstacle, *Refusal)}
    assert words <= problems_module._KINDS.keys()
    for path in set(source.parent.rglob("*.py")) - {source}:
        nodes = ast.walk(ast.parse(path.read_text()))
        words |= {str(node.value).strip() for node in nodes if isinstance(node, ast.Constant)}
    assert problems_module._KINDS.keys() <= words
    manual = (source.parents[2] / "docs/guides/troubleshooting.md").read_text()
    assert [k.name for k in problems_module._KINDS.values() if f"`{k.name}`" not in manual] == []
