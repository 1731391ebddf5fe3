"""Runs real daemons through seeded schedules of faults, and checks the five rules after each.

With `--schedules 1` it prints all that happens.
"""

import argparse
import gc
import os
import signal
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from checks.faults.schedule import Result, play

_PATIENCE = 120
"""Seconds of processor time. A schedule takes a tenth of one, but the first may compile."""


def _give_up(*_: object) -> None:
    raise TimeoutError("a process is stuck")


def _play(seed: int) -> Result:
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _PATIENCE)
    try:
        return play(seed)._replace(history=[])
    except Exception as error:
        return Result(seed, "simulation", repr(error), Counter(), [])
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first schedule")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.schedules == 1:
        result = play(options.seed)
        print(*result.history, result.complaint or "passed", sep="\n")
        return int(result.rule is not None)
    started, seen, failed = time.monotonic(), Counter[str](), 0
    gc.freeze()
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.seed, options.seed + options.schedules)
        for result in pool.map(_play, seeds, chunksize=20):
            seen += result.seen
            if result.rule:
                failed += 1
                print(f"--seed {result.seed}: {result.complaint}", flush=True)
    print(", ".join(f"{count:,} {what}" for what, count in sorted(seen.items())))
    print(f"in {time.monotonic() - started:.0f} s")
    print(f"{options.schedules - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
