import re
import shlex

import pytest
from typer.main import get_group
from typer.testing import CliRunner

from fecd.cli.app import whole_app

DAEMONS = ["send", "receive", "tunnel", "proxy"]


def commands(group, words=()):
    yield " ".join(words), group
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*words, name))


COMMANDS = dict(commands(get_group(whole_app())))


def help_of(name):
    return CliRunner().invoke(whole_app(), [*name.split(), "--help"], prog_name="fecd").stdout


def examples_of(name):
    block = re.search(r"\n  Examples?:\n((?:    fecd .*\n)+)\n", help_of(name))
    return [shlex.split(line)[1:] for line in block[1].splitlines()]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_opens_with_an_example_and_has_every_flag(name):
    opening, _, flags = help_of(name).partition("  Example")
    assert not re.search(r"^  -", opening, re.MULTILINE)
    assert all(words[: len(name.split())] == name.split() for words in examples_of(name))
    for param in COMMANDS[name].params:
        assert re.fullmatch(r"[A-Z].*\.", param.help), param.name
        assert param.param_type_name == "argument" or f"\n  {param.opts[0]} " in flags


@pytest.mark.parametrize("name", DAEMONS)
def test_a_daemon_accepts_its_examples(fecd, name):
    """The fixture checks the settings, and starts nothing."""
    for words in examples_of(name):
        assert fecd(*words) == (0, "")


@pytest.mark.parametrize("name", DAEMONS)
def test_each_flag_of_a_daemon_is_in_a_group(name):
    assert "\nOptions:" not in help_of(name)


def test_flags_stand_under_their_heading_with_their_defaults():
    text = " ".join(help_of("plan").split())
    assert "The goal: --size SIZE The file is this large. Required. --receivers N" in text
    assert "Default 99.9%. The link: --loss SHARE" in text
