"""The cache never gives a process the wrong code, whoever filled it and wherever the source is."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import fecd
from fecd.kernels import cache

NOBODY = 65534
PROBE = """
from fecd.kernels.jit import kernel, routine
from fecd.probe_constant import ADDED

@routine
def _low(table):
    for row in range(len(table)):  # enough work that LLVM leaves this a function of its own
        for step in range(table[row].low, table[row].high):
            if step * step == 1000:
                print(row, step, table[row].low, table[row].high)
    return table[0].low

@kernel
def low(table):
    return _low(table) + ADDED
"""
CALL = """
import contextlib, sys
import numpy as np
from fecd.kernels.cache import NotCompiled, only_from_cache
from fecd.probe import low

with only_from_cache() if sys.argv[1] == "load" else contextlib.nullcontext():
    for order in sys.argv[2:]:
        table = np.array([(1, 2)], [(name, "i4") for name in order.split(",")])
        try:
            print(low(table))
        except NotCompiled:
            print("missing")
"""
ORDERS = ("low,high", "high,low")


def make_source(root):
    """Copies what kernels need of the package, and adds a module with one kernel."""
    package = Path(fecd.__file__).parent
    shutil.copytree(package / "kernels", root / "fecd/kernels", copy_function=shutil.copy)
    for module in package.glob("*.py"):
        shutil.copy(module, root / "fecd")
    (root / "fecd/probe.py").write_text(PROBE)
    (root / "fecd/probe_constant.py").write_text("ADDED = 10")
    return root


def start(source, directory, *words, **variables):
    variables |= {"PYTHONPATH": str(source), "FECD_CACHE_DIR": str(directory)}
    command = [sys.executable, "-P", "-c", CALL, *words]
    return subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE, text=True)


def results(process):
    printed, _ = process.communicate()
    assert process.returncode == 0
    return printed.split()


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """Two processes compile a signature each, at once. numba would give both the same symbols."""
    source = make_source(tmp_path_factory.mktemp("source"))
    directory = tmp_path_factory.mktemp("cache")
    compilers = [start(source, directory, "compile", order) for order in ORDERS]
    assert [results(each) for each in compilers] == [["11"], ["12"]]
    return directory


def test_a_copy_of_the_source_elsewhere_gets_the_right_code_for_each_signature(filled, tmp_path):
    loading = start(make_source(tmp_path), filled, "load", *ORDERS, *ORDERS)
    assert results(loading) == ["11", "12", "11", "12"]


@pytest.mark.slow
def test_a_kernel_runs_with_nowhere_to_keep_it(tmp_path):
    (blocked := tmp_path / "blocked").touch()
    (tmp_path / f"fecd-cache-{os.getuid()}").touch()
    variables = {"XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    compiling = start(make_source(tmp_path), blocked, "compile", *ORDERS, **variables)
    assert results(compiling) == ["11", "12"]
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_change_to_an_imported_module_is_noticed(filled, tmp_path):
    (make_source(tmp_path) / "fecd/probe_constant.py").write_text("ADDED = 20")
    assert results(start(tmp_path, filled, "load", ORDERS[0])) == ["missing"]


def test_a_switch_of_numba_is_noticed(filled, tmp_path):
    loading = start(make_source(tmp_path), filled, "load", ORDERS[0], NUMBA_OPT="1")
    assert results(loading) == ["missing"]


@pytest.fixture
def places(monkeypatch):
    """Gives each place of the cache a parent that every user can enter."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        monkeypatch.setenv("FECD_CACHE_DIR", f"{name}/chosen")
        monkeypatch.setenv("XDG_CACHE_HOME", f"{name}/home")
        monkeypatch.setattr(tempfile, "tempdir", name)
        cache._directories.cache_clear()
        yield Path(name)
        cache._directories.cache_clear()


def write(name, code):
    """Fills an entry as numba would."""
    with contextlib.suppress(OSError), cache.entry(name) as directory:
        directory.mkdir(exist_ok=True)
        (directory / "code").write_bytes(code)


def read(name):
    found = cache.find(name)
    return found and (found / "code").read_bytes()


@pytest.mark.parametrize("file", ["code", "sha256"])
@pytest.mark.parametrize("harm", ["flipped", "cut", "empty", "renamed"])
def test_a_damaged_file_counts_as_missing_and_is_replaced(places, harm, file):
    write("module/one", b"the code of one")
    write("module/other", b"the code of another")
    assert read("module/one") == b"the code of one"
    path = places / "chosen/module/one" / file
    whole = path.read_bytes()
    other = (places / "chosen/module/other" / file).read_bytes()
    damaged = {"flipped": whole[:-1] + b"d", "cut": whole[:-1], "empty": b"", "renamed": other}
    path.write_bytes(damaged[harm])
    assert read("module/one") is None
    write("module/one", b"new code")
    assert read("module/one") == b"new code"


def test_an_entry_under_another_name_counts_as_missing(places):
    write("module/other", b"the code of another")
    cache.find("module/other").rename(places / "chosen/module/one")
    assert read("module/one") is None


def test_of_two_that_fill_an_entry_at_once_the_quicker_stays(places):
    with pytest.raises(OSError), cache.entry("module/one") as slower:
        slower.mkdir()
        (slower / "code").write_bytes(b"slower")
        write("module/one", b"quicker")
    assert read("module/one") == b"quicker"
    assert os.listdir(places / "chosen") == ["module"]


def test_a_temporary_directory_that_others_can_write_to_is_not_used(places):
    (places / "chosen").touch()
    (places / "home").touch()
    write("module/one", b"code")
    shared = places / f"fecd-cache-{os.getuid()}"
    assert (cache.cache_root(), read("module/one")) == (shared, b"code")
    shared.chmod(0o777)
    cache._directories.cache_clear()
    assert (cache.cache_root(), read("module/one")) == (None, None)


@pytest.mark.skipif(os.getuid() != 0, reason="changing the user needs root")
def test_another_user_with_nowhere_to_write_reads_what_root_has_filled(places):
    (places / "chosen").mkdir(mode=0o755)
    write("module/one", b"code")
    cache._directories.cache_clear()
    os.setresuid(NOBODY, NOBODY, 0)
    try:
        write("module/one", b"other code")
        assert (cache.cache_root(), read("module/one")) == (None, b"code")
    finally:
        os.setresuid(0, 0, 0)
