"""The transfers of one run of a sender of files: their numbers, and what each promises."""

import math
import os
import time

from fecd.daemons.settings import SendSettings
from fecd.engine.send.resends import Resends
from fecd.wire.control import Outlook


class Series:
    """Only a one-way watcher asks its receivers to notice a missing number."""

    def __init__(self, settings: SendSettings) -> None:
        self._settings, self._name = settings, int.from_bytes(os.urandom(8))
        self._began = time.monotonic()
        self.latest = 0
        self.numbered = settings.watch and not (settings.loop or settings.feedback)
        self.sends_again = self.numbered and settings.outage != 0
        self.resends = Resends()

    def begin(self, passes: float) -> Outlook | None:
        """The next transfer's outlook, if it has anything to say."""
        self.latest += 1
        if not (passes > 1 or self._settings.watch):
            return None
        return self._outlook(passes > 1, self.latest + (not self.sends_again))

    def outlook(self) -> Outlook:
        """Between transfers."""
        return self._outlook(False, self.latest + 1)

    def passes(self, pause: float) -> float:
        """A watcher makes up for a long outage by a resend, and a carousel by its next turn."""
        settings = self._settings
        if settings.loop:
            return math.inf
        return max(settings.passes or 1, 2 if pause and not settings.watch else 1)

    def _outlook(self, repeats: bool, first_unsent: int) -> Outlook:
        watch, loop = self._settings.watch, self._settings.loop
        outlook = Outlook(self._name, self.latest, repeats, watch or loop, loop)
        if not self.numbered:
            return outlook
        age_ms = round(1000 * (time.monotonic() - self._began))
        return outlook._replace(oldest=self.resends.oldest(first_unsent), age_ms=age_ms)
