"""This module boots Debian under systemd-nspawn, with no network, and runs commands in it.

The tree, with fecd installed and compiled as the manual says, is kept between runs. Each machine
is a copy of it. `python -m checks.systemd_machine` prepares it ahead of time.
"""

import contextlib
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path

from checks.container_engine import ROOT, download_wheels, run
from rig.waiting import wait_until

TOOLS = ("apt-get", "debootstrap", "nsenter", "systemd-nspawn")
_WORK = ROOT / "build/systemd"
_TREE = _WORK / "debian"
_SUITE = "bookworm"
_PACKAGES = "systemd,systemd-sysv,dbus,procps,python3,python3-venv"
_NSPAWN = (
    *("systemd-nspawn", "--quiet", "--register=no", "--keep-unit", "--private-network"),
    *("--link-journal=no", "--resolv-conf=off", f"--bind-ro={ROOT}:/src"),
)
_PATH = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"


def manual(heading: str, name: str = "guides/deployment.md") -> list[str]:
    """Returns the blocks of code under a heading of a page in `docs`."""
    page = (ROOT / "docs" / name).read_text()
    section = re.split(r"\n##+ ", page.split(f"# {heading}\n")[1])[0]
    return re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)


def prepare() -> None:
    """Makes the tree unless it is there, and installs the checkout in it."""
    if not _TREE.exists():
        shutil.rmtree(draft := _WORK / "draft", ignore_errors=True)
        _WORK.mkdir(parents=True, exist_ok=True)
        sources = run("apt-get", "indextargets", "--format=$(REPO_URI)", "Label: Debian").split()
        run(
            "debootstrap",
            "--variant=minbase",
            f"--include={_PACKAGES}",
            _SUITE,
            draft,
            *sources[:1],
        )
        draft.rename(_TREE)
    download_wheels(_WORK)
    pip = (f"--bind-ro={_WORK}/wheels:/wheels", "-EPIP_NO_INDEX=1", "-EPIP_FIND_LINKS=/wheels")
    script = manual("Install")[0]
    run(*_NSPAWN, *pip, "-D", _TREE, "--chdir=/src", "--pipe", "sh", "-ec", script, timeout=1800)


class Machine:
    """This is a booted copy of the tree, in which the checkout is `/src`."""

    def __init__(self, init: str) -> None:
        self._enter = ("nsenter", "--all", f"--target={init}", "env", "-i", _PATH, "LANG=C.UTF-8")

    def attempt(self, script: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        command = [*self._enter, "sh", "-ec", f"cd /root\n{script}"]
        return subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=300)

    def succeeds(self, script: str) -> bool:
        return self.attempt(script).returncode == 0

    def run(self, script: str, stdin: str = "") -> str:
        done = self.attempt(script, stdin)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}{self._last_words()}"
        return done.stdout.strip()

    def wait_for(self, condition: str) -> None:
        self.run(f"for _ in $(seq 300); do if {condition}; then exit; fi; sleep 0.1; done; false")

    def _last_words(self) -> str:
        return self.attempt("journalctl --lines=30").stdout


@contextlib.contextmanager
def boot(directory: Path) -> Iterator[Machine]:
    run("cp", "-a", "--reflink=auto", _TREE, directory)
    command = [*_NSPAWN, "--boot", "--console=passive", "-D", directory]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as nspawn:
        try:
            wait_until(lambda: _init_of(nspawn.pid))
            machine = Machine(_init_of(nspawn.pid))
            machine.wait_for("systemctl is-active --quiet multi-user.target")
            yield machine
        finally:
            nspawn.send_signal(signal.SIGTERM)
    shutil.rmtree(directory)


def _init_of(nspawn: int) -> str:
    for child in Path(f"/proc/{nspawn}/task/{nspawn}/children").read_text().split():
        with contextlib.suppress(OSError):
            if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                return child
    return ""


if __name__ == "__main__":
    prepare()
