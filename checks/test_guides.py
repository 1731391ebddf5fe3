"""The guides that would make the quick suite too slow work as written."""

from rig.daemons import digest
from tests.manual import ROOT
from tests.test_manual import files, following


def test_the_guide_to_many_hosts(namespaces, tmp_path):
    with following("many-hosts", tmp_path, receivers=2, loss=0.05) as (a, b, c):
        assert files(b / "inbox/docs") == files(c / "inbox/docs") == files(ROOT / "docs")
        assert digest(b / "inbox/outbox/README.md") == digest(ROOT / "README.md")
        assert files(a / "outbox") == {}


def test_the_guide_to_a_diode(namespaces, tmp_path):
    with following("diode", tmp_path, loss=0.05, one_way=True) as (_, b):
        assert digest(b / "inbox/outbox/README.md") == digest(ROOT / "README.md")


def test_the_guide_to_damaged_links(namespaces, tmp_path):
    with following("damaged-links", tmp_path, ber=1e-3) as (_, b):
        assert files(b / "inbox/docs") == files(ROOT / "docs")


def test_the_guide_to_monitoring(namespaces, tmp_path):
    with following("monitoring", tmp_path) as (a, _):
        assert (a / "inbox").is_dir()


def test_the_guide_to_troubleshooting(namespaces, tmp_path):
    with following("troubleshooting", tmp_path, failing=[("receive", 1)]) as (a, _):
        assert not (a / "inbox/README.md").exists()
