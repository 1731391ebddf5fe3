"""Lines have a priority in systemd's journal, and nowhere else."""

import asyncio
import json
import os
import socket
import subprocess
import sys

import pytest

from fecd import journal
from fecd.daemons.console import Console
from fecd.journal import Priority

CRASH = """
import warnings
from fecd import journal
journal.label_standard_error()
warnings.warn("careful")
raise ValueError("name\\n<0>forged")
"""


def stream_id(fd):
    return f"{os.fstat(fd).st_dev}:{os.fstat(fd).st_ino}"


def errors_of(*words, tmp_path, named=True):
    """Runs Python, and returns its standard error. `JOURNAL_STREAM` names that or another file."""
    with (tmp_path / "errors").open("w") as errors:
        env = os.environ | {"JOURNAL_STREAM": stream_id(errors.fileno()) if named else "1:2"}
        assert subprocess.run([sys.executable, *words], stderr=errors, env=env).returncode
    return (tmp_path / "errors").read_text().splitlines()


def speak(**options):
    async def main():
        console = Console(**options)
        console.event("ready", "listening")
        console.events("file", ["a\n<0>b", "c"], ['"name": "a"', '"name": "c"'])
        console.warn("topic", "careful")
        console.say("broken", Priority.ERROR)
        console.event("summary", "failed", status=1)
        await console.writer.drain()

    asyncio.run(main())


@pytest.mark.parametrize("named", [True, False])
def test_the_console_labels_each_line_only_in_the_journal(capfd, monkeypatch, named):
    monkeypatch.setenv("JOURNAL_STREAM", stream_id(2) if named else "1:2")
    speak(json_lines=False)
    lines = [
        (6, "listening"),
        (6, r"a\n<0>b"),
        (6, "c"),
        (4, "careful"),
        (3, "broken"),
        (3, "failed"),
    ]
    expected = [f"<{priority}>" * named + f"fecd: {text}" for priority, text in lines]
    assert capfd.readouterr().err.splitlines() == expected


def test_json_on_a_pipe_stays_as_it_is_beside_a_journal(capfd, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", stream_id(2))
    speak(json_lines=True)
    out, err = capfd.readouterr()
    events = [json.loads(line)["event"] for line in out.splitlines()]
    assert events == ["ready", "file", "file", "summary"]
    assert err.splitlines() == ["<4>fecd: careful", "<3>fecd: broken"]


def test_a_line_that_the_journal_would_cut_has_a_prefix_on_each_piece():
    lines = journal.label(b"<0>" * 40_000, Priority.INFO).splitlines()
    assert [line[:6] for line in lines] == [b"<6><0>", b"<6>...", b"<6>..."]
    assert max(map(len, lines)) < 48 * 1024
    assert b"".join(line[3:].removeprefix(b"...") for line in lines) == b"<0>" * 40_000


@pytest.mark.parametrize("words", [["proxy", "--no-such-flag"], ["proxy", "--config=/no/file"]])
@pytest.mark.slow_except("words0")
def test_a_usage_error_is_an_error(words, tmp_path):
    plain = errors_of("-m", "fecd", *words, tmp_path=tmp_path, named=False)
    labelled = errors_of("-m", "fecd", *words, tmp_path=tmp_path)
    assert plain and labelled == [f"<3>{line}" for line in plain if line]


def test_a_crash_is_an_error_whose_message_stays_on_one_line(tmp_path):
    warning, *crash = errors_of("-c", CRASH, tmp_path=tmp_path)
    assert warning == "<4>fecd: careful"
    assert all(line.startswith("<3>") for line in crash)
    assert crash[-1] == r"<3>ValueError: name\n<0>forged"


def test_a_hook_gets_a_stream_of_its_own_in_which_no_prefix_counts(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(journal, "_STREAMS", "streams")
    monkeypatch.setenv("JOURNAL_STREAM", stream_id(2))
    with journal.output_for("/bin/import.sh") as fd:
        assert fd == 2
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("streams")
        server.listen()
        with journal.output_for("/bin/import.sh") as fd:
            os.write(fd, b"<0>name\n")
        with server.accept()[0] as stream:
            assert stream.recv(100, socket.MSG_WAITALL) == b"import.sh\n\n6\n0\n0\n0\n0\n<0>name\n"
