"""A watcher with 100,000 files in its box: its start, its idle cost, and a new file's delay."""

import os
import shutil
import statistics
import time
from pathlib import Path

import pytest

from rig.daemons import wait_until

pytestmark = pytest.mark.timeout(3600)

FILES = 100_000


def processor_seconds(process):
    fields = Path(f"/proc/{process.popen.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def delay_of(name, box, inbox):
    (box / name).write_bytes(b"new")
    closed = time.monotonic()
    wait_until((inbox / name).exists, 120)
    return time.monotonic() - closed


def await_rescan(sender):
    """Nothing else keeps an idle watcher busy."""

    def busy():
        before = processor_seconds(sender)
        time.sleep(0.1)
        return processor_seconds(sender) - before > 0.025

    wait_until(busy, 1200)


@pytest.mark.parametrize("directories", [1, 1000])
def test_a_full_box(rig, tmp_path, directories):
    box, inbox = tmp_path / "box", tmp_path / "inbox/box"
    for number in range(directories):
        (box / str(number)).mkdir(parents=True)
    names = [f"{number % directories}/{number}" for number in range(FILES)]
    for name in names:
        (box / name).write_bytes(name.encode())
    receiver = rig.receive(inbox.parent, "--feedback")
    sender = rig.send(box, receiver, "--watch", "--receivers=1", "--patience=120")
    sender.ready()
    started = time.monotonic()
    wait_until((inbox / names[0]).exists, 600, 0.05)
    first = time.monotonic() - started
    for name in names:
        wait_until((inbox / name).exists, 1200, 0.5)
    delay_of("last", box, inbox)
    time.sleep(5)

    await_rescan(sender)
    delays = [delay_of(f"0/new-{number}", box, inbox) for number in range(10)]
    time.sleep(2)

    # A little less than the time between two rescans, with one whole rescan in it.
    before, started = processor_seconds(sender), time.monotonic()
    await_rescan(sender)
    time.sleep(5)
    idle = time.monotonic() - started
    share = (processor_seconds(sender) - before) / idle

    print(
        f"\n{directories} directories: the first file after {first:.1f} s; idle at {share:.2%} of "
        f"a core over {idle:.0f} s, in {sender.memory() >> 20} MiB; a new file after "
        f"{statistics.median(delays):.2f} s, at most {max(delays):.2f} s, "
        f"and {delays[0]:.2f} s during a rescan"
    )
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert sender.summary["files_sent"] == FILES + 1 + len(delays)
    assert max(delays) < 2 and share < 0.01
    shutil.rmtree(tmp_path)
