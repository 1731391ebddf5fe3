"""The index finds the transfers that carry each unfinished content.

A content has several when its sender is restarted, or when two send it at once.
"""

import itertools
from collections.abc import ItemsView, Iterator

from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.transfer import IncomingTransfer


class ContentIndex:
    """The index's length counts contents, and iterating over it gives all their transfers."""

    def __init__(self) -> None:
        self._by_content: dict[bytes, list[IncomingFiles]] = {}

    def __len__(self) -> int:
        return len(self._by_content)

    def __iter__(self) -> Iterator[IncomingFiles]:
        return itertools.chain.from_iterable(list(self._by_content.values()))

    def items(self) -> ItemsView[bytes, list[IncomingFiles]]:
        return self._by_content.items()

    def of(self, content: bytes | None) -> list[IncomingFiles]:
        """Returns the transfers of a content, the oldest first."""
        return self._by_content.get(content or b"", [])

    def beside(self, transfer: IncomingTransfer) -> list[IncomingFiles]:
        """Returns the other transfers of the same content."""
        return [other for other in self.of(transfer.content) if other is not transfer]

    def add(self, content: bytes, transfer: IncomingFiles) -> None:
        self._by_content.setdefault(content, []).append(transfer)

    def pop(self, content: bytes) -> list[IncomingFiles]:
        return self._by_content.pop(content, [])

    def remove(self, content: bytes, transfer: IncomingTransfer) -> bool:
        """Removes a transfer, and says whether it was the content's last."""
        if transfer not in self.of(content):
            return False
        self._by_content[content] = self.beside(transfer)
        if last := not self._by_content[content]:
            del self._by_content[content]
        return last
