"""The manual's commands and examples work as written. `manual.py` says how a page is read.

The slower guides are in checks/test_guides.py. Those to keys and deployment have their own tests.
"""

import contextlib
import re

import pytest

from rig.daemons import digest
from rig.noisy_lan import lan
from tests import manual
from tests.manual import ROOT, Reader, read_steps, without_comment

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

STAND_INS = {
    # `make check-wheel` installs fecd and runs the demo, as does tests/daemons/test_files.py.
    "make demo": "true",
    # CI's `make ci-prepare` depends on this target.
    "make install": "true",
    # CI runs it: it is this suite.
    "make test": "true",
    # The hosts have no SSH server, and their home directories are side by side.
    "scp ~/fecd.key 10.77.0.2:": "cp -p ~/fecd.key ~/../b/",
}
"""The only commands that are not run as written, and what is typed in their place."""


def page(name):
    return (ROOT / name).read_text()


def files(directory):
    paths = (path for path in directory.rglob("*") if path.is_file())
    return {path.relative_to(directory): digest(path) for path in paths}


@pytest.fixture
def reader(namespaces, tmp_path):
    with lan(loss=0.05) as hosts, Reader(tmp_path, hosts, STAND_INS) as someone:
        yield someone


def test_the_readme(reader):
    assert reader.follow(page("README.md")) == {}
    assert files(reader.checkouts["a"] / "inbox/docs") == files(ROOT / "docs")


def test_the_tutorial(reader):
    failed = reader.follow(page("docs/tutorial.md"))
    assert [("--repair off" in command, status) for command, status in failed.items()] == [
        (True, 1)
    ]
    here, there = reader.checkouts.values()
    assert digest(here / "inbox/sample.bin") == digest(here / "sample.bin")
    assert not (here / "unrepaired/sample.bin").exists()
    assert files(there / "inbox/docs") == files(ROOT / "docs")


def test_the_library(reader):
    text = page("docs/reference/library.md")
    assert any(step.kind == "python" and "assert" in step.text for step in read_steps(text))
    assert reader.follow(text) == {}


@contextlib.contextmanager
def following(name, directory, failing=(), **network):
    """Follows a guide, and yields each host's checkout. Only the named commands may fail."""
    with lan(**network) as hosts, Reader(directory, hosts, STAND_INS) as reader:
        reader.skip_the_tutorial()
        failed = reader.follow(page(f"docs/guides/{name}.md"))
        assert [(command.split()[1], status) for command, status in failed.items()] == [*failing]
        yield reader.checkouts.values()


@pytest.mark.slow
def test_the_guide_to_a_mirror(namespaces, tmp_path):
    with following("mirror", tmp_path, loss=0.05) as (a, b):
        assert files(b / "srv/site") == files(a / "site") != files(ROOT / "docs")


@pytest.mark.slow
def test_the_guide_to_imaging(namespaces, tmp_path):
    with following("imaging", tmp_path, loss=0.05) as (a, b):
        assert digest(b / "disk.img") == digest(a / "lab.img")


@pytest.mark.slow
def test_the_guide_to_the_tunnel_and_streams(namespaces, tmp_path):
    with following("tunnel-and-streams", tmp_path, loss=0.05) as (a, _):
        assert files(a / "copy/docs") == files(ROOT / "docs")


def test_every_stand_in_is_still_needed():
    steps = [step for name in ("README.md", "docs/tutorial.md") for step in read_steps(page(name))]
    assert set(STAND_INS) <= {without_comment(step.text) for step in steps if step.kind == "sh"}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```sh\necho fecd: listening; sleep 60\necho sender\n```", "still busy"),
        ("```sh\necho 1 file\n```\n```text\n2 packets\n```", "no '2 packets'"),
        ("```python\nassert 1 == 2\n```", "AssertionError"),
    ],
    ids=["a blocked terminal", "other output", "a failing example"],
)
def test_a_faulty_page_is_caught(reader, monkeypatch, text, complaint):
    reader.follow("```sh\ntrue\n```\n```python\npass\n```")
    monkeypatch.setattr(manual, "_WINDING_UP", 0.2)
    with pytest.raises(AssertionError, match=complaint):
        reader.follow(text)


def test_every_link_leads_somewhere():
    broken = []
    for source in [*PAGES, *ROOT.glob("proto/*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", source.read_text()):
            name, _, anchor = link.partition("#")
            target = source.parent / name if name else source
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{source.name}: {link}")
    assert broken == []


def test_every_page_is_in_the_contents():
    listed = {ROOT / "docs" / name for name in re.findall(r"\]\((\S+?)\)", page("docs/README.md"))}
    assert [path for path in PAGES if path not in listed and path.name != "README.md"] == []


def test_every_page_that_the_code_names_exists():
    kinds = ("*.py", "*.yml", "*.yaml", "*.json", "*.service", "*.toml", "*.js", "*.lua")
    folders = ("fecd", "deploy", "proto", "rig", "checks", "benchmarks")
    sources = [path for name in folders for kind in kinds for path in (ROOT / name).rglob(kind)]
    text = " ".join(path.read_text() for path in sources)
    named = set(re.findall(r"\b(?:docs|proto)/[\w/-]+\.md\b", text))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def anchors(path):
    headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
