from typing import NamedTuple

from checks.faults.inbox import InboxScenario
from checks.faults.scenario import Scenario
from checks.faults.seams import Patch


class Fault(NamedTuple):
    breaks: set[str]
    """The rules that can show it."""
    seed: int
    """One that shows it, to spare the search."""
    patches: list[Patch]
    scenario: type[Scenario] = InboxScenario
