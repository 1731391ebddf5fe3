"""The generated pages of the manual say what the code does."""

from rig.reference import DIRECTORY, commands_page, metrics_page

STALE = "the page is out of date; run `make reference`, and commit what it writes"


def test_the_page_of_commands_is_current():
    assert (DIRECTORY / "commands.md").read_text() == commands_page(), STALE


def test_the_page_of_metrics_is_current(rig):
    assert (DIRECTORY / "metrics.md").read_text() == metrics_page(rig), STALE
