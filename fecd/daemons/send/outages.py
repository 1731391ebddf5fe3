"""Puts in words what a transfer survives."""

from fecd.engine.send.outage import TOP_RATE, OutagePlan
from fecd.engine.send.resends import WAITS
from fecd.text import reason
from fecd.units import format_rate

RESENDS = (
    "while the link is idle, each transfer is sent again after pauses of "
    f"{', '.join(f'{wait:g}' for wait in WAITS[:-1])} and {WAITS[-1]:g} s"
)


def describe_survival(plan: OutagePlan, *, paced: bool, asked: bool) -> str:
    """`asked` if --outage was given."""
    loss = f", on top of {plan.loss:.0%} random loss" * bool(plan.loss)
    if plan.pause:
        return f"survives an outage of {_time(plan.seconds)}{loss}, by a last pass that much later"
    if not plan.seconds:
        return "survives no outage with these settings; see --outage"
    if paced:
        extent = _time(plan.seconds)
    elif asked:
        extent = f"{_time(plan.seconds)} at up to {format_rate(TOP_RATE)}"
    else:
        extent = f"{plan.share * 100:.2g}% of its length"
    return f"survives outages that add up to {extent}{loss}"


def describe_trouble(error: OSError | None) -> str:
    cause = "a file changed before it could be read again"
    if error is not None:
        cause = f"cannot use a temporary file: {reason(error)}; set TMPDIR"
    return f"this transfer may not survive an outage, since {cause}"


def _time(seconds: float) -> str:
    return f"{round(seconds, 2):g} s" if round(seconds, 3) >= 1 else f"{seconds * 1000:.3g} ms"
