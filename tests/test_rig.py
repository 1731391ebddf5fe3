"""The rig's waits end and explain themselves, and what it hands out does not rest on chance."""

import os
import random
import socket
import subprocess
import sys

import pytest

from rig.daemons import Rig, free_port, wait_until

SILENT = ("sh", "-c", "echo last words >&2; exec sleep 600")


@pytest.fixture
def hasty(tmp_path):
    with Rig(tmp_path, patience=0.05) as started:
        yield started
        for process in started.processes:
            process.popen.kill()
            process.wait(30)


def test_a_failed_wait_shows_its_condition_and_what_that_looked_at(rig):
    process, wanted = rig.start(*SILENT), "other words"
    wait_until(lambda: process.stderr)
    with pytest.raises(TimeoutError) as failure:
        wait_until(lambda: wanted in process.stderr, 0.01)
    for words in (
        "lambda: wanted in process.stderr",
        "'other words'",
        "sleep 600",
        "    last words",
    ):
        assert words in str(failure.value)


@pytest.mark.parametrize(
    ("wait", "what"),
    [
        (lambda process: process.wait(), "the exit of"),
        (lambda process: process.ready(), "the `ready` event of"),
        (lambda process: process.popen.stdout.readline(), "output from"),
        (lambda process: process.popen.stdout.read(), "output from"),
        (lambda process: process.popen.stdin.write(bytes(4 << 20)), "room in the input of"),
    ],
    ids=["wait", "ready", "readline", "read", "write"],
)
def test_a_failed_wait_on_a_process_shows_its_command_and_its_log(hasty, wait, what):
    process = hasty.start(*SILENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    wait_until(lambda: process.stderr)
    with pytest.raises(TimeoutError, match=f"(?s){what} `sh -c .*    last words"):
        wait(process)


def test_a_daemon_that_compiles_has_longer_to_get_ready(hasty):
    script = """echo compiling >&2; sleep 0.3; echo '{"event": "ready"}'"""
    process = hasty.start("sh", "-c", script)
    wait_until(lambda: process.stderr)
    assert process.ready() == {"event": "ready"}


def test_a_wait_on_a_fork_ends(rig, tmp_path):
    with pytest.raises(TimeoutError, match="the exit of `fecd receive"):
        rig.receive(tmp_path).popen.wait(0.01)


def test_forks_draw_what_their_parent_decides(rig, tmp_path, monkeypatch):
    for name, seed in zip("abc", (1, 1, 2), strict=True):
        monkeypatch.setattr(os, "urandom", random.Random(seed).randbytes)
        assert rig.command("keygen", tmp_path / name).wait() == 0
    a, b, c = ((tmp_path / name).read_text() for name in "abc")
    assert a == b != c


def test_a_free_port_can_be_bound_and_goes_to_no_other_caller(rig, request):
    ours = free_port()
    script = "from rig.ports import free_port; print(free_port())"
    other = rig.start(sys.executable, "-c", script, cwd=request.config.rootpath)
    assert other.wait() == 0
    assert ours not in (int(other.stdout), free_port())
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", ours))
