"""This module picks out what previews and notices say of a transfer's files for the first time."""

from cachetools import FIFOCache

from fecd.wire.control import MAX_LABEL, Notice
from fecd.wire.preview import LoneFile, Preview

_NOTICES_ALONE = 8
"""After this many notices and no preview, the sender probably has none, and labels have to do."""
_REMEMBERED = 4096
"""This many parts are remembered. Past that many, some are passed on again."""


class PreviewFilter:
    """The filter passes each part once. `previewed` says whether a preview has come before."""

    def __init__(self) -> None:
        self._notices = 0
        self._known: FIFOCache[tuple[int, bool], None] = FIFOCache(_REMEMBERED)
        """Each part is here with its first generation, and with whether a preview named it."""

    def news_in_preview(self, preview: Preview, *, previewed: bool) -> Preview | None:
        files = tuple(filter(self._is_news, preview.files))
        return preview._replace(files=files) if files or not previewed else None

    def news_in_notice(self, notice: Notice, *, previewed: bool) -> Preview | None:
        """Makes a preview of a notice's label, if that is the name of a file.

        A short label is a whole name. It is a file's, unless the part may be one directory.
        """
        self._notices += 1
        if notice.part_entries != 1 or len(notice.label) >= MAX_LABEL:
            return None
        only_file = notice.files == 1 and notice.part_generations == notice.total
        is_file = only_file or (notice.part_generations > 1 and not previewed)
        if self._notices <= _NOTICES_ALONE or not is_file:
            return None
        stop = notice.part_first + notice.part_generations
        file = LoneFile(range(notice.part_first, stop), notice.label)
        return Preview(0, (file,)) if self._is_news(file) else None

    def _is_news(self, file: LoneFile) -> bool:
        first, from_preview = file.generations.start, file.turn is not None
        if (first, True) in self._known or (first, from_preview) in self._known:
            return False
        self._known[first, from_preview] = None
        return True
