"""The record that refuses replays of older files."""

import contextlib
import sqlite3

import pytest

from fecd.storage.directory import ledger as ledger_module
from fecd.storage.directory.ledger import admit

DAY = 86400 * 10**9
START = 20_000 * DAY
RELEASED_SCHEMA = (
    "CREATE TABLE IF NOT EXISTS sent (name BLOB PRIMARY KEY, time_ns INTEGER NOT NULL)"
)


@pytest.fixture
def ledger(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_module, "_KEPT_NAMES", 200)
    monkeypatch.setattr(ledger_module, "_SWEEP_EVERY", 50)
    (tmp_path / ".fecd/v1").mkdir(parents=True)
    return tmp_path / ".fecd/v1/ledger.sqlite"


def run_for(ledger, weeks):
    for week in weeks:
        names = [b"%04d-%02d" % (week, number) for number in range(40)]
        assert admit(ledger, names, START + 7 * DAY * week) == set()


def as_a_release(ledger, rows=()):
    """Writes with the statements of releases 0.1 and 0.2, and returns what they would find."""
    with contextlib.closing(sqlite3.connect(ledger)) as database, database:
        database.execute(RELEASED_SCHEMA)
        database.executemany("REPLACE INTO sent VALUES (?, ?)", rows)
        return dict(database.execute("SELECT name, time_ns FROM sent"))


def test_a_damaged_ledger_names_its_remedy(tmp_path):
    (ledger := tmp_path / "ledger.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(OSError, match="delete it to go on"):
        admit(ledger, [b"name"], 2)
    ledger.unlink()
    assert (admit(ledger, [b"name"], 2), admit(ledger, [b"name"], 1)) == (set(), {b"name"})


def test_years_of_new_names_do_not_grow_it(ledger):
    run_for(ledger, range(20))
    size = ledger.stat().st_size
    run_for(ledger, range(20, 150))
    assert 200 <= len(as_a_release(ledger)) <= 250
    assert ledger.stat().st_size <= 1.5 * size


def test_a_replay_cannot_replace_a_file_whose_name_is_forgotten(ledger, tmp_path):
    (tmp_path / "kept").touch()
    admit(ledger, [b"kept"], START)
    run_for(ledger, range(20))
    assert b"kept" not in as_a_release(ledger)
    for _ in range(2):
        assert admit(ledger, [b"kept", b"free", b"a\0"], START - 1) == {b"kept", b"a\0"}
    assert admit(ledger, [b"kept"], START + 120 * DAY) == set()


def test_a_sender_whose_clock_is_far_behind_can_replace_its_own_files(ledger, tmp_path):
    run_for(ledger, range(20))
    for week in range(20, 30):
        assert admit(ledger, [b"reading"], week) == set()
        (tmp_path / "reading").touch()
        run_for(ledger, [week])
    assert admit(ledger, [b"reading"], 28) == {b"reading"}


def test_neither_a_crowd_nor_a_clock_that_ran_ahead_shuts_others_out(ledger, tmp_path):
    (tmp_path / "other").touch()
    admit(ledger, [b"from the future"], 2 * START)
    run_for(ledger, range(20))
    admit(ledger, [b"%d" % number for number in range(1000)], now := START + 140 * DAY)
    assert admit(ledger, [b"other"], now - DAY) == set()


def test_a_released_ledger_opens_comes_down_and_still_serves_a_release(ledger):
    as_a_release(ledger, [(b"old %d" % number, START - number) for number in range(1000)])
    assert admit(ledger, [b"old 5", b"old 7"], START - 6) == {b"old 5"}
    run_for(ledger, range(40))
    rows = as_a_release(ledger, [(b"by a release", 2 * START)])
    assert len(rows) <= 251 and rows[b"0039-00"] == START + 7 * 39 * DAY
    assert admit(ledger, [b"by a release"], 2 * START - 1) == {b"by a release"}
