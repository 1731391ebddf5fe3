"""A sender without a queue tallies who has confirmed each of its transfers."""

from collections import defaultdict

from fecd.daemons.send.link.destination import Destination
from fecd.daemons.send.transfers.receivers import Receivers
from fecd.daemons.send.transfers.runner import TransferRunner
from fecd.daemons.send.transfers.transfer import Transfer, amount_of
from fecd.daemons.settings import SendSettings
from fecd.engine.feedback.poller import Poller
from fecd.journal import Priority
from fecd.storage.source.scan import Item


class ConfirmationTally:
    """A tally follows who has confirmed each transfer, and announces the result.

    Each transfer is polled by a `new_poller`, and given to `begin` and then to `conclude`.

    A watching carousel may send the same files many times, so the tally announces only what is new.
    Without feedback there is no poller, and the tally stays empty.
    """

    def __init__(
        self, runner: TransferRunner, receivers: Receivers, settings: SendSettings
    ) -> None:
        self._console = runner.daemon.console
        self._destinations = runner.uplink.destinations
        self._events = runner.events
        self.receivers = receivers
        self._polls = settings.feedback
        self._loops = settings.loop
        self._first_sent_in: dict[Item, int] = {}
        """The entries that were new in one transfer are one load of the roster, by its number."""
        self._poller: Poller | None = None
        self._silent: list[Destination] = []
        """No receiver has answered from these destinations in this transfer."""
        self._awaited: list[Destination] = []
        """These destinations were not silent throughout the last transfer."""
        self._verdicts: dict[bytes, tuple[bool, bool]] = {}
        """This has what was announced of each receiver: whether it is done, and whether failed."""
        self.confirmed_items: set[Item] = set()
        """These entries were in the latest transfer that enough receivers confirmed."""
        self.fell_short = False
        """This is True if the latest transfer lacked confirmations that were required."""

    @property
    def _required(self) -> bool:
        """A carousel that expects no hosts serves whoever is there, and needs no confirmation."""
        return not self._loops or self.receivers.expected is not None

    def new_poller(self) -> Poller | None:
        if not self._polls:
            return None
        poller = Poller(self.receivers.poll_settings())
        if self._poller is not None:
            poller.carry_on_from(self._poller)
        self._poller = poller
        self._awaited = [each for each in self._destinations if each not in self._silent]
        self._silent = list(self._destinations)
        return poller

    def begin(self, transfer: Transfer) -> None:
        """Tells the roster what the hosts are now to have."""
        if self._polls:
            before, loads = self._first_sent_in, defaultdict(list)
            for item in transfer.items:
                loads[before.get(item, transfer.number)].append(item)
            if self._loops:
                self._first_sent_in = {item: key for key, load in loads.items() for item in load}
            self.receivers.roster.set_loads({key: amount_of(load) for key, load in loads.items()})
            self.receivers.begin_offer(loads, transfer)

    def name_those_behind(self) -> None:
        """Names the hosts that a carousel leaves lacking, unless its failure has named them."""
        if not self.fell_short and (lacking := self.receivers.fleet.view.who_lacks()):
            self._console.say("; ".join(lacking))

    def forget_verdicts(self) -> None:
        """Has every receiver announced afresh. Call it when the files have changed."""
        self._verdicts = {}

    def handle_answer(self, origin: Destination) -> None:
        """Without `--receivers`, an awaited destination that is silent counts for one receiver."""
        assert self._poller is not None
        if origin in self._silent:
            self._silent.remove(origin)
        if self.receivers.expected is None:
            audience = self._poller.audience
            awaited = audience.members and any(each in self._silent for each in self._awaited)
            audience.expected = audience.takers + 1 if awaited else None

    def conclude(self, transfer: Transfer) -> None:
        """Announces how each receiver has fared, and then the files or what they lack."""
        poller, receivers = self._poller, self.receivers
        if poller is None:
            return
        receivers.record(poller.audience)
        receivers.warn_of_surplus(poller.audience.takers)
        for receiver, member in poller.members.items():
            if self._verdicts.get(receiver) != (verdict := (member.done, member.failed)):
                self._verdicts[receiver] = verdict
                receivers.announce(receiver, member)
        silent = self._silent if poller.members else []
        # With --receivers the number decides, since two destinations may lead to one receiver.
        complete = poller.succeeded and (receivers.expected or not silent)
        self.fell_short = self._required and not complete
        if complete:
            new = [item for item in transfer.items if item not in self.confirmed_items]
            self._events.confirmed(new, transfer.number)
            self.confirmed_items = set(transfer.items)
        elif self._required:
            for each in silent:
                why = receivers.fleet.why_no_answer([each])
                self._console.say(f"no receiver answered from {each.to}; {why}")
            wanted = receivers.expected or len(poller.members) + len(silent)
            text = receivers.describe_shortfall(
                poller.audience, wanted, answered=bool(poller.members)
            )
            self._console.say(text, Priority.ERROR)
