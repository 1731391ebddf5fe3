"""Starts on a cache that is whole, lacks something, is damaged, or cannot be written."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fecd.cli import demo_kernels
from fecd.kernels.cache import cache_root
from fecd.kernels.cache_key import toolchain
from rig.daemons import ANY_PORT, FECD, random_file, wait_until
from rig.waiting import LONG_PATIENCE

PROXY = ("proxy", "--listen", ANY_PORT, "--to", "127.0.0.1:9")
_COMPILER = "numba.core.boxing"
"""numba imports this module when it first compiles, and not before."""
_ENTRIES_READ = f"""
import sys
from fecd.daemons import warm
from fecd.kernels import cache

find = cache.find
cache.find = lambda name: print(cache.cache_root() / name) or find(name)
assert warm.load_cached(list(warm.GROUPS)) == []
assert "{_COMPILER}" not in sys.modules, "loading from the cache imports the compiler"
"""


@pytest.fixture(scope="module")
def entries():
    """Those of this source, where the cache may also hold older ones."""
    listed = subprocess.check_output([sys.executable, "-c", _ENTRIES_READ], text=True)
    return [Path(line) for line in listed.splitlines()]


@pytest.fixture
def cache(tmp_path, entries):
    for path in entries:
        shutil.copytree(path, tmp_path / "cache" / path.relative_to(cache_root()))
    return tmp_path / "cache"


def using(cache):
    return {"FECD_CACHE_DIR": str(cache), "PYTHONPROFILEIMPORTTIME": "1"}


def has_compiler(daemon):
    return _COMPILER in daemon.stderr


def is_awaited(lock):
    inode = os.fstat(lock.fileno()).st_ino
    return re.search(rf"-> FLOCK .*:{inode} ", Path("/proc/locks").read_text())


def holding(cache, group):
    """While the file that is returned is open, no compiler gets past this group."""
    lock = (cache / f"{group}-{toolchain()}.lock").open("w")
    fcntl.flock(lock, fcntl.LOCK_EX)
    return lock


def test_a_whole_cache_needs_no_compiler(rig, cache, tmp_path):
    receiver = rig.receive(tmp_path / "out", env=using(cache))
    receiver.ready()
    assert "compiling" not in receiver.stderr and not has_compiler(receiver)


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again_by_a_child(rig, cache):
    (path,) = cache.glob("*/_survivors-*/*.nbc")
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    first = rig.fecd(*PROXY, env=using(cache))
    first.ready()
    assert "compiling" in first.stderr and not has_compiler(first)
    second = rig.fecd(*PROXY, env=using(cache))
    second.ready()
    assert "compiling" not in second.stderr


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time(rig, cache):
    (path,) = cache.glob("*/_survivors-*")
    shutil.rmtree(path.parent)
    path.parent.touch()
    proxy = rig.fecd(*PROXY, env=using(cache))
    proxy.ready()
    assert "compiling" in proxy.stderr and has_compiler(proxy) and proxy.stop() == 0


def read_only(directory):
    """Returns a command's first words, which let it see the directory on a read-only mount."""
    script = 'mount --bind -o ro "$0" "$0" && exec "$@"'
    return ["unshare", "--mount", "sh", "-c", script, directory]


def test_a_whole_cache_on_a_read_only_mount_needs_no_compiler(rig, namespaces, cache, tmp_path):
    variables = using(cache) | {"XDG_CACHE_HOME": str(tmp_path / "home")}
    proxy = rig.start(*read_only(cache), *FECD, *PROXY, "--json", env=variables)
    proxy.ready()
    assert "compiling" not in proxy.stderr and not has_compiler(proxy)


@pytest.mark.slow
def test_what_a_read_only_cache_lacks_goes_to_the_next_place(rig, namespaces, cache, tmp_path):
    (path,) = cache.glob("*/_survivors-*")
    shutil.rmtree(path)
    variables = using(cache) | {"XDG_CACHE_HOME": str(tmp_path / "home")}
    proxy = rig.start(*read_only(cache), *FECD, *PROXY, "--json", env=variables)
    proxy.ready()
    assert "compiling" in proxy.stderr and not has_compiler(proxy)
    assert [each.name for each in tmp_path.glob("home/fecd/*/*")] == [path.name]


@pytest.mark.slow
def test_a_signal_ends_the_daemon_and_its_compilers(rig, cache, tmp_path):
    for path in cache.glob("*/_choose_checks-*"):
        shutil.rmtree(path)
    with holding(cache, "repair") as lock:
        receiver = rig.receive(tmp_path / "out", env=using(cache))
        wait_until(lambda: is_awaited(lock))
        receiver.stop()
        wait_until(lambda: not is_awaited(lock))
    assert not receiver.events("ready")


def test_the_demo_says_what_it_compiles_and_its_daemons_compile_no_more(rig, tmp_path):
    program = _ENTRIES_READ.replace("list(warm.GROUPS)", repr(demo_kernels.GROUPS))
    listed = subprocess.check_output([sys.executable, "-c", program], text=True)
    needed = {Path(line).relative_to(cache_root()) for line in listed.splitlines()}
    cache = tmp_path / "cache"
    for entry in needed:
        if entry.name.split("-")[0] != "_survivors":  # The proxy's group then lacks a small kernel.
            shutil.copytree(cache_root() / entry, cache / entry)
    source = random_file(tmp_path / "a.bin", 1 << 20)
    demo = rig.start(*FECD, "demo", source, env={"FECD_CACHE_DIR": str(cache)})
    demo.wait(LONG_PATIENCE)
    stages = [line for line in demo.stdout.splitlines() if line.endswith("...")]
    assert stages[0] == "Compiling for this CPU, the first time only: 0 of 1 parts done..."
    assert stages[-2:] == ["Starting the daemons...", "Sending and repairing..."]
    assert len(set(stages)) == len(stages) and "With repair:" in demo.stdout
    assert {entry.relative_to(cache) for entry in cache.glob("*/*")} == needed
