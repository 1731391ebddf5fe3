"""Sets a sender's rate from the paths to its receivers.

The control is in one of two phases. In a *search* it raises the rate quickly, until what arrives
stops growing. Then it *follows* the capacity: it gives way by a tenth whenever a path shows
congestion, down to that path's floor, and otherwise creeps up. If nothing stops it, it searches
again. Now and then it *dips* for a moment, which empties the queue and shows the link's own loss.
"""

import math
from enum import Enum, auto

from fecd.engine.rate.path import PathMonitor
from fecd.engine.rate.span import Feedback, Span

_START = 8e6
"""A sender starts at this many bits a second: TCP's first ten packets on a path of 15 ms."""
_LEAST = 1e3
"""The rate never falls below this many bits a second, the slowest link that fecd serves."""
_MOST = 1e12
"""The rate never rises above this many bits a second, even without a cap."""
_SEARCH_GAIN = 1.6
"""Each step of a search multiplies the rate by this. It is gentler than TCP's doubling."""
_PLATEAU = 1.15
"""A search ends once a step raises what arrives by less than this factor.

In a shared queue, that happens once the sender has some 70% of the link.
"""
_OVERLOADED = 0.85
"""It ends so only if under this share of the rate gets through, which timing cannot explain."""
_SWAMPED = 0.5
"""A search ends at once if under this share gets through."""
_CONTESTED_STEPS = 2
"""So many steps that succeed in spite of congestion show that others share the queue.

They make room only once in a round trip, so the search then stays at its last step for longer.
"""
_IN_USE = 0.4
"""The rate rises only while the sender uses this share of it, since otherwise it is untried."""
_GIVE_WAY = 0.9
"""After congestion the rate is this share of what got through, so that the queue empties."""
_STEEPEST_FALL = 0.1
"""One step keeps at least this share of the rate, since a stalled host delivers next to nothing."""
_REGAIN_PACKETS = 3000
"""What was given way is regained while this many packets are sent.

That is a few times as many as it takes to notice the loss that TCP causes in a short queue, so
beside TCP the rate falls faster than it rises.
"""
_REGAIN_ROUND_TRIPS = 4
"""Regaining also takes this many round trips, so that its effect is seen in time."""
_LONGEST_REGAIN = 3.0
"""On a slow link the packets are not awaited for more than this many seconds."""
_FEWEST_REGAIN_PACKETS = 100
"""Even there it takes this many packets, since fewer could not show a tenth of loss."""
_STEP_PACKETS = 24
"""Each step of a search lasts for this many packets, so that loss has a chance to show."""
_REGAINS_BEFORE_SEARCH = 3
"""A new search begins after this many times that without congestion."""
_TRUSTED_REGAINS = 1
"""After a complaint, a new search waits only until the rate has been regained this often."""
_CONTENTION = 30.0
"""A new search also begins after this many seconds of congestion that giving way has not ended.

A longer route, a greater capacity and a standing queue of others' packets all look alike till then.
"""
_FRESH = 0.5
"""Until this share is regained, the rate is clearly below the one that met congestion."""
_DIP = 1 / 3
"""A dip has this share of the rate, which makes its spans slow ones."""
_DIP_ROUND_TRIPS = 1.5
"""A dip lasts this many round trips, which empties a queue that takes up the whole round trip."""
_DIP_REPORTS = 3
"""A dip that is to measure loss lasts for this many reports, so that whole spans lie in it."""
_DIP_PACKETS = 400
"""It also lasts for this many packets, unless they would take more than `_LONGEST_DIP`."""
_LONGEST_DIP = 0.3
"""The packets of a dip are not awaited for more than this many seconds."""
_DIP_PAUSE = 4
"""After a dip, the next waits this many times as long as it took. The wait then doubles."""
_LONGEST_DIP_PAUSE = 32
"""The wait stops doubling at this many times a dip's length, where dips cost 2% of the rate."""
_SILENT_REPORTS = 8
"""A path that limited the rate stops doing so once this many of its reports are overdue."""
_SELDOM = 0.25
"""A path that reports less than once in this many seconds keeps no other from raising the rate."""


class Cause(Enum):
    """A cause says why the rate was last lowered."""

    QUEUE = auto()
    """Packets waited on the way, or at a receiver that cannot keep up."""
    LOSS = auto()
    """More packets were lost than at a lower rate."""
    CONTENTION = auto()
    """Giving way did not end the congestion, so other traffic shares the link."""


class RateControl:
    """Give each receiver's reports to `handle_feedback`, and pace the packets at `rate_at`."""

    def __init__(self, cap: float, start: float = _START) -> None:
        self._cap = min(cap, _MOST)
        self.rate = min(start, self._cap)
        """This is the rate in bits a second, apart from dips."""
        self.limiter: PathMonitor | None = None
        """The rate was last lowered for this path."""
        self.cause: Cause | None = None
        self.searching = True
        self._troubled: PathMonitor | None = None
        """This path's signs of congestion decide the next step of the search."""
        self._below = 0.0
        """The path carried this rate at the search's previous step."""
        self._pushes = 0
        """So many steps of the search have got more through, in spite of congestion."""
        self._since = -math.inf
        """Only packets that left after this time show what the present rate does."""
        self._raised_at = -math.inf
        self._regained = 0.0
        """Since the last congestion, the rate has regained so many times what it gave way."""
        self._drained_at = 0.0
        """The latest queue let packets through at this rate."""
        self._before_alarm = self.rate
        self._contended_since = math.inf
        self._dip_ends = -math.inf
        self._dip_due = -math.inf
        self._dip_pause = _DIP_PAUSE

    def rate_at(self, now: float) -> float:
        return max(self.rate * _DIP, min(_LEAST, self.rate)) if now < self._dip_ends else self.rate

    def handle_feedback(self, path: PathMonitor, feedback: Feedback) -> None:
        """Takes in a report on packets that were sent as fast as the rate allowed."""
        now, span = feedback.heard_at, path.add(feedback, self.rate, self._since)
        if span is None:
            return
        if path.loss.retracts_alarm() and path is self.limiter:
            self.rate = max(self.rate, self._before_alarm)
            self._begin_search(path, now)
        elif feedback.asked_at < self._since:
            return
        elif self.searching:
            self._search(path, span, now)
        else:
            self._follow(path, span, now)

    def handle_complaint(self, path: PathMonitor, feedback: Feedback, carried: float) -> None:
        """Takes in a receiver's own word that it is congested, and gets only this rate.

        Nothing can check that word, so the next search comes sooner than otherwise.
        """
        path.add(feedback, self.rate, self._since)
        if feedback.asked_at >= self._since:
            self.searching, self.cause = False, Cause.LOSS
            self._drained_at = 0.0
            self._lower_to(self._lowered(carried or self.rate / 2), path, feedback.heard_at)
            self._regained = _REGAINS_BEFORE_SEARCH - _TRUSTED_REGAINS

    def release(self, path: PathMonitor, now: float) -> None:
        """Stops following a path, whose receiver has finished or is to be served later."""
        if path is self._troubled:
            self._troubled = None
        if path is self.limiter:
            self._begin_search(path, now)

    def _search(self, path: PathMonitor, span: Span, now: float) -> None:
        if path.queue.late or path.loss.excess:
            self._troubled = path
            since = max(self._raised_at, self._since)
            measured = path.measure(since)
            if measured and path.carried(measured.delivered) >= _SWAMPED * measured.rate:
                # TCP's packets come in bursts, which even out only over a round trip.
                measured = path.measure(since, path.round_trip)
            if measured:
                self._step_carefully(path, measured, now)
        elif span.start + span.sending >= self._raised_at and self._heeds(
            path, self._troubled, now
        ):
            self._troubled = None
            if self.rate == self._cap:
                self.searching = False
            elif span.rate >= _IN_USE * self.rate / _SEARCH_GAIN and self._has_tried(span):
                self._raise(self.rate / _PLATEAU, now)  # What the path carried is not known.

    def _step_carefully(self, path: PathMonitor, measured: Span, now: float) -> None:
        """Goes on in spite of congestion while more gets through, since others may make room."""
        carried = path.carried(measured.delivered)
        through = carried / measured.rate
        at_limit = self.rate == self._cap or measured.rate < _IN_USE * self.rate
        level = at_limit or carried < _PLATEAU * self._below
        ends = through < _SWAMPED or (level and through < _OVERLOADED)
        if ends and self._pushes >= _CONTESTED_STEPS:
            self._pushes, self._raised_at = 0, now
            self._below = math.inf
        elif ends:
            self.searching = False
            self._give_way(path, measured, max(carried, min(path.capacity, measured.rate)), now)
            self._dip(path, now, for_loss=False)
        elif at_limit:
            self.searching = False
        else:
            self._pushes += 1
            self._raise(carried, now)
        path.forget_own_overload()

    def _has_tried(self, span: Span) -> bool:
        lasted = span.start + span.sending - self._raised_at
        return lasted >= _STEP_PACKETS * self._packet_time(span)

    def _packet_time(self, span: Span) -> float:
        return span.bits / span.sent / self.rate

    def _raise(self, carried: float, now: float) -> None:
        self._below, self._raised_at = carried, now
        self.rate = min(self.rate * _SEARCH_GAIN, self._cap)

    def _follow(self, path: PathMonitor, span: Span, now: float) -> None:
        measured = path.measure(self._since)
        limits = path is self.limiter
        congested = path.loss.excess or path.queue.stands(self._since)
        congested |= bool(limits and measured and path.shares_short_queue(measured))
        # Loss that comes only near the limit ends when the rate gives way, and needs no dip.
        may_dip = now >= self._dip_due and (self._regained < _FRESH or not limits)
        wants_dip = may_dip and path.loss.needs_baseline(bottleneck=limits)
        if congested and measured:
            # A small shortfall may be chance.
            carried = path.carried(measured.delivered)
            short = carried < _OVERLOADED * measured.rate or measured.rate < _OVERLOADED * self.rate
            self._give_way(path, measured, carried if short else max(carried, self.rate), now)
        elif not (congested or path.queue.late) and self._heeds(path, self.limiter, now):
            self._creep(path, span, measured, now)
        if self.searching:
            return
        if now > self._contended_since + _CONTENTION:
            self._begin_search(path, now)
        elif wants_dip and (measured or not congested):
            self._dip(path, now, for_loss=True)

    def _give_way(self, path: PathMonitor, measured: Span, carried: float, now: float) -> None:
        lowered, floor = self._lowered(carried), path.floor(measured)
        if self._regained >= 1 or path is not self.limiter:
            self._before_alarm = self.rate
        if floor > lowered:
            self.cause = Cause.CONTENTION
            self._contended_since = min(self._contended_since, now)
        else:
            self.cause = Cause.LOSS if path.loss.excess else Cause.QUEUE
        self._drained_at = 0.0 if path.loss.excess else min(carried, path.capacity)
        self._lower_to(max(lowered, floor), path, now)

    def _lowered(self, carried: float) -> float:
        return max(_GIVE_WAY * min(self.rate, carried), _STEEPEST_FALL * self.rate, _LEAST)

    def _lower_to(self, rate: float, path: PathMonitor, now: float) -> None:
        """A path's floor may lift the rate, but not past what another path has asked for."""
        self.rate = min(rate, self._cap if path is self.limiter else self.rate)
        self.limiter, self._regained = path, 0.0
        self._since = self._raised_at = now

    def _creep(self, path: PathMonitor, span: Span, measured: Span | None, now: float) -> None:
        if span.rate < _IN_USE * self.rate:
            return
        each = self._packet_time(span)
        packets = max(min(_REGAIN_PACKETS * each, _LONGEST_REGAIN), _FEWEST_REGAIN_PACKETS * each)
        seconds = max(packets, _REGAIN_ROUND_TRIPS * path.round_trip)
        step = min(now - self._raised_at, span.sending, seconds) / seconds
        self._raised_at = now
        self._regained += step
        least = max(_GIVE_WAY * self._drained_at, path.floor(measured) if measured else 0.0)
        self.rate = min(max(self.rate / math.pow(_GIVE_WAY, step), least), self._cap)
        if self._regained >= 1:
            path.loss.end_alarm()
        if self.rate == self._cap and self._regained >= 1:
            self.limiter = self.cause = None
            self._contended_since = math.inf
        elif self._regained >= _REGAINS_BEFORE_SEARCH:
            self._begin_search(path, now)

    def _begin_search(self, path: PathMonitor, now: float) -> None:
        path.begin_search()
        self.searching = True
        self.limiter = self.cause = self._troubled = None
        self._below = self._drained_at = 0.0
        self._pushes = 0
        self._since = self._raised_at = now
        self._contended_since = math.inf
        self._dip_ends = -math.inf

    def _dip(self, path: PathMonitor, now: float, *, for_loss: bool) -> None:
        assert path.latest is not None
        seconds = _DIP_ROUND_TRIPS * path.round_trip
        if for_loss:
            packets = min(_DIP_PACKETS * path.latest.packet_bits / (_DIP * self.rate), _LONGEST_DIP)
            seconds = max(packets, _DIP_REPORTS * path.report_interval)
            rested = path.loss.is_rough or now > self._dip_due + _LONGEST_DIP_PAUSE * seconds
            self._dip_pause = _DIP_PAUSE if rested else min(2 * self._dip_pause, _LONGEST_DIP_PAUSE)
            self._dip_due = now + (1 + self._dip_pause) * seconds
        self._dip_ends = self._since = now + seconds

    def _heeds(self, path: PathMonitor, deciding: PathMonitor | None, now: float) -> bool:
        """Says whether a path may raise the rate, which it may not while another one decides."""
        if deciding is None or deciding is path or deciding.latest is None:
            return True
        if deciding.report_interval > _SELDOM:
            return True
        overdue = _SILENT_REPORTS * deciding.report_interval + deciding.round_trip
        return now > deciding.latest.heard_at + overdue
