"""A released receiver reads small files in fitted packets, and any file in the smallest ones."""

import pytest

from checks.releases import RATE, assert_all_succeed, contents, lossy_link
from rig.daemons import digest, random_file, wait_until


@pytest.mark.parametrize(("size", "most"), [(20, 5000), (2048, 12_000), (20_000, 45_000)])
def test_a_small_file_costs_little_and_arrives(old, new, key, size, most, tmp_path):
    source = random_file(tmp_path / "a", size)
    receiver = old.receive(tmp_path / "out", *key)
    sender = new.send(source, lossy_link(new, receiver), *key)
    wait_until(lambda: receiver.events("file"))
    assert (sender.wait(), receiver.stop()) == (0, 0)
    assert digest(tmp_path / "out/a") == digest(source)
    assert sender.summary["wire_bytes"] <= most and not receiver.summary["packets_invalid"]


@pytest.mark.parametrize("size", [20, 100_000])
@pytest.mark.parametrize("packet", [160, 512])
def test_a_poll_that_limits_its_answers_is_answered(old, new, key, size, packet, tmp_path):
    (box := tmp_path / "box").mkdir()
    random_file(box / "a", size)
    receiver = old.receive(tmp_path / "out", "--feedback", *key)
    flags = "--feedback", "--receivers=1", f"--packet-size={packet}", RATE, *key
    assert_all_succeed(new.send(box, receiver, *flags))
    assert contents(tmp_path / "out/box") == contents(box)
