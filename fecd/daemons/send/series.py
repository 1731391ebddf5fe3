"""The transfers of a sender of files: their numbers, and what each promises."""

import math
import os
import time
from collections.abc import Collection

from fecd.daemons.settings import SendSettings
from fecd.engine.send.files.resends import Resends
from fecd.storage.source.queue import Queue
from fecd.wire.control import SeriesInfo


class Series:
    """Only a one-way queue asks its receivers to notice a missing number."""

    def __init__(self, settings: SendSettings, queue: Queue | None = None) -> None:
        """A `queue` with a state directory carries the series from one run to the next."""
        self._settings = settings
        self._name = int.from_bytes(queue.series if queue else os.urandom(8))
        self._began = time.monotonic() - (max(time.time() - queue.began, 0) if queue else 0)
        self.latest = queue.latest if queue else 0
        self.numbered = settings.queues and not settings.feedback
        self.sends_again = self.numbered and settings.watch and settings.outage != 0
        self.lasting = settings.state is not None
        self.resends = Resends()
        self.kept: Collection[int] = ()
        """The numbers of the shipments that wait for another try, since they did not get out."""

    def series_info_of(self, number: int, passes: float) -> SeriesInfo | None:
        """None if it has nothing to say."""
        self.latest = max(self.latest, number)
        if not (passes > 1 or self._settings.watch or self._settings.queues):
            return None
        may_be_kept = self.numbered and self._settings.watch and len(self._settings.to) > 1
        may_come_again = self.sends_again or self.lasting or may_be_kept
        return self._series_info(number, passes > 1, number + (not may_come_again))

    def series_info(self) -> SeriesInfo:
        """Between transfers."""
        return self._series_info(self.latest, False, self.latest + 1)

    def passes(self, pause: float) -> float:
        """A watcher makes up for a long outage by a resend, and a carousel by its next turn."""
        settings = self._settings
        if settings.loop:
            return math.inf
        return max(settings.passes or 1, 2 if pause and not settings.watch else 1)

    def _series_info(self, number: int, repeats: bool, first_unsent: int) -> SeriesInfo:
        watch, loop = self._settings.watch, self._settings.loop
        series_info = SeriesInfo(self._name, number, repeats, watch or loop, loop)
        if not self.numbered:
            return series_info
        age_ms = round(1000 * (time.monotonic() - self._began))
        oldest = self.resends.oldest(min([first_unsent, *self.kept]))
        return series_info._replace(oldest=oldest, age_ms=age_ms)
