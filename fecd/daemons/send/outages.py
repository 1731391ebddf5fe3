"""Settles what each transfer spends on outages, and says what it survives."""

import math

from fecd.daemons.console import Console
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.files.block_encoder import packets_in_pass
from fecd.engine.send.files.layout import Layout
from fecd.engine.send.files.outage import TOP_RATE, OutagePlan, plan_carousel, plan_outage
from fecd.engine.send.files.resends import WAITS
from fecd.text import reason
from fecd.units import format_rate

RESENDS = (
    "while the link is idle, each transfer is sent again after pauses of "
    f"{', '.join(f'{wait:g}' for wait in WAITS[:-1])} and {WAITS[-1]:g} s"
)


class Protection:
    """With feedback it spends nothing, since receivers ask for what an outage took."""

    def __init__(self, settings: SendSettings, console: Console) -> None:
        self._settings, self._console = settings, console
        self.seconds = 0.0
        """What the latest transfer survives, or zero if that is not known as a time."""

    def plan(self, layout: Layout, coding: Coding, pacing: Pacing, transfer: int) -> OutagePlan:
        settings = self._settings
        if settings.feedback or settings.outage == 0:
            return OutagePlan()
        sizes = layout.generations, packets_in_pass(layout, coding, bool(settings.key_file)), coding
        paced, asked = pacing.rate < math.inf, settings.outage is not None
        if settings.loop and not asked:
            self.seconds = math.inf
            return plan_carousel(*sizes)
        plan = plan_outage(*sizes, pacing, settings.outage)
        self.seconds = plan.seconds if paced or asked else 0.0
        text = f"this transfer {_describe(plan, paced=paced, asked=asked)}"
        self._console.event(
            "protection",
            None if settings.watch or settings.loop else text,
            transfer=transfer,
            outage_seconds=self.seconds or None,
            outage_share=plan.share,
            loss=plan.loss,
        )
        return plan


def _describe(plan: OutagePlan, *, paced: bool, asked: bool) -> str:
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
