"""What arrives of a transfer, and what does not, can show what is wrong with the path."""

import math

_BARE_NOTICES = 4
"""This many notices in a row, with no packet of data between them, are no chance."""
_SHORT_TAIL = 4
"""A stream can end in this many short packets, which pass where full ones do not."""
_MISSED_AT_FIRST = 8
"""If no more have ever come, this many must have been sent, and as many for each that came."""
_MISSED_LATER = 64
"""Otherwise the notices must span this many packets, which at 80% loss is no chance."""
_UNHEARD_REPORTS = 6
"""A sender that has acknowledged none of this many confirmations does not hear them."""
_UNHEARD_FOR = 3.0
"""They must also span this many seconds, which is longer than a round trip."""


class Symptoms:
    """This looks for signs of a faulty path in one transfer."""

    def __init__(self) -> None:
        self._heard = -1
        self._sent_before = self._sent = 0
        self._sent_at_first = math.inf
        self._bare_notices = self._gaps = 0
        self._confirmations = 0
        self._confirming_since = math.inf

    def only_notices_pass(self, heard: int, sent: int) -> bool:
        """Takes the transfer's counts of data packets at a notice, which is a small packet.

        An outage takes the notices too, and so leaves only one gap between those that arrive.
        """
        if heard != self._heard:
            self._heard, self._sent_before = heard, sent
            self._bare_notices = self._gaps = 0
        elif sent > self._sent:
            self._gaps += 1
        self._sent = sent
        self._bare_notices += 1
        self._sent_at_first = min(self._sent_at_first, sent)
        if heard > _SHORT_TAIL:
            return self._gaps >= _BARE_NOTICES and sent - self._sent_before >= _MISSED_LATER
        enough = sent - self._sent_at_first >= _MISSED_AT_FIRST * (1 + heard)
        return enough and self._bare_notices >= _BARE_NOTICES

    def confirms_in_vain(self, now: float) -> bool:
        """Notes that a confirmation is being sent, since none has been acknowledged."""
        self._confirmations += 1
        self._confirming_since = min(self._confirming_since, now)
        return (
            self._confirmations >= _UNHEARD_REPORTS and now - self._confirming_since >= _UNHEARD_FOR
        )
