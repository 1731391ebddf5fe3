"""A replica brings one tree under `--out` level with the newest offer that it has heard."""

import contextlib
import math
import os
from collections.abc import Generator

from fecd.mirror import saved
from fecd.mirror.digests import Digests
from fecd.mirror.index import IndexRecord, RecordType
from fecd.mirror.receiving.differences import Differences
from fecd.mirror.receiving.gathering import Gatherer
from fecd.mirror.receiving.held_index import HeldIndex
from fecd.mirror.receiving.mark import Mark
from fecd.mirror.receiving.parcels import Parcels
from fecd.mirror.receiving.placing import Placer
from fecd.mirror.receiving.pruning import Pruner
from fecd.mirror.receiving.site import Rules, Site
from fecd.mirror.recipes import RECIPE
from fecd.mirror.rescans import rest_after
from fecd.paths import parent_of
from fecd.storage.directory.publisher import Publisher
from fecd.storage.fs import disk
from fecd.storage.results import FileFailed
from fecd.storage.staging.work import Task
from fecd.wire.header import Malformed
from fecd.wire.mirror import Offer, parcel_directory, round_id

_FIRST_RETRY = 1.0
"""What has failed is tried again after this many seconds, and after twice as many each time."""
_LONGEST_RETRY = 120.0
"""That wait stops doubling at this many seconds."""
_HOOK_RETRY = 0.2
"""What waits for `--exec` is tried again after this many seconds."""
_SAVE = 60.0
"""The index and the digests are saved at most once in this many seconds. They only save work."""
_MOST_LAPS = 6
"""A pass compares again what it has changed, and gives up after doing so this often."""


class Replica:
    """A replica is a host's copy of one tree.

    An offer or a parcel makes a pass due, and the replica's owner then runs `work`.
    """

    def __init__(self, tree: bytes, publisher: Publisher, rules: Rules) -> None:
        """Raises OSError if the mark cannot be read."""
        self._clock, root = publisher.tree.resources.clock, publisher.tree.root
        self._directory = parcel_directory(tree)
        self._mark_path = root / os.fsdecode(self._directory) / "mark"
        self._cache_path = self._mark_path.with_name("cache")
        digests = Digests(os.fsencode(root), self._clock.time_ns())
        self.site = Site(publisher, rules, HeldIndex(tree), digests)
        self.mark = self._saved_mark = Mark.load(self._mark_path)
        self._as_left = self.mark.level == self.mark.version
        """True while every offer has been of the version that an earlier run was level with."""
        self._differences = Differences(self.site)
        self.gatherer = Gatherer(self.site, self._differences)
        self.offer: Offer | None = None
        """This is the first offer of the newest edition."""
        self.due_at = math.inf
        self.failures: list[FileFailed] = []
        """These kept the latest pass for that edition from making the tree level."""
        self.mismatched = False
        """True if a parcel for that edition did not have its digest."""
        self._compared: Offer | None = None
        self._level: Offer | None = None
        self._loaded = self._scans = self._unsaved = False
        self._scan_due = self._save_due = -math.inf
        self._retry = _FIRST_RETRY
        self._spare: dict[bytes, Offer] = {}
        """These parcels have been kept since these offers, for pages that had not come."""

    @property
    def name(self) -> bytes:
        return self.mark.name or self._directory

    @property
    def knows_its_wants(self) -> bool:
        """Says whether the disk has been compared with the whole index of the newest edition."""
        return self.offer is not None and self._compared is self.offer

    @property
    def is_level(self) -> bool:
        return self.knows_its_wants and self._level is self.offer and not self._differences.lacking

    @property
    def is_unchecked(self) -> bool:
        """Says whether an earlier run left the tree level with this version, and no more is known.

        The index is saved only now and then, so a host that was killed may have to be sent it.
        """
        return self._as_left and not (self.knows_its_wants or self.failures)

    def handle_offer(self, offer: Offer, signer: bytes) -> None:
        """Takes an offer that the mark admits."""
        before, self.mark = self.offer, self.mark.after(offer, signer)
        self.site.source = offer.place
        self._as_left &= offer.version == self.mark.level
        if before is None or offer.since_ns > before.since_ns or offer.version != before.version:
            self.offer, self.failures, self.mismatched = offer, [], False
            self.due_at, self._retry = -math.inf, _FIRST_RETRY
            self._scans |= before is None or before.run != offer.run
        if self._clock.monotonic() >= self._scan_due:
            self._scans, self._scan_due, self.due_at = True, math.inf, -math.inf

    def drop_offer(self) -> None:
        """Stops working for the newest offer, until another comes."""
        self.offer, self.due_at, self._scan_due = None, math.inf, -math.inf

    def note_parcels(self) -> None:
        if self.offer is not None:
            self.due_at = -math.inf

    def note_hook_done(self) -> None:
        self.mark = self.mark._replace(owes_hook=False)
        with contextlib.suppress(OSError):  # The hook may then run again after a restart.
            self._save_mark(self.mark)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._save_mark(self.mark)
        self._save_cache()

    def work(self) -> Task:
        """Runs one pass."""
        site, differences, offer = self.site, self._differences, self.offer
        assert offer is not None
        scan_began = self._clock.monotonic() if self._scans else None
        differences.doubted |= {*differences.postponed, *map(parent_of, site.failures)} - {b""}
        differences.postponed, site.failures, site.waits_for_hooks = set(), {}, False
        self.due_at, level = math.inf, False
        try:
            with Parcels.locked(site, self._directory) as parcels:
                level = yield from self._bring_level(offer, parcels)
        except OSError as error:
            site.fail(self.name, error)
        except Malformed as error:
            site.failures[self.name] = FileFailed(self.name, str(error), for_good=True)
        self._level = offer if level else None
        self.failures = list(site.failures.values()) if offer is self.offer else []
        self._plan_next_pass(scan_began)

    def _plan_next_pass(self, scan_began: float | None) -> None:
        now = self._clock.monotonic()
        if scan_began is not None:
            self._scan_due = now + rest_after(now - scan_began)
        if self.site.failures:
            self.due_at = min(self.due_at, now + self._retry)
            self._retry = min(2 * self._retry, _LONGEST_RETRY)
        elif self.site.waits_for_hooks:
            self.due_at = min(self.due_at, now + _HOOK_RETRY)
        elif self.is_level and now >= self._save_due:
            self._save_due = now + _SAVE
            self._save_cache()

    def _bring_level(self, offer: Offer, parcels: Parcels) -> Generator[int, None, bool]:
        site, differences, gatherer = self.site, self._differences, self.gatherer
        recipes = self._take_up(offer, parcels)
        if site.index.top is None:
            return False
        site.outcomes.extend(site.publisher.take_over_again())
        pruner = Pruner(site, differences, self.mark.mounts)
        content = round_id(offer.edition, bytes(4)) + self.mark.signer
        placer = Placer(site, differences, gatherer, pruner, parcels, content)
        for _ in range(_MOST_LAPS):
            if differences.doubted:
                yield from differences.compare()
                yield from gatherer.plan()
            self._compared = offer if site.index.whole else None
            while recipes:
                gatherer.patches.add_recipe(recipes.pop())
            yield from placer.place()
            self.mismatched |= placer.mismatched
            if not (differences.lacking or differences.doubted or site.failures):
                yield from pruner.prune()
            if site.failures or not differences.doubted:
                break
        else:
            raise OSError(disk.KEEPS_CHANGING)
        self._clear_out(offer, parcels)
        if differences.lacking or site.failures:
            return False
        differences.finish()
        return site.index.whole and self._conclude(offer)

    def _take_up(self, offer: Offer, parcels: Parcels) -> list[bytes]:
        """Brings the index and the mark up to an offer. Returns the recipes that have come."""
        index, recipes = self.site.index, []
        self._load_cache()
        for note in parcels.take_notes():
            if note.startswith(RECIPE):
                recipes.append(note)
            else:
                index.add(note)
                self._unsaved = True
        if self._compared is not offer:
            self._differences.doubted |= index.take_up(offer.version)
        if (top := index.top) is None:
            return recipes
        if self._scans:
            self._scans = False
            self.site.digests.expire(self._clock.time_ns())
            self._differences.doubted |= index.directories()
        mounts = {*top.mounts, *filter(index.may_be_empty, self.mark.mounts)}
        self.mark = self.mark._replace(name=top.name, mounts=tuple(sorted(mounts)))
        if self.mark._replace(sent_ns=0) != self._saved_mark._replace(sent_ns=0):
            self._save_mark(self.mark)
        return recipes

    def _clear_out(self, offer: Offer, parcels: Parcels) -> None:
        """Removes the parcels that no file wants, unless a page that is yet to come may."""
        unwanted = parcels.all_but(self.gatherer.wanted)
        self._spare = {name: self._spare.get(name, offer) for name in unwanted}
        whole = self.site.index.whole
        parcels.remove(*(name for name in unwanted if whole or self._spare[name] is not offer))

    def _conclude(self, offer: Offer) -> bool:
        """Says whether the tree is level, which it is not until `--exec` has run for its files."""
        site = self.site
        if site.waits_for_hooks or not site.may_change(IndexRecord(self.name, RecordType.FILE)):
            return False
        if self.mark.level != offer.version:
            self._save_mark(self.mark._replace(level=offer.version, owes_hook=site.rules.has_hook))
        return True

    def _save_mark(self, mark: Mark) -> None:
        if mark.name and mark != self._saved_mark:
            mark.save(self._mark_path)
            self.mark = self._saved_mark = mark

    def _load_cache(self) -> None:
        if not self._loaded and (fields := saved.load(self._cache_path)):
            self.site.digests.load(fields[0])
            for note in fields[1:]:
                self.site.index.add(note)
        self._loaded = True

    def _save_cache(self) -> None:
        if self._unsaved or self.site.digests.unsaved:
            self._unsaved = False
            fields = self.site.digests.pack(), *self.site.index.notes.values()
            with contextlib.suppress(OSError):
                saved.save(self._cache_path, fields, durably=False)
