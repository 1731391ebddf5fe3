"""The setting --min-rate."""

import pytest

from fecd.daemons.config import load
from fecd.daemons.settings import SendSettings
from fecd.errors import UsageError


def settings(**flags):
    return load(SendSettings, "send", {"sources": ["box"], "to": ["127.0.0.1:5000"]} | flags)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"min_rate": "50M"}, "needs --feedback"),
        ({"min_rate": "50M", "sources": ["-"]}, "is for files"),
        ({"min_rate": "max", "rate": "max", "feedback": True}, "needs a number"),
        ({"min_rate": "50M", "rate": "20M", "feedback": True}, "above --rate, which is 20 Mbit/s"),
        ({"min_rate": "1G", "feedback": True}, "100 Mbit/s by default"),
    ],
)
def test_a_minimum_that_cannot_work_is_refused(flags, complaint):
    with pytest.raises(UsageError, match=complaint):
        settings(**flags)


def test_the_minimum_may_come_from_a_variable_or_a_file(monkeypatch, tmp_path):
    (config := tmp_path / "fecd.toml").write_text('[send]\nmin-rate = "30M"\n')
    assert settings(receivers="2", config=str(config)).min_rate == 30e6
    monkeypatch.setenv("FECD_MIN_RATE", "40M")
    assert settings(receivers="2").min_rate == 40e6
