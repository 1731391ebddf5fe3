import json

import pytest

from fecd.plan.goal import Goal
from fecd.plan.link import Link
from fecd.plan.scheme import Protection, Scheme, partition_file
from fecd.plan.search import find_plan
from tests.pair import noise
from tests.plan.test_plan import run
from tests.plan.transfer import transfer

MIB = 1 << 20


def flags_of(arguments):
    return dict(zip(arguments[::2], arguments[1::2], strict=False))


def check_transfer(scheme, protection, size, starts, directory):
    arguments = scheme.arguments(protection)
    result = transfer(arguments, scheme.link, noise(size), starts, directory)
    assert all(result.delivered)
    assert result.wire_bytes == scheme.wire_bytes(protection)
    return result


@pytest.mark.parametrize(("outage", "pauses"), [(0.002, False), (30, True)])
def test_a_small_file_gets_more_repair_packets_or_a_later_pass(tmp_path, outage, pauses):
    found = find_plan(Link(0.02, outage=outage), Goal(100_000, largest_packet=256))
    assert bool(found.scheme.outage_plan(found.protection).pause) == pauses
    assert flags_of(found.arguments)["--outage"] == ("30s" if pauses else "0")
    check_transfer(found.scheme, found.protection, 100_000, [0, 0.005], tmp_path)


def test_a_cross_code_that_is_trusted_carries_the_file(tmp_path):
    size, link = MIB, Link(0.02, outage=0.002, rate=200e6)
    scheme = Scheme(link, "rlc", 256, partition_file(size, 256, 128))
    protection = Protection(12, 1, outage=0.006, interleaved=False)
    assert scheme.hazard(protection) < 1e-3
    assert scheme.hazard(protection._replace(outage=0.0005)) > 1
    assert check_transfer(scheme, protection, size, [0.01, 0.052], tmp_path).rebuilt


def test_a_large_file_pays_little_more_than_the_outage_takes():
    answer = json.loads(run("--size 128MiB --outage 20ms --rate 1G --packet-size 256 --json"))
    flags = flags_of(answer["arguments"])
    assert float(flags["--outage"].removesuffix("s")) >= 0.02 and flags["--rate"] == "1G"
    taken = 0.02 * 1e9 / 8
    calm = find_plan(Link(), Goal(128 * MIB, largest_packet=256))
    assert taken < answer["wire_bytes"] - calm.wire_bytes < 2 * taken
    assert "one outage of 0.02 s" in answer["notes"][0]


@pytest.mark.slow
def test_the_cross_code_is_off_without_outages_and_otherwise_used_where_it_is_cheaper():
    goal = Goal(256 * MIB, receivers=100, largest_packet=256)
    calm, crossed = (find_plan(Link(0.05, 100, outage=each), goal) for each in (0, 0.001))
    assert calm.arguments[-2:] == ["--outage", "0"]
    assert crossed.scheme.outage_plan(crossed.protection).layout
    assert crossed.wire_bytes < calm.wire_bytes


@pytest.mark.parametrize("rate", ["1.5k", "12.345678M", "40G", "max"])
def test_the_rate_is_printed_as_it_was_given(rate):
    assert f" --outage 0 --rate {rate}\n" in run(f"--size 1KiB --rate {rate}")
