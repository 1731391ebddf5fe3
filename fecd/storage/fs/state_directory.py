"""Says where a receiver keeps its state, which a sender on the same host also looks for."""

import os
from pathlib import Path

from fecd.wire.manifest import STATE_DIRECTORY

_FORMAT = "v1"
"""This names the version of all that is stored, so that another version can lie beside it."""


def state_directory(root: Path) -> Path:
    """Returns the directory that holds the state of a receiver which writes into `root`."""
    return root / os.fsdecode(STATE_DIRECTORY) / _FORMAT
