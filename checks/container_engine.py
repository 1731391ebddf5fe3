"""A private podman, and a base image for it that needs no image registry."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
BASE = "localhost/fecd-base"
TOOLS = ("podman", "runc", "debootstrap", "unshare", "ip", "iptables", "prometheus")

_CONTAINERS_CONF = """\
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "{work}/tmp"
[network]
network_backend = "netavark"
network_config_dir = "{work}/networks"
"""
_STORAGE_CONF = """\
[storage]
driver = "{driver}"
graphroot = "{work}/storage"
runroot = "{work}/run"
"""


def run(*command: str | Path, timeout: float = 900) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        words = " ".join(map(str, command))
        sys.exit(f"{words}: exit {done.returncode}\n{done.stdout[-3000:]}{done.stderr[-3000:]}")
    return done.stdout


def configure(work: Path, driver: str) -> None:
    """Keep images, containers and networks apart from those of the machine's own podman."""
    (work / "containers.conf").write_text(_CONTAINERS_CONF.format(work=work))
    (work / "storage.conf").write_text(_STORAGE_CONF.format(work=work, driver=driver))
    os.environ["CONTAINERS_CONF"] = str(work / "containers.conf")
    os.environ["CONTAINERS_STORAGE_CONF"] = str(work / "storage.conf")


def make_base(work: Path) -> None:
    """Debian with Python, whose pip looks only in /wheels."""
    if subprocess.run(["podman", "image", "exists", BASE]).returncode == 0:
        return
    tree, archive = work / "debian", work / "debian.tar"
    shutil.rmtree(tree, ignore_errors=True)
    run("debootstrap", "--variant=minbase", "--include=python3,python3-venv", "bookworm", tree)
    (tree / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    run("tar", "-C", tree, "--exclude=*.deb", "--exclude=./usr/share/doc", "-cf", archive, ".")
    path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    run("podman", "import", "--change", path, archive, BASE)
    archive.unlink()
    shutil.rmtree(tree)


def download_wheels(work: Path) -> None:
    """All that the Dockerfile installs, for Debian's Python."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["project"]["dependencies"] + project["build-system"]["requires"]
    pip = (sys.executable, "-m", "pip", "download", "--only-binary=:all:")
    run(*pip, "--python-version=3.11", "--dest", work / "wheels", *wanted)
