"""The goal is what the flags ask a receiver to deliver before it exits."""

import math
from dataclasses import dataclass

from fecd.daemons.receive.outcomes import Outcomes
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.settings import ReceiveSettings
from fecd.journal import Priority


@dataclass(frozen=True)
class ExitGoal:
    """A goal compares the outcomes so far with `--count`, `--once` and `--out -`."""

    settings: ReceiveSettings
    outcomes: Outcomes

    @property
    def is_set(self) -> bool:
        return bool(self.settings.count or self.settings.once)

    @property
    def reached(self) -> bool:
        counted = self.outcomes.delivered >= (self.settings.count or math.inf)
        return counted or (self.settings.once and self.outcomes.whole)

    @property
    def needs_no_more(self) -> bool:
        """Says whether further packets would be of no use."""
        return self.reached or self.outcomes.closed

    def exit_status(self, pipeline: Pipeline, *, reached: bool, stopped: bool) -> int:
        """Judges a run whose output closed cleanly, and says what is lacking if no failure has.

        `reached` is of the time when the transfers were ended. `stopped` is true after a signal.
        """
        only, outcomes, counters = self.settings.only, self.outcomes, pipeline.engine.counters
        has_its_pick = only and pipeline.sink.single and outcomes.whole
        ignored = pipeline.engine.has_ignored and not (reached or has_its_pick)
        if outcomes.failures.remain(for_certain=reached) or ignored:
            return 1
        if lack := self._describe_lack(pipeline):
            pipeline.console.say(f"ended {lack}", Priority.ERROR)
            return 1
        got_something = outcomes.delivered or (counters.bytes_decoded and not only)
        return 0 if self.is_set or got_something or stopped else 1

    def _describe_lack(self, pipeline: Pipeline) -> str | None:
        count, outcomes, engine = self.settings.count, self.outcomes, pipeline.engine
        if self.reached:
            return None
        if count:
            return (
                f"with {outcomes.delivered} of the {count} files or streams that --count asks for"
            )
        if self.settings.once:
            return "without the whole transfer that --once asks for"
        # Datagrams, and bytes with --skip-gaps, flow until they are stopped.
        flowed = engine.chose_stream and engine.counters.bytes_decoded
        if pipeline.sink.single and not (outcomes.whole or outcomes.closed or flowed):
            return "without a whole transfer for standard output"
        return None
