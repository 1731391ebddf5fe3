"""This program writes the manual's pages of flags and metrics. `make reference` runs it.

The flags come from the commands' help. The metrics come from real daemons, which are started on
loopback and scraped once. What several commands have in the same words is said once.
"""

import re
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families
from typer.main import get_group

from fecd.cli.app import whole_app
from fecd.cli.help import sections
from rig.daemons import ANY_PORT, Process, Rig

DIRECTORY = Path(__file__).parents[1] / "docs" / "reference"
_GENERATED = "<!-- `make reference` writes this page from the code. Edit that instead. -->"
_COMMANDS = """# Commands and flags

This is what `--help` says. The daemons are `send`, `receive`, `tunnel` and `proxy`.
Write a SHARE as `5%` or `1e-3`, a RATE as `100M`, a SIZE as `64KiB` and a TIME as `20ms`."""
_METRICS = """# Metrics

`--metrics` serves these at `/metrics`, with the usual `process_*`. Names that end in `_total` are
counters, which the `--json` summary has without prefix and suffix. The rest are gauges, unless
marked. Only `fecd_send_receiver_*` have labels: `receiver` is a host's `--name`, and `state` its
state."""
_DAEMONS = ("send", "receive", "tunnel", "proxy")
_AS_CODE = re.compile(
    r"`[^`]*`|(?<!\w)'[^']*'|(?:fecd keygen |(?<![\w-]))--[a-z][\w-]*|fecd keygen"
    r"|(?<!\S)-(?= for )|FECD_\*|\+Inf"
    r"|udp://(?:\S*PORT)?|(?<!\S)(?:serial|kiss):\S*[^\s.,]"
)
"""These parts of a help text are shown as code: quotations, flags, addresses and the like."""


def commands_page() -> str:
    commands = get_group(whole_app()).commands
    simulate = commands.pop("simulate")
    daemons = {name: commands.pop(name) for name in _DAEMONS}
    owners = defaultdict(list)
    for name, command in daemons.items():
        for rows in sections(command).values():
            for row in rows:
                owners[row].append(name)
    shared = {row: names for row, names in owners.items() if len(names) > 1}
    return _page(
        _COMMANDS,
        "## Flags that the daemons share",
        "\n".join(
            _item([flag], text, f" ({', '.join(names)})" * (len(names) < len(daemons)))
            for (flag, text), names in sorted(shared.items(), key=lambda each: -len(each[1]))
        ),
        *(block for name, each in daemons.items() for block in _command(name, each, shared)),
        *(block for name, each in commands.items() for block in _command(name, each, ())),
        *_opening("simulate", simulate),
        "Each experiment lists its flags with `--help`.",
        "\n".join(
            _item([name], each.help.splitlines()[0]) for name, each in simulate.commands.items()
        ),
    )


def _command(name: str, command: Any, shared: Container[tuple[str, str]]) -> Iterator[str]:
    yield from _opening(name, command)
    groups = {
        heading: lines
        for heading, rows in sections(command).items()
        if (lines := [_item([flag], text) for flag, text in rows if (flag, text) not in shared])
    }
    if len(groups) <= 2:  # So few flags need no headings.
        yield "\n".join(line for lines in groups.values() for line in lines)
        return
    for heading, lines in groups.items():
        yield from (f"### {heading}", "\n".join(lines))


def _opening(name: str, command: Any) -> Iterator[str]:
    text, _, examples = command.help.partition("\b")
    yield f"## `fecd {name}`"
    yield _marked_up(" ".join(text.split()))
    yield "    " + re.findall(r"fecd .*", examples)[0]


def metrics_page(rig: Rig) -> str:
    names = defaultdict(list)
    for daemon in _start_daemons(rig):
        for family in text_string_to_metric_families(daemon.metrics_page()):
            if family.name.startswith("fecd_"):
                name = family.name + "_total" * (family.type == "counter")
                names[name.split("_", 2)[2], family.type, family.documentation].append(name)
    lists = defaultdict(list)
    for (_, kind, text), same in sorted(names.items()):
        heading = "Several daemons" if len(same) > 1 else f"`fecd {same[0].split('_')[1]}`"
        mark = "" if kind in ("counter", "gauge") else f" ({kind})"
        lists[heading].append(_item(same, text, mark))
    headings = [*(f"`fecd {name}`" for name in _DAEMONS), "Several daemons"]
    return _page(_METRICS, *(f"## {each}\n\n" + "\n".join(lists[each]) for each in headings))


def _start_daemons(rig: Rig) -> list[Process]:
    """Starts each daemon with the flags under which it has all its metrics."""
    (outbox := rig.directory / "outbox").mkdir()
    metrics = "--metrics", ANY_PORT
    receiver = rig.receive(rig.directory / "inbox")
    return [
        rig.send(outbox, receiver, "--watch", *metrics),
        rig.receive(rig.directory / "by-radio", *metrics, at="-", stdin=subprocess.PIPE),
        rig.tunnel_server(receiver.address, *metrics),
        rig.proxy([receiver], *metrics),
    ]


def _item(names: list[str], text: str, note: str = "") -> str:
    return f"- {', '.join(f'`{name}`' for name in names)}{note}: {_marked_up(text)}"


def _marked_up(text: str) -> str:
    return _AS_CODE.sub(lambda found: f"`{found[0].strip('`')}`", text)


def _page(*blocks: str) -> str:
    return "\n\n".join([_GENERATED, *blocks]) + "\n"


def main() -> None:
    (DIRECTORY / "commands.md").write_text(commands_page())
    with tempfile.TemporaryDirectory() as directory, Rig(Path(directory)) as rig:
        (DIRECTORY / "metrics.md").write_text(metrics_page(rig))


if __name__ == "__main__":
    main()
