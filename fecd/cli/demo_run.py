"""The demo: the real daemons on loopback, one receiver with repair and one without."""

import contextlib
import filecmp
import http.client
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console
from rich.live import Live
from rich.table import Table

from fecd.errors import FecdError
from fecd.storage.source.scan import Item, name_sources, scan
from fecd.units import format_size
from fecd.wire.manifest import EntryType

_ANY_PORT = "127.0.0.1:0"
_LINK = ["--ber", "1e-3", "--burst", "4", "--loss", "2%"]
_CODING = ["--generation", "256", "--redundancy", "30%", "--interleave", "4", "--rate", "40M"]
_SAMPLE_SIZE = 16 << 20
_ROWS = {
    "Packets intact": "packets_intact",
    "Packets lost": "packets_lost",
    "Packets damaged": "packets_damaged",
    "Packets repaired": "packets_repaired",
    "Generations decoded without repair": "generations_plain",
    "Generations decoded with repair": "generations_repaired",
    "Generations failed": "generations_failed",
    "Files delivered": "files_delivered",
}


class _Child:
    """A daemon whose output goes to files, so that it never waits for us."""

    def __init__(self, stack: contextlib.ExitStack, log: Path, *arguments: str) -> None:
        self._events, self._errors = log.with_suffix(".json"), log.with_suffix(".log")
        # The user's own FECD_* settings are for their transfers, and must not redirect this one.
        keep = ("FECD_CACHE_DIR", "FECD_CPU", "FECD_SOCKETS")
        env = {k: v for k, v in os.environ.items() if k in keep or not k.startswith("FECD_")}
        with self._events.open("wb") as events, self._errors.open("wb") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "fecd", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=events,
                stderr=errors,
                env=env,
            )
        stack.callback(self.stop)
        self._counters: dict[str, Any] = {}

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def event(self, name: str) -> dict[str, Any] | None:
        *lines, _unfinished = self._events.read_bytes().split(b"\n")
        return next((e for e in map(json.loads, lines) if e["event"] == name), None)

    def ready(self) -> dict[str, Any]:
        while (event := self.event("ready")) is None:
            if self.process.poll() is not None:
                raise FecdError(f"a daemon did not start: {self._errors.read_text().strip()}")
            time.sleep(0.05)
        return event

    def counters(self) -> dict[str, Any]:
        if self.process.poll() is not None:
            return self.event("summary") or self._counters
        connection = http.client.HTTPConnection(self.ready()["metrics"], timeout=2)
        with (
            contextlib.suppress(OSError, http.client.HTTPException),
            contextlib.closing(connection),
        ):
            connection.request("GET", "/metrics")
            families = text_string_to_metric_families(connection.getresponse().read().decode())
            self._counters = {
                family.name.removeprefix("fecd_receive_"): family.samples[0].value
                for family in families
            }
        return self._counters


def run_demo(paths: list[str], *, json_lines: bool) -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the daemons are stopped too
    screen = Console(highlight=False, markup=False, quiet=json_lines)
    with tempfile.TemporaryDirectory(prefix="fecd-demo-") as directory:
        work = Path(directory)
        if not paths:
            paths = [str(work / "sample.bin")]
            Path(paths[0]).write_bytes(os.urandom(_SAMPLE_SIZE))
        items = scan(name_sources(paths)).items
        files = [item for item in items if item.entry.type == EntryType.FILE]
        size = format_size(sum(item.entry.size for item in files))
        screen.print(f"Sending {size} once, one way, through fecd proxy {' '.join(_LINK)}")
        with contextlib.ExitStack() as stack:
            with_repair, without = _transfer(stack, work, paths, screen)
        intact = [sum(_same(item, work / out) for item in files) for out in ("turbo", "off")]
    if json_lines:
        results = {"files": len(files), "with_repair": with_repair, "without_repair": without}
        print(json.dumps({"event": "summary", "identical": intact[0] == len(files), **results}))
    screen.print(f"With repair: {intact[0]} of {len(files)} files identical to the original.")
    screen.print(f"Without repair: {intact[1]} of {len(files)}.")
    return int(intact[0] != len(files))


def _transfer(
    stack: contextlib.ExitStack, work: Path, paths: list[str], screen: Console
) -> list[dict[str, Any]]:
    with screen.status("Starting the daemons. The first run compiles, for up to a minute."):
        receivers = [
            _Child(
                *(stack, work / mode, "receive", "--json", "--repair", mode),
                *("--listen", _ANY_PORT, "--metrics", _ANY_PORT, "--out", str(work / mode)),
            )
            for mode in ("turbo", "off")
        ]
        to = [f"--to={receiver.ready()['listen']}" for receiver in receivers]
        proxy = _Child(stack, work / "proxy", "proxy", "--json", "--listen", _ANY_PORT, *to, *_LINK)
        to = [f"--to={proxy.ready()['listen']}"]
        sender = _Child(stack, work / "send", "send", "--json", *to, *_CODING, "--", *paths)
        sender.ready()
    with Live(console=screen, auto_refresh=False) as live:
        busy_at = time.monotonic()
        while time.monotonic() < busy_at + 0.6:
            time.sleep(0.1)
            counters = [receiver.counters() for receiver in receivers]
            live.update(_table(counters), refresh=True)
            backlog = counters[0].get("repair_backlog") or counters[0].get("output_backlog_bytes")
            if backlog or sender.process.poll() is None:
                busy_at = time.monotonic()
        for receiver in receivers:
            receiver.stop()
        counters = [receiver.counters() for receiver in receivers]
        live.update(_table(counters), refresh=True)
    if not screen.is_terminal:
        screen.line()
    return counters


def _table(counters: list[dict[str, Any]]) -> Table:
    table = Table("")
    table.add_column("With repair", justify="right", style="green")
    table.add_column("Repair off", justify="right", style="red")
    for title, name in _ROWS.items():
        table.add_row(title, *(f"{side.get(name, 0):,.0f}" for side in counters))
    return table


def _same(item: Item, out: Path) -> bool:
    copy = out / os.fsdecode(item.entry.name)
    return copy.is_file() and filecmp.cmp(os.fsdecode(item.path), copy, shallow=False)
