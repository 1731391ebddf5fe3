"""Says what is complete, and in what order, for a sender that looks at its sources only once."""

import itertools
from collections.abc import Container

from fecd.paths import names_down_to
from fecd.storage.source.completion_order import EventTime, key_of_found
from fecd.storage.source.exclusion import is_temporary
from fecd.storage.source.leases import FileUse, use_of_item
from fecd.storage.source.scan import Item


def complete_now(items: list[Item], names: Container[bytes]) -> tuple[list[Item], dict[bytes, str]]:
    """Returns the complete items in order, and the names that are held back with their reasons.

    `names` has all that the scan found. Sources keep the order in which they were named, and a file
    that is named is always taken.
    """
    complete: list[Item] = []
    held: dict[bytes, str] = {}
    for _, group in itertools.groupby(items, lambda item: item.entry.name.partition(b"/")[0]):
        found = []
        for item in group:
            name = item.entry.name
            path = names_down_to(name)
            if temporary := next(filter(is_temporary, path), None):
                held[temporary] = "it has a temporary name"
            elif b"/" in name and use_of_item(item) == FileUse.WRITTEN:
                held[name] = "a program has it open for writing"
            else:
                found.append(item)
        complete += sorted(found, key=lambda item: key_of_found(item, EventTime(), names))
    return complete, held
