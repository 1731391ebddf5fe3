"""Files and streams share this policy for decoding a generation, repairing it, and counting it.

They differ only in how they hold packets, and in how they tell that no more will come.
"""

from collections import deque
from typing import NamedTuple

from fecd.codes.catalog import is_binary, make_code
from fecd.codes.generation import DAMAGED, INTACT, Generation
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.events import Event, GenerationDecoded, Obstacle
from fecd.repair.estimator import ChannelEstimator

_CHECKS_WANTED = 12
"""A search of a small generation mostly succeeds with this many packets beyond K."""
_ROWS_PER_CHECK = 32
"""A search needs one packet more for each so many source packets."""


class Census(NamedTuple):
    """This gives a generation's code and size, and counts the packets of it that are here."""

    code: int
    k: int
    intact: int
    damaged: int


class Decoding:
    """This decodes one transfer's generations, queues their searches, and counts how each ends."""

    def __init__(
        self,
        transfer: int,
        repair: bool,
        counters: ReceiveCounters,
        estimator: ChannelEstimator,
        events: deque[Event],
    ) -> None:
        self._transfer, self._repair = transfer, repair
        self._counters, self._estimator, self._events = counters, estimator, events
        self.due: dict[int, None] = {}
        """These generations wait for a search, the oldest first."""
        self.running: set[int] = set()
        self._repaired: set[int] = set()
        self.repair_helps = repair
        """False while damaged packets are of no use, as when an ample search has mended none."""

    @property
    def backlog(self) -> int:
        return len(self.due) + len(self.running)

    def searching(self, number: int) -> bool:
        return number in self.due or number in self.running

    def decode(self, number: int, code: int, held: Generation) -> int:
        """Returns the rank. Damaged rows that this reveals show what the link's errors are like."""
        damaged = (held.state[: held.k] == DAMAGED).nonzero()[0]
        received = held.rows[damaged] if len(damaged) and is_binary(code) else None
        rank = make_code(code, held.k, self._transfer, number).decode(held)
        if received is not None and (revealed := held.state[damaged] == INTACT).any():
            errors = (received ^ held.rows[damaged])[revealed]
            self._estimator.observe_errors(errors, held.width)
        return rank

    def consider_search(self, number: int, census: Census) -> None:
        """Queues a search, if one may help a short generation that expects no more packets."""
        code, k, intact, damaged = census
        if self._repair and damaged and not is_binary(code):
            self.repair_helps = False
            self._events.append(Obstacle.UNREPAIRABLE_CODE)
        elif self._repair and damaged and intact + damaged > k:
            self.queue_search(number)

    def queue_search(self, number: int) -> None:
        self.due[number] = None

    def packets_wanted(self, census: Census, rank: int | None) -> int:
        """Returns how many packets to ask for.

        Each packet beyond K is a parity check, and a few of those repair many damaged packets.
        """
        code, k, intact, damaged = census
        lack = k - intact if intact < k else 1 if rank is None else k - rank
        if not (self._repair and damaged and is_binary(code)):
            return lack
        return min(lack, max(k - intact - damaged, 0) + _CHECKS_WANTED + k // _ROWS_PER_CHECK)

    def next_search(self) -> int | None:
        return next((number for number in self.due if number not in self.running), None)

    def start_search(self, number: int) -> None:
        del self.due[number]
        self.running.add(number)

    def end_search(self, number: int, searched: Generation, repaired: int) -> None:
        self.running.discard(number)
        checks = searched.count(INTACT) + searched.count(DAMAGED) - searched.k
        if repaired or checks >= _CHECKS_WANTED + searched.k // _ROWS_PER_CHECK:
            self.repair_helps = repaired > 0

    def was_repaired(self, number: int) -> bool:
        return number in self._repaired

    def cancel_searches(self) -> None:
        """Drops the searches that have not begun."""
        self.due.clear()

    def count_repaired(self, number: int, packets: int) -> None:
        if packets:
            self._counters.packets_repaired += packets
            self._repaired.add(number)

    def count_decoded(self, number: int, effort: GenerationDecoded | None = None) -> None:
        if number in self._repaired:
            self._counters.generations_repaired += 1
        else:
            self._counters.generations_plain += 1
        if effort:
            self._events.append(effort)

    def count_failed(self, generations: int, missing: int = 0, damaged: int = 0) -> None:
        self._counters.generations_failed += generations
        self._counters.packets_missing += missing
        self._counters.packets_beyond_repair += damaged

    def close(self, number: int) -> None:
        self.due.pop(number, None)
        self._repaired.discard(number)
