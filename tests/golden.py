"""The transfers in proto/golden, as today's sender would make them."""

from pathlib import Path

from fecd.wire.header import Kind
from fecd.wire.manifest import Entry, EntryType
from tests.pair import KEY, coding, datagrams_of, file_sender, identity, stream_sender

DIRECTORY = Path(__file__).parents[1] / "proto" / "golden"
TEXT = b"".join(b"line %d\n" % number for number in range(200))
TIME = 1_700_000_000 * 10**9
TREE = {
    Entry(EntryType.DIRECTORY, 0o755, TIME, 0, b"tree"): b"",
    Entry(EntryType.FILE, 0o644, TIME, len(TEXT), b"tree/lines.txt"): TEXT,
    Entry(EntryType.FILE, 0o600, TIME, 0, b"tree/empty"): b"",
    Entry(EntryType.LINK, 0o777, TIME, 0, b"tree/link", b"lines.txt"): b"",
}
DATAGRAMS = [b"one", b"", TEXT[:500], b"four"]
NAMES = ["files-rlc", "files-rlc256", "files-rm", "files-keyed", "files-passes"]
NAMES += ["bytes-rlc", "bytes-keyed", "datagrams-rlc", "datagrams-keyed"]


def key_of(name):
    return KEY if name.endswith("keyed") else None


def read(name):
    lines = (DIRECTORY / f"{name}.hex").read_text().splitlines()
    return [bytes.fromhex(line) for line in lines if not line.startswith("#")]


def make(name):
    what, code = name.replace("keyed", "rlc").replace("passes", "rlc").split("-")
    how, who = coding(code, 6, 1.5, 256, 2), identity(key=key_of(name))
    if what == "files":
        return datagrams_of(file_sender(TREE, how, who, passes=1 + name.endswith("passes")))
    sender = stream_sender(Kind.BYTES if what == "bytes" else Kind.DATAGRAMS, how, who)
    if what == "bytes":
        sender.handle_bytes(TEXT, 0)
    else:
        for datagram in DATAGRAMS:
            sender.handle_datagram(datagram, 0)
    sender.handle_end(0)
    return datagrams_of(sender)
