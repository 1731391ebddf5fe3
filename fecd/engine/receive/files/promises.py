"""This module keeps what the sender of a transfer has said, and judges what may still come."""

import math

from fecd.engine.receive.events import QueueHeard
from fecd.wire.content_kind import ContentKind
from fecd.wire.control import Notice, SeriesInfo

_QUEUE_STATUS_REPEATS = 0.5
"""Seconds after which the store is told again what a queue has said before."""


class Promises:
    """This has what a transfer's sender has said, and judges what may still come.

    Any message may have been lost, so each judgement has a rule for when it is lacking.
    """

    def __init__(self, *, asks: bool, resent: bool) -> None:
        """`asks` is true if this receiver would tell a queue what it lacks.

        `resent` is true if the transfer's first packet was marked as being sent again.
        """
        self._asks = asks
        self.kind = ContentKind()
        self.notice: Notice | None = None
        self.series_info: SeriesInfo | None = None
        self.ended = False
        """True once the sender has said that no more will come."""
        self.optional = resent
        """True if lacking the transfer is no failure.

        A watcher first sent it before this receiver listened, or a later transfer has replaced it.
        """
        self.relieved = False
        """True while another transfer of the same content may bring what this one lacks."""
        self.resending = False
        """True if the latest notice was marked as being sent again."""
        self.previewed = False
        """True once a preview has come, which promises that the sender reads a report's remarks."""
        self._notice_counter = self._series_info_counter = -1
        self._queue_status: QueueHeard | None = None
        self._queue_status_at = -math.inf

    def handle_content(self, content: bytes) -> None:
        self.kind = ContentKind.of(content)

    def handle_notice_header(self, counter: int, *, again: bool) -> None:
        """Precedes `handle_notice`. A new notice that a watcher sends again takes back the end."""
        self.resending = again
        self.optional &= again
        if again and counter > self._notice_counter:
            self.ended = False
        self._notice_counter = max(self._notice_counter, counter)

    def handle_notice(self, notice: Notice) -> None:
        self.notice = notice
        self.ended |= notice.ended

    def handle_series_info(self, series_info: SeriesInfo, counter: int) -> None:
        if counter > self._series_info_counter:
            self.series_info, self._series_info_counter = series_info, counter

    def handle_preview(self) -> None:
        self.previewed = True

    def handle_queue_status(self, status: QueueHeard, now: float) -> bool:
        """Says whether the store should hear of it, because it is new or was told long ago."""
        if status == self._queue_status and now - self._queue_status_at < _QUEUE_STATUS_REPEATS:
            return False
        self._queue_status, self._queue_status_at = status, now
        return True

    def end(self) -> None:
        """Notes that another transfer has shown this one to be over."""
        self.ended = True

    def set_optional(self, optional: bool) -> None:
        self.optional = optional

    def set_relieved(self, relieved: bool) -> None:
        self.relieved = relieved

    @property
    def series(self) -> int | None:
        return self.series_info.series if self.series_info else None

    @property
    def is_carousel(self) -> bool:
        return self.series_info is not None and self.series_info.replaces

    @property
    def is_empty_shipment(self) -> bool:
        return self.kind.is_shipment and self.notice is not None and not self.notice.files

    @property
    def polled(self) -> bool:
        """Says whether the sender asks for feedback."""
        return self.notice is not None and self.notice.share > 0

    @property
    def queued(self) -> bool:
        """Says whether the sender keeps the content until this receiver confirms it."""
        return self._asks and self.kind.awaits_confirmation and not self.ended

    @property
    def serves_requests(self) -> bool:
        """Says whether the sender will send what this receiver asks for."""
        return self.queued or (self._asks and self.polled and not self.ended)

    @property
    def comes_again(self) -> bool:
        """Says whether the sender will later send the content again."""
        if self.queued:
            return True
        return self.series_info.comes_again if self.series_info else self.kind.is_shipment

    @property
    def repeats(self) -> bool:
        """Says whether the transfer has more passes. Only then does a sender outlast its first."""
        if self.series_info is not None and self.series_info.repeats:
            return True
        notice = self.notice
        return notice is not None and notice.frontier == notice.total and not notice.ended

    @property
    def may_have_cross_code(self) -> bool:
        return self.series_info.cross is not None if self.series_info else not self.polled

    @property
    def excuses_shortfall(self) -> bool:
        """Says whether a generation that is short of rank is no failure for now.

        With feedback a short round is the plan, and more packets are on their way. A receiver that
        gives feedback assumes so until it hears a notice, since a full queue may drop many of them.
        """
        may_be_polled = self.polled or (self._asks and self.notice is None)
        return self.relieved or may_be_polled or self.comes_again or self.optional
