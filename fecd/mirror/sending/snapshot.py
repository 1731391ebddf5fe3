"""A snapshot is one version of the source: its index, and where its files are to be read."""

from functools import cached_property

from fecd.mirror.index import IndexRecord, RecordType, Top, pack_pages
from fecd.storage.fs.version import Appendable, Version
from fecd.storage.source.scan import Item, Skipped
from fecd.wire.block import digest_of


class Snapshot:
    """A snapshot is one version of the source. It never changes, so any thread may use it."""

    def __init__(
        self,
        path: bytes,
        place: bytes,
        top: Top,
        listed: list[tuple[IndexRecord, Version | None]],
        skipped: list[Skipped],
    ) -> None:
        """`top` needs no pages yet. Each file is `listed` with the version that was read."""
        self._path, self.place = path, place
        self._listed = listed
        self.records = [record for record, _ in listed]
        self.pages = list(pack_pages(self.records))
        self.top = top._replace(pages=tuple(map(digest_of, self.pages)))
        self.version = digest_of(self.top.pack())
        self.skipped = skipped
        """These paths are left as the hosts have them, or may have more in them than is listed."""

    @cached_property
    def files(self) -> list[int]:
        """Returns the numbers of the records that are files."""
        file = RecordType.FILE
        return [number for number, record in enumerate(self.records) if record.type == file]

    @cached_property
    def size(self) -> int:
        return sum([record.size for record in self.records])

    def item(self, number: int) -> Item:
        record, version = self._listed[number]
        assert version is not None
        return Item(
            self._path + record.name[len(self.top.name) :], record.entry, Appendable(*version)
        )
