"""More files than a disk holds go through it, while a hook takes them away."""

import contextlib
import os

import pytest

from rig import disks
from rig.daemons import MIB, digest, random_file, wait_until
from tests.daemons.test_claims_files import require

ROOM = 8 * MIB // 3


@pytest.mark.parametrize("limit", ["tmpfs", "--disk"])
@pytest.mark.slow_except("tmpfs")
def test_eight_files_go_through_a_disk_that_holds_two_at_5_percent_loss(rig, tmp_path, limit):
    box, out, taken = (tmp_path / name for name in ("box", "out", "taken"))
    box.mkdir(), taken.mkdir()
    sources = [random_file(box / str(n), MIB, n) for n in range(8)]
    flags = ["--feedback", "--once", "--exec", f"mv -t {taken}"]
    with contextlib.ExitStack() as stack:
        if limit == "tmpfs":
            require(disks.why_no_mounts())
            stack.enter_context(disks.tmpfs(out, ROOM))
        else:
            flags += ["--disk", ROOM]
        receiver = rig.receive(out, *flags)
        stack.callback(receiver.kill)
        proxy = rig.proxy([receiver], "--loss", "5%", "--seed", 1)
        sender = rig.send(box, proxy, "--receivers", 1, "--generation", 64)
        for count in range(len(sources)):
            wait_until(lambda count=count: len(os.listdir(taken)) > count)
        assert (sender.wait(), receiver.wait()) == (0, 0), receiver.stderr
    assert [digest(taken / source.name) for source in sources] == list(map(digest, sources))
