"""Faults to plant in the receiver's verdicts."""

from checks.faults.planted.fault import Fault
from checks.faults.rules import FALSE_ALARM
from fecd.daemons.receive import failures

FAULTS = {
    "a carousel's change is a failure": Fault({FALSE_ALARM}, 2970, [(failures, "_HOLD", 0.0)]),
}
