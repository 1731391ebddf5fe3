"""What must hold of every process, whatever it carries."""

from checks.faults.world import Process

_ALARMS = (
    "missing",
    "missed",
    "not delivered",
    "a gap",
    "replay",
    "ignoring",
    "stopped before",
    "losing",
)
_LOSS_COUNTERS = ("failures", "transfers_ignored", "stream_gaps", "datagrams_lost")


class Broken(Exception):
    """A rule does not hold."""

    def __init__(self, rule: str, text: str) -> None:
        super().__init__(f"{rule}: {text}")
        self.rule = rule


BYTES, CLAIMS, SILENT_LOSS, FALSE_ALARM = "bytes", "claims", "no silent loss", "no false alarm"
ORDER, CRASH = "order", "no crash"
DESTRUCTION = "no destruction"
"""The fifth rule: fecd destroys nothing that it has not made safe, and a small disk never jams."""


def require(holds: object, rule: str, text: str) -> None:
    if not holds:
        raise Broken(rule, text)


def check_no_crash(process: Process) -> None:
    if process.crash is not None:
        raise Broken(CRASH, f"{process} raised {process.crash!r}") from process.crash


def alarms(process: Process) -> list[str]:
    return [text for text in process.messages if any(words in text for words in _ALARMS)]


def check_loss_shows(process: Process, what: str, *, in_status: bool = True) -> None:
    """Of a receiver that ended by itself or by a signal, without something that it had heard."""
    require(process.status == 1 or not in_status, CLAIMS, f"{process} exits 0 without {what}")
    require(process.messages, SILENT_LOSS, f"{process} says nothing of {what}")
    counted = any(process.summary[name] for name in _LOSS_COUNTERS)
    require(counted, SILENT_LOSS, f"{process} counts nothing for {what}")


def check_no_alarm(process: Process) -> None:
    """Of a receiver at which everything arrived."""
    require(process.status == 0, FALSE_ALARM, f"{process} exits {process.status}")
    require(not alarms(process), FALSE_ALARM, f"{process} says {alarms(process)}")
    for name in (*_LOSS_COUNTERS, "generations_failed"):
        require(not process.summary[name], FALSE_ALARM, f"{process} counts {name}")
