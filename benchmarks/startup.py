"""How long the commands take to start, beside the import of numba."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.table import Row, print_table
from rig.daemons import ANY_PORT, FECD

_RUNS = 9


def seconds_to_first_line(command: list[str], **environment: str) -> float:
    started = time.perf_counter()
    words = ["env", *(f"{name}={value}" for name, value in environment.items()), *command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout is not None
        line = process.stdout.readline()
        seconds = time.perf_counter() - started
        process.terminate()
    if "--json" in command and b'"ready"' not in line:
        raise RuntimeError(f"{command} did not start")
    return seconds


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as directory:
        listen, to = f"--listen={ANY_PORT}", "--to=127.0.0.1:9"
        Path(directory, "file").touch()
        commands = {
            "import numba": [sys.executable, "-c", "import numba"],
            "fecd --help": [*FECD, "--help"],
            "send": [*FECD, "send", "--json", f"{directory}/file", to],
            "receive": [*FECD, "receive", "--json", listen, f"--out={directory}/out"],
            "proxy": [*FECD, "proxy", "--json", listen, to],
        }
        turns = [[seconds_to_first_line(c) for c in commands.values()] for _ in range(_RUNS)]
        cold = seconds_to_first_line(commands["receive"], FECD_CACHE_DIR=f"{directory}/cache")
    peer, usage, *daemons = map(statistics.median, zip(*turns, strict=True))
    return [
        Row("`fecd --help`", usage, "import numba", peer, "s", 1.5, True),
        *(
            Row(
                f"`fecd {name}` to `ready`, warm cache", seconds, "import numba", peer, "s", 4, True
            )
            for name, seconds in zip(list(commands)[2:], daemons, strict=True)
        ),
        Row("`fecd receive` to `ready`, first run", cold, "limit", 60, "s", 1, True),
    ]


if __name__ == "__main__":
    print_table(run())
