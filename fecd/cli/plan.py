"""`fecd plan`. Everything heavy is imported inside the command, to keep `--help` quick."""

import json
import math
import sys
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, TypeVar

from fecd.cli.help import Group
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.errors import FecdError, UsageError
from fecd.units import format_rate, format_size, parse_duration, parse_rate, parse_share, parse_size

if TYPE_CHECKING:
    from fecd.plan.goal import Goal, Plan
    from fecd.plan.link import Link

Value = TypeVar("Value")

_GOAL = Group("The goal")
_LINK = Group("The link")
_ANSWER = Group("The answer")


def plan(
    size: Annotated[str, _GOAL.value("SIZE", "The file is this large.", "--size")],
    receivers: Annotated[int, _GOAL.value("N", "This many receivers each have such a link.")] = 1,
    target: Annotated[
        str, _GOAL.value("SHARE", "All must get the file with this chance.")
    ] = "99.9%",
    loss: Annotated[str, _LINK.value("SHARE", "It loses this share of packets.")] = "0",
    loss_burst: Annotated[
        float | None, _LINK.value("N", "Losses come in runs of this mean length.")
    ] = None,
    ber: Annotated[
        str, _LINK.value("SHARE", "It flips this share of bits, and passes damaged packets on.")
    ] = "0",
    burst: Annotated[float, _LINK.value("BITS", "Flips come in bursts of this mean length.")] = 4,
    outage: Annotated[
        str, _LINK.value("TIME", "It may fail this long, once in the transfer.")
    ] = "0",
    rate: Annotated[
        str | None,
        _LINK.value("RATE", "It carries this many bits a second, or max. Default 100M.", "--rate"),
    ] = None,
    packet_size: Annotated[
        str, _LINK.value("BYTES", "It carries UDP payloads up to this size.")
    ] = str(DEFAULT_PACKET),
    capture: Annotated[
        bool,
        _LINK.switch(
            "--capture", "Receivers use --capture, so damaged IP and UDP headers cost nothing."
        ),
    ] = False,
    no_inner: Annotated[
        bool, _ANSWER.switch("--no-inner", "Do without --inner, which release 0.1 cannot read.")
    ] = False,
    as_json: Annotated[bool, _ANSWER.switch("--json", "Print one JSON object.")] = False,
) -> None:
    """Find the cheapest `fecd send` settings for a link.

    \b
    Example:
      fecd plan --size 1GiB --loss 2% --outage 2s
    """
    from fecd.plan.goal import Goal
    from fecd.plan.link import Link
    from fecd.plan.search import find_plan

    link = Link(
        _read("--loss", parse_share, loss),
        loss_burst,
        _read("--ber", parse_share, ber),
        burst,
        _read("--outage", parse_duration, outage),
        None if rate is None else _read("--rate", parse_rate, rate),
        capture,
    )
    goal = Goal(
        _read("--size", parse_size, size),
        receivers,
        _read("--target", parse_share, target),
        _read("--packet-size", parse_size, packet_size),
        not no_inner,
    )
    if link.ber and sys.stderr.isatty():
        print("Simulating repair, which can take a minute or two...", file=sys.stderr)
    found = find_plan(link, goal)
    if found is None:
        reason = _why_not(link, goal)
        if as_json:
            print(
                json.dumps(
                    {"event": "plan", "possible": False, "arguments": None, "reason": reason}
                )
            )
        raise FecdError(reason)
    show = _print_json if as_json else _print_text
    show(found, goal, _notes(found))


def _read(flag: str, parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except UsageError as error:
        raise UsageError(f"{flag}: {error}") from None


def _why_not(link: "Link", goal: "Goal") -> str:
    from fecd.plan.goal import MAX_PACKETS

    if link.loss == 1:
        return "the target is impossible: the link loses every packet"
    if goal.target == 1 and (link.loss or link.ber or link.outage):
        return (
            "a target of 100% is impossible without feedback; try 99.999%, or send with --feedback"
        )
    return (
        f"the target is impossible for one transfer of {format_size(goal.size)} on this link, "
        f"even with {MAX_PACKETS:,} packets a generation"
    )


def _notes(found: "Plan") -> list[str]:
    link, curve, notes = found.scheme.link, found.scheme.curve, []
    if curve:
        notes.append(
            f"Repair was simulated: {curve.trials} generations in a row decoded with "
            f"{curve.checks} packets to spare. Lower failure rates are extrapolated, cautiously."
        )
    if found.scheme.inner:
        notes.append(
            "Receivers of release 0.1 cannot read --inner: for them, plan with --no-inner."
        )
    if found.scheme.needs_damage:
        notes.append(
            "The link must pass damaged frames on. Ethernet and Wi-Fi drop them: there, count them "
            "in --loss and leave out --ber."
        )
    elif link.ber:
        notes.append("Damaged packets are counted as lost: repairing them was not found cheaper.")
    notes += _outage_notes(found)
    notes.append(
        "There is no margin for a worse link, or for packets that a busy host drops: "
        "plan for the worst that you expect."
    )
    return notes


def _outage_notes(found: "Plan") -> list[str]:
    from fecd.engine.send.files.outage import TOP_RATE

    link, sending, notes = found.scheme.link, found.scheme.outage_plan(found.protection), []
    if link.outage:
        rate = format_rate(min(link.sending_rate, TOP_RATE))
        notes.append(
            f"Each receiver may meet one outage of {link.outage:g} s, at any moment, "
            f"while the sender sends at up to {rate}."
        )
    if sending.pause:
        notes.append(
            f"The sender pauses for {sending.pause:g} s and then sends a later pass, "
            "so that the outage cannot take both."
        )
    elif sending.layout:
        notes.append(
            "The plan counts on the cross code, whose size --outage and --rate set together: "
            "for another rate, plan again. Receivers of release 0.1 cannot use it."
        )
    elif link.outage:
        notes.append("The repair packets cover it, so --outage 0 turns the cross code off.")
    return notes


def _receiver_arguments(found: "Plan") -> list[str]:
    if found.scheme.link.captured:
        return ["--capture"]
    return ["--no-udp-checksum"] * found.scheme.needs_damage


def _print_json(found: "Plan", goal: "Goal", notes: list[str]) -> None:
    fields = {
        "event": "plan",
        "possible": True,
        "arguments": found.arguments,
        "receive_arguments": _receiver_arguments(found),
        "success": found.success,
        "cost": found.wire_bytes / goal.size,
        "wire_bytes": found.wire_bytes,
        "generations": found.scheme.partition.generations,
        "method": "simulation" if found.scheme.curve else "calculation",
        "notes": notes,
    }
    print(json.dumps(fields))


def _print_text(found: "Plan", goal: "Goal", notes: list[str]) -> None:
    who = "the receiver gets" if goal.receivers == 1 else f"all {goal.receivers:,} receivers get"
    wire, cost = format_size(found.wire_bytes), found.wire_bytes / goal.size
    interface = ["--interface", "NAME"] * found.scheme.link.captured
    print("fecd send FILE --to HOST:PORT", *found.arguments)
    print("fecd receive --listen HOST:PORT --out DIR", *_receiver_arguments(found), *interface)
    print(f"\nSuccess  {_percentage(found.success)} that {who} the whole file")
    print(f"Cost     {wire} on the wire, {cost:.3f} bytes for each byte of the file")
    for note in notes:
        print("\n" + textwrap.fill(note, 80))


def _percentage(chance: float) -> str:
    """Rounded down, two digits after the nines."""
    if chance == 1:
        return "100%"
    digits = min(max(1, math.ceil(-math.log10(1 - chance)) - 1), 13)
    return f"{math.floor(chance * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"
