import gc
import os
import random
import subprocess
import sys
from fnmatch import fnmatchcase

import pytest
from hypothesis import HealthCheck, settings

from rig.daemons import Rig, why_no_namespaces
from rig.waiting import LONG_PATIENCE, PATIENCE

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Compile once here, instead of in every worker and daemon at the same time.

    A run that one of the tests starts compiles only what it uses.
    """
    if session.config.option.collectonly:
        return
    if not (hasattr(session.config, "workerinput") or "PYTEST_CURRENT_TEST" in os.environ):
        subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collecting makes lives to the end, so the garbage collector need never look at it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """Marks each case of a test as slow, unless the test's `slow_except` names it."""
    cases = yield
    if isinstance(cases, list) and cases and (marker := cases[0].get_closest_marker("slow_except")):
        slow = cases
        for pattern in marker.args:
            others = [case for case in slow if not fnmatchcase(case.callspec.id, pattern)]
            if others == slow:
                pytest.fail(f"{name} has no case {pattern!r} for slow_except", pytrace=False)
            slow = others
        for case in slow:
            case.add_marker("slow")
    return cases


@pytest.fixture(autouse=True)
def seeded_randomness(request):
    """A test draws the same ids, keys and seeds in every run, and so do the daemons that it forks.

    The seed is the test's name.
    """
    draw = random.Random(request.node.name).randbytes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "urandom", draw)
        patch.setattr(random, "_urandom", draw)
        yield


@pytest.fixture
def rig(tmp_path_factory, request):
    """The long checks measure memory, which a fork shares with its parent."""
    quick = request.path.is_relative_to(request.config.rootpath / "tests")
    patience = PATIENCE if quick else LONG_PATIENCE
    with Rig(tmp_path_factory.mktemp("logs"), forks=quick, patience=patience) as started:
        yield started


@pytest.fixture(scope="session")
def namespaces():
    if why := why_no_namespaces():
        if os.environ.get("REQUIRE_NAMESPACES"):
            pytest.fail(why)
        pytest.skip(why)
