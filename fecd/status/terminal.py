"""This module draws a status for `fecd status`.

All text goes in as `Text`, in which rich reads no markup, and through `printable`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from rich.console import Console, RenderableType
from rich.table import Column, Table
from rich.text import Text

from fecd.errors import FecdError
from fecd.text import count_of, printable
from fecd.units import format_rate, format_size

Fields: TypeAlias = Mapping[str, Any]

_WIDEST = 100
"""The view takes at most this many columns, since longer lines are hard to follow."""
_MOST_HOSTS = 12
"""This many hosts are listed, so that the view fits a screen."""
_BAR = 12
"""A progress bar has this many cells."""
_LONGEST_NAME = 28
"""A host's name gets at most this many columns, which leaves the figures room in 80."""
_VERSION_DIGITS = 7
"""A mirror's version is cut to this many digits, which are enough to tell hosts apart."""
_STYLES = {
    "failing": "bold red",
    "failed": "red",
    "silent": "yellow",
    "waiting": "yellow",
    "working": "cyan",
    "running": "cyan",
    "receiving": "cyan",
    "idle": "green",
    "done": "green",
    "in_step": "green",
}


def show(status: Fields, origin: str) -> None:
    console = Console(highlight=False)
    console.width = min(console.width, _WIDEST)
    try:
        parts = list(_parts(status, plain=console.options.ascii_only))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise FecdError(f"cannot read the status from {origin}; --json shows it as it is") from None
    with console.capture() as capture:
        for part in parts:
            console.print(part)
    lines = "\n".join(line.rstrip() for line in capture.get().splitlines())
    print(lines.encode(console.encoding, "replace").decode(console.encoding), flush=True)


def _parts(status: Fields, *, plain: bool) -> Iterator[RenderableType]:
    yield Text.assemble(
        _text(f"fecd {status['role']}", "bold"),
        " on ",
        _text(status["name"], "bold"),
        ": ",
        _state(status["state"]),
        _text(f"  (version {status['version']}, up {_duration(status['uptime_seconds'])})", "dim"),
    )
    yield _text(status["activity"])
    mended = status.get("mended")
    sections = (
        _problems(status["problems"]),
        _link(status["link"], coded=bool(mended and mended["frame_code"])),
        _mended(mended),
        _transfers(status["transfers"], plain=plain, named=status["shows_files"]),
        _hosts(status["receivers"]),
    )
    for section in map(list, sections):
        yield from ["", *section] if section else ()


def _problems(problems: Sequence[Fields]) -> Iterator[RenderableType]:
    if problems:
        table = Table.grid(Column(no_wrap=True), Column(overflow="fold"), padding=(0, 1))
        for problem in problems:
            text = _text(problem["detail"] or problem["text"])
            if problem["file"] and not problem["detail"]:
                text.append(_text(f" ({problem['file']})"))
            if (age := problem["age_seconds"]) >= 1:
                text.append(f" ({_duration(age)} ago)", "dim")
            grave = problem["grave"]
            table.add_row(Text("error", "bold red") if grave else Text("warning", "yellow"), text)
        yield table


def _link(link: Fields, *, coded: bool) -> Iterator[RenderableType]:
    errors = "bit errors left" if coded else "bit errors"
    figures = {
        "goodput": ("goodput_bits", format_rate),
        "on the wire": ("wire_bits", format_rate),
        "recovery": ("recovery", _percent),
        "without repair": ("recovery_without_repair", _percent),
        "loss": ("loss", _percent),
        errors: ("bit_error_rate", lambda rate: f"{rate:.1e}" if rate else "0"),
        "Es/N0": ("esn0_db", lambda ratio: f"{ratio:.1f} dB"),
    }
    known = {
        title: write(link[key])
        for title, (key, write) in figures.items()
        if link.get(key) is not None
    }
    if known:
        table = _table(*map(Column, known))
        table.add_row(*(_text(figure, "bold") for figure in known.values()))
        yield table


def _mended(mended: Fields | None) -> Iterator[RenderableType]:
    if mended is None:
        return
    table = _table(Column("layer"), Column("mended so far"))
    if frames := mended["frames"]:
        of_all = f"of {count_of(frames, 'frame')}"
        table.add_row("realigning", f"{mended['frames_realigned']:,} {of_all}")
        if mended["frame_code"] or mended["bits_corrected"]:
            bits, failed = count_of(mended["bits_corrected"], "bit"), mended["frames_uncorrected"]
            done = f"{mended['frames_corrected']:,} {of_all}, with {bits}; {failed:,} failed"
            table.add_row(_text(f"frame code {mended['frame_code'] or ''}"), done)
    for layer in ("inner code", "repair", "erasure code"):
        table.add_row(layer, count_of(mended[f"packets_by_{layer.replace(' ', '_')}"], "packet"))
    yield table


def _transfers(
    transfers: Sequence[Fields], *, plain: bool, named: bool
) -> Iterator[RenderableType]:
    if not transfers:
        return
    table = _table(
        Column("transfer", ratio=1, no_wrap=True, overflow="crop" if plain else "ellipsis"),
        Column("state"),
        Column("progress", no_wrap=True),
        Column("size", justify="right", no_wrap=True),
        Column("left", justify="right", no_wrap=True),
    )
    table.expand = True
    for transfer in transfers:
        size, done, left = transfer["size_bytes"], transfer["done_bytes"], transfer["seconds_left"]
        table.add_row(
            _text(transfer["file"] or transfer["id"]),
            _state(transfer["state"]),
            _bar(done / size if size else 1, transfer["state"], plain) if size is not None else "",
            format_size(done if size is None else size),
            "" if left is None else _duration(left),
        )
    yield table
    if not named and any(transfer["files"] for transfer in transfers):
        yield Text("Files' names go only to loopback, without --expose-file-names.", "dim")


def _hosts(hosts: Sequence[Fields] | None) -> Iterator[RenderableType]:
    if not hosts:
        return
    counts = Counter(host["state"] for host in hosts)
    tally = (Text.assemble(f"{count:,} ", _state(state)) for state, count in counts.items())
    yield Text.assemble((count_of(len(hosts), "receiver"), "bold"), ": ", Text(", ").join(tally))
    mirrors = any(host.get("tree_version") for host in hosts)
    table = _table(
        Column("name", max_width=_LONGEST_NAME, overflow="fold"),
        Column("state", no_wrap=True),
        *(Column(title, justify="right", no_wrap=True) for title in ("behind", "loss", "repair")),
        Column("heard", justify="right", no_wrap=True),
        *([Column("tree", no_wrap=True)] if mirrors else []),
    )
    listed = hosts[:_MOST_HOSTS]
    for host in listed:
        silence = host["silent_seconds"]
        table.add_row(
            _text(host["name"]),
            _state(host["state"]),
            format_size(host["behind_bytes"]) if host["behind_bytes"] else "-",
            _percent(host["loss"]),
            _percent(host["repair"]),
            "never" if silence is None else f"{_duration(silence)} ago" if silence >= 1 else "now",
            *([_text((host["tree_version"] or "-")[:_VERSION_DIGITS])] if mirrors else []),
        )
    yield table
    if rest := len(hosts) - len(listed):
        yield Text(f"and {rest:,} more, none of them worse; --json lists all", "dim")
    yield from _reasons(listed)


def _reasons(hosts: Sequence[Fields]) -> Iterator[RenderableType]:
    names: dict[str, list[str]] = {}
    for host in hosts:
        if host["why"]:
            names.setdefault(host["why"], []).append(host["name"])
    if names:
        yield ""
    for why, alike in names.items():
        yield Text.assemble(_text(", ".join(alike), "bold"), ": ", _text(why))


def _table(*columns: Column) -> Table:
    return Table(*columns, box=None, pad_edge=False, header_style="dim")


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _state(state: str) -> Text:
    return _text(state.replace("_", " "), _STYLES.get(state, ""))


def _bar(share: float, state: str, plain: bool) -> Text:
    full, empty = "#-" if plain else "█░"
    share = min(max(share, 0), 1)
    cells = int(_BAR * share)
    filled, rest = (full * cells, _STYLES.get(state, "")), (empty * (_BAR - cells), "dim")
    return Text.assemble(filled, rest, f" {int(100 * share):3}%")


def _percent(share: float | None) -> str:
    """Never rounds to all or nothing, since the last bit is what an operator looks for."""
    if share is None:
        return "-"
    return f"{100 * share:.0f}%" if share in (0, 1) else f"{min(max(100 * share, 0.1), 99.9):.1f}%"


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days} d {hours} h"
    if hours:
        return f"{hours} h {minutes} min"
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
