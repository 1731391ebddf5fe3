"""No flag, setting, JSON field, metric or public Python name of a release has gone or changed."""

import pytest

from rig import interface
from rig.daemons import ANY_PORT, MIB, Rig, free_port, random_file, wait_until
from rig.release import CHECKOUT, RELEASE_0_1


def configs_in(directory, release):
    """The release's config files, with the paths in them moved into `directory`."""
    for path in (release.source / "deploy/systemd").glob("*.toml"):
        text = path.read_text().replace("/var/lib/fecd", str(directory))
        (directory / path.name).write_text(text)
    return directory


def observed_since_0_2(version, directory):
    """The events and metrics of what release 0.1 lacks, in the form of `interface.observed`."""
    metrics, nobody = f"--metrics={ANY_PORT}", f"127.0.0.1:{free_port()}"
    source = random_file(directory / "file", MIB)
    with Rig(directory, version.fecd, forks=True) as rig:
        server = rig.tunnel_server(nobody, f"--config={directory}/tunnel-server.toml", metrics)
        client = rig.tunnel_client(server, f"--config={directory}/tunnel-client.toml", metrics)
        daemons = {
            "tunnel --listen": server,
            "tunnel --accept": client,
            "send --latency": rig.send(f"udp://{ANY_PORT}", nobody, "--latency=1s", metrics),
        }
        receiver = rig.receive(directory / "queued", "--feedback")
        brief = {
            "send --inner": rig.send(source, nobody, "--inner=10%"),
            "send --state": rig.send(source, receiver, "--receivers=1", f"--state={directory}/q"),
        }
        wait_until(lambda: "connected to" in client.stderr)
        pages = {role: daemon.metrics_page() for role, daemon in daemons.items()}
        statuses = {role: daemon.stop() for role, daemon in daemons.items()}
        statuses |= {role: process.wait() for role, process in brief.items()}
    events = {}
    for role, process in (daemons | brief).items():
        events[role] = {"offers": [f"exit status {statuses[role]}"], "demands": []}
        events |= interface.events_of(role, process)
    return {"events": events, "metrics": {r: interface.metrics_of(p) for r, p in pages.items()}}


@pytest.fixture(scope="session")
def interfaces(commit, release, tmp_path_factory):
    """Of the release and of the checkout, which both run on the release's config files."""

    def read(version):
        configs = configs_in(tmp_path_factory.mktemp("configs"), release)
        found = interface.declared(version)
        found |= interface.observed(version, configs, tmp_path_factory.mktemp("interface"))
        if commit != RELEASE_0_1:
            for kind, more in observed_since_0_2(version, configs).items():
                found[kind] |= more
        return found

    return read(release), read(CHECKOUT)


NEW_IN_0_2 = {
    "flags": ["fecd tunnel"],
    "settings": ["[tunnel]"],
    "python": ["Decoder.add", "encode", "connect().connected", "bind().recv"],
    "events": ["tunnel --accept: summary", "send --inner: protection", "send --state: confirmed"],
    "metrics": ["tunnel --listen", "send --latency"],
}


@pytest.mark.xdist_group("interfaces")
@pytest.mark.parametrize(
    ("kind", "examples"),
    [
        ("flags", ["fecd", "fecd send", "fecd simulate rm"]),
        ("settings", ["[send]", "[receive]", "[proxy]"]),
        ("python", ["LinearCode.encode", "decode_block", "decode_product().found"]),
        ("events", ["send: file", "send: receiver", "receive --out -: message", "plan: plan"]),
        ("metrics", ["send", "receive", "proxy"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_interface_has_only_grown(commit, interfaces, kind, examples):
    examples = examples + NEW_IN_0_2[kind] * (commit != RELEASE_0_1)
    was, now = (each[kind] for each in interfaces)
    assert set(examples) <= set(was), "the release's interface was not read in full"
    assert not (broken := interface.breaks(was, now)), "\n".join(broken)


def test_offering_less_or_demanding_more_is_a_break_and_the_reverse_is_not():
    less = {"send": {"offers": ["--to"], "demands": ["--to"]}}
    more = {
        "send": {"offers": ["--to", "--ttl"], "demands": []},
        "plan": {"offers": [], "demands": ["--size"]},
    }
    assert interface.breaks(less, more) == []
    assert interface.breaks(more, less) == [
        "send lost --ttl",
        "send now needs --to",
        "plan is gone",
    ]
