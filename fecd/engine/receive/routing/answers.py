"""An answer to a poll or a call goes in packets that the sender's link can take."""

from fecd.engine.feedback.reporter import MOST_NEEDS
from fecd.engine.receive.events import ReportReady
from fecd.wire.control import report_size
from fecd.wire.fragments import split
from fecd.wire.packets import Packet, finish

_FEWEST_NEEDS = 16
"""A report may list this many needs on any link, which adds at most one fragment."""
_WITHOUT_NEEDS = 256
"""A report that has no needs takes at most about this many bytes."""
_NEED_SIZE = 8


def most_needs(poll: Packet) -> int:
    """Returns how many needs to list, since a report in many fragments would seldom arrive."""
    return min(max((report_size(poll) - _WITHOUT_NEEDS) // _NEED_SIZE, _FEWEST_NEEDS), MOST_NEEDS)


def answer_with(report: bytes, asking: Packet) -> list[ReportReady]:
    if len(report) <= (size := report_size(asking)):
        return [ReportReady(report, asking.start)]
    fragments = finish(split(report, size), 0).datagrams()
    return [ReportReady(fragment, asking.start) for fragment in fragments]
