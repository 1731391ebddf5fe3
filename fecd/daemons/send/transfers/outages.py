"""A sender settles what each transfer spends on outages, and says what it survives."""

import contextlib
import math

from fecd.daemons.console import Console
from fecd.daemons.send.link.uplink import Uplink
from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Coding
from fecd.engine.send.files.block_encoder import packets_in_pass, sample_pass
from fecd.engine.send.files.outage import TOP_RATE, OutagePlan, plan_carousel, plan_outage
from fecd.storage.source.content import FileContent
from fecd.text import reason
from fecd.units import format_rate


class OutagePlanner:
    """A planner chooses each transfer's protection against outages."""

    def __init__(self, uplink: Uplink, console: Console, settings: SendSettings) -> None:
        self._uplink = uplink
        self._console = console
        # With feedback, receivers ask for what an outage took, so nothing is spent on it ahead.
        self._outage = 0 if settings.feedback else settings.outage
        self._carousel = settings.loop
        self._quiet = settings.watch or settings.loop
        self.seconds = 0.0
        """The latest transfer survives an outage this long. It is zero if no time is known."""

    def plan(self, content: FileContent, coding: Coding, number: int) -> OutagePlan:
        if self._outage == 0:
            return OutagePlan()
        pacing, form, layout = self._uplink.pacing, self._uplink.form, content.layout
        if form.compressed:
            with contextlib.closing(content.for_sampling()) as twin:
                packets, exact = sample_pass(twin, coding, form)
        else:
            packets, exact = packets_in_pass(layout, coding, form), True
        asked = self._outage is not None
        if self._carousel and not asked:
            self.seconds = math.inf
            return plan_carousel(layout.generations, packets, coding)
        plan = plan_outage(layout.generations, packets, coding, pacing, self._outage, exact)
        paced = pacing.rate < math.inf
        self.seconds = plan.seconds if paced or asked else 0.0
        text = f"this transfer {_describe(plan, paced=paced, asked=asked)}"
        self._console.event(
            "protection",
            None if self._quiet else text,
            transfer=number,
            outage_seconds=self.seconds or None,
            outage_share=plan.share,
            loss=plan.loss,
        )
        return plan

    def handle_faster(self, plan: OutagePlan, factor: float) -> None:
        """Takes back a promise: at a higher rate, an outage takes more of a transfer's packets."""
        if 0 < self.seconds < math.inf and not plan.pause:
            self.seconds /= factor
            self._console.say("at the higher rate, the transfer under way survives shorter outages")


def _describe(plan: OutagePlan, *, paced: bool, asked: bool) -> str:
    """Says what a plan survives. It was `asked` for if `--outage` was given."""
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
