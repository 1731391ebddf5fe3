"""What an incoming transfer learns of its files before their manifests come."""

from fecd.wire.control import MAX_LABEL, Notice
from fecd.wire.preview import LoneFile, Preview

_NOTICES_ALONE = 8
"""With this many and no preview, the sender probably has none, and its labels have to do."""
_REMEMBERED = 4096
"""Parts. Past that many, some are passed on again."""


class Previews:
    """Passes on what is news."""

    def __init__(self) -> None:
        self.heard = False
        self._notices = 0
        self._known: set[tuple[int, bool]] = set()

    def handle_preview(self, preview: Preview) -> Preview | None:
        first, self.heard = not self.heard, True
        files = tuple(filter(self._is_news, preview.files))
        return preview._replace(files=files) if first or files else None

    def handle_notice(self, notice: Notice) -> Preview | None:
        """A short label is a whole name. It is a file's, unless the part may be one directory."""
        self._notices += 1
        if notice.part_entries != 1 or len(notice.label) >= MAX_LABEL:
            return None
        only_file = notice.files == 1 and notice.part_generations == notice.total
        if self._notices <= _NOTICES_ALONE or not (
            only_file or (notice.part_generations > 1 and not self.heard)
        ):
            return None
        stop = notice.part_first + notice.part_generations
        file = LoneFile(range(notice.part_first, stop), notice.label)
        return Preview(0, (file,)) if self._is_news(file) else None

    def _is_news(self, file: LoneFile) -> bool:
        first, previewed = file.generations.start, file.turn is not None
        if not self._known.isdisjoint({(first, True), (first, previewed)}):
            return False
        if len(self._known) >= _REMEMBERED:
            self._known.clear()
        self._known.add((first, previewed))
        return True
