"""This program is `fecd` for a demo's daemons, which end with the demo even if that is killed.

The demo holds the other end of standard input, and the kernel closes it when the demo ends.
"""

import os
import signal
import sys
import threading

from fecd.cli.main import main
from fecd.numba_config import ignore_numba_config


def _end_with_demo() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_demo, name="demo", daemon=True).start()
    ignore_numba_config()

    from fecd.cli.demo_kernels import GROUPS
    from fecd.daemons.warm import preloaded

    preloaded.set(GROUPS)
    main()
