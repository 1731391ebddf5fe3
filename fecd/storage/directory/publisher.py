"""Gives staged files their names, and claims them once those names are durable."""

from collections.abc import Callable, Collection, Sequence

from fecd.storage.directory.hook_wait import OwedHooks
from fecd.storage.directory.journal import Journal, JournalEntry, PendingAction
from fecd.storage.directory.tree import NameCollision, Renames, StagedFile, Tree
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.fs.free_space import TRANSIENT
from fecd.storage.results import EntryPlaced, FileDelivered, FileFailed, Outcome, Owed, Trouble
from fecd.text import reason
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.shipment import token_of

REPLAY = "a newer version was sent since; this is a replay, or the sender's clock is behind"
_COLLISION = "this file system cannot tell its name from that of another file here"


class Publisher:
    """Renames staged files into place, in step with the journal."""

    def __init__(self, tree: Tree, journal: Journal | None) -> None:
        self.tree, self._journal = tree, journal
        self._unclaimed: dict[bytes, JournalEntry | None] = {}
        """Files that got their names, which then failed to sync. Their hooks are still owed."""
        self.owed = OwedHooks(tree.resources.limits.page)
        self._inherited: list[JournalEntry] = []
        self._must_retry = False

    def publish(
        self,
        content: bytes,
        staged: Sequence[StagedFile],
        directories: Sequence[Entry] = (),
        superseded: Collection[bytes] = (),
    ) -> list[Outcome]:
        """An outcome for each entry, except those that were harmed since they were staged.

        The `directories` have been made already. A `superseded` name is never written.
        Raises OSError, and names nothing, if the hooks that would be owed cannot be recorded.
        """
        outcomes: list[Outcome] = []
        file = EntryType.FILE
        tickets = self._enter([one for one in staged if one.entry.type == file], outcomes.append)
        placed = [(entry, False) for entry in directories]
        placed += self._place_all(content, staged, superseded, outcomes.append)
        try:
            for copy in [one.copy for one in staged if one.copy]:
                copy.sync()
            self.tree.sync([entry.name for entry, _ in placed])
        except OSError as error:
            for entry, moved in placed:
                outcomes.append(FileFailed(entry.name, reason(error), False, content))
                if moved and entry.type == file:
                    self._cancel(self._unclaimed.pop(entry.name, None))
                    self._unclaimed[entry.name] = tickets.pop(entry.name, None)
        else:
            outcomes += [self._claim(content, entry, moved, tickets) for entry, moved in placed]
        self._cancel(*tickets.values())
        return outcomes

    def _place_all(
        self,
        content: bytes,
        staged: Sequence[StagedFile],
        superseded: Collection[bytes],
        report: Callable[[Outcome], None],
    ) -> list[tuple[Entry, bool]]:
        """In their order. Returns those that have their names, each with whether it moved."""
        placed: list[tuple[Entry, bool]] = []
        runner = self.tree.resources.runner_for(len(staged))
        plain = not (superseded or any(one.copy for one in staged))
        at, renames = 0, Renames(runner, staged) if runner and plain else None
        while at < len(staged):
            one, at, moved = staged[at], at + 1, None
            name = one.entry.name
            try:
                moved = self._place(one, token_of(content), replace=name not in superseded)
            except StoredDataChanged:
                pass
            except NameCollision:
                report(FileFailed(name, _COLLISION, True, content))
            except OSError as error:
                report(FileFailed(name, reason(error), False, content, errno=error.errno))
            else:
                if moved is None:
                    report(FileFailed(name, REPLAY, True, content))
                else:
                    placed.append((one.entry, moved))
            if moved and renames and at < len(staged):
                first, at = at, self.tree.place_new(renames, at)
                placed += [(one.entry, True) for one in staged[first:at]]
        return placed

    def _place(self, staged: StagedFile, token: bytes | None, *, replace: bool) -> bool | None:
        try:
            return self.tree.place(staged, replace=replace, token=token)
        except FileNotFoundError:
            if not replace:
                return None
            return self.tree.place(staged)  # its directory was cleared away under our hands

    def _enter(
        self, files: list[StagedFile], report: Callable[[Outcome], None]
    ) -> dict[bytes, JournalEntry]:
        tickets: dict[bytes, JournalEntry] = {}
        if self._journal is not None and files:
            try:
                for ticket in self._journal.enter(files):
                    if ticket.name in tickets:
                        self._cancel(tickets[ticket.name])
                    tickets[ticket.name] = ticket
            except OSError as error:
                if PendingAction.HOOK in self._journal.pending:
                    raise
                risk = "if this receiver stops now, events may be lost"
                report(Trouble(f"cannot write to {self.tree.root}: {reason(error)}; {risk}"))
        return tickets

    def _claim(
        self, content: bytes, entry: Entry, moved: bool, tickets: dict[bytes, JournalEntry]
    ) -> Outcome:
        if entry.type != EntryType.FILE:
            return EntryPlaced(entry.name, content)
        name, written = entry.name, moved
        if name in self._unclaimed:
            written = True
            self._cancel(self._unclaimed.pop(name))
        ticket = tickets.pop(name, None) if written else None
        if ticket:
            self._owe(ticket)
        return FileDelivered(name, entry.size, written, content, ticket)

    def is_unclaimed(self, name: bytes) -> bool:
        return name in self._unclaimed

    def _cancel(self, *tickets: JournalEntry | None) -> None:
        if self._journal is not None and any(tickets):
            self._journal.cancel(filter(None, tickets))

    def mark_done(self, tickets: list[JournalEntry], paid: PendingAction) -> None:
        assert self._journal is not None
        self._journal.mark_done(tickets, paid)
        for ticket in tickets if PendingAction.HOOK in paid else ():
            self.owed.remove(ticket)

    def _owe(self, ticket: JournalEntry) -> None:
        """Only a receiver that runs hooks can wait for them."""
        if (
            self._journal is not None
            and PendingAction.HOOK in self._journal.pending & ticket.pending
        ):
            self.owed.add(ticket)

    def take_over(self) -> list[Outcome]:
        """What an earlier run still owes, for the files that it did deliver."""
        try:
            return self._take_over()
        except OSError as error:
            hooks = self._journal is not None and PendingAction.HOOK in self._journal.pending
            self._must_retry = hooks and error.errno in TRANSIENT
            text = f"cannot read what an earlier run left in {self.tree.root}: {reason(error)}"
            until = "the next delivery" if self._must_retry else "the next start"
            return [Trouble(f"{text}; its events and hooks wait for {until}")]

    def take_over_again(self) -> list[Outcome]:
        """Call this before a delivery, which must know the hooks that are owed. Raises OSError."""
        outcomes = self._take_over() if self._must_retry else []
        self._must_retry = False
        return outcomes

    def _take_over(self) -> list[Outcome]:
        if self._journal is None:
            return []
        self._inherited = self._inherited or self._journal.take_over()
        if not (names := [ticket.name for ticket in self._inherited]):
            return []
        self.tree.sync(names)
        outcomes: list[Outcome] = []
        for ticket, there in zip(self._inherited, self.tree.versions(names), strict=True):
            ours = there is not None and there[1:3] == (ticket.size, ticket.mtime_ns)
            if PendingAction.UNSURE in ticket.pending and not ours:
                self._cancel(ticket)
                continue
            if there is None:
                self._journal.mark_done([ticket], PendingAction.HOOK)
            if ticket.pending:
                self._owe(ticket)
                outcomes.append(Owed(ticket))
        self._inherited = []
        return outcomes
