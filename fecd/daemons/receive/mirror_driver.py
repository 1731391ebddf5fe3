"""This module runs the mirrors of a directory in its store's thread, and says how they fare."""

import asyncio
import json
import math
import os
from collections.abc import Callable
from functools import partial

from fecd.daemons.console import name_json
from fecd.daemons.daemon import Timer
from fecd.daemons.receive.hooks import Hooks
from fecd.daemons.receive.sinks import Sink
from fecd.daemons.receive.store_driver import StoreDriver
from fecd.daemons.receive.troubles import trouble_of_file
from fecd.engine.receive.events import OfferHeard
from fecd.engine.receive.routing.offers import Answer
from fecd.mirror.receiving.replicas import News, Replicas, TreeState
from fecd.mirror.receiving.site import Rules
from fecd.storage import results
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import Outcome
from fecd.units import format_size
from fecd.wire.mirror import EDITION_SIZE, TREE_ID_SIZE, Standing, is_round, short, tree_id
from fecd.wire.roll_call import HostTrouble

_GONE = 10.0
"""A tree that is not level is a failure once nothing has come for it in this many seconds."""
_MOST_FAILURES = 20
"""This many of a pass's failures are reported, since a full disk may fail every file."""


class MirrorDriver:
    """This runs a directory's mirrors, and tells the user and the engine how they stand.

    A round fails nothing by itself. What counts is whether its tree ends up level.
    """

    def __init__(
        self,
        sink: Sink,
        store: DirectoryStore,
        store_driver: StoreDriver,
        on_outcomes: Callable[[list[Outcome]], None],
        stopping: asyncio.Event,
    ) -> None:
        """`on_outcomes` is told of the files that mirrors deliver."""
        settings = sink.settings
        self._sink, self._store, self._store_driver = sink, store, store_driver
        self._on_outcomes = on_outcomes
        self._failures = sink.outcomes.failures
        self._clock = sink.environment.clock
        rules = Rules(settings.delete, store.only, has_hook=bool(settings.exec_synced))
        self._replicas = Replicas(store.publisher, store.keyring, rules)
        store.filter_rounds(self._replicas)
        self.hooks = None
        if command := settings.exec_synced:
            shared = sink.console, sink.counters, stopping, store.state, store.keyring
            self.hooks = Hooks(command, *shared, flag="--exec-synced")
        self.waits_for_hooks = False
        self.states: dict[bytes, TreeState] = {}
        """This has the latest state of each tree that has been offered, by its id."""
        self._hopeful_at: dict[bytes, float] = {}
        """This has when each tree last got further or was asked, unless it has been reported."""
        self._rounds: dict[bytes, set[bytes]] = {}
        """These rounds of each tree have had failures of their own."""
        self._timer = Timer(self._step, sink.environment)
        self._stepping = False
        self._untold = 0
        """This many arrivals of parcels have yet to reach the replicas, whose wants are stale."""
        self._submit(self._replicas.recover)

    def handle_offer(self, heard: OfferHeard) -> None:
        if heard.asked and heard.offer.tree in self.states:
            self._hopeful_at[heard.offer.tree] = self._sink.clock()
        self._submit(partial(self._replicas.handle_offer, *heard[:2], asked=heard.asked))

    def sift(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Acts on what the store says of parcels, and returns what concerns the user."""
        kept, filled = [], {}
        for outcome in outcomes:
            if not is_round(content := getattr(outcome, "content", b"")):
                kept.append(outcome)
            elif isinstance(outcome, results.FileDelivered):
                filled[content] = True
            elif isinstance(outcome, results.Resumed):
                kept.append(outcome._replace(files=0))
            elif not (isinstance(outcome, results.LeftOut) or getattr(outcome, "void", False)):
                kept.append(outcome)
                if getattr(outcome, "why", None):
                    self._rounds.setdefault(content[:TREE_ID_SIZE], set()).add(content)
        for content in filled:
            self._untold += 1
            self._sink.engine.offers.handle_parcels(content[:EDITION_SIZE])
            self._sink.worker.submit(partial(self._replicas.note_parcels, content), self._told)
        return kept

    def look_around(self, now: float) -> None:
        for tree, at in list(self._hopeful_at.items()):
            if self._stepping or self._hooks_run or self._sink.engine.contents.any_heard(now):
                self._hopeful_at[tree] = now
            elif now - at > _GONE and now - at > self._sink.engine.patience(_GONE):
                del self._hopeful_at[tree]
                self._report_unlevel(self.states[tree])

    def close(self) -> bool:
        """Says whether every tree that was offered is level, and has had its hook."""
        self._timer.cancel()
        self._sink.worker.submit(self._replicas.close)
        if owed := bool(self.hooks and self.hooks.waiting):
            self._sink.console.say("--exec-synced has yet to run, and will at the next start")
        if self._sink.settings.count:
            return not owed
        for tree in self._hopeful_at:
            self._report_unlevel(self.states[tree])
        return not owed and all(state.level or state.unchecked for state in self.states.values())

    @property
    def _hooks_run(self) -> bool:
        return self.waits_for_hooks or bool(self.hooks and self.hooks.backlog)

    def _submit(self, job: Callable[[], News]) -> None:
        self._sink.worker.submit(job, self._handle_news)

    def _told(self, news: News) -> None:
        self._untold -= 1
        self._handle_news(news)

    def _step(self) -> None:
        if not self._stepping:
            self._stepping = True
            self._sink.worker.submit(self._replicas.step, self._stepped)

    def _stepped(self, news: News) -> None:
        self._stepping = False
        self._handle_news(news)

    def _handle_news(self, news: News) -> None:
        self.waits_for_hooks = news.waits
        if (now := self._clock.monotonic()) >= news.due_at:
            self._step()
        elif news.due_at < math.inf:
            self._timer.fire_by(news.due_at, now)
        if news.outcomes:
            self._on_outcomes(news.outcomes)
        if news.deleted:
            self._announce_deleted(news.deleted)
        for state in news.states:
            self._answer(state)
            (self._refuse if state.refused else self._follow)(state)
        for name, signer in news.hooks:
            assert self.hooks is not None
            done = partial(self._submit, partial(self._replicas.note_hook_done, tree_id(name)))
            self.hooks.run(self._store.path_of(name), signer, done)

    def _answer(self, state: TreeState) -> None:
        trouble = HostTrouble.SOURCE_CHANGED if state.mismatched else HostTrouble.NONE
        trouble = trouble_of_file(state.failures[0]) if state.failures else trouble
        answer = Answer(
            state.level,
            HostTrouble.NONE if state.level else trouble,
            state.progress,
            Standing(state.held, state.lacking),
            () if self._untold else state.wants,
        )
        self._sink.engine.offers.handle_answer(state.edition, answer)

    def _refuse(self, state: TreeState) -> None:
        text = f"refusing a version of {os.fsdecode(state.name)}: {state.failures[0].why}"
        self._sink.console.warn(f"mirror {state.failures[0].why}", text)

    def _follow(self, state: TreeState) -> None:
        tree, sink = state.edition[:TREE_ID_SIZE], self._sink
        before = self.states.get(tree) or TreeState(b"", b"")
        self.states[tree] = state
        if state != before:
            self._hopeful_at[tree] = sink.clock()
        if state.sated and not (before.sated and before.edition == state.edition):
            self._store_driver.submit(partial(self._store.dismiss_rounds, tree))
        known = {failure[:2] for failure in before.failures[:_MOST_FAILURES]}
        for name, why, *_ in state.failures[:_MOST_FAILURES]:
            if (name, why) not in known:
                self._failures.add(b"/" + name, f"{os.fsdecode(name)} is not level: {why}", tree)
        if state.level and not (before.level and before.held == state.held):
            for content in (tree, *self._rounds.pop(tree, ())):
                self._failures.note_content(content, None, delivered=True)
            self._announce_level(state)
        elif state != before and not (state.level or state.failures):
            sink.engine.handle_output_busy(sink.clock())  # `--timeout` must wait for the next round

    def _announce_level(self, state: TreeState) -> None:
        sink, name, version = self._sink, state.name, short(state.held)
        sink.counters.mirrors_synced += 1
        sink.outcomes.whole_transfers += 1
        text = f"{os.fsdecode(name)} is level with version {version}"
        fields = f'{self._names_in_json(name)}, "version": {json.dumps(version)}'
        sink.console.events("synced", [text], [fields])

    def _announce_deleted(self, names: list[bytes]) -> None:
        self._sink.counters.files_deleted += len(names)
        texts = (f"deleted {os.fsdecode(name)}" for name in names)
        self._sink.console.events("deleted", texts, map(self._names_in_json, names))

    def _names_in_json(self, name: bytes) -> str:
        path = os.fsencode(self._store.path_of(name))
        return f"{name_json('path', path)}, {name_json('name', name)}"

    def _report_unlevel(self, state: TreeState) -> None:
        if state.unchecked:
            text = f"{os.fsdecode(state.name)} was level with this version before the restart"
            self._sink.console.say(f"{text}, and cannot be checked again until its index comes")
        elif not (state.level or state.failures):
            lacks = f"lacks {format_size(state.lacking)}" if state.lacking else "lacks some of it"
            text = f"{os.fsdecode(state.name)} is not level with its source: this host {lacks}"
            self._failures.add(state.edition[:TREE_ID_SIZE], text, state.edition[:TREE_ID_SIZE])
