import contextlib

import pytest

from rig import disks
from tests.daemons.test_claims_files import require


@pytest.fixture
def mount():
    """Enters a mount of `rig.disks` for the rest of the test."""
    require(disks.why_no_mounts())
    with contextlib.ExitStack() as mounts:
        yield mounts.enter_context
