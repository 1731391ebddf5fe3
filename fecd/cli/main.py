"""The `fecd` command. Commands import their machinery only when they run, to keep --help quick."""

import contextlib
import gc
import os
import sys

from fecd import journal
from fecd.daemons.hangups import Hangups
from fecd.errors import FecdError, UsageError
from fecd.numba_config import hide_cffi, ignore_numba_config

_DAEMONS = ("send", "receive", "tunnel", "proxy")


def _open_closed_streams() -> None:
    """Put /dev/null in place of each standard stream that the process was started without.

    Otherwise the next file or socket would take its number, and be read or written in its place.
    """
    for number, (name, mode) in enumerate([("stdin", "r"), ("stdout", "w"), ("stderr", "w")]):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
            os.set_inheritable(number, True)
            setattr(sys, name, os.fdopen(number, mode, errors="backslashreplace", closefd=False))


def main() -> None:
    _open_closed_streams()
    journal.label_standard_error()
    ignore_numba_config()
    hide_cffi()
    # Nothing here multiplies matrices of floats, and a pool of BLAS threads slows every start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    daemon = next((word for word in sys.argv[1:2] if word in _DAEMONS), None)
    hangups = Hangups() if daemon else None
    if daemon:
        gc.disable()  # until it is ready, since a start makes many objects and frees few
    from fecd.cli.app import app_for, whole_app

    alone = next((word for word in sys.argv[1:2] if word in (*_DAEMONS, "status")), None)
    try:
        (app_for(alone) if alone else whole_app())(prog_name="fecd", obj=hangups)
    except (FecdError, UsageError) as error:
        with contextlib.suppress(OSError):
            journal.say(f"fecd: {error}", journal.Priority.ERROR)
        sys.exit(2 if isinstance(error, UsageError) else 1)
