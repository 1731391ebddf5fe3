"""A transfer keeps the keys that it began with, so a sender changes its keys between transfers."""

from collections.abc import Callable, Iterable

from fecd.daemons.console import Console
from fecd.daemons.keys import Keys
from fecd.engine.send.coding import TransferIdentity


class SenderKeys:
    """This has the keys for new transfers, and tells the user when the older ones are out of use.

    After a change, a schedule lets the transfer under way end, and restarts none unless its keys
    `are_current`. It calls `retire_old` whenever no transfer is under way.

    A receiver that drops a signer forgets which shipments it has had from it. So an old signing key
    also counts as in use while a shipment that began with it may be sent again.
    """

    def __init__(self, keys: Keys, console: Console) -> None:
        self.latest = keys
        self._console = console
        self.changing = False
        """This is True from a change of keys until the sender has finished with the old ones."""
        self.of_open_shipments: Callable[[], Iterable[Keys]] = tuple
        """A queue sets this to give the keys that each unfinished shipment began with."""
        self._wait_explained = False

    def change(self, keys: Keys) -> None:
        if keys.by_setting() != self.latest.by_setting():
            self.latest, self.changing, self._wait_explained = keys, True, False

    def are_current(self, identity: TransferIdentity) -> bool:
        return identity.key == self.latest.shared and identity.signing_key is self.latest.signing

    def retire_old(self) -> None:
        if not self.changing:
            return
        if count := sum(each.signer != self.latest.signer for each in self.of_open_shipments()):
            if not self._wait_explained:
                self._wait_explained = True
                self._console.say(
                    f"not finished with the old keys yet: {count} of the shipments that began "
                    "with them may be sent again"
                )
        else:
            self.changing = False
            text, fields = self.latest.describe()
            self._console.event(
                "rekeyed",
                f"finished with the old keys: everything now goes out with {text}",
                keys=fields["keys"],
                signing_key=fields["signing_key"],
            )
