"""The roster and its roll calls, with thousands of hosts on a virtual clock."""

import random
from collections import Counter

import pytest

from fecd.engine.feedback.holdings import Amount, Holdings
from fecd.engine.feedback.roll_caller import STEP, RollCaller
from fecd.engine.feedback.roster import EARLIER, MOST_HOSTS, Roster, RosterEntry
from fecd.wire.control import Report
from fecd.wire.roll_call import Condition, HostTrouble, place_of

CONDITION = Condition((0, 3, 0))
ANSWERS_A_SECOND = 750


def answer(receiver, call, name=None):
    return Report(receiver, call, name=name or receiver.hex().encode(), condition=CONDITION)


class Crowd:
    def __init__(self, hosts, loss):
        self.chance, self.loss = random.Random(1), loss
        ids = (self.chance.randbytes(8) for _ in range(hosts))
        self.places = {key: place_of(key) for key in ids}
        self.roster = Roster()
        self.caller, self.steps, self.answers = RollCaller(self.roster), 0, Counter()

    def run(self, seconds, until=lambda: False):
        """Returns the seconds that passed."""
        for step in range(round(seconds / STEP)):
            now, self.steps = self.steps * STEP, self.steps + 1
            if self.steps % 5 == 0:
                self.roster.review(now)
                if until():
                    return step * STEP
            if call := self.caller.poll_call(now, room=150):
                asked = [key for key, at in self.places.items() if call.first <= at <= call.last]
                for key in dict.fromkeys([*asked, *filter(self.places.get, call.named)]):
                    self.answers[int(now)] += 1
                    if self.chance.random() >= self.loss:
                        self.caller.handle_answer(answer(key, self.caller.calls - 1), now)
        return seconds

    @property
    def silent(self):
        return {key for key, entry in self.roster.entries.items() if entry.silent}


@pytest.mark.parametrize(("hosts", "seconds"), [(5, 12), (2500, 15), (10_000, 30)])
@pytest.mark.slow_except("2500-15")
def test_answers_are_bounded_and_only_hosts_that_are_cut_off_fall_silent(hosts, seconds):
    crowd = Crowd(hosts, loss=0.05)
    crowd.run(seconds * 3, until=lambda: len(crowd.roster.entries) == hosts)
    assert len(crowd.roster.entries) == hosts
    gone = set(list(crowd.places)[: 1 + hosts // 200])
    for key in gone:
        del crowd.places[key]
    assert crowd.run(60, until=lambda: crowd.silent >= gone) <= seconds
    assert crowd.silent == gone
    assert max(crowd.answers.values()) <= ANSWERS_A_SECOND


def test_a_replayed_answer_keeps_no_host_alive():
    crowd = Crowd(1, loss=0)
    crowd.run(5)
    key, _ = crowd.places.popitem()
    replay = answer(key, crowd.roster.entries[key].call)
    crowd.run(15, until=lambda: crowd.caller.handle_answer(replay, crowd.steps * STEP))
    assert crowd.silent == {key}


def test_a_flood_of_names_is_bounded_and_shuts_out_no_expected_host():
    roster = Roster([b"early", b"late"])
    roster.changed = set()
    roster.handle_answer(answer(b"early id", 0, b"early"), 0)
    for number in range(MOST_HOSTS + 1000):
        roster.handle_answer(answer(number.to_bytes(8), 0), 1)
    for number in range(1000):
        roster.handle_answer(answer(number.to_bytes(8, "little")[:7] + b"!", 0, b"late"), 1)
    roster.handle_answer(answer(b"late  id", 0, b"late"), 2)
    assert len(roster.changed) == len(roster.entries) < MOST_HOSTS + 20
    assert roster.is_satisfied({b"early id": b"early", b"late  id": b"late"}, {})


def test_a_host_that_confirms_only_directories_is_failing_still():
    roster = Roster([b"full"])
    roster.restore(
        entry := RosterEntry(b"id", b"full", 0, troubles={EARLIER: HostTrouble.DISK_FULL})
    )
    roster.holdings.replace({1: Amount(0, 0), 2: Amount(1, 1000)})
    for load, trouble in ((1, HostTrouble.DISK_FULL), (2, HostTrouble.NONE)):
        roster.begin_offer([load], 1, 1400)
        roster.handle_report(answer(b"id", load, b"full")._replace(done=True), 1, starved=False)
        assert entry.trouble == trouble


def test_the_sums_of_holdings_follow_any_changes():
    chance, holdings, sizes, settled = random.Random(2), Holdings(), {}, set()
    for _ in range(500):
        sizes = {
            load: chance.choice([sizes.get(load, 9), 3]) for load in chance.sample(range(5), 4)
        }
        holdings.replace({load: Amount(1, size) for load, size in sizes.items()})
        settled = {load for load in settled if load in sizes} | {new := chance.choice(list(sizes))}
        holdings.settle(b"host", new)
        assert holdings.size == sum(sizes.values())
        assert holdings.settled_size(b"host") == sum(sizes[load] for load in settled)
        assert holdings.lacks_any(b"host") == (len(settled) < len(sizes))
