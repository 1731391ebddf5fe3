"""The patterns of `--only`, which pick names as a shell would."""

import fnmatch
import os
import re
from collections.abc import Iterable

from fecd.errors import UsageError

_ANY_DEPTH = "**"


def parse_pattern(text: str) -> tuple[str, ...]:
    """Its steps from the top of a name. One without a slash may be met at any depth."""
    steps = tuple(text.removeprefix("./").removesuffix("/").split("/"))
    if not text:
        raise UsageError("a pattern is empty")
    if text.startswith("/"):
        hint = f"; did you mean {steps[-1]}?" * bool(steps[-1])
        raise UsageError(f"names arrive without the sender's path, so {text} matches none{hint}")
    if {"", ".", ".."} & set(steps):
        raise UsageError(f"no name has an empty part, . or .., so {text} matches none")
    if any("[" in re.sub(r"\[!?+.[^\]]*\]", "", step, flags=re.DOTALL) for step in steps):
        raise UsageError(f"{text} has a [ that is not closed; write [[] for the character itself")
    return steps if "/" in text.removesuffix("/") else (_ANY_DEPTH, *steps)


class Patterns:
    """A name matches if it, or a directory that it lies in, fits one of them."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._patterns = list(map(parse_pattern, texts))

    def match(self, name: bytes) -> bool:
        components = os.fsdecode(name).split("/")
        return any(_fits(steps, components) for steps in self._patterns)


def _fits(steps: tuple[str, ...], components: list[str]) -> bool:
    depths = {0}
    for step in steps:
        if step == _ANY_DEPTH:
            depths = set(range(min(depths), len(components) + 1))
        else:
            depths.discard(len(components))
            depths = {at + 1 for at in depths if fnmatch.fnmatchcase(components[at], step)}
        if not depths:
            return False
    return True
