"""The steps of docs/guides/keys.md work as written, on three running receivers while files flow.

Each host is a directory. `scp`, `install` and `systemctl` have stand-ins, and `fecd` is real.
"""

import re
import shlex
import shutil
import signal
import textwrap
import threading
from contextlib import chdir, contextmanager
from pathlib import Path

import pytest

from fecd.storage.keys import write_new_key
from rig.daemons import ANY_PORT, digest, random_file
from rig.waiting import LONG_PATIENCE, wait_until
from tests.manual import ROOT

ETC = "/etc/fecd"
MARKS = re.compile(
    r"\*\*On (?P<who>the sender|each receiver),\*\*|^ *```(?P<language>\w+)\n(?P<body>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


class Host:
    def __init__(self, rig, home, key):
        self._rig, self._settings, self._log_read = rig, {}, 0
        self.home, self.etc = home, home / "etc"
        self.etc.mkdir(parents=True)
        shutil.copy(key, self.etc / "inbox.key")
        self.toml(f'key-file = "{ETC}/inbox.key"')

    def start(self, *arguments):
        self.daemon = self._rig.command(*arguments, f"--config={self.etc}/config")
        return wait_until(lambda: re.search(r"(listening|sending) \w+ ([\d.:]+)", self.log))[2]

    @property
    def log(self):
        return self.daemon.stderr

    def sh(self, line):
        with chdir(self.home):
            self._run(line)

    def _run(self, line):
        fetched = line.replace("sender:", "../sender/")
        match shlex.split(fetched.replace(ETC, str(self.etc))):
            case ["fecd", *arguments]:
                assert self._rig.command(*arguments).wait() == 0
            case ["scp", *sources, target]:
                for source in sources:
                    shutil.copy(source, target)
            case ["install", *_, source, target]:
                shutil.copy(source, target)
            case ["systemctl", "reload", _]:
                self._log_read = len(self.log)
                self.daemon.popen.send_signal(signal.SIGHUP)
            case _:
                pytest.fail(f"cannot type {line}")

    def toml(self, line):
        self._settings[line.split()[0]] = line.replace(ETC, str(self.etc))
        (self.etc / "config").write_text("\n".join(self._settings.values()))

    def text(self, line):
        pattern = ".*".join(map(re.escape, line.split("...")))
        wait_until(lambda: re.search(pattern, self.log[self._log_read :]), LONG_PATIENCE)


@contextmanager
def flowing(box):
    """Puts numbered files in the box, and yields the list of their names."""
    names, done = [], threading.Event()

    def fill():
        while not done.wait(0.05):
            name = f"{len(names):04}"
            random_file(box.with_name("next"), 3000, seed=len(names)).rename(box / name)
            names.append(name)

    (thread := threading.Thread(target=fill)).start()
    try:
        yield names
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("flag", ["--outage=0", "--receivers=3"], ids=["one way", "feedback"])
@pytest.mark.slow_except("feedback")
def test_the_steps_lose_no_file(rig, tmp_path, flag):
    """A watcher's resends would make it wait for minutes, so that case is among the long checks."""
    follow_the_steps(rig, tmp_path, flag)


def follow_the_steps(rig, tmp_path, *flags):
    write_new_key(key := tmp_path / "key")
    (box := tmp_path / "box").mkdir()
    sender, *receivers = (Host(rig, tmp_path / name, key) for name in ("sender", "a", "b", "c"))
    to = [
        "--to=" + each.start("receive", f"--listen={ANY_PORT}", f"--out={each.home}", "--feedback")
        for each in receivers
    ]
    sender.start("send", box, "--watch", *to, *flags)

    def wait_for_files(names):
        wanted = [f"received box/{name} " for name in names]
        wait_until(lambda: all(text in each.log for each in receivers for text in wanted))

    with flowing(box) as names:
        for mark in MARKS.finditer((ROOT / "docs/guides/keys.md").read_text()):
            if mark["who"]:
                hosts = [sender] if mark["who"] == "the sender" else receivers
                wait_for_files([f"{receivers[0].log.count('received box/'):04}"])
                continue
            for host in hosts:
                for line in textwrap.dedent(mark["body"]).splitlines():
                    getattr(host, mark["language"])(line)
    random_file(box / "last", 1000)
    wait_for_files(names := [*names, "last"])

    for each in receivers:
        delivered = re.findall(r"received box/(\w+) \(.*?\)(?:, signed by (\S+))?", each.log)
        assert [name for name, _ in delivered] == names
        assert (delivered[0][1], delivered[-1][1]) == ("", "depot-2")
        assert all(digest(Path(each.home, "box", name)) == digest(box / name) for name in names)
        assert "already have" not in each.log
        assert each.daemon.stop() == 0, each.log
