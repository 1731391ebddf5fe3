"""Files keep flowing while the link changes and the daemons are killed. SOAK_MINUTES sets the time.

Two receivers listen. One is killed in its turn. The other never is, so that its memory can be
watched over the whole run.
"""

import itertools
import os
import random
import statistics
import time

import pytest

from rig.daemons import MIB, digest, free_port, random_file

SECONDS = 60 * float(os.environ.get("SOAK_MINUTES", "15"))
SCHEDULE = (
    "11s; 13s loss=5%; 17s ber=1e-3 loss=2%; 3s loss=100%; 7s ber=1e-4 reorder=5% duplicate=5%; "
    "9s loss=30% loss-burst=10; 5s ber=5e-3; 9s rate=10M delay=20ms jitter=5ms"
)


class Files:
    """Each is named after its digest. It leaves the spool once both receivers have it."""

    def __init__(self, root, outs):
        self.spool, self.outs, self.random = root / "spool", outs, random.Random(1)
        self.spool.mkdir()
        self.made, self.right = [], [set() for _ in outs]

    def add(self):
        size = int(2 ** self.random.uniform(4, 22.5))
        new = random_file(self.spool / ".new", size, seed=len(self.made))
        self.made.append(digest(new))
        new.rename(self.spool / self.made[-1])

    def check(self):
        for out, right in zip(self.outs, self.right, strict=True):
            for path in out.glob("spool/*"):
                assert digest(path) == path.name, "a wrong file was delivered"
                right.add(path.name)
                path.unlink()
        for name in set.intersection(*self.right, os.listdir(self.spool)):
            (self.spool / name).unlink()


@pytest.mark.timeout(SECONDS + 600)
def test_soak(rig, tmp_path):
    ports = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    files = Files(tmp_path, [tmp_path / "steady", tmp_path / "killed"])
    steady = rig.receive(files.outs[0], "--feedback", at=ports[0])
    starters = {
        "receiver": lambda: rig.receive(files.outs[1], "--feedback", at=ports[1]),
        "proxy": lambda: rig.proxy(ports[:2], "--schedule", SCHEDULE, at=ports[2]),
        "sender": lambda: rig.send(files.spool, ports[2], "--watch", "--feedback", "--rate=50M"),
    }
    daemons = {name: start() for name, start in starters.items()}
    victims, kills, memory, peaks = itertools.cycle(starters), 0, [], dict.fromkeys(starters, 0)
    started = time.monotonic()
    while (elapsed := time.monotonic() - started) < SECONDS:
        files.add()
        time.sleep(1)
        files.check()
        assert all(process.running for process in (steady, *daemons.values()))
        memory.append(steady.memory() / MIB)
        peaks = {name: max(peaks[name], daemons[name].memory() // MIB) for name in peaks}
        if elapsed > 31 * (kills + 1):
            victim, kills = next(victims), kills + 1
            daemons[victim].kill()
            daemons[victim] = starters[victim]()
    fifth = len(memory) // 5
    medians = [round(statistics.median(memory[n * fifth : (n + 1) * fifth])) for n in range(5)]
    print(
        f"{len(files.made)} files offered, {[len(right) for right in files.right]} delivered, all "
        f"right; {kills} kills; the steady receiver's memory by fifths {medians} MiB; peaks {peaks}"
    )
    assert not any("Traceback" in process.stderr for process in rig.processes)
    assert all(len(right) > 0.95 * len(files.made) for right in files.right)
    assert medians[-1] < 1.1 * medians[1]
