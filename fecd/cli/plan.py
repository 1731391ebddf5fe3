"""`fecd plan`. Everything heavy is imported inside the command, to keep `--help` quick."""

import json
import math
import sys
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, TypeVar

from fecd.cli.help import FlagGroup
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.errors import FecdError, UsageError
from fecd.units import format_rate, format_size, parse_duration, parse_rate, parse_share, parse_size

if TYPE_CHECKING:
    from fecd.plan.goal import Goal, Plan
    from fecd.plan.link import Link
    from fecd.plan.radio import Radio

Value = TypeVar("Value")

_GOAL = FlagGroup("The goal")
_LINK = FlagGroup("The link")
_RADIO = FlagGroup("A radio, through --to -")
_ANSWER = FlagGroup("The answer")
_USUAL_BURST = 4
_NO_MARGIN = (
    "There is no margin for a worse link, or for packets that a busy host drops: "
    "plan for the worst that you expect."
)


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
    burst: Annotated[
        float, _LINK.value("BITS", "Flips come in bursts of this mean length.")
    ] = _USUAL_BURST,
    outage: Annotated[
        str, _LINK.value("TIME", "It may fail this long, once in the transfer.")
    ] = "0",
    rate: Annotated[
        str | None,
        _LINK.value("RATE", "It carries this many bits a second, or max. Default 100M.", "--rate"),
    ] = None,
    packet_size: Annotated[
        str | None,
        _LINK.value(
            "BYTES",
            f"It carries packets up to this size. Default {DEFAULT_PACKET}, "
            "or with --esn0 what suits each frame code.",
        ),
    ] = None,
    capture: Annotated[
        bool,
        _LINK.switch(
            "--capture", "Receivers use --capture, so damaged IP and UDP headers cost nothing."
        ),
    ] = False,
    esn0: Annotated[
        float | None,
        _RADIO.value(
            "DB", "Its BPSK symbols arrive with this Es/N0, which decides the frame code."
        ),
    ] = None,
    hard: Annotated[
        bool, _RADIO.switch("--hard", "Its demodulator gives only bits, and no soft values.")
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
      fecd plan --size 1MiB --esn0 2
    """
    from fecd.plan.goal import Goal
    from fecd.plan.link import Link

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
        DEFAULT_PACKET if packet_size is None else _read("--packet-size", parse_size, packet_size),
        not no_inner,
    )
    if esn0 is not None:
        from fecd.plan.radio import Radio

        _check_for_radio(link)
        largest = None if packet_size is None else goal.largest_packet
        _plan_radio(Radio(esn0, hard, link, largest), goal, as_json)
    elif hard:
        raise UsageError("--hard describes a radio, and needs its --esn0")
    else:
        _plan_network(link, goal, as_json)


def _plan_network(link: "Link", goal: "Goal", as_json: bool) -> None:
    from fecd.plan.search import find_plan

    if link.ber and sys.stderr.isatty():
        print("Simulating repair, which can take a minute or two...", file=sys.stderr)
    found = find_plan(link, goal)
    if found is None:
        _refuse(_why_not(link, goal), as_json)
    receive = ["--capture"] if link.captured else ["--no-udp-checksum"] * found.scheme.needs_damage
    notes = _repair_notes(found) + _outage_notes(found) + [_NO_MARGIN]
    if as_json:
        _print_json(found, goal, receive, notes)
        return
    interface = ["--interface", "NAME"] * link.captured
    print("fecd send FILE --to HOST:PORT", *found.arguments)
    print("fecd receive --listen HOST:PORT --out DIR", *receive, *interface)
    wire, cost = format_size(found.wire_bytes), found.wire_bytes / goal.size
    _print_text(found, goal, f"{wire} on the wire, {cost:.3f} bytes for each byte", notes)


def _check_for_radio(link: "Link") -> None:
    if link.ber or link.burst != _USUAL_BURST:
        raise UsageError("--esn0 already says which bits flip; leave out --ber and --burst")
    if link.captured:
        raise UsageError("--capture is for Ethernet, and --esn0 for a radio; leave out one")
    if link.outage and link.rate is None:
        raise UsageError("--outage with --esn0 needs the radio's symbols a second, as --rate")


def _plan_radio(radio: "Radio", goal: "Goal", as_json: bool) -> None:
    from fecd.plan.radio import MODEM_LOSS, find_radio_plan, least_esn0

    best = find_radio_plan(radio, goal)
    if best is None:
        least = least_esn0(radio, goal)
        reason = (
            _why_not(radio.link_for(None, goal.largest_packet), goal)
            if least is None
            else _too_weak(radio, least)
        )
        _refuse(reason, as_json, least_esn0=least)
    found, receive = best.plan, [] if radio.hard else ["--soft", "f32"]
    frame_loss = found.scheme.link.frame_loss
    notes = [
        f"The plan allows for noise to take {frame_loss:.1%} of the frames. That is for a modem "
        f"that loses {MODEM_LOSS:g} dB and slips now and then, in steady Gaussian noise. If "
        "yours loses more, or the signal fades, plan for a lower --esn0: a few tenths of a decibel "
        "can stop a frame code from working at all.",
        *_outage_notes(found),
    ]
    sent = best.air_bytes(goal)
    if as_json:
        fields = {"cost": sent / goal.size, "wire_bytes": sent, "frame_loss": frame_loss}
        _print_json(found, goal, receive, notes, arguments=best.arguments, **fields)
        return
    print("fecd send FILE --to -", *best.arguments)
    print("fecd receive --listen - --out DIR", *receive)
    symbols, cost = 8 * sent, sent / goal.size
    _print_text(found, goal, f"{symbols:,} symbols in all, {cost:.3f} for each bit", notes)


def _too_weak(radio: "Radio", least: float) -> str:
    return (
        f"the target is impossible at an Es/N0 of {radio.esn0:g} dB, with any frame code; "
        f"the least that works is {least:g} dB" + ", and soft values need less" * radio.hard
    )


def _refuse(reason: str, as_json: bool, **more: Any) -> NoReturn:
    if as_json:
        fields = {"event": "plan", "possible": False, "arguments": None, "reason": reason}
        print(json.dumps(fields | more))
    raise FecdError(reason)


def _read(flag: str, parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except UsageError as error:
        raise UsageError(f"{flag}: {error}") from None


def _why_not(link: "Link", goal: "Goal") -> str:
    from fecd.plan.goal import MAX_PACKETS

    if link.loss == 1:
        return "the target is impossible: the link loses every packet"
    if goal.target == 1 and not link.is_perfect:
        return (
            "a target of 100% is impossible without feedback; try 99.999%, or send with --feedback"
        )
    return (
        f"the target is impossible for one transfer of {format_size(goal.size)} on this link, "
        f"even with {MAX_PACKETS:,} packets a generation"
    )


def _repair_notes(found: "Plan") -> list[str]:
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


def _print_json(
    found: "Plan", goal: "Goal", receive: list[str], notes: list[str], **more: Any
) -> None:
    fields = {
        "event": "plan",
        "possible": True,
        "arguments": found.arguments,
        "receive_arguments": receive,
        "success": found.success,
        "cost": found.wire_bytes / goal.size,
        "wire_bytes": found.wire_bytes,
        "generations": found.scheme.partition.generations,
        "method": "simulation" if found.scheme.curve else "calculation",
        "notes": notes,
    }
    print(json.dumps(fields | more))


def _print_text(found: "Plan", goal: "Goal", cost: str, notes: list[str]) -> None:
    who = "the receiver gets" if goal.receivers == 1 else f"all {goal.receivers:,} receivers get"
    print(f"\nSuccess  {_percentage(found.success)} that {who} the whole file")
    print(f"Cost     {cost} of the file")
    for note in notes:
        print("\n" + textwrap.fill(note, 80))


def _percentage(chance: float) -> str:
    """Rounded down, two digits after the nines."""
    if chance == 1:
        return "100%"
    digits = min(max(1, math.ceil(-math.log10(1 - chance)) - 1), 13)
    return f"{math.floor(chance * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"
