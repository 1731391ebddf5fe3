"""A daemon's keys are read from the files that its settings name, and shown by fingerprint."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fecd.daemons.console import Console
from fecd.errors import UsageError
from fecd.wire.keyring import Keyring
from fecd.wire.signing import SigningKey

_FINGERPRINT_DIGITS = 8
"""This many hexadecimal digits tell an operator's few keys apart."""


def fingerprint(key: bytes) -> str:
    """Returns a name for a shared or public key, which gives nothing of the key away."""
    return hashlib.sha256(b"fecd key fingerprint" + key).hexdigest()[:_FINGERPRINT_DIGITS]


@dataclass(frozen=True, repr=False)
class Keys:
    """These are the contents of a daemon's --key-file, --trust and --sign-key."""

    ring: Keyring = field(default_factory=Keyring)
    signing: SigningKey | None = None
    exposed: Path | None = None
    """This is the signing key's file, if its mode lets every user read it."""

    @property
    def shared(self) -> bytes | None:
        """Returns the shared key of a daemon that takes only one."""
        return next(iter(self.ring.keys), None)

    @property
    def signer(self) -> bytes | None:
        """Returns the public half of the signing key."""
        return self.signing.public if self.signing else None

    def with_one_shared(self, who: str) -> "Keys":
        if (count := len(self.ring.keys)) > 1:
            raise UsageError(f"{who} takes one --key-file, and {count} different keys are given")
        return self

    def warn_if_exposed(self, console: Console) -> None:
        if self.exposed:
            text = f"every user of this host can read the signing key {self.exposed}"
            console.say(f"{text}; change that with chmod o-r")

    def by_setting(self) -> dict[str, object]:
        """Returns what each setting's files hold, in a form that can be compared."""
        return {
            "key_file": set(self.ring.keys),
            "trust": dict(self.ring.trusted),
            "sign_key": self.signer,
        }

    def describe(self) -> tuple[str, dict[str, Any]]:
        """Returns the keys in words for people, and as JSON fields."""
        keys = list(map(fingerprint, self.ring.keys))
        signers = [f"{name} ({fingerprint(key)})" for key, name in self.ring.trusted.items()]
        signing = fingerprint(self.signer) if self.signer else None
        clauses = {
            "keys" if len(keys) > 1 else "key": ", ".join(keys),
            "signing key": signing,
            "trust in": ", ".join(signers),
        }
        text = " and ".join(f"{what} {which}" for what, which in clauses.items() if which)
        fields = {"keys": keys, "signing_key": signing, "signers": [*self.ring.trusted.values()]}
        return text or "no key", fields
