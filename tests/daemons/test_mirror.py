"""Mirrors with the real commands. checks/test_mirror.py has the same steps at full size."""

import json
import shutil
import urllib.request

import pytest

from rig.daemons import ANY_PORT, MIB, free_port, wait_until
from rig.mirrors import Fleet, described, make_tree
from tests.daemons.test_status import kinds, status_when


@pytest.fixture
def tree(tmp_path):
    return make_tree(tmp_path / "tree", 20, per_directory=5)


@pytest.mark.slow
def test_each_kind_of_change_costs_far_less_than_the_tree(rig, tmp_path):
    fleet = Fleet(rig, make_tree(tmp_path / "tree", 30, MIB, per_directory=10), 2, "--loss=2%")
    costs = dict(fleet.go_through_changes())
    assert min(costs.pop("first copy"), costs.pop("joined")) > 2 * MIB
    assert max(costs.values()) < 0.3e6
    assert [host.stop() for host in fleet.hosts] == [0] * 3
    assert [host.summary["files_deleted"] for host in fleet.hosts] == [22, 22, 0]
    assert not any(host.summary["failures"] for host in fleet.hosts)


def test_a_watcher_keeps_a_host_level_and_shows_its_version(rig, tree, tmp_path):
    key, signer = tmp_path / "key", tmp_path / "signer"
    assert rig.command("keygen", key).wait() == 0
    assert rig.command("keygen", signer, "--signing").wait() == 0
    out, log = tmp_path / "out", tmp_path / "log"
    flags = "--feedback", "--delete", "--name=one", f"--exec-synced=sh -c 'echo $0 >>{log}'"
    host = rig.receive(out, *flags, f"--key-file={key}", f"--trust={signer}.pub")
    flags = "--mirror", "--watch", "--expect=one", "--metrics", ANY_PORT, f"--key-file={key}"
    watcher = rig.send(tree, host, *flags, f"--sign-key={signer}", "--compress")
    wait_until(log.exists)
    stranger = rig.send(make_tree(tmp_path / "x/tree", 1), host, "--mirror", f"--key-file={key}")
    stranger.wait()
    (tree / "d0000").rename(tree / ".moved")
    wait_until(lambda: len(watcher.events("receiver")) == 2 and log.read_text().count("\n") == 2)
    assert described(out / "tree") == described(tree)
    assert log.read_text() == f"{out / 'tree'}\n" * 2
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{watcher.ready()['metrics']}/api/status") as response:
        [listed] = json.load(response)["receivers"]
    version = watcher.events("version")[-1]["version"]
    assert (listed["state"], listed["tree_version"]) == ("in_step", version)
    assert host.events("synced")[-1]["version"] == version
    assert watcher.stop() == 0 and watcher.summary["finished"] == ["one"]


@pytest.mark.parametrize("flag", ["--feedback", "--outage=0"])
@pytest.mark.slow_except("--feedback")
def test_once_ends_a_receiver_when_the_tree_is_level(rig, tree, tmp_path, flag):
    (tmp_path / "out/tree/stray").mkdir(parents=True)
    host = rig.receive(tmp_path / "out", "--once", "--delete", "--feedback", "--exec=true")
    assert rig.send(tree, host, "--mirror", flag).wait() == 0 and host.wait() == 0
    assert described(tmp_path / "out/tree") == described(tree)
    assert len(host.events("file")) == host.summary["files_delivered"] == 20


def test_a_loop_brings_a_late_host_level_without_feedback(rig, tree, tmp_path):
    at = f"127.0.0.1:{free_port()}"
    sender = rig.send(tree, at, "--mirror", "--loop", "--rate=10M")
    wait_until(lambda: sender.events("file"))
    shutil.rmtree(tree / "d0000")
    wait_until(lambda: len(sender.events("version")) == 2)
    assert rig.receive(tmp_path / "out", "--once", at=at).wait() == 0
    assert described(tmp_path / "out/tree") == described(tree)
    assert sender.stop() == 0


def test_a_host_that_cannot_become_level_fails_both_ends(rig, tree, tmp_path):
    (tmp_path / "out/tree/d0000/f0/in the way").mkdir(parents=True)
    host = rig.receive(tmp_path / "out", "--feedback", "--name=one")
    sender = rig.send(tree, host, "--mirror", "--expect=one", "--patience=0.5")
    assert (sender.wait(), host.stop()) == (1, 1)
    assert "0 of 1 receivers are level; one lacks" in sender.stderr
    assert "tree/d0000/f0 is not level: a directory has its name" in host.stderr


def test_an_empty_source_touches_no_host_and_shows_in_the_status(rig, tmp_path):
    (tree := tmp_path / "tree").mkdir(0o755)
    (copy := tmp_path / "out/tree").mkdir(0o700, parents=True)
    before, host = described(copy), rig.receive(copy.parent, "--feedback", "--delete")
    once = rig.send(tree, host, "--mirror", "--receivers=1")
    watcher = rig.send(tree, host, "--mirror", "--watch", "--receivers=1", "--metrics", ANY_PORT)
    assert once.wait() == 1 and "it is empty" in once.stderr
    status_when(watcher, lambda status: "no_source" in kinds(status))
    assert described(copy) == before and not host.events("synced")
    (tree / "first").write_text("text")
    wait_until(lambda: host.events("synced"))
    status_when(watcher, lambda status: "no_source" not in kinds(status))


def test_standard_output_refuses_a_mirror(rig, tree, tmp_path):
    with (tmp_path / "output").open("wb") as output:
        host = rig.receive("-", stdout=output)
        rig.send(tree, host, "--mirror", "--outage=0")
        assert host.wait() == 1
    assert "needs a directory" in host.stderr and not (tmp_path / "output").read_bytes()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["."], "takes one directory"),
        (["--remove-sent"], "exclude each other"),
        (["--loop", "--feedback"], "use --watch"),
    ],
)
def test_flags_that_make_no_mirror_are_refused(rig, tree, flags, words):
    sender = rig.send(tree, f"127.0.0.1:{free_port()}", "--mirror", *flags)
    assert sender.wait() == 2 and words in sender.stderr
