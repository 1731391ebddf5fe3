"""Installs released commits beside the checkout, so that both can run at once.

A release uses this environment's dependencies, and is kept under `.venv`. Release 0.1 has its
kernels there too. Later ones keep theirs in the user's cache, whose keys cover each kernel's source
and the code that compiles it. So they outlast `.venv`, and never meet those of another version.
`python -m rig.release` prepares every release ahead of time.
"""

import fcntl
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

RELEASE_0_1, RELEASE_0_2 = "e256728", "d1ca1d2"
RELEASES = (RELEASE_0_1, RELEASE_0_2)
"""Every commit that users may have, oldest first. Add to it, and never remove from it.

Only its commit identifies a release, since the first two both report version 0.1.0.
"""

ROOT = Path(__file__).resolve().parents[1]
_HOME = (ROOT / ".venv/releases").resolve()
"""Release 0.1 compiles again for each new path to it, so links are followed."""
_GROUPS_OF_0_1 = ("receive", "rm", "rlc256", "rlc", "send", "proxy", "sockets")
"""All but repair, which is the slowest to compile and has no part in what two ends exchange."""
_WARM_LATER_RELEASE = """
from fecd.daemons import warm
warm.main([group for group in warm.GROUPS if group != "capture"])
"""
"""It needs repair, since `--repair off` also turns off the inner code's corrections."""


class Version(NamedTuple):
    """One copy of fecd, and how to run it."""

    source: Path
    """Its whole repository."""
    packages: Path
    """The directory that it is imported from."""
    variables: tuple[str, ...] = ()

    @property
    def python(self) -> list[str]:
        """`-P` keeps the working directory, which may hold another copy, off the import path."""
        return ["env", f"PYTHONPATH={self.packages}", *self.variables, sys.executable, "-P"]

    @property
    def fecd(self) -> list[str]:
        return [*self.python, "-m", "fecd"]

    def imported_from(self) -> Path:
        return Path(run(*self.python, "-c", "import fecd; print(fecd.__path__[0])").strip()).parent


CHECKOUT = Version(ROOT, ROOT)


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if done.returncode:
        words = " ".join(map(str, command))
        raise RuntimeError(f"{words}: exit {done.returncode}\n{done.stdout}{done.stderr}")
    return done.stdout


def prepare(commit: str) -> Version:
    """Install and compile a release, unless that is done. Several processes may ask at once."""
    home = _HOME / commit
    own_cache = [f"FECD_CACHE_DIR={home / 'kernels'}"] * (commit == RELEASE_0_1)
    release = Version(home / "source", home / "packages", (*own_cache, "FECD_REPAIR=off"))
    _HOME.mkdir(parents=True, exist_ok=True)
    with (_HOME / f"{commit}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (home / "ready").exists():
            shutil.rmtree(home, ignore_errors=True)
            _install(commit, release)
            if own_cache:
                _compile_0_1(release)
            (home / "ready").touch()
    if not own_cache:  # the shared cache may have been emptied since
        run(*release.python, "-c", _WARM_LATER_RELEASE)
    return release


def _install(commit: str, release: Version) -> None:
    git = ("git", "-C", ROOT)
    try:
        run(*git, "cat-file", "-e", f"{commit}^{{commit}}")
    except RuntimeError as error:
        raise RuntimeError(
            f"the release {commit} is not in this repository's history; "
            f"in a shallow clone, run `git fetch --unshallow`\n{error}"
        ) from None
    release.source.mkdir(parents=True)
    archive = release.source.with_suffix(".tar")
    run(*git, "archive", "--output", archive, commit)
    run("tar", "-xf", archive, "-C", release.source)
    archive.unlink()
    pip = (sys.executable, "-m", "pip")
    run(*pip, "install", "--no-deps", "--target", release.packages, release.source)


def _compile_0_1(release: Version) -> None:
    warm = (*release.python, "-m", "fecd.daemons.warm")
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(lambda group: run(*warm, group), _GROUPS_OF_0_1))


if __name__ == "__main__":
    try:
        for released in RELEASES:
            prepare(released)
    except RuntimeError as failure:
        sys.exit(str(failure))
