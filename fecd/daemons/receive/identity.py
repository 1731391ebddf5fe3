"""A receiver's id is the same after a restart, and unlike that of any other receiver."""

import contextlib
import os
import random
import socket
from pathlib import Path

from blake3 import blake3

from fecd.daemons.settings import ReceiveSettings
from fecd.engine.feedback.reporter import ReceiverIdentity
from fecd.net.sockets import LINUX, local_addresses
from fecd.storage.fs import disk
from fecd.version import VERSION
from fecd.wire.manifest import STATE_DIRECTORY
from fecd.wire.shipment import RECEIVER_ID_SIZE

_STDOUT = "/proc/self/fd/1"
_MOST_ALIKE = 1024
"""This many receivers with the same traits can run at once. Any more get random ids."""
_held: list[socket.socket] = []
"""Each of these sockets claims an id by its name, for as long as the process lives."""


def identity_of(settings: ReceiveSettings) -> ReceiverIdentity:
    receiver = _id_for_directory(settings) if settings.out_is_directory else _id_for_pipe(settings)
    name = settings.name or f"{socket.gethostname()}-{receiver[:2].hex()}"
    major, minor, patch = map(int, VERSION.split(".")[:3])
    version = major, minor, patch
    return ReceiverIdentity(receiver, os.fsencode(name), random.SystemRandom(), version)


def _id_for_directory(settings: ReceiveSettings) -> bytes:
    """Returns the id that the directory keeps, and makes one the first time.

    Addresses go into it to tell clones of one host apart. They change, which is why it is kept.
    """
    host, out = socket.gethostname(), os.path.abspath(settings.out)
    first = _digest(host, settings.name, out, settings.listen, sorted(local_addresses()))
    # A container has no machine id, and gets a new host name each time that it is made.
    machine = _machine()
    owner = _digest(machine and host, machine, settings.name, os.path.realpath(out)).hex()
    with contextlib.suppress(OSError):
        disk.sync_ancestors(Path(out))  # A power cut could take a new directory, and the id.
    with contextlib.suppress(OSError, AttributeError):
        return _keep_in_attribute(Path(out), f"user.fecd.receiver-{owner}", first)
    with contextlib.suppress(OSError):
        return _keep_in_file(Path(out, os.fsdecode(STATE_DIRECTORY), f"receiver-{owner}"), first)
    return first


def _keep_in_attribute(directory: Path, attribute: str, first: bytes) -> bytes:
    with contextlib.suppress(OSError):
        if len(kept := os.getxattr(directory, attribute)) == RECEIVER_ID_SIZE:
            return kept
    os.setxattr(directory, attribute, first)
    disk.sync_directory(directory)
    return first


def _keep_in_file(path: Path, first: bytes) -> bytes:
    with contextlib.suppress(FileNotFoundError):
        if len(kept := disk.read_whole(path)) == RECEIVER_ID_SIZE:
            return kept
    path.parent.mkdir(exist_ok=True)
    with disk.opened(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | disk.PLAIN) as fd:
        disk.write_at(fd, first, 0)
        disk.sync(fd)
    for directory in path.parents[:2]:
        disk.sync_directory(directory)
    return first


def _id_for_pipe(settings: ReceiveSettings) -> bytes:
    """Derives an id, as there is nowhere to keep one. A name or the boot id tells clones apart."""
    place = settings.name or (_read("/proc/sys/kernel/random/boot_id"), _link("/proc/self/ns/net"))
    target = _link(_STDOUT) if _link(_STDOUT).startswith("/") else None
    at = settings.link or settings.address.port
    traits = socket.gethostname(), _machine(), place, at, target
    for number in range(_MOST_ALIKE):
        if _claim(receiver := _digest(*traits, number)):
            return receiver
    return os.urandom(RECEIVER_ID_SIZE)


def _claim(receiver: bytes) -> bool:
    """Takes the id, unless another receiver that runs on this host has it."""
    if LINUX:
        try:
            _held.append(socket.socket(socket.AF_UNIX))
            _held[-1].bind(f"\0fecd-receiver-{receiver.hex()}")
        except OSError:
            return False
    return True


def _machine() -> str:
    return _read("/etc/machine-id")


def _read(path: str) -> str:
    with contextlib.suppress(OSError, ValueError):
        return Path(path).read_text().strip()
    return ""


def _link(path: str) -> str:
    with contextlib.suppress(OSError):
        return os.readlink(path)
    return ""


def _digest(*traits: object) -> bytes:
    return blake3(ascii(list(traits)).encode()).digest(RECEIVER_ID_SIZE)
