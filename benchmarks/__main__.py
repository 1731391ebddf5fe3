"""Runs fecd and its peers one after another, and prints the ratios."""

import argparse
import importlib
import subprocess
import sys

from benchmarks.machine import Theft
from benchmarks.table import print_table

_PARTS = (
    *("transfer", "small_files", "threads", "delivery", "outages", "codecs", "repair", "relays"),
    *("scaling", "bit_errors", "inner", "live", "rates", "stream_speed", "release"),
    *("signing", "status", "mirror_scale", "mirror_update", "soft_link"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(_PARTS)}")
    parts = parser.parse_args().parts or _PARTS
    if unknown := set(parts) - set(_PARTS):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
    rows, theft = [], Theft()
    for part in parts:
        print(f"running {part}", file=sys.stderr)
        rows += importlib.import_module(f"benchmarks.{part}").run()
    print_table(rows)
    print(f"\nThe host of this machine withheld {theft.share:.0%} of the processors' time.")


if __name__ == "__main__":
    main()
