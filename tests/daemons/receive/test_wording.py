import pytest

from fecd.daemons.receive.monitoring import summarise
from fecd.daemons.receive.wording import transfer_name
from fecd.engine.receive.counters import ReceiveCounters
from fecd.wire.control import Notice
from fecd.wire.header import Kind


@pytest.mark.parametrize(
    ("files", "entries", "generations", "name"),
    [(1, 2, 1, "d/a"), (2, 3, 1, "d/a and 1 more"), (90, 3, 5, "d/a and 2 more")],
    ids=["a file in a directory", "two files in one", "one part of several"],
)
def test_a_transfer_is_named_by_its_files(files, entries, generations, name):
    notice = Notice(Kind.FILES, total=generations, files=files, part_generations=1, label=b"d/a")
    assert transfer_name(7, notice._replace(part_entries=entries)) == name


def test_the_summary_has_singulars_and_plurals():
    counters = ReceiveCounters()
    counters.transfers_missed, counters.hooks_failed = 1, 2
    assert summarise(counters).endswith("; 1 transfer missed; 2 hooks failed")
