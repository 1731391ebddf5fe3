"""The units, under a real systemd and by the commands of the manual. This needs root.

The tests of the first machine build on each other, as the manual's sections do.
"""

import json
import os
import shutil

import pytest

from checks import systemd_machine
from checks.container_engine import ROOT, run
from checks.systemd_machine import TOOLS, boot, manual
from rig.release import RELEASES

pytestmark = pytest.mark.timeout(3000)

RECEIVER, SENDER = "fecd-receive@inbox", "fecd-send@outbox"
UNITS = (
    RECEIVER,
    SENDER,
    "fecd-proxy@badlink",
    "fecd-tunnel@tunnel-server",
    "fecd-tunnel@tunnel-client",
)
INBOX, OUTBOX = "/var/lib/fecd/inbox", "/var/lib/fecd/outbox"
CACHE = "FECD_CACHE_DIR=/opt/fecd/cache"
ERROR, INFO = 3, 6
DECODED = """python3 -c 'import urllib.request as u
print(u.urlopen("http://127.0.0.1:9464").read().decode())' |
awk '$1 == "fecd_receive_generations_plain_total" {printf "%d", $2}'"""
"""This command prints how many generations the example receiver has decoded since its start."""


@pytest.fixture(scope="module", autouse=True)
def _tree():
    if os.geteuid() or not all(map(shutil.which, TOOLS)):
        pytest.skip(f"this needs root, and {', '.join(TOOLS)}")
    systemd_machine.prepare()


def follow(machine, *blocks, directory="/src"):
    """Runs the manual's commands, apart from `sysctl`, whose setting is not a container's."""
    machine.run(f"cd {directory}\n" + "".join(blocks).replace(" && sysctl --system", ""))


@pytest.fixture(scope="module")
def machine(_tree, tmp_path_factory):
    with boot(tmp_path_factory.mktemp("machine") / "root") as machine:
        follow(machine, *manual("Install")[1:])
        machine.run("useradd app && useradd stranger")
        follow(machine, *manual("Boxes"))
        yield machine


def user_of(unit):
    return unit.replace("@", "-")


def as_user(user, script):
    return f"runuser -u {user} -- sh -ec '{script}'"


def pid(machine, unit):
    return machine.run(f"systemctl show --value -p MainPID {unit}")


def lines(machine, selection):
    """Returns the priority, the program and the text of each line that `journalctl` selects."""
    found = machine.run(f"journalctl --sync; journalctl --all -o json {selection}").splitlines()
    return [
        (int(each["PRIORITY"]), each["SYSLOG_IDENTIFIER"], each["MESSAGE"])
        for each in map(json.loads, found)
        if each["SYSLOG_IDENTIFIER"] != "systemd"
    ]


def priority_of(machine, unit, text):
    """Waits for lines with a text, and returns the one priority that they have."""
    machine.wait_for(f"journalctl -u '{unit}' | grep -qF -- '{text}'")
    (priority,) = {level for level, _, line in lines(machine, f"-u '{unit}'") if text in line}
    return priority


def deliver(machine, name):
    machine.run(f"head -c 100000 /dev/urandom > {OUTBOX}/{name}")
    machine.wait_for(f"cmp -s {OUTBOX}/{name} {INBOX}/outbox/{name}")


def test_the_examples_start_with_what_root_compiled_and_carry_a_file(machine):
    machine.wait_for(f"cmp -s /etc/os-release {INBOX}/outbox/os-release")
    assert machine.run(f"systemctl is-active {' '.join(UNITS)}").split() == ["active"] * 5
    assert not [line for *_, line in lines(machine, "-u 'fecd*'") if "compil" in line]


def test_no_two_units_share_a_user_or_a_place_to_write(machine):
    machine.run('echo \'receive = {listen = "127.0.0.1:5010", out = "."}\' > /etc/fecd/second.toml')
    machine.run("fecd-instance receive second && systemctl start fecd-receive@second")
    seen = set()
    for unit in (*UNITS, "fecd-receive@second"):
        user, process = user_of(unit), pid(machine, unit)
        assert machine.run(f"stat -c %U /proc/{process}") == user
        search = "find /dev/shm /etc /opt /run /usr /var -type f,d -writable ! -path /var/tmp"
        found = machine.attempt(f"nsenter -m -t {process} " + as_user(user, search))
        for_hooks = {"/run/lock", "/dev/shm"} if "receive" in unit else set()
        writable = set(found.stdout.splitlines()) - for_hooks
        assert not writable & {"/run/lock", "/dev/shm"}
        assert f"/var/cache/{unit.replace('@', '/')}" in writable and not writable & seen
        seen |= writable
    machine.run("systemctl stop fecd-receive@second")
    assert not machine.succeeds(as_user("fecd-tunnel-tunnel-server", f"ls {INBOX}"))


def test_a_group_uses_the_boxes_and_a_directory_gets_its_mode(machine):
    machine.run(as_user("app", f"umask 007; mkdir {OUTBOX}/d; echo hello > {OUTBOX}/d/f"))
    machine.wait_for(f"test -e {INBOX}/outbox/d/f")
    machine.wait_for(f"test $(stat -c %a {INBOX}/outbox/d) = 2770")
    assert machine.run(f"stat -c '%a %G' {INBOX}/outbox/d/f") == "660 fecd-box-inbox"
    assert machine.run(as_user("app", f"cd {INBOX}/outbox/d; cat f; rm f")) == "hello"
    for box in (INBOX, OUTBOX):
        assert not machine.succeeds(as_user("stranger", f"ls {box}"))


def test_a_start_leaves_a_box_as_it_is(machine):
    look = f"stat -c '%a %U %G' {INBOX} {OUTBOX}"
    machine.run(f"chmod 2771 {INBOX} {OUTBOX}; chown app {OUTBOX}")
    before = machine.run(look)
    machine.run("fecd-instance receive inbox; fecd-instance send outbox")
    machine.run(f"systemctl restart {RECEIVER} {SENDER}")
    assert machine.run(look) == before


def test_a_unit_passes_over_a_cache_in_other_hands(machine):
    unit, cache = "fecd-proxy@badlink", "/opt/fecd/cache"
    machine.run(f"chown fecd-tunnel-tunnel-server {cache}; systemctl restart {unit}")
    machine.run(f"chown root {cache}")
    warnings = [line for *_, line in lines(machine, f"-p warning -u {unit}")]
    assert warnings == [
        f"fecd: not using the compiled code in {cache}: {cache} belongs to another user"
    ]
    assert machine.succeeds("ls /var/cache/fecd-proxy/badlink/fecd/fecd.*")


def test_a_signed_and_keyed_file_arrives_and_an_unsigned_one_does_not(machine):
    follow(machine, *manual("Keys"), directory="/root")
    deliver(machine, "signed")
    send = "/opt/fecd/bin/fecd send unsigned --to 127.0.0.1:5000 --key-file shared.key"
    machine.run(f"echo no > unsigned; {CACHE} {send}")
    machine.wait_for(f"journalctl -p warning -u {RECEIVER} | grep -q sign")
    assert not machine.succeeds(f"test -e {INBOX}/unsigned")
    for user in ("app", *map(user_of, UNITS)):
        for key, owner in ("inbox.key", RECEIVER), ("outbox.key", SENDER), ("outbox.sign", SENDER):
            assert machine.succeeds(as_user(user, f"cat /etc/fecd/{key}")) == (
                user == user_of(owner)
            )


def test_a_reload_reads_the_keys_again(machine):
    before = [pid(machine, unit) for unit in UNITS]
    machine.run("rm shared.key release release.pub")
    for block in manual("Keys"):
        follow(machine, block.replace("restart", "reload"), directory="/root")
    machine.run(f"systemctl reload {' '.join(UNITS[2:])}")
    for unit in UNITS:
        assert priority_of(machine, unit, "reloaded, with") == INFO
    assert priority_of(machine, RECEIVER, "changed: key-file, trust") == INFO
    deliver(machine, "rekeyed")
    machine.run(f"echo junk > /etc/fecd/inbox.key; systemctl reload {RECEIVER}")
    assert priority_of(machine, RECEIVER, "cannot reload") == ERROR
    deliver(machine, "still")
    machine.run("cat shared.key > /etc/fecd/inbox.key")
    assert [pid(machine, unit) for unit in UNITS] == before


def test_fatal_errors_are_errors(machine):
    machine.run("fecd-instance proxy broken; echo 'proxy = {lisen = 1}' > /etc/fecd/broken.toml")
    assert not machine.succeeds("systemctl start fecd-proxy@broken")
    machine.run("systemctl stop fecd-proxy@broken")
    assert priority_of(machine, "fecd-proxy@broken", "lisen") == ERROR
    machine.run("systemd-run -u slip /opt/fecd/bin/fecd proxy --lisen")
    assert priority_of(machine, "slip", "No such option") == ERROR
    machine.run("mkdir damaged; echo 'raise ValueError(1234)' > damaged/typer.py")
    machine.run("systemd-run -u crash -E PYTHONPATH=/root/damaged /opt/fecd/bin/fecd proxy")
    assert priority_of(machine, "crash", "ValueError: 1234") == ERROR
    assert priority_of(machine, "crash", "Traceback") == ERROR


def test_a_name_forges_no_priority_or_line_even_through_a_hook(machine):
    hook = '#!/bin/sh\nbasename "$1" >&2\nprintf "by $FECD_SIGNER_NAME"\nexit 1\n'
    machine.run("cat > /usr/local/bin/show; chmod +x /usr/local/bin/show", hook)
    machine.run(f"echo 'exec = \"show\"' >> /etc/fecd/inbox.toml; systemctl restart {RECEIVER}")
    deliver(machine, "'<0>odd\n<1>fecd: forged'")
    assert priority_of(machine, RECEIVER, "forged: exit status 1") == ERROR
    machine.wait_for(f"journalctl -u {RECEIVER} -t show | grep -q forged")
    assert priority_of(machine, RECEIVER, "by release") == INFO
    said = lines(machine, f"-u {RECEIVER}")
    assert {(INFO, "show", "<0>odd"), (INFO, "show", "<1>fecd: forged")} <= set(said)
    ours = [(level, line) for level, program, line in said if program == "fecd"]
    assert all(level >= ERROR and not line.startswith("fecd: forged") for level, line in ours)
    machine.run("sed -i /^exec/d /etc/fecd/inbox.toml")


def test_json_in_the_journal_is_still_json(machine):
    proxy = "/opt/fecd/bin/fecd proxy --json --listen 127.0.0.1:5020 --to 127.0.0.1:5021"
    machine.run(f"systemd-run -u json -E {CACHE} {proxy}")
    assert priority_of(machine, "json", "ready") == INFO
    machine.run("systemctl stop json")
    events = [json.loads(line)["event"] for *_, line in lines(machine, "-u json")]
    assert events == ["ready", "summary"]


def test_a_privileged_hook_gets_the_bytes_and_no_path(machine):
    command = '#!/bin/sh\n! grep -q bad "$1" && cp "$1" /root/installed\n'
    machine.run("cd /usr/local/sbin; cat > install-update; chmod +x install-update", command)
    follow(machine, *manual("A privileged hook"), directory="/src/deploy/systemd/hand-over")
    machine.run(f"echo bad > {OUTBOX}/first")
    assert priority_of(machine, RECEIVER, "first: exit status 1") == ERROR
    deliver(machine, "update")
    machine.wait_for(f"cmp -s {OUTBOX}/update installed")
    give, receiver = "fecd-hand-over give /run/fecd-update.sock", user_of(RECEIVER)
    for user in ("app", *map(user_of, UNITS[1:])):
        assert "Permission denied" in machine.attempt(as_user(user, f"{give} /etc/passwd")).stderr
    machine.run(as_user(receiver, f"ln -s /etc/passwd {INBOX}/link"))
    assert "symbolic links" in machine.attempt(as_user(receiver, f"{give} {INBOX}/link")).stderr
    cut_short = """import socket
with socket.socket(socket.AF_UNIX) as unit:
    unit.connect("/run/fecd-update.sock")
    unit.send((9).to_bytes(8) + b"half")"""
    machine.run(as_user(receiver, "python3 -"), cut_short)
    priority_of(machine, "fecd-update@*", "did not come whole")
    machine.run(f"cmp {OUTBOX}/update installed")


@pytest.mark.parametrize("commit", RELEASES)
def test_an_upgrade_keeps_the_queue_partial_transfers_keys_and_settings(commit, tmp_path):
    """The released units run today's program here. `make check-release` covers released state."""
    with boot(tmp_path / "root") as machine:
        run("git", "-C", ROOT, "archive", "-o", tmp_path / "root/root/old.tar", commit, "deploy")
        machine.run(f"""
            tar xf old.tar; cd deploy/systemd
            install -D -m644 sysusers.conf /etc/sysusers.d/fecd.conf && systemd-sysusers
            install -D -m644 -t /etc/fecd *.toml
            install -m644 -t /etc/systemd/system *.service && systemctl daemon-reload
            cp -r /opt/fecd/cache /var/cache/fecd; chown -R fecd: /var/cache/fecd
            cd /etc/fecd; /opt/fecd/bin/fecd keygen key; chown fecd key
            sed -i -E 's/^# key-file/key-file/; s/"50M"/"30M"/' *box.toml
            echo 'feedback = true' >> inbox.toml; echo 'receivers = 1' >> outbox.toml
            systemctl enable --now {RECEIVER} {SENDER}
        """)
        has_queue = machine.succeeds("grep -q ^state /etc/fecd/outbox.toml")
        machine.run(as_user("fecd", f"mkdir {OUTBOX}/d; echo taken > {OUTBOX}/d/taken"))
        machine.wait_for(f"test -e {INBOX}/outbox/d/taken")
        early = machine.attempt("/src/deploy/systemd/instance.py receive inbox")
        assert "stop its units" in early.stderr
        machine.run(f"rm {INBOX}/outbox/d/taken; head -c 30M /dev/urandom > {OUTBOX}/large")
        machine.wait_for(f"test $({DECODED}) -ge 30")
        settings = machine.run("sha256sum /etc/fecd/*")
        stop, start = manual("Upgrade the systemd units", "compatibility.md")
        follow(machine, stop)
        assert not machine.succeeds(f"test -e {INBOX}/outbox/large")
        machine.run(as_user("fecd", f"umask 077; echo private > {OUTBOX}/d/private"))
        follow(machine, manual("Install")[1], start)
        for name in ("large", "d/private"):
            machine.wait_for(f"cmp -s {OUTBOX}/{name} {INBOX}/outbox/{name}")
        assert machine.run("sha256sum /etc/fecd/*") == settings
        assert machine.run(f"stat -c %U /proc/{pid(machine, RECEIVER)}") == user_of(RECEIVER)
        assert machine.run(f"stat -c %U /var/lib/fecd {INBOX}").split() == [
            "root",
            user_of(RECEIVER),
        ]
        assert machine.succeeds(f"test -e {INBOX}/outbox/d/taken") != has_queue
        assert int(machine.run(DECODED)) < 70, "the whole file has 89 generations"
