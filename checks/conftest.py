"""The fixtures of the check against releases: `old` runs a release, and `new` the checkout."""

import functools
from typing import NamedTuple

import pytest

from rig.daemons import Rig
from rig.release import CHECKOUT, RELEASES, prepare

_prepare_once = functools.cache(prepare)


class Ends(NamedTuple):
    sending: Rig
    receiving: Rig


@pytest.fixture(scope="session", params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture(scope="session")
def release(commit):
    return _prepare_once(commit)


@pytest.fixture
def old(release, tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("old"), release.fecd, forks=True) as rig:
        yield rig


@pytest.fixture
def new(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("new"), CHECKOUT.fecd, forks=True) as rig:
        yield rig


@pytest.fixture(params=["old-to-new", "new-to-old"])
def ends(request, old, new):
    return Ends(old, new) if request.param == "old-to-new" else Ends(new, old)


@pytest.fixture
def key_file(old, tmp_path_factory):
    path = tmp_path_factory.mktemp("key") / "key"
    assert old.command("keygen", path).wait() == 0
    return path


@pytest.fixture(params=["plain", "keyed"])
def key(request, key_file):
    return [f"--key-file={key_file}"] if request.param == "keyed" else []
