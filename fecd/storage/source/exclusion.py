"""Tells which names are left out, because the user excludes them or their files are unfinished."""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence

_OURS = b"/.fecd"
"""The names of fecd's own state and temporary files start with this."""
_UNFINISHED = re.compile(
    rb"""
    .*(\.tmp|\.part|\.partial|\.crdownload|\.filepart|~)
    | \.(nfs|fuse_hidden|__smb|__afs)[0-9a-fA-F]{4,}  # deleted while open
    | \.goutputstream-\w{6}                           # GNOME
    | \..+\.sw[opx]                                   # vim
    # rsync ends a name in six random characters. In `.env.sample` they are a word.
    | \..+\.(?!(?:[a-z]*\d*|[A-Z][a-z]+|[A-Z]+)\Z)[0-9a-zA-Z]{6}
    """,
    re.VERBOSE | re.DOTALL,
)
_WILDCARDS = re.compile(r"\\.|\*\*/|\*+|\?|\[[!^]?\]?[^\]]*\]|.", re.DOTALL)
_MEANINGS = {"*": "[^/]*", "?": "[^/]", "**/": "(?:.*/)?"}


class Exclusion:
    """An exclusion is a set of glob patterns, which are matched against names as they arrive."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._directories = _compile(pattern.rstrip("/") for pattern in patterns)
        self._anything = _compile(pattern for pattern in patterns if not pattern.endswith("/"))

    def covers(self, name: bytes, *, directory: bool) -> bool:
        patterns = self._directories if directory else self._anything
        return _OURS in name or bool(patterns and patterns.search(os.fsdecode(name)))

    def without_covered(self, names: list[bytes]) -> list[bytes]:
        """Returns the names that would not be excluded if they were files."""
        if self._anything is None and _OURS not in b"\0".join(names):
            return names
        return [name for name in names if not self.covers(name, directory=False)]


def is_temporary(name: bytes) -> bool:
    """Says whether a name is that of an unfinished or hidden file.

    A leading dot is enough directly in a source. Deeper down, a tree keeps its dot files.
    """
    parent, _, base = name.rpartition(b"/")
    if not parent:
        return False
    return (base.startswith(b".") and b"/" not in parent) or bool(_UNFINISHED.fullmatch(base))


def _compile(patterns: Iterable[str]) -> re.Pattern[str] | None:
    choices = [_translate(pattern) for pattern in patterns if pattern]
    return re.compile("|".join(choices), re.DOTALL) if choices else None


def _translate(pattern: str) -> str:
    start = r"(?:\A|/)"
    if pattern.startswith(("/", "./")):
        start, pattern = r"\A[^/]+/", pattern.partition("/")[2]
    return start + "".join(map(_meaning, _WILDCARDS.findall(pattern))) + r"\Z"


def _meaning(token: str) -> str:
    if token in _MEANINGS:
        return _MEANINGS[token]
    if token.startswith("**"):
        return ".*"
    if token.startswith("[") and len(token) > 1:
        characters = fnmatch.translate(re.sub(r"^\[\^", "[!", token))
        return "(?!/)" + characters[: -len(r"\Z")]
    return re.escape(token[-1])
