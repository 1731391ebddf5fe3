"""Nothing is loaded from a place that another user could have written."""

import grp
import os
import pwd
import struct
import subprocess
import sys

import pytest

from fecd.kernels import cache, cache_places
from tests.kernels.test_cache import NOBODY, places, read, write  # noqa: F401

as_root = pytest.mark.skipif(os.getuid() != 0, reason="changing an owner needs root")
WAY = ["above", "above/cache"]
INSIDE = ["above/cache/module", "above/cache/module/one", "above/cache/module/one/code"]


@pytest.fixture
def top(places, monkeypatch):  # noqa: F811
    """Returns a directory with one entry in `above/cache`, which has yet to be looked for."""
    monkeypatch.setenv("FECD_CACHE_DIR", f"{places}/above/cache")
    write("module/one", b"code")
    cache._directories.cache_clear()
    cache_places._is_private.cache_clear()
    yield places
    cache_places._is_private.cache_clear()


def with_group(monkeypatch, name="me", listed=(), other_users_gid=None):
    """Makes up the accounts, in which the group of this user's files has this name."""
    gid = os.getegid()
    me = pwd.struct_passwd(("me", "", os.geteuid(), gid, "", "", ""))
    other = pwd.struct_passwd(("other", "", os.geteuid() + 1, other_users_gid, "", "", ""))
    monkeypatch.setattr(grp, "getgrgid", lambda _: grp.struct_group((name, "", gid, listed)))
    monkeypatch.setattr(pwd, "getpwnam", {"me": me, "other": other}.__getitem__)
    monkeypatch.setattr(pwd, "getpwall", lambda: [me, other])


@pytest.mark.parametrize("path", WAY + INSIDE)
@pytest.mark.parametrize("flaw", ["mode", pytest.param("owner", marks=as_root)])
def test_what_another_user_could_change_is_passed_over_with_one_warning(top, path, flaw, caplog):
    if flaw == "owner":
        os.chown(top / path, NOBODY, -1)
    else:
        (top / path).chmod(0o757)
    assert read("module/one") is None
    write("module/one", b"new code")
    assert read("module/one") == b"new code"
    assert cache.cache_root() == top / ("home/fecd" if path in WAY else "above/cache")
    (warning,) = caplog.messages
    assert f"not using the compiled code in {top}/above/cache: " in warning
    assert str(top / path) in warning.partition("cache: ")[2]


@pytest.mark.parametrize(("path", "code"), [("above", b"code"), ("above/cache", None)])
def test_the_sticky_bit_protects_only_what_is_there(top, path, code):
    (top / path).chmod(0o1777)
    assert read("module/one") == code


@pytest.mark.parametrize(
    ("group", "code"),
    [
        ({}, b"code"),
        ({"name": "staff"}, None),
        ({"listed": ["other"]}, None),
        ({"other_users_gid": os.getegid()}, None),
    ],
)
def test_a_group_may_write_only_if_it_is_the_users_own(top, monkeypatch, group, code):
    with_group(monkeypatch, **group)
    (top / "above").chmod(0o775)
    assert read("module/one") == code


def test_an_acl_that_lets_another_user_write_is_noticed(top, monkeypatch):
    with_group(monkeypatch)
    rules = [(1, 7, -1), (2, 7, NOBODY), (4, 5, -1), (16, 7, -1), (32, 5, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *rule) for rule in rules)
    try:
        os.setxattr(top / "above", "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("the file system has no ACLs")
    assert read("module/one") is None


def test_a_link_is_followed_and_the_way_to_its_target_is_checked(top, monkeypatch):
    (top / "links").mkdir()
    (top / "links/link").symlink_to("../above/cache")
    monkeypatch.setenv("FECD_CACHE_DIR", f"{top}/links/link")
    assert (cache.cache_root(), read("module/one")) == (top / "above/cache", b"code")
    (top / "above").chmod(0o777)
    cache._directories.cache_clear()
    assert read("module/one") is None


@as_root
def test_another_users_link_in_a_sticky_directory_is_not_followed(top, monkeypatch):
    top.chmod(0o1777)
    (top / "link").symlink_to(top / "above/cache")
    os.lchown(top / "link", NOBODY, -1)
    monkeypatch.setenv("FECD_CACHE_DIR", f"{top}/link")
    assert read("module/one") is None


def test_a_link_within_a_cache_is_not_followed(top):
    (top / INSIDE[-1]).rename(top / "code")
    (top / INSIDE[-1]).symlink_to(top / "code")
    assert read("module/one") is None


def test_a_loop_of_links_is_passed_over(top, monkeypatch):
    (top / "loop").symlink_to("loop")
    monkeypatch.setenv("FECD_CACHE_DIR", f"{top}/loop")
    assert cache.cache_root() == top / "home/fecd"


@pytest.mark.parametrize(
    "variable", ["FECD_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"]
)
def test_nothing_is_made_below_an_unsafe_directory(top, monkeypatch, variable, caplog):
    for name in ("FECD_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    (top / "open").mkdir()
    (top / "open").chmod(0o777)
    monkeypatch.setenv("HOME", str(top))
    monkeypatch.setenv(variable, f"{top}/open/below")
    assert not cache.cache_root().is_relative_to(top / "open")
    assert len(caplog.messages) == 1 and not os.listdir(top / "open")


@pytest.mark.slow
def test_a_daemon_warns_once_and_starts(rig, tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "home/fecd").symlink_to(cache.cache_root())
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    variables = {"FECD_CACHE_DIR": f"{tmp_path}/open", "XDG_CACHE_HOME": f"{tmp_path}/home"}
    receiver = rig.receive(tmp_path / "out", env=variables)
    receiver.ready()
    assert receiver.stop() == 0 and receiver.stderr.count("not using the compiled code") == 1


@pytest.mark.parametrize("module", ["fecd.daemons.warm", "fecd.daemons.warm_child", "fecd"])
@pytest.mark.slow_except("fecd")
def test_numba_takes_no_settings_from_the_working_directory(module, tmp_path):
    (tmp_path / ".numba_config.yaml").write_text("{ which is no YAML")
    words = ["sockets"] if module != "fecd" else ["plan", "--size", "1MB", "--loss", "1%"]
    done = subprocess.run(
        [sys.executable, "-P", "-m", module, *words], cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_simulations_workers_import_nothing_from_the_working_directory(tmp_path):
    (tmp_path / "multiprocessing.py").write_text("raise SystemExit(9)")
    (script := tmp_path / "bin/main.py").parent.mkdir()
    script.write_text(
        "from fecd.simulate.workers import map_in_order\n"
        "if __name__ == '__main__': print(*map_in_order(abs, [-1], 1))"
    )
    assert subprocess.check_output([sys.executable, script], cwd=tmp_path) == b"1\n"
