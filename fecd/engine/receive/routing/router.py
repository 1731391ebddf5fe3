"""The router gives packets to their transfers, opens new transfers, and refuses all the rest."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from fecd.codes.generation import INTACT
from fecd.engine.receive.counters import ReceiveCounters
from fecd.engine.receive.decoding import Decoding
from fecd.engine.receive.events import Event, KindRefused, Obstacle
from fecd.engine.receive.files.incoming import IncomingFiles
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.memory import MemoryAccount, MemoryBudget
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.routing.answers import answer_with, most_needs
from fecd.engine.receive.routing.control_messages import ControlMessages
from fecd.engine.receive.routing.distrust import Distrust
from fecd.engine.receive.routing.transfer_table import TransferTable
from fecd.engine.receive.streams.early_packets import EarlyPackets, first_source
from fecd.engine.receive.streams.generations import IncomingStream
from fecd.engine.receive.streams.window import IncomingWindow
from fecd.engine.receive.transfer import IncomingGenerations, IncomingTransfer
from fecd.kernels.arrays import Bytes
from fecd.repair.estimator import ChannelEstimator
from fecd.wire.control import Notice, control_counter, opener_for
from fecd.wire.fragments import FragmentJoiner
from fecd.wire.header import KIND_MASK, SEALED, SIGNED, Kind, Malformed
from fecd.wire.packets import Packet, Packets, payload_of
from fecd.wire.sealing import BadCheck, BadSignature, Opener, Untrusted
from fecd.wire.short import ShortPackets
from fecd.wire.window_control import WindowNotice

_Transfer = TypeVar("_Transfer", bound=IncomingTransfer)

_STRANGER_ODDS = 16
"""Under overload, one in this many packets of unestablished transfers is let in."""
_JUST_STARTED = 1.0
"""Seconds after the receiver's start in which a newly heard transfer may be older than it."""
_JUST_STARTED_IDLE = 2.0
"""Seconds that replace those for a byte stream's window, whose idle notices are 1.5 s apart."""
_NOTICES: dict[int, type[Notice | WindowNotice]] = {Kind.NOTICE: Notice, Kind.WINDOW: WindowNotice}


class Router:
    """A router gives groups of packets to their transfers.

    Each group of packets that a router is given has one transfer id and one kind.
    """

    def __init__(
        self,
        options: ReceiverOptions,
        *,
        transfers: TransferTable,
        memory: MemoryBudget,
        estimator: ChannelEstimator,
        counters: ReceiveCounters,
        events: deque[Event],
    ) -> None:
        self._options = options
        self._transfers, self._memory, self._estimator = transfers, memory, estimator
        self._counters, self._events = counters, events
        self.control_messages = ControlMessages(options, transfers, counters, events)
        self._early = EarlyPackets(counters, transfers.ignored, events)
        self._distrust = Distrust(transfers, counters, events)
        self._fragments = FragmentJoiner()
        self._keyring = options.keyring
        self._sealed = SEALED if options.keyring.keys else 0
        self._strangers = 0
        """This counts the packets of unestablished transfers that came under overload."""
        self._last_start = -math.inf
        """Each transfer starts later than the last, so that those of one batch differ in age."""
        self.usable_at = -math.inf
        """The last packet that could help came at this time."""
        self.stream_heard_at = -math.inf

    def shed(self, groups: list[Packets], *, uniform: bool) -> list[Packets]:
        """Drops most packets of unestablished transfers, unless one alone fills a fair batch."""
        if uniform and len(groups[0]) >= _STRANGER_ODDS:
            return groups
        return [kept for kept in map(self._shed, groups) if len(kept)]

    def _shed(self, packets: Packets) -> Packets:
        number, kind = int(packets[0]["transfer"]), int(packets[0]["kind"]) & KIND_MASK
        if kind == Kind.WINDOW:
            transfer = self._transfers.stream(number)
        else:
            transfer = self._transfers.get(number, Kind.FILES if kind >= Kind.NOTICE else kind)
        if transfer is not None and transfer.established:
            return packets
        kept = packets[-(self._strangers + 1) % _STRANGER_ODDS :: _STRANGER_ODDS].copy()
        self._strangers += len(packets)
        self._counters.packets_refused += len(packets) - len(kept)
        if len(kept) < len(packets):
            self._events.append(Obstacle.OVERLOAD)
        return kept

    def route_short(self, number: int, data: Bytes, packets: ShortPackets, now: float) -> None:
        """Routes the packets of a sliding window, which have short headers."""
        transfer = self._transfers.stream(number)
        if self._keyring.trusted:
            self._counters.packets_refused += len(packets)
            self._distrust.note_unsigned(number, len(packets), of_stream=True)
        elif self._transfers.selector.shuts_out(number, now):
            self._counters.packets_refused += len(packets)
            self._transfers.ignore_rival(number, len(packets))
        elif isinstance(transfer, IncomingWindow):
            transfer.handle_packets(data, packets, now)
            self.after_input(transfer, now)
        else:
            self._early.add(number, data, packets, now)

    def route(self, data: Bytes, packets: Packets, now: float) -> None:
        """Routes packets that have full headers."""
        first = Packet._make(packets[0].item())
        kind = first.kind & KIND_MASK
        if kind == Kind.FRAGMENT:
            for packet in map(Packet._make, packets.tolist()):
                whole = self._fragments.add(packet, payload_of(data, packet))
                if whole and self._admits(whole[0], 1, now):
                    self._handle_control(*whole, now)
        elif not self._admits(first, len(packets), now):
            return
        elif kind == Kind.CROSS:
            self._route_cross(first.transfer, data, packets, now)
        elif kind >= Kind.NOTICE:
            for packet in map(Packet._make, packets.tolist()):
                if packet.state == INTACT:
                    self._handle_control(packet, payload_of(data, packet), now)
        elif transfer := self._find_or_open(first, kind, now):
            transfer.count_packets(packets, transfer.losses)
            transfer.handle_packets(data, packets, now)
            self.after_input(transfer, now)
        else:
            self._counters.packets_refused += len(packets)
            self._transfers.ignored.note(first.transfer, len(packets))

    def _admits(self, first: Packet, count: int, now: float) -> bool:
        """Counts a group that is refused, and otherwise notes if it is being sent again."""
        if self._refuses(first, count, now):
            self._counters.packets_refused += count
            return False
        resent = self._transfers.files(first.transfer) if first.again else None
        if resent is not None and not first.mended:
            resent.handle_resend()
        return True

    def _handle_control(self, packet: Packet, payload: bytes, now: float) -> None:
        if packet.kind & KIND_MASK in _NOTICES:
            self._handle_notice(packet, payload, now)
        else:
            self.control_messages.handle(packet, payload, now)

    def _refuses(self, first: Packet, count: int, now: float) -> bool:
        """Says whether a group is of no use here, and reports why if the user should know."""
        kind, transfers = first.kind & KIND_MASK, self._transfers
        if first.kind & SEALED != self._sealed:
            if not first.mended:
                self._counters.packets_wrong_key += count
                transfers.ignored.note(first.transfer, count * (kind != Kind.SERIES_INFO))
                self._events.append(Obstacle.NOT_SEALED if self._sealed else Obstacle.NO_KEY)
            return True
        if kind == Kind.REPORT or self._lacks_signature(first, count):
            return True
        # A transfer that is sent again may leave parts out, so a single output starts on none.
        if first.again and self._options.single and transfers.files(first.transfer) is None:
            return True
        if transfers.selector.shuts_out(first.transfer, now):
            transfers.ignore_rival(first.transfer, count)
            return True
        of_tunnel = kind in (Kind.STATUS, Kind.CHALLENGE)
        if of_tunnel and not first.mended:
            self._events.append(Obstacle.TUNNEL)
        return of_tunnel

    def _lacks_signature(self, first: Packet, count: int) -> bool:
        """Says whether a group is unsigned where it must be signed.

        A notice is let through to fail its check, so that its transfer can be named.
        """
        kind, known = first.kind & KIND_MASK, self._transfers.files(first.transfer)
        wanted = self._keyring.trusted or (known and known.proven and known.opener.signed)
        if first.kind & SIGNED or not wanted or kind in (*_NOTICES, Kind.STATUS, Kind.CHALLENGE):
            return False
        if kind != Kind.SERIES_INFO and not first.mended:
            of_stream = kind in (Kind.BYTES, Kind.DATAGRAMS)
            self._distrust.note_unsigned(first.transfer, count, of_stream=of_stream)
        return True

    def _route_cross(self, number: int, data: Bytes, packets: Packets, now: float) -> None:
        if (transfer := self._transfers.files(number)) is None:
            self._counters.packets_refused += len(packets)
        else:
            transfer.handle_cross_packets(data, packets, now)
            self.after_input(transfer, now)

    def _handle_notice(self, packet: Packet, payload: bytes, now: float) -> None:
        opener = opener_for(self._keyring, packet)
        poll = control_counter(packet.generation, packet.packet_index)
        kind = packet.kind & KIND_MASK
        try:
            notice = _NOTICES[kind].unpack(opener.open(kind, poll, payload))
            if opener.signed and notice.kind != Kind.FILES:
                raise Malformed("only files are signed")
            if opener.compressed and notice.kind == Kind.DATAGRAMS:
                raise Malformed("datagrams are never compressed")
        except (BadSignature, Untrusted) as error:
            self._counters.packets_refused += 1
            self._distrust.note_failure(packet.transfer, error, kind)
            return
        except (BadCheck, Malformed):
            self._refuse_notice(packet.transfer)
            return
        if isinstance(notice, WindowNotice):
            self._handle_window_notice(packet.transfer, opener, notice, now)
            return
        transfer = self._find_or_open(packet, notice.kind, now)
        if transfer is None or not transfer.join_session(opener):
            self._counters.packets_refused += 1
            return
        self._note_notice(transfer, packet.serial, now)
        if isinstance(transfer, IncomingFiles):
            transfer.promises.handle_notice_header(poll, again=bool(packet.again))
        transfer.handle_notice(notice, now)
        self.after_input(transfer, now)
        asked = notice.share and not self._transfers.selector.is_rival(transfer)
        if not (asked and isinstance(transfer, IncomingFiles)):
            return
        if self._options.identity is None:
            self._events.append(Obstacle.NO_FEEDBACK)
        elif report := transfer.answer(notice, poll, now, most_needs(packet)):
            self._events += answer_with(report, packet)
            if transfer.finished and transfer.symptoms.confirms_in_vain(now):
                self._events.append(Obstacle.UNHEARD)

    def _note_notice(self, transfer: IncomingTransfer, serial: int, now: float) -> None:
        transfer.note_notice(serial, now)
        losses = transfer.losses
        if transfer.symptoms.only_notices_pass(losses.heard, losses.sent) and not transfer.complete:
            self._events.append(Obstacle.ONLY_NOTICES)

    def _refuse_notice(self, number: int) -> None:
        self._counters.packets_refused += 1
        if self._sealed:
            self._events.append(Obstacle.WRONG_KEY)
            known = (self._transfers.get(number, kind) for kind in self._options.kinds)
            if not any(transfer and transfer.proven for transfer in known):
                self._counters.packets_wrong_key += 1
                self._transfers.ignored.note(number, 1)

    def _handle_window_notice(
        self, number: int, opener: Opener, notice: WindowNotice, now: float
    ) -> None:
        transfer = self._transfers.get(number, notice.kind)
        if transfer is None and self._welcomes(notice.kind, now):
            transfer = self._open_window(number, opener, notice, now)
        if isinstance(transfer, IncomingWindow) and transfer.opener.session == opener.session:
            self._note_notice(transfer, notice.sources, now)
            transfer.handle_window_notice(notice, now)
            self.after_input(transfer, now)
        else:
            self._counters.packets_refused += 1
            self._transfers.ignored.note(number, 1)

    def _open_window(
        self, number: int, opener: Opener, notice: WindowNotice, now: float
    ) -> IncomingWindow:
        just_started = _JUST_STARTED_IDLE
        if notice.kind == Kind.DATAGRAMS:
            # A receiver that heard the stream's start counts what is stale by now as lost.
            just_started = 0.0 if self._early.has_start(number) else _JUST_STARTED
        early = self._early.take(number, notice, now)
        make = partial(IncomingWindow, opener=opener, notice=notice, early=early)
        return self._open(make, number, notice.kind, first_source(early, notice), now, just_started)

    def _find_or_open(self, packet: Packet, kind: int, now: float) -> IncomingGenerations | None:
        """Returns the packet's transfer, and first opens it if it is new and welcome."""
        if known := self._transfers.get(packet.transfer, kind):
            return known if isinstance(known, IncomingGenerations) else None
        if not self._welcomes(kind, now):
            return None
        opener = opener_for(self._keyring, packet)
        make: Callable[..., IncomingGenerations] = partial(IncomingStream, opener=opener)
        if kind == Kind.FILES:
            make = partial(IncomingFiles, opener=opener, resent=bool(packet.again))
        return self._open(make, packet.transfer, kind, packet.serial, now, _JUST_STARTED)

    def _welcomes(self, kind: int, now: float) -> bool:
        if kind not in self._options.kinds:
            self._events.append(KindRefused(kind))
            return False
        if not (room := self._transfers.make_room(now)):
            self._events.append(Obstacle.TOO_MANY_TRANSFERS)
        return room

    def _open(
        self,
        make: Callable[..., _Transfer],
        number: int,
        kind: int,
        first_serial: int,
        now: float,
        just_started: float,
    ) -> _Transfer:
        options, counters = self._options, self._counters
        self._last_start = max(now, math.nextafter(self._last_start, math.inf))
        newcomer = now - options.started < just_started
        transfer = make(
            id=number,
            kind=Kind(kind),
            started=self._last_start,
            options=options,
            counters=counters,
            estimator=self._estimator,
            losses=LossCounter(first_serial, counters, newcomer=newcomer),
            memory=MemoryAccount(self._memory),
            decoding=Decoding(number, options.repair, counters, self._estimator, self._events),
        )
        if self._keyring.trusted:
            transfer.refused = self._transfers.ignored.has_counted(number)
        self._transfers.add(transfer)
        return transfer

    def after_input(self, transfer: IncomingTransfer, now: float) -> None:
        """Passes on the events of a transfer that has had an input, and gets it a tick."""
        transfer.note_heard(now)
        if transfer.kind != Kind.FILES:
            self.stream_heard_at = now
        self.usable_at = max(self.usable_at, transfer.usable_at)
        if transfer.distrust is not None:
            self._distrust.note_failure(transfer.id, transfer.distrust, transfer.kind)
        elif self._sealed and transfer.rejected and not transfer.proven:
            self._events.append(Obstacle.WRONG_KEY)
        self._transfers.schedule.wake(transfer, now)
        self._transfers.collect(transfer, now)

    def sweep(self, now: float) -> None:
        """Gives up on the transfers that never came, and on packets that no notice has claimed."""
        self.control_messages.report_missed(now)
        self._early.expire(now)
