import pytest

from fecd.daemons.config import load
from fecd.daemons.settings import ReceiveSettings, SendSettings
from fecd.errors import UsageError
from fecd.patterns import Patterns

NAMES = ["a.img", "b.iso", "lab/a.img", "lab/old/é.img", "lab/[1]"]


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [
        ("a.img", "a.img lab/a.img"),
        ("./a.img", "a.img"),
        ("?.img", "a.img lab/a.img lab/old/é.img"),
        ("lab/*.img", "lab/a.img"),
        ("lab/**/*.img", "lab/a.img lab/old/é.img"),
        ("old/", "lab/old/é.img"),
        ("[!a].i*", "b.iso lab/old/é.img"),
        ("[[]1]", "lab/[1]"),
        ("A.IMG", ""),
    ],
)
def test_a_pattern_picks_names_as_a_shell_would(pattern, matched):
    assert [name for name in NAMES if Patterns([pattern]).match(name.encode())] == matched.split()


def only(**flags):
    return load(ReceiveSettings, "receive", {"listen": "5000", "out": "-", **flags}).only


def test_patterns_come_from_flags_the_environment_or_a_file(monkeypatch, tmp_path):
    (config := tmp_path / "a.toml").write_text('only = ["a,b", "c"]')
    assert only(only=["a,b", "c"]) == only(config=str(config)) == ["a,b", "c"]
    monkeypatch.setenv("FECD_ONLY", "*.img,*.iso")
    assert only() == ["*.img", "*.iso"]


@pytest.mark.parametrize("text", ["*.log,my cache/", "*.log, my cache/ "])
def test_exclude_and_only_take_several_patterns_in_one_way(monkeypatch, text):
    def exclude(**flags):
        return load(SendSettings, "send", {"sources": ["a"], "to": "127.0.0.1:9", **flags}).exclude

    monkeypatch.setenv("FECD_EXCLUDE", text)
    monkeypatch.setenv("FECD_ONLY", text)
    assert exclude() == only() == ["*.log", "my cache/"]
    assert exclude(exclude=[text]) == [text]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"only": [""]}, "--only: a pattern is empty"),
        ({"only": ["/dev/sda"]}, "did you mean sda?"),
        ({"only": ["a/../b"]}, "matches none"),
        ({"only": ["a[1"]}, "not closed"),
        ({"only": ["a"], "out": "udp://127.0.0.1:9"}, "needs a directory or -"),
    ],
)
def test_a_pattern_that_can_match_nothing_is_refused(flags, words):
    with pytest.raises(UsageError) as refusal:
        only(**flags)
    assert words in str(refusal.value)


def test_a_stream_cannot_be_sparse():
    with pytest.raises(UsageError, match="--sparse is for files and devices"):
        load(SendSettings, "send", {"sources": ["-"], "to": ["127.0.0.1:9"], "sparse": True})
