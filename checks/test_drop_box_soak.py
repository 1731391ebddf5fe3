"""A drop box is filled and emptied while the link changes and every daemon is killed in turn.

SOAK_MINUTES sets the time, and the number of files follows: 5,000 in 15 minutes.
"""

import itertools
import os
import random
import shlex
import time

import pytest

from rig.daemons import MIB, digest, free_port, random_file, wait_until

SECONDS = 60 * float(os.environ.get("SOAK_MINUTES", "15"))
FILES = round(SECONDS * 5000 / 900)
SCHEDULE = (
    "9s; 13s loss=5%; 3s loss=100%; 7s loss=2% reorder=5% duplicate=5%; 9s loss=25% loss-burst=10; "
    "11s loss=1% delay=20ms; 14s loss=100%; 8s loss=2% ber=1e-4"
)
BETWEEN_KILLS = 11
HOOK = 'echo "${1##*/}" >> "$0.log" && mv "$1" "$0/"'


class Site:
    """A receiver whose hook logs each name, and then moves the file out of the inbox."""

    def __init__(self, root, name):
        self.inbox, self.taken = root / name, root / f"{name}-taken"
        self.log, self.at = root / f"{name}-taken.log", f"127.0.0.1:{free_port()}"
        self.taken.mkdir()
        self.log.touch()
        self.kills = []
        """The length of the log at each."""

    def start(self, rig):
        hook = shlex.join(["sh", "-c", HOOK, str(self.taken)])
        return rig.receive(self.inbox, "--feedback", "--exec", hook, at=self.at)

    @property
    def handled(self):
        return self.log.read_text().split()

    def check(self, digests):
        """Returns how many hooks ran twice."""
        handled = self.handled
        again = [at for at in range(1, len(handled)) if handled[at] == handled[at - 1]]
        assert all({at - 1, at} & {*self.kills} for at in again), "a hook ran twice with no kill"
        assert [name for name, _ in itertools.groupby(handled)] == list(digests)
        assert {path.name: digest(path) for path in self.taken.iterdir()} == digests
        assert not files_in(self.inbox / "box")
        return len(again)


def files_in(directory):
    return [name for _, _, names in os.walk(directory) for name in names]


def drop(box, number, chance):
    """Sizes are spread evenly in their logarithm. Names say nothing of the order."""
    name, size = f"{chance.getrandbits(32):08x}-{number}", int(2 ** chance.uniform(0, 22.5)) - 1
    path = chance.choice([box, box, box / "sub"]) / name
    written = random_file(path.with_suffix(".part") if number % 2 else path, size, seed=number)
    expected = digest(written)
    if written != path:
        written.rename(path)
    return name, expected


@pytest.mark.timeout(SECONDS + 900)
def test_soak(rig, tmp_path):
    box, chance, digests = tmp_path / "box", random.Random(1), {}
    (box / "sub").mkdir(parents=True)
    sites, link = [Site(tmp_path, name) for name in "abc"], f"127.0.0.1:{free_port()}"
    flags = "--watch", "--receivers=3", "--remove-sent", "--state", tmp_path / "state"
    starters = {site: lambda site=site: site.start(rig) for site in sites}
    starters["proxy"] = lambda: rig.proxy([s.at for s in sites], "--schedule", SCHEDULE, at=link)
    starters["sender"] = lambda: rig.send(box, link, *flags)
    daemons = {who: start() for who, start in starters.items()}
    back_at, kills, peak, backlog = {}, 0, 0, 0
    victims = itertools.cycle([*starters, "sender", *sites])
    started = time.monotonic()
    while len(digests) < FILES or back_at:
        time.sleep(0.02)
        now = time.monotonic() - started
        if len(digests) < min(FILES, FILES * now / SECONDS):
            digests.update([drop(box, len(digests), chance)])
        if now > BETWEEN_KILLS * (kills + 1) and len(digests) < FILES:
            victim, kills = next(victims), kills + 1
            peak, backlog = max(peak, daemons[victim].memory()), max(backlog, len(files_in(box)))
            daemons[victim].kill()
            back_at[victim] = now + chance.choice([0, 0, 1, 5, 20])
            if victim in sites:
                victim.kills.append(len(victim.handled))
        for who in [who for who, at in back_at.items() if at <= now]:
            daemons[who] = starters[who]()
            del back_at[who]
        assert all(process.running for who, process in daemons.items() if who not in back_at)
    dropped_at = time.monotonic()
    places = [box, *(site.inbox / "box" for site in sites)]
    wait_until(lambda: not any(map(files_in, places)), 600, interval=0.5)
    twice = [site.check(digests) for site in sites]
    size = sum(path.stat().st_size for path in sites[0].taken.iterdir())
    print(
        f"{len(digests)} files of {size // MIB} MiB reached three receivers in order, through "
        f"{kills} kills; hooks that ran twice: {twice}; the box held up to {backlog} files, and "
        f"was empty {time.monotonic() - dropped_at:.0f} s after the last; at most {peak // MIB} MiB"
    )
    assert not any("Traceback" in process.stderr for process in rig.processes)
    assert [daemons[who].stop() for who in ("sender", *sites)] == [0] * 4
