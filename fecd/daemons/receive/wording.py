"""This module puts the engine's events in words, and names the flags that would help."""

import os

from fecd.daemons.keys import fingerprint
from fecd.engine.receive.events import (
    MOST_RUNS,
    Caution,
    Distrusted,
    JoinedLate,
    KindRefused,
    Obstacle,
    RivalIgnored,
    TransferFailed,
    TransfersMissed,
)
from fecd.engine.receive.routing.transfer_table import MAX_TRANSFERS
from fecd.engine.receive.status import ContentStatus
from fecd.wire.control import Notice
from fecd.wire.header import Kind
from fecd.wire.keyring import Keyring
from fecd.wire.mirror import is_round

_MOST_NAMES = 10
_KINDS = {Kind.FILES: "files", Kind.BYTES: "a byte stream", Kind.DATAGRAMS: "datagrams"}
_OBSTACLES = {
    Obstacle.OVERLOAD: "overloaded; dropping the packets of new transfers",
    Obstacle.OUT_OF_MEMORY: "dropping packets for want of memory; raise --memory",
    Obstacle.TOO_MANY_TRANSFERS: f"ignoring new transfers: {MAX_TRANSFERS} are open",
    Obstacle.NO_KEY: "a transfer is encrypted and this receiver has no key; give it --key-file",
    Obstacle.NOT_SEALED: (
        "ignoring a transfer that was sent without a key; give the sender --key-file"
    ),
    Obstacle.WRONG_KEY: "a transfer does not open with this key; the sender has another --key-file",
    Obstacle.FORGED: "dropping packets that claim to be of a signed transfer, and are not",
    Obstacle.NO_NOTICE: "dropping packets of a stream, since none of its notices has come",
    Obstacle.ONLY_NOTICES: (
        "a sender's small notices arrive and its full packets do not, so the path may drop large "
        "or damaged packets; give the sender a smaller --packet-size, such as 1200 over UDP"
    ),
    Obstacle.NO_FEEDBACK: (
        "a sender asks for reports, and this receiver sends none without --feedback"
    ),
    Obstacle.UNHEARD: (
        "a sender keeps asking for a report that it has been sent; check the way back and its "
        "firewall, for which its --from fixes the port"
    ),
    Obstacle.TUNNEL: "ignoring a fecd tunnel, whose other end is fecd tunnel --listen",
    Obstacle.UNREPAIRABLE_CODE: (
        "damaged packets are arriving, and rlc256 cannot repair them; send with rlc or rm, "
        "or with a larger --inner"
    ),
}


def describe_caution(event: Caution, *, only: bool = False) -> tuple[str, str]:
    """Returns a topic by which to limit repeats, and the text."""
    match event:
        case Obstacle():
            return event.name, _OBSTACLES[event]
        case KindRefused(kind) if only:
            return "kind", f"ignoring {_KINDS[Kind(kind)]}, since --only takes just files"
        case KindRefused(kind):
            return "kind", f"ignoring {_KINDS[Kind(kind)]}, which --out cannot take"
        case RivalIgnored(number):
            return "rival", f"ignoring transfer {number:08x}: the output is taken by another sender"
        case Distrusted():
            return "distrust", _describe_distrust(event)
        case JoinedLate(notice):
            return "late", (
                f"joined the transfer of {_part_name(notice)} late; "
                "what went before must be rebuilt, sent again, or left from an earlier run"
            )


def _describe_distrust(event: Distrusted) -> str:
    if event.of_stream:
        return f"refused stream {event.transfer:08x}: --trust takes only files, which can be signed"
    if event.signer is None:
        why = "its signature is false"
    elif event.signer:
        key = f"{event.signer.hex()} (fingerprint {fingerprint(event.signer)})"
        why = f"it is signed by the key {key}, which no --trust file has"
    else:
        why = "it is not signed; give the sender --sign-key"
    return f"refused {transfer_name(event.transfer, event.notice)}: {why}"


def signer_name(signer: bytes, keyring: Keyring) -> str:
    return keyring.trusted.get(signer) or f"the unknown key {signer.hex()}"


def describe_failure(event: TransferFailed) -> str:
    lacking = event.lacking
    if not lacking.generations:
        return f"{transfer_name(event.transfer, event.notice)} arrived, but was not delivered yet"
    names = list(map(_part_name, lacking.parts))
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more parts"]
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in lacking.runs]
    if len(spans) == MOST_RUNS:
        spans[-1] = "..."
    subject = ", ".join(names) or transfer_name(event.transfer, None)
    text = f"{subject}: missing {lacking.generations} of {lacking.total} generations"
    return f"{text} ({', '.join(spans)})" + "; this receiver joined late" * event.late


def describe_missed(event: TransfersMissed) -> str:
    first, last = event.first, event.last
    which = f"transfer {first}" if first == last else f"transfers {first} to {last}"
    return f"missed {which} of watcher {event.series:016x}; the sender's log names the files"


def transfer_name(transfer: int, notice: Notice | None) -> str:
    return _part_name(notice) if notice and notice.label else f"transfer {transfer:08x}"


def content_name(status: ContentStatus | None, part: int | None = None) -> str:
    """Names a content, or the part of it that opens with the generation `part`."""
    if status is None:
        return "a transfer"
    if part is not None and part in status.labels:
        return _part_name(status.labels[part])
    name = transfer_name(status.transfer, status.notice)
    return f"a part of the transfer of {name}" if status.notice and part is not None else name


def _part_name(notice: Notice) -> str:
    if is_round(notice.content):
        return "a mirror's data"
    # Entries include directories, which nobody counts. Only a sole part's files are known apart.
    sole_part = notice.part_generations == notice.total
    count = notice.files if sole_part and notice.files else notice.part_entries
    return os.fsdecode(notice.label) + f" and {count - 1} more" * (count > 1)
