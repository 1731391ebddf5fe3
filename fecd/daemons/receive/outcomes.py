"""What a receiver has delivered, and has failed to deliver, decides when and how it exits."""

import os
from collections.abc import Sequence
from pathlib import Path

from fecd.daemons.console import Console, file_json
from fecd.daemons.receive.failures import Failures
from fecd.engine.receive.counters import ReceiveCounters
from fecd.storage.results import FileDelivered
from fecd.units import format_size


class Outcomes:
    """This counts deliveries towards `--count` and `--once`, and holds the failures."""

    def __init__(self, console: Console, counters: ReceiveCounters) -> None:
        self._console, self._counters = console, counters
        self.failures = Failures(console, counters)
        self.delivered_earlier = 0
        """Earlier runs delivered this many files of resumed transfers. None is counted twice."""
        self.whole_transfers = 0
        """This counts the whole transfers of files, and the whole streams that went into files."""
        self.closed = False
        """True once the output can take no more."""

    @property
    def delivered(self) -> int:
        counters = self._counters
        return counters.files_delivered + counters.streams_delivered + self.delivered_earlier

    @property
    def whole(self) -> bool:
        """Says whether some transfer has been delivered to its end."""
        return bool(self.whole_transfers or self._counters.streams_delivered)

    def deliver_files(self, root: Path, files: Sequence[FileDelivered]) -> None:
        """Counts and announces delivered files, which must all be of one content."""
        if files and files[0].content:
            self.failures.file_lists.add(files[0].content, files)
        self._counters.files_delivered += len(files)
        self._counters.bytes_delivered += sum([file.size for file in files])
        above = os.path.join(os.fsencode(root), b"")
        texts = (
            f"{'received' if written else 'already have'} {os.fsdecode(name)} ({format_size(size)})"
            for name, size, written, _, _ in files
        )
        fields = (
            f'{file_json(above + name, name, size)}, "written": {"true" if written else "false"}'
            for name, size, written, _, _ in files
        )
        self._console.events("file", texts, fields)
