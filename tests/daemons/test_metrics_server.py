"""The server behind `--metrics`."""

import asyncio
import http.client
import json
import re
import socket
import threading
import time

import pytest

from fecd.counting import Gauge
from fecd.daemons import metrics, status_routes
from fecd.daemons.metrics import Exporter
from fecd.daemons.observer import Activity
from fecd.engine.receive.counters import ReceiveCounters
from fecd.net.address import Address
from fecd.status.history import Estimates, LinkTotals
from fecd.status.report import TransferProgress
from fecd.status.server import MOST_CONNECTIONS
from rig.waiting import PATIENCE

BROWSER = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
A_METRIC = b"fecd_receive_files_delivered_total 0.0"


class Served:
    """This is a daemon's loop in a thread of its own, and the subject that it describes."""

    def __init__(self, *, exposes_files=False):
        self.threads = set()
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        start = asyncio.run_coroutine_threadsafe(self._start(exposes_files), self.loop)
        self.at = start.result(PATIENCE)

    async def _start(self, exposes_files):
        exporter = Exporter("receive", Address("127.0.0.1", 0), time, exposes_files=exposes_files)
        exporter.problems.note("hook", "--exec failed for /srv/secret-too: exit status 1")
        return exporter.serve([ReceiveCounters()], [Gauge("one", "One", self._one)], self)

    def _one(self):
        self.threads.add(threading.current_thread())
        return 1

    def totals(self):
        return LinkTotals(good_bytes=self._one())

    def estimates(self):
        return Estimates()

    def transfers(self):
        return [TransferProgress("1", "running", "secret\udcff\x1b.iso", self._one(), 10, 5)]

    def activity(self, transfers, flowing):
        return Activity("receiving", working=True)

    def ask(self, path, method="GET", **headers):
        client = http.client.HTTPConnection(self.at.host, self.at.port, timeout=PATIENCE)
        client.request(method, path, headers=headers)
        response = client.getresponse()
        response.body = response.read()
        client.close()
        return response

    def status(self, **headers):
        return json.loads(self.ask("/api/status", **headers).body)

    def close(self):
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()


@pytest.fixture
def serve(monkeypatch):
    monkeypatch.setattr("fecd.status.site._PAUSE", 0)
    started = []
    yield lambda **options: started.append(Served(**options)) or started[-1]
    for each in started:
        each.close()


def test_it_starts_and_answers_without_a_reverse_lookup(monkeypatch, serve):
    asked = []
    for name in ("getfqdn", "gethostbyaddr", "getnameinfo"):
        monkeypatch.setattr(socket, name, lambda *arguments: asked.append(arguments))
    assert A_METRIC in serve().ask("/any/path").body
    assert asked == []


def test_only_a_client_that_asks_for_html_gets_anything_but_metrics(serve):
    served = serve()
    for accept in ("*/*", "text/plain", "text/*", "text/html;q=0", "text/html; q=0.0, */*"):
        assert A_METRIC in served.ask("/", Accept=accept).body
        assert A_METRIC in served.ask("/index.html", Accept=accept).body
    for path in ("/metrics", "/metrics?a=b", "/../server.py", "/page/../site.py"):
        assert A_METRIC in served.ask(path, Accept=BROWSER).body


def test_a_browser_gets_the_page_and_what_it_loads(serve):
    served = serve()
    page = served.ask("/?a=b", Accept=BROWSER)
    assert page.headers["Content-Type"] == "text/html; charset=utf-8"
    names = re.findall(r'(?:src|href)="([\w.]+\.\w+)"', page.body.decode())
    assert names
    for name in names:
        assert not served.ask(f"/{name}").headers["Content-Type"].startswith("text/plain")


def test_a_scrape_can_still_choose_its_format(serve):
    headers = {"Accept": "application/openmetrics-text; version=1.0.0", "Accept-Encoding": "gzip"}
    response = serve().ask("/metrics", **headers)
    assert response.headers["Content-Type"].startswith("application/openmetrics-text")
    assert response.headers["Content-Encoding"] == "gzip"


@pytest.mark.parametrize("path", ["/", "/metrics", "/api/status", "/api/history"])
def test_every_route_is_read_only_and_closed_to_other_sites(serve, path):
    served = serve()
    response = served.ask(path, Accept=BROWSER, Origin="http://example.org")
    assert response.status == 200
    assert response.headers["Content-Security-Policy"].startswith("default-src 'none';")
    assert "unsafe" not in response.headers["Content-Security-Policy"]
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert not [name for name in response.headers if name.startswith("Access-Control")]
    assert served.ask(path, "POST", Accept=BROWSER).status == 405


def test_names_go_to_loopback_as_printable_text_and_to_nobody_else(serve):
    served = serve()
    status = served.status()
    assert status["shows_files"]
    assert status["transfers"][0]["file"] == r"secret\xff\x1b.iso"
    assert "secret-too" in status["problems"][0]["detail"]
    hidden = served.ask("/api/status", Forwarded="for=192.0.2.1").body
    assert b"secret" not in hidden
    assert json.loads(hidden)["problems"][0]["kind"] == "hook_failed"
    assert not json.loads(hidden)["shows_files"]
    assert serve(exposes_files=True).status(Forwarded="for=192.0.2.1")["transfers"][0]["file"]


def test_state_is_read_only_on_the_loop(serve):
    served = serve()
    for path in ("/metrics", "/api/status", "/api/history"):
        served.ask(path)
    assert served.threads == {served.thread}


def test_a_stalled_loop_is_failing_until_it_runs_again(serve, monkeypatch):
    monkeypatch.setattr(status_routes, "_LONGEST_REUSE", 0)
    served, released = serve(), threading.Event()
    assert served.status()["state"] == "working"
    served.loop.call_soon_threadsafe(released.wait)
    try:
        with monkeypatch.context() as impatient:
            impatient.setattr(status_routes, "STALLED", 0.01)
            impatient.setattr(metrics, "_SCRAPE_PATIENCE", 0.01)
            status = served.status()
            assert (status["state"], status["transfers"]) == ("failing", [])
            assert [problem["kind"] for problem in status["problems"]] == ["stalled"]
            assert served.ask("/metrics").status == served.ask("/api/history").status == 503
    finally:
        released.set()
    assert served.status()["state"] == "working"


def test_idle_clients_take_no_threads_and_give_way(serve):
    served = serve()
    threads = set(threading.enumerate())
    idle = []
    try:
        for _ in range(2 * MOST_CONNECTIONS):
            idle.append(socket.create_connection(served.at[:2], PATIENCE))
            if len(idle) % 64 == 0:  # No connection then finds the kernel's queue full.
                assert A_METRIC in served.ask("/metrics").body
        assert served.status()["state"] == "working"
        assert set(threading.enumerate()) <= threads
        assert idle[0].recv(1) == b""
    finally:
        for each in idle:
            each.close()


def test_a_request_needs_no_host(serve):
    with socket.create_connection(serve().at[:2], PATIENCE) as client:
        client.sendall(b"GET /metrics HTTP/1.1\r\n\r\n")
        assert client.recv(100).startswith(b"HTTP/1.1 200 ")


@pytest.mark.parametrize("junk", [b"\x16\x03\x01\n\n", b"GET http://[ HTTP/1.1\r\n\r\n"])
def test_junk_is_refused(serve, junk):
    with socket.create_connection(serve().at[:2], PATIENCE) as client:
        client.sendall(junk)
        assert client.recv(100).startswith(b"HTTP/1.1 400 ")
