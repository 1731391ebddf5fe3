"""The links on which rate control is measured, each with the figures that it must reach."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from benchmarks import rates_trials as trials
from benchmarks.rates_trials import Outcome, Trial


class Goal(NamedTuple):
    """A goal names one figure of a trial. Its target is a multiple of the yardstick."""

    figure: str
    unit: str
    yardstick: tuple[str, float] | None = None
    target: float | None = None
    lower_is_better: bool = False


class Case(NamedTuple):
    name: str
    link: str
    measure: Callable[[Trial], Outcome]
    goals: tuple[Goal, ...]
    load: Literal["idle", "light", "heavy"] = "light"
    """Its need for processor time decides what may run beside it."""
    has_peer: bool = True


_QUEUES = 5, 30, 250
"""Milliseconds: a switch's shallow buffer, an ordinary one, and a bloated one."""
_LINK = "the link", trials.LINK / 1e6
_OFFERED = "offered", trials.OFFERED / 1e6
_EVERY_RUN = "every run", 1
DELIVERIES = "of runs"
"""A figure with this unit is 1 or 0 in each run, so it is given as a mean and not as a median."""

_fair_share = partial(Goal, unit="Mbit/s", yardstick=_LINK, target=0.35)

CASES = (
    *(
        Case(
            f"tcp-{queue}ms-{'first' if tcp_first else 'second'}",
            f"50 Mbit/s, a queue of {queue} ms, CUBIC starts {'first' if tcp_first else 'second'}",
            partial(trials.beside_tcp, queue=queue / 1000, tcp_first=tcp_first),
            (_fair_share("the sender's share"), _fair_share("CUBIC's share")),
        )
        for queue in _QUEUES
        for tcp_first in (True, False)
    ),
    *(
        Case(
            f"two-{queue}ms",
            f"50 Mbit/s, a queue of {queue} ms, two senders",
            partial(trials.beside_itself, queue=queue / 1000),
            (_fair_share("the first one's share"), _fair_share("the second one's share")),
        )
        for queue in _QUEUES
    ),
    *(
        Case(
            f"alone-{loss}",
            f"50 Mbit/s alone, {loss}% loss",
            partial(trials.alone, loss=loss / 100),
            (Goal("used", "Mbit/s", _LINK, 0.85),),
        )
        for loss in (0, 5)
    ),
    *(
        Case(
            f"open-{name}",
            f"No bottleneck, {link}",
            partial(trials.open_path, **harm),
            (Goal("sent", "Mbit/s", ("--rate", trials.OPEN_RATE / 1e6), 0.7),),
        )
        for name, link, harm in (
            ("jitter", "100 ms with 40 of jitter", {"delay": 0.1, "jitter": 0.04}),
            ("delay", "600 ms with 2% loss", {"delay": 0.6, "loss": 0.02}),
            ("loss", "65% loss", {"loss": 0.65}),
        )
    ),
    Case(
        "tunnel",
        "55 Mbit/s offered to a tunnel over 50",
        trials.overloaded_tunnel,
        (Goal("sent", "Mbit/s", _OFFERED, 1.15, True), Goal("delivered", "Mbit/s", _OFFERED, 0.7)),
        load="heavy",
        has_peer=False,
    ),
    Case(
        "fleet",
        "20 MB to six hosts, one behind 5 Mbit/s, at least 50 Mbit/s",
        trials.fleet,
        (
            Goal("the other five take", "times as long", ("with no slow host", 1), 1.3, True),
            Goal("the five have it after", "s"),
            Goal("the sixth gets it in", DELIVERIES, _EVERY_RUN, 1),
            Goal("the sixth has it after", "s"),
        ),
        load="heavy",
    ),
    *(
        Case(
            f"slow-{size}kB-{loss}",
            f"{size} kB at 1 kbit/s, {loss}% loss",
            partial(trials.crawling_link, size=1000 * size, loss=loss / 100),
            (Goal("delivered, with exits of 0, in", DELIVERIES, _EVERY_RUN, 1), Goal("after", "s")),
            load="idle",
        )
        for size in (2, 5)
        for loss in (0, 15)
    ),
)
