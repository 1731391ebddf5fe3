import os
import random
import subprocess
import sys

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
    if not (hasattr(session.config, "workerinput") or "PYTEST_CURRENT_TEST" in os.environ):
        subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)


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
