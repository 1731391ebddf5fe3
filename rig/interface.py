"""What programs can rely on in one version of fecd, and what another version breaks of that.

An interface maps each subject, such as a command, an event or a function, to two lists: what it
`offers` its users and what it `demands` of them. A later version may offer more and demand less.
"""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rig.daemons import ANY_PORT, Process, Rig, free_port, random_file, wait_until
from rig.release import Version, run

Interface = dict[str, dict[str, list[str]]]


def breaks(old: Interface, new: Interface) -> list[str]:
    found = []
    for subject, was in old.items():
        if (now := new.get(subject)) is None:
            found.append(f"{subject} is gone")
            continue
        found += [f"{subject} lost {x}" for x in was["offers"] if x not in now["offers"]]
        found += [f"{subject} now needs {x}" for x in now["demands"] if x not in was["demands"]]
    return found


def declared(version: Version) -> dict[str, Interface]:
    """Its `flags`, `settings` and `python` names."""
    return dict(json.loads(run(*version.python, Path(__file__).with_name("declarations.py"))))


def observed(version: Version, configs: Path, directory: Path) -> dict[str, Interface]:
    """Its `events` and `metrics`, from daemons that run on the systemd examples in `configs`.

    Flags replace only the examples' addresses and paths, and add what brings out every event.
    """

    def configured(name: str) -> list[str]:
        return [f"--config={configs / name}.toml", f"--metrics={ANY_PORT}", "--interface=lo"]

    outbox = directory / "outbox"
    outbox.mkdir(parents=True)
    random_file(outbox / os.fsdecode(b"not UTF-8 \xff"), 10_000)
    with Rig(directory, version.fecd) as rig:
        receiver = rig.receive(directory / "inbox", *configured("inbox"), "--feedback")
        proxy = rig.proxy([receiver], *configured("badlink"))
        sender = rig.send(outbox, proxy, *configured("outbox"), "--receivers=1")
        nobody = f"127.0.0.1:{free_port()}"
        daemons = {
            "send": sender,
            "send udp://": rig.send(f"udp://{ANY_PORT}", nobody, f"--metrics={ANY_PORT}"),
            "proxy": proxy,
            "receive": receiver,
        }
        brief = {
            "receive --out -": rig.receive("-", "--timeout=0.1", stdout=None),
            "plan": rig.fecd("plan", "--size=1KiB", "--loss=5%"),
            "plan, impossible": rig.fecd("plan", "--size=1KiB", "--loss=5%", "--target=100%"),
        }
        sender.ready()
        wait_until(lambda: sender.events("receiver") and receiver.events("file"))
        metrics = {role: metrics_of(daemon.metrics_page()) for role, daemon in daemons.items()}
        statuses = {role: daemon.stop() for role, daemon in daemons.items()}
        statuses |= {role: process.wait() for role, process in brief.items()}
    events: Interface = {}
    for role, process in (daemons | brief).items():
        events[role] = {"offers": [f"exit status {statuses[role]}"], "demands": []}
        events |= events_of(role, process)
    return {"events": events, "metrics": metrics}


def metrics_of(page: str) -> dict[str, list[str]]:
    """The type of each family, and the name of each sample with its labels, such as a bucket's."""
    lines = page.splitlines()
    types = [line.removeprefix("# TYPE ") for line in lines if line.startswith("# TYPE ")]
    samples = [line.rsplit(" ", 1)[0] for line in lines if not line.startswith("#")]
    return {"offers": types + samples, "demands": []}


def events_of(role: str, process: Process) -> Interface:
    """The fields that every event of a kind has."""
    found: Interface = {}
    for kind in {event["event"] for event in process.events()}:
        common = set.intersection(*(set(_fields(event)) for event in process.events(kind)))
        found[f"{role}: {kind}"] = {"offers": sorted(common), "demands": []}
    return found


def _fields(event: Mapping[str, Any]) -> Iterator[str]:
    for name, value in event.items():
        yield f"{name}: {type(value).__name__}"
        if isinstance(value, list):
            yield from (f"{name}[]: {type(item).__name__}" for item in value)
