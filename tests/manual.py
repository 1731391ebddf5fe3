"""Follows a page of the manual as its reader would, in real terminals.

A page is read from top to bottom:

- `**terminal N**`, `**host A**` to `**host C**`, or `**another terminal on host B**` in the text
  says where what follows is typed. Numbered terminals are on host A, where a page starts.
- Each line of an `sh` block is typed there, once the prompt is back. The reader goes on when the
  command has ended, or has said that it is ready.
- `**Ctrl-C**` is pressed there, once any hook that has begun has ended.
- Each line of a `text` block must appear there. Its numbers may differ, and `...` is any text.
- `python` blocks run in one interpreter on host A. `toml` blocks are only read.

The reader of a guide has done the tutorial: `.venv` is active, and each host has `~/fecd.key`.
"""

import contextlib
import os
import re
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from fecd.kernels.cache import cache_root
from fecd.storage.keys import write_new_key
from rig.daemons import in_host
from rig.waiting import PATIENCE, eventually

ROOT = Path(__file__).parents[1]

_MARKS = re.compile(
    r"^```(?P<language>\w*)\n(?P<body>.*?)^```$"
    r"|\*\*(?P<place>[Tt]erminal\s\d|(another\sterminal\son\s)?[Hh]ost\s[ABC])\*\*"
    r"|\*\*Ctrl-C\*\*",
    re.MULTILINE | re.DOTALL,
)
_PROMPT = re.compile(r"<status (\d+)>")
_READY = re.compile(
    r"^(fecd: )?(listening|relaying|accepting|capturing)|--watch(?s:.*)fecd: sending", re.MULTILINE
)
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\r")
_SHELL = ("bash", "--norc", "--noediting", "+o", "history", "-o", "pipefail", "-i")
_FECD = """
import os, random, sys
with open(sys.argv[0] + ".runs", "a") as runs:
    os.urandom = random._urandom = random.Random(f"{runs.tell()} {sys.argv[1:]}").randbytes
    runs.write(".")
from fecd.cli.main import main
main()
"""
"""The command, with ids, keys and seeds that differ in each run, but not between two readers."""
_INTERPRETER = """
import os, random
random.seed(0)
os.urandom = random._urandom = random.Random(1).randbytes
names = {"__name__": "__main__"}
while True:
    with open(input("<status 0>")) as example:
        exec(compile(example.read(), example.name, "exec"), names)
"""
_WINDING_UP = PATIENCE
"""Seconds for a command that should be ending by itself."""


class Step(NamedTuple):
    kind: str
    """`sh` for one command, `text` for one line of output, `python` or `interrupt`."""
    place: str
    text: str = ""


def read_steps(page: str) -> list[Step]:
    steps, place = [], "terminal 1"
    for mark in _MARKS.finditer(page):
        language, body = mark["language"], mark["body"]
        if mark["place"]:
            place = " ".join(mark["place"].lower().split())
        elif body is None:
            steps.append(Step("interrupt", place))
        elif language == "python":
            steps.append(Step("python", "python", body))
        elif language in ("sh", "text"):
            printed = language == "text" and steps and steps[-1].place == "python"
            lines = filter(str.strip, body.replace("\\\n", " ").splitlines())
            steps += [Step(language, "python" if printed else place, line) for line in lines]
        elif language != "toml":
            raise ValueError(f"a block is sh, python, text or toml, and this one is not:\n{body}")
    return steps


def without_comment(command: str) -> str:
    return re.sub(r"\s+#.*", "", command).strip()


class Terminal:
    """A program with a prompt, on a pseudo-terminal in a host's network namespace."""

    def __init__(self, program, host, checkout, path):
        self._keyboard, line = os.openpty()
        self._screen, self.commands = b"", []
        env = {
            "PATH": path,
            "HOME": str(checkout.parent),
            "TERM": "dumb",
            "PS1": "<status $?>",
            "PYTHONPATH": str(ROOT),
            "FECD_CACHE_DIR": str(cache_root()),
        }
        enter = [shutil.which("ip"), *in_host(host)[1:]]
        self._process = subprocess.Popen(
            [*enter, "setsid", "--ctty", *program],
            **dict.fromkeys(("stdin", "stdout", "stderr"), line),
            cwd=checkout,
            env=env,
        )
        os.close(line)

    @property
    def screen(self):
        with contextlib.suppress(OSError):  # the program has gone
            while select.select([self._keyboard], [], [], 0)[0]:
                self._screen += os.read(self._keyboard, 1 << 16)
        return _ESCAPES.sub("", self._screen.decode(errors="replace"))

    @property
    def statuses(self):
        return [int(status) for status in _PROMPT.findall(self.screen)[1:]]

    def _at_prompt(self):
        return len(_PROMPT.findall(self.screen)) > len(self.commands)

    def _last_output(self):
        return _PROMPT.split(self.screen)[2 * len(self.commands)]

    def _wait(self, condition, seconds, complaint):
        eventually(lambda: condition() or self._process.poll() is not None, seconds)
        assert condition(), f"{complaint}, after {self.commands[-1:]}:\n{self.screen}"

    def wait_for_prompt(self):
        self._wait(self._at_prompt, _WINDING_UP, "the terminal is still busy")

    def type(self, command):
        self.wait_for_prompt()
        self.commands.append(command)
        os.write(self._keyboard, f"{command}\n".encode())
        self._wait(
            lambda: self._at_prompt() or _READY.search(self._last_output()),
            PATIENCE,
            "the command neither ended nor got ready",
        )

    def interrupt(self):
        assert not self._at_prompt(), f"there is nothing to interrupt:\n{self.screen}"
        daemon = os.tcgetpgrp(self._keyboard)
        children = Path(f"/proc/{daemon}/task/{daemon}/children")
        self._wait(lambda: not children.read_text(), _WINDING_UP, "a hook still runs")
        os.write(self._keyboard, b"\x03")
        self.wait_for_prompt()

    def expect(self, line):
        pattern = ".*".join(
            r"\d[\d.,]*".join(map(re.escape, re.split(r"\d[\d.,]*", piece)))
            for piece in line.split("...")
        )
        self._wait(lambda: re.search(pattern, self._last_output()), _WINDING_UP, f"no {line!r}")

    def close(self):
        print(self.screen)  # which pytest shows if the test has failed
        with contextlib.suppress(OSError):
            if (foreground := os.tcgetpgrp(self._keyboard)) > 0:
                os.killpg(foreground, signal.SIGKILL)
        self._process.kill()
        self._process.wait(PATIENCE)
        os.close(self._keyboard)


def make_checkout(home: Path) -> Path:
    """The manual, and a `.venv` whose `fecd` is this tree's. Only activating it finds that."""
    checkout = home / "fecd"
    shutil.copytree(ROOT / "docs", checkout / "docs")
    shutil.copy(ROOT / "README.md", checkout)
    programs = checkout / ".venv/bin"
    programs.mkdir(parents=True)
    (programs / "activate").write_text(f'PATH="{programs}:$PATH"\n')
    (programs / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
    (programs / "fecd.script").write_text(_FECD)
    (programs / "fecd").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$0.script" "$@"\n')
    for name in ("python", "fecd"):
        (programs / name).chmod(0o755)
    return checkout


class Reader(contextlib.ExitStack):
    """Someone with a checkout on each host, who opens terminals as the page names them."""

    def __init__(self, directory, hosts, stand_ins):
        super().__init__()
        self._directory, self._stand_ins = directory, stand_ins
        self._hosts = dict(zip("abc"[: len(hosts)], hosts, strict=True))
        self.checkouts = {name: make_checkout(directory / name) for name in self._hosts}
        self._terminals, self._active = {}, False

    def skip_the_tutorial(self):
        write_new_key(key := self._directory / "fecd.key")
        for checkout in self.checkouts.values():
            shutil.copy(key, checkout.parent)
        self._active = True

    def _terminal(self, place):
        if place not in self._terminals:
            host = place[-1] if "host" in place else "a"
            program = (sys.executable, "-c", _INTERPRETER) if place == "python" else _SHELL
            checkout = self.checkouts[host]
            path = f"{checkout}/.venv/bin:{os.defpath}" if self._active else os.defpath
            self._terminals[place] = Terminal(program, self._hosts[host], checkout, path)
            self.callback(self._terminals[place].close)
        return self._terminals[place]

    def take(self, step):
        terminal = self._terminal(step.place)
        if step.kind == "sh":
            terminal.type(self._stand_ins.get(without_comment(step.text), step.text))
        elif step.kind == "python":
            example = self._directory / f"example-{len(terminal.commands) + 1}.py"
            example.write_text(step.text)
            terminal.type(example)
        elif step.kind == "text":
            terminal.expect(step.text)
        else:
            terminal.interrupt()

    def follow(self, page):
        """Returns the commands that failed, with their statuses. None may be left running."""
        for step in read_steps(page):
            self.take(step)
        failed = {}
        for terminal in self._terminals.values():
            terminal.wait_for_prompt()
            ended = zip(terminal.commands, terminal.statuses, strict=True)
            failed |= {command: status for command, status in ended if status}
        return failed
