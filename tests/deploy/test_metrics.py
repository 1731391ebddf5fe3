"""The manual, the rules and the dashboard, against running daemons and the real Prometheus."""

import contextlib
import math
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fecd.links.framing.framer import frame
from rig.air import symbols_of
from rig.prometheus import CONFIG, DASHBOARD, Prometheus, dashboard_queries, get, rules
from rig.waiting import PATIENCE, wait_until

ROOT = Path(__file__).parents[2]
ANY_PORT = "127.0.0.1:0"
RECEIVERS = {"receiver": "turbo", "receiver-no-repair": "off"}
TUNNEL = ["tunnel-server", "tunnel-client"]
PATIENT = "--latency=10s"
"""So that a busy machine makes no datagram late."""


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


def wait_for(condition):
    return wait_until(condition, interval=0.1)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


def udp_socket(stack):
    sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(PATIENCE)
    return sock


@pytest.fixture
def service(stack):
    """What the tunnel forwards to."""
    return udp_socket(stack)


@pytest.fixture
def daemons(rig, tmp_path, monkeypatch, service):
    """The compose file's, and a tunnel. Without repair, this link fails some generations only."""

    def start(name, *arguments):
        started[name] = rig.fecd(*arguments, "--metrics", ANY_PORT)
        return started[name]

    started = {}
    monkeypatch.chdir(tmp_path)
    for name, mode in RECEIVERS.items():
        start(name, "receive", "--listen", ANY_PORT, "--out", name, "--repair", mode)
    forward = f"127.0.0.1:{service.getsockname()[1]}"
    server = start("tunnel-server", "tunnel", "--listen", ANY_PORT, "--forward", forward, PATIENT)
    to = [f"--to={started[name].ready()['listen']}" for name in RECEIVERS]
    proxy = start("proxy", "proxy", "--listen", ANY_PORT, *to, "--loss=1%", "--ber=8e-5")
    start("tunnel-client", "tunnel", "--accept", ANY_PORT, "--to", server.address, PATIENT)
    (tmp_path / "outbox").mkdir()
    coding = ["--generation=64", "--redundancy=30%", "--rate=20M"]
    coding += ["--outage=0"]  # or the cross code and the resends would make those failures good
    start("sender", "send", "outbox", "--watch", "--to", proxy.ready()["listen"], *coding)
    return started


def documented_metrics():
    """Returns the type of each metric, as a reader of the reference would tell it."""
    page = (ROOT / "docs" / "reference" / "metrics.md").read_text()
    return {
        name: mark or ("counter" if name.endswith("_total") else "gauge")
        for names, mark in re.findall(r"^- (.*?)(?: \((\w+)\))?: ", page, re.MULTILINE)
        for name in re.findall(r"\w+", names)
    }


def test_the_manual_rules_and_dashboard_name_what_the_daemons_export(daemons, rig):
    exported, samples = {}, set()
    flags = "--soft=f32", "--metrics", ANY_PORT
    radio = rig.receive("radio", *flags, at="-", stdin=subprocess.PIPE)
    radio.popen.stdin.write(symbols_of(frame(bytes(200), None)).astype("<f4").tobytes())
    radio.popen.stdin.flush()
    wait_for(lambda: "fecd_receive_estimated_esn0_db" in radio.metrics())
    for daemon in (*daemons.values(), radio):
        page = get(daemon.ready()["metrics"], "/metrics")
        for family in text_string_to_metric_families(page):
            if family.name.startswith("fecd_"):
                exported[family.name + "_total" * (family.type == "counter")] = family.type
                samples |= {sample.name for sample in family.samples}
                assert all(set(sample.labels) <= {"le"} for sample in family.samples)
    assert documented_metrics() == exported

    recorded = {rule["record"] for rule in rules() if "record" in rule}
    alerts = {rule["alert"] for rule in rules() if "alert" in rule}
    of_hosts = {name for name in exported if name.startswith("fecd_send_receiver_")}  # None yet.
    used = " ".join([DASHBOARD.read_text(), *(rule["expr"] for rule in rules())])
    assert set(re.findall(r"[\w:]*fecd_[\w:]+", used)) - samples - of_hosts == recorded
    pages = ("guides/monitoring.md", "reference/status.md")
    manual = "".join((ROOT / "docs" / name).read_text() for name in pages)
    listed = re.findall(r"`(instance:[\w:]+|Fecd\w+)`", manual)
    assert set(listed) == recorded | alerts


def test_the_health_check_passes_only_while_a_daemon_runs(rig, daemons):
    port = daemons["proxy"].ready()["metrics"].rpartition(":")[2]

    def status(address):
        command = [sys.executable, ROOT / "deploy" / "docker" / "healthcheck.py"]
        return rig.start(*command, env={"FECD_METRICS": address}).wait()

    assert [status(f"0.0.0.0:{port}"), status(f"127.0.0.1:{port}"), status("")] == [0, 0, 1]
    daemons["proxy"].stop()
    assert status(f"127.0.0.1:{port}") == 1


@needs("promtool")
@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules rules_test.yml"])
def test_promtool_passes(arguments):
    command = ["promtool", *arguments.split()]
    done = subprocess.run(
        command, cwd=CONFIG.parent, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stdout + done.stderr


@needs("prometheus")
@pytest.mark.slow
def test_prometheus_answers_every_panel_and_agrees_with_the_summary(
    rig, stack, tmp_path, daemons, service
):
    query = Prometheus(rig, tmp_path, daemons, "250ms").query
    wait_for(lambda: query("up") == dict.fromkeys(daemons, 1))
    user, port = udp_socket(stack), daemons["tunnel-client"].ready()["listen"].rpartition(":")[2]
    wait_for(lambda: "connected to" in daemons["tunnel-client"].stderr)
    user.sendto(b"there and back", ("127.0.0.1", int(port)))
    service.sendto(*service.recvfrom(100))
    assert user.recv(100) == b"there and back"
    data = os.urandom(5 << 20)
    (tmp_path / "outbox" / "a.bin").write_bytes(data)
    outcomes = "fecd_receive_files_delivered_total + fecd_receive_failures_total"
    wait_for(lambda: query(outcomes) == dict.fromkeys(RECEIVERS, 1))
    assert (tmp_path / "receiver" / "outbox" / "a.bin").read_bytes() == data
    whole = f"fecd_receive_bytes_decoded_total + fecd_receive_bytes_missed_total >= {len(data)}"
    wait_for(lambda: len(query(whole)) == 2)
    settled = time.time()
    wait_for(lambda: len(query(f"timestamp(instance:fecd_recovery:ratio) > {settled}")) == 2)

    def answer_for(names, expression):
        """A scrape that a busy machine makes late leaves a gap, which the next one ends."""
        return wait_for(lambda: set(answer := query(expression)) == set(names) and answer)

    total = answer_for(RECEIVERS, "instance:fecd_recovery:ratio")
    recent = answer_for(RECEIVERS, "instance:fecd_recovery:ratio_rate30s")
    for expression in dashboard_queries().values():
        if re.search(r"fecd_send_receiver_|inner_margin|esn0|link_frames", expression):
            assert (answer := query(expression)) == {}  # There is no feedback, inner code or radio.
        elif "ALERTS" in expression:
            answer = query(expression)
        elif "instance=~" in expression:
            answer = answer_for(RECEIVERS, expression)
        else:
            answer = wait_for(partial(query, expression))
        assert all(map(math.isfinite, answer.values())), expression

    lost = answer_for(TUNNEL, "instance:fecd_tunnel_lost:ratio_rate30s")
    assert lost == dict.fromkeys(TUNNEL, 0)

    for name in RECEIVERS:
        daemons[name].stop()
        summary = daemons[name].summary
        rate = summary["bytes_decoded"] / (summary["bytes_decoded"] + summary["bytes_missed"])
        print(f"{name}: summary {rate}, Prometheus {total[name]}, over 30 s {recent[name]}")
        assert total[name] == pytest.approx(rate)
        assert recent[name] == pytest.approx(rate, abs=0.1)
    assert 0 < total["receiver-no-repair"] < total["receiver"] == 1
