"""Each kind of sender takes a new rate and new keys while it runs."""

import re
from pathlib import Path

import pytest

from fecd.storage.keys import write_new_key, write_new_signing_key
from rig.daemons import ANY_PORT, MIB, digest, random_file
from rig.waiting import wait_until

OLD = 'key-file = "old"\nsign-key = "old-signer"\n'
NEW = 'key-file = "new"\nsign-key = "new-signer"\n'
SAME_SIGNER = 'key-file = "new"\nsign-key = "old-signer"\n'
KNOWS_OLD = "--key-file=old", "--trust=old-signer.pub"
KNOWS_NEW = "--key-file=new", "--trust=new-signer.pub"


@pytest.fixture(autouse=True)
def box(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("old", "new"):
        write_new_key(Path(name))
        write_new_signing_key(Path(f"{name}-signer"))
    Path("box").mkdir()
    random_file(Path("box/file"), 20_000)


def configure(text):
    Path("config").write_text(text)


def reload(sender, text):
    sender.ready()
    configure(text)
    return sender.reload()


def written(receiver):
    return [event["name"] for event in receiver.events("file") if event["written"]]


@pytest.mark.parametrize("flags", [[], ["--feedback"]], ids=["one way", "feedback"])
@pytest.mark.slow_except("one way")
def test_a_transfer_takes_a_new_rate_and_keeps_its_keys(rig, flags):
    """At its first rate the file would take over ten minutes."""
    source = random_file(Path("large"), 8 * MIB)
    least = 'min-rate = "20k"\n' if flags else ""
    configure(OLD + least + 'rate = "100k"')
    receiver = rig.receive("out", "--once", *KNOWS_OLD, *flags)
    sender = rig.send(source, receiver, "--config=config", f"--metrics={ANY_PORT}", *flags)
    wait_until(lambda: sender.metrics()["fecd_send_source_packets_total"] > 2)
    reload(sender, NEW + least + 'rate = "50k"')
    metrics = sender.metrics()
    assert metrics["fecd_send_rate_limit_bytes_per_second"] <= 50e3 / 8
    assert metrics["fecd_send_old_keys_in_use"] == 1
    event = reload(sender, NEW + least.replace("20k", "1M") + 'rate = "100M"')
    assert event["changed"] == ["min-rate"] * bool(least) + ["rate"]
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(Path("out/large")) == digest(source)
    assert "the transfer under way goes on with the old keys" in sender.stderr
    assert not sender.events("rekeyed")


@pytest.mark.parametrize("flags", [[], ["--latency=1s"]], ids=["generations", "window"])
def test_a_stream_takes_a_new_rate_and_says_that_it_keeps_its_key(rig, flags):
    source = random_file(Path("large"), MIB)
    configure('key-file = "old"\nrate = "50k"')
    with source.open("rb") as stdin, open("copy", "wb") as stdout:
        receiver = rig.receive("-", "--key-file=old", "--deadline=20s", stdout=stdout)
        sender = rig.send("-", receiver, "--config=config", *flags, stdin=stdin)
    before = sender.reload()["keys"]
    Path("new").replace("old")
    event = reload(sender, 'key-file = "old"\nrate = "30M"')
    assert (event["changed"], event["needs_restart"]) == (["rate"], ["key-file"])
    assert event["keys"] == before
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(Path("copy")) == digest(source)


@pytest.mark.parametrize(
    ("flags", "new", "finishes"),
    [
        (["--loop"], SAME_SIGNER, True),
        (["--watch"], SAME_SIGNER, True),
        (["--watch"], NEW, False),
        (["--watch", "--receivers=2"], NEW, True),
    ],
    ids=["carousel", "resends", "resends with a new signer", "parked shipment"],
)
@pytest.mark.slow_except("parked shipment", "carousel")
def test_what_is_still_on_offer_goes_on_under_new_keys_and_nobody_takes_it_twice(
    rig, flags, new, finishes
):
    configure(OLD)
    takes_files = "--feedback", "--exec=rm", *KNOWS_NEW, "--trust=old-signer.pub"
    early = rig.receive("early", *takes_files, "--key-file=old")
    late = rig.receive("late", *takes_files)
    sender = rig.send("box", early, f"--to={late.address}", "--config=config", "--rate=5M", *flags)
    wait_until(lambda: written(early) and not Path("early/box/file").exists())
    reload(sender, new)
    wait_until(lambda: written(late))
    if finishes:
        wait_until(lambda: sender.events("rekeyed"))
    else:
        assert "not finished with the old keys yet" in sender.stderr
        assert not sender.events("rekeyed")
    assert early.stop() == 0
    assert written(early) == written(late) == ["box/file"]


def test_a_signing_key_that_every_user_can_read_draws_a_warning(rig):
    """The manual's way of installing a key lets a group read it."""
    warning = "every user of this host can read the signing key"
    Path("old-signer").chmod(0o644)
    Path("new-signer").chmod(0o640)
    configure(OLD)
    sender = rig.send("box", rig.receive("out", *KNOWS_OLD), "--config=config", "--watch")
    reload(sender, NEW)
    Path("new-signer").chmod(0o604)
    reload(sender, NEW)
    assert sender.stop() == 0
    assert re.findall(rf"{warning} (\S+);", sender.stderr) == ["old-signer", "new-signer"]


def test_a_carousel_begins_to_sign_without_a_false_alarm(rig):
    configure("")
    receiver = rig.receive("out")
    sender = rig.send("box", receiver, "--config=config", "--loop", "--rate=5M")
    wait_until(lambda: written(receiver))
    reload(sender, 'sign-key = "new-signer"')
    wait_until(lambda: any("signer" in event for event in receiver.events("file")))
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert written(receiver) == ["box/file"]


def test_a_sender_refuses_settings_that_do_not_fit_those_that_it_must_keep(rig):
    configure("")
    flags = "--config=config", "--watch", "--packet-size=256", "--generation=1"
    sender = rig.send("box", rig.receive("out"), *flags)
    assert "must have at least 2" in reload(sender, 'sign-key = "new-signer"')["error"]
    assert "needs --feedback" in reload(sender, 'feedback = true\nmin-rate = "1M"')["error"]
