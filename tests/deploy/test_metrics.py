"""The manual, the rules and the dashboard, against running daemons and the real Prometheus."""

import contextlib
import http.client
import json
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
from urllib.parse import urlencode

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from rig.waiting import PATIENCE, wait_until

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "deploy" / "prometheus"
DASHBOARD = ROOT / "deploy" / "grafana" / "dashboards" / "fecd.json"
ANY_PORT = "127.0.0.1:0"
RECEIVERS = {"receiver": "turbo", "receiver-no-repair": "off"}
TUNNEL = ["tunnel-server", "tunnel-client"]
PATIENT = "--latency=10s"
"""So that a busy machine makes no datagram late."""


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


def get(address, path):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request("GET", path)
        return connection.getresponse().read().decode()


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


def dashboard_queries():
    panels = json.loads(DASHBOARD.read_text())["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


def rules():
    files = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["rule_files"]
    groups = [
        g for name in files for g in yaml.safe_load((PROMETHEUS / name).read_text())["groups"]
    ]
    return [rule for group in groups for rule in group["rules"]]


def test_the_manual_rules_and_dashboard_name_what_the_daemons_export(daemons):
    exported, samples = {}, set()
    for daemon in daemons.values():
        page = get(daemon.ready()["metrics"], "/metrics")
        for family in text_string_to_metric_families(page):
            if family.name.startswith("fecd_"):
                exported[family.name + "_total" * (family.type == "counter")] = family.type
                samples |= {sample.name for sample in family.samples}
                assert all(set(sample.labels) <= {"le"} for sample in family.samples)
    manual = (ROOT / "docs" / "operations.md").read_text()
    assert dict(re.findall(r"^\| `(fecd_\w+)` \| (\w+) \|", manual, re.MULTILINE)) == exported

    recorded = {rule["record"] for rule in rules() if "record" in rule}
    alerts = {rule["alert"] for rule in rules() if "alert" in rule}
    used = " ".join([DASHBOARD.read_text(), *(rule["expr"] for rule in rules())])
    assert set(re.findall(r"[\w:]*fecd_[\w:]+", used)) - samples == recorded
    listed = re.findall(r"^\| `(instance:\S+|Fecd\w+)` \|", manual, re.MULTILINE)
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
    done = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr


def start_prometheus(rig, directory, daemons):
    """The shipped configuration, faster, and with each service's name led to its port."""
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "250ms", "evaluation_interval": "250ms"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] += [{"targets": [f"{n}:9464" for n in TUNNEL]}]
    config["scrape_configs"][0]["relabel_configs"] += [
        {
            "source_labels": ["instance"],
            "regex": name,
            "target_label": "__address__",
            "replacement": daemon.ready()["metrics"],
        }
        for name, daemon in daemons.items()
    ]
    (directory / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
    server = rig.start(*command, f"--web.listen-address={ANY_PORT}", cwd=directory)
    wait_for(lambda: "ready to receive web requests" in server.stderr)
    address = wait_for(lambda: re.search(r'"Listening on".* address=(\S+)\s', server.stderr))[1]

    def query(expression):
        answer = json.loads(get(address, "/api/v1/query?" + urlencode({"query": expression})))
        assert answer["status"] == "success", answer
        return {r["metric"]["instance"]: float(r["value"][1]) for r in answer["data"]["result"]}

    return query


@needs("prometheus")
def test_prometheus_answers_every_panel_and_agrees_with_the_summary(
    rig, stack, tmp_path, daemons, service
):
    query = start_prometheus(rig, tmp_path, daemons)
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
    settled = time.time()
    wait_for(lambda: len(query(f"timestamp(instance:fecd_recovery:ratio) > {settled}")) == 2)

    def answer_for(names, expression):
        """A scrape that a busy machine makes late leaves a gap, which the next one ends."""
        return wait_for(lambda: set(answer := query(expression)) == set(names) and answer)

    total = answer_for(RECEIVERS, "instance:fecd_recovery:ratio")
    recent = answer_for(RECEIVERS, "instance:fecd_recovery:ratio_rate30s")
    for expression in dashboard_queries():
        if "$receiver" in expression:
            answer = answer_for(RECEIVERS, expression.replace("$receiver", "|".join(RECEIVERS)))
        else:
            answer = wait_for(partial(query, expression))
        assert all(map(math.isfinite, answer.values())), expression

    lost = answer_for(TUNNEL, "instance:fecd_tunnel_lost:ratio_rate30s")
    assert lost == dict.fromkeys(TUNNEL, 0)

    for name in RECEIVERS:
        daemons[name].stop()
        summary = daemons[name].summary
        decoded = summary["generations_plain"] + summary["generations_repaired"]
        rate = decoded / (decoded + summary["generations_failed"])
        print(f"{name}: summary {rate}, Prometheus {total[name]}, over 30 s {recent[name]}")
        assert total[name] == pytest.approx(rate)
        assert recent[name] == pytest.approx(rate, abs=0.1)
    assert 0 < total["receiver-no-repair"] < total["receiver"] == 1
