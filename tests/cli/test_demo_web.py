"""`fecd demo --web` starts and ends cleanly. tests/status/test_page.py looks at its page."""

import contextlib
import json
import os
import select
import signal
import socket
import urllib.request
from pathlib import Path

import pytest

from fecd.cli.demo_link import SCHEDULE, STEPS, step_at
from fecd.cli.demo_site import DemoSite
from fecd.daemons.config import load
from fecd.daemons.settings import ProxySettings
from rig.daemons import FECD
from rig.waiting import PATIENCE, wait_until


def children(process):
    pid = process.popen.pid
    return [int(word) for word in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@pytest.fixture
def demo(rig, tmp_path):
    """Starts the demo, and checks at the end that no daemon or file of it is left."""
    env = {"TMPDIR": str(tmp_path)}
    process = rig.start(*FECD, "demo", "--web", env=env, start_new_session=True)
    try:
        wait_until(lambda: len(children(process)) >= 2)
        assert "Open http://127.0.0.1:" in process.stdout
        yield process
    finally:
        process.stop()
    with pytest.raises(ProcessLookupError):
        os.killpg(process.popen.pid, 0)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
@pytest.mark.slow_except("2")
def test_a_signal_from_the_terminal_ends_it(demo, number):
    os.killpg(demo.popen.pid, number)
    assert (demo.wait(), demo.stderr) == (0, "")


def test_the_death_of_a_daemon_ends_it(demo):
    os.kill(children(demo)[0], signal.SIGKILL)
    assert demo.wait() == 1
    assert "the demo's receiver with-repair ended (Killed)" in demo.stderr


@pytest.mark.slow
def test_its_daemons_end_when_it_is_killed(rig, tmp_path):
    process = rig.start(*FECD, "demo", "--web", env={"TMPDIR": str(tmp_path)})
    wait_until(lambda: "The demo is running" in process.stdout)
    daemons = [os.pidfd_open(pid) for pid in children(process)]
    process.popen.kill()
    ended = [select.select([daemon], [], [], PATIENCE)[0] for daemon in daemons]
    for daemon in daemons:
        os.close(daemon)
    assert len(ended) == 4 and all(ended)


def test_it_takes_another_port_and_says_what_it_waits_for():
    site = DemoSite()
    site.starting = "Compiling"
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        contextlib.closing(site.serve(taken.getsockname()[1])) as server,
    ):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{server.port}/api/demo") as response:
            assert json.load(response)["starting"] == "Compiling"


def test_the_page_names_the_step_that_the_proxy_is_in():
    flags = {"listen": "127.0.0.1:5000", "to": ["127.0.0.1:9"], "schedule": SCHEDULE}
    uptime = 0
    for step in 2 * load(ProxySettings, "proxy", flags).schedule:
        index, seconds = step_at(uptime + 1)
        assert (STEPS[index].bit_error_rate, STEPS[index].loss, seconds) == (step.ber, step.loss, 1)
        uptime += step.duration


def test_it_takes_no_path(fecd):
    status, errors = fecd("demo", "--web", "a.bin")
    assert status == 2
    assert "leave out PATH" in errors
