"""`fecd demo` sends once to two receivers, with and without repair, and prints a table."""

import contextlib
import filecmp
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.table import Table

from fecd.cli.demo_child import ANY_PORT, Child, on_termination, start_receiver
from fecd.cli.demo_kernels import prepare
from fecd.storage.source.scan import Item, name_sources, scan
from fecd.units import format_size
from fecd.wire.manifest import EntryType

_LINK = ["--ber", "1e-3", "--burst", "4", "--loss", "2%"]
_CODING = ["--generation", "256", "--redundancy", "30%", "--interleave", "4", "--rate", "40M"]
_SAMPLE_SIZE = 16 << 20
_LONGEST_SILENCE = 10.0
"""While the demo compiles, a log gets a line at least once in this many seconds."""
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


def run_demo(paths: list[str], *, json_lines: bool) -> int:
    on_termination(lambda *_: sys.exit(1))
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
    with _stages(screen) as show:
        prepare(show)
        receivers = [
            stack.enter_context(start_receiver("receiver", mode, work / mode))
            for mode in ("turbo", "off")
        ]
        to = [f"--to={receiver.ready()['listen']}" for receiver in receivers]
        proxy = stack.enter_context(Child("proxy", "proxy", "--listen", ANY_PORT, *to, *_LINK))
        to = [f"--to={proxy.ready()['listen']}"]
        sender = stack.enter_context(Child("sender", "send", *to, *_CODING, "--", *paths))
        sender.ready()
    if not screen.is_interactive:
        screen.print("Sending and repairing...")
    with Live(console=screen, auto_refresh=False) as live:
        busy_at = time.monotonic()
        while time.monotonic() < busy_at + 0.6:
            time.sleep(0.1)
            counters = [receiver.counters() for receiver in receivers]
            live.update(_table(counters), refresh=True)
            backlog = counters[0].get("repair_backlog") or counters[0].get("output_backlog_bytes")
            if backlog or sender.running:
                busy_at = time.monotonic()
        for receiver in receivers:
            receiver.stop()
        counters = [receiver.counters() for receiver in receivers]
        live.update(_table(counters), refresh=True)
    if not screen.is_terminal:
        screen.line()
    return counters


@contextlib.contextmanager
def _stages(screen: Console) -> Iterator[Callable[[str], None]]:
    """Yields a function that shows the present stage: by a spinner, or as lines in a log."""
    began, latest, repeat_at = time.monotonic(), "", 0.0

    def log(text: str) -> None:
        nonlocal latest, repeat_at
        if (now := time.monotonic()) >= repeat_at or text != latest:
            line = f"{text}..." if text != latest else f"  still at it, after {now - began:.0f} s"
            screen.print(line, soft_wrap=True)
            latest, repeat_at = text, now + _LONGEST_SILENCE

    if screen.is_interactive:
        with screen.status("Starting") as status:
            yield status.update
    else:
        yield log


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
