"""An address may end in options, like `?interface=eth1&ttl=4`."""

from collections.abc import Mapping

from fecd.errors import UsageError


def read_options(query: str, examples: Mapping[str, str]) -> dict[str, str]:
    """Reads the text after the `?`. `examples` has a value for each option that is allowed."""
    options: dict[str, str] = {}
    for option in filter(None, query.split("&")):
        name, _, value = option.partition("=")
        if name not in examples:
            raise UsageError(f"there is no option {name!r}, only {' and '.join(examples)}")
        if not value:
            raise UsageError(f"{name} needs a value, like {name}={examples[name]}")
        if name in options:
            raise UsageError(f"{name} is given twice")
        options[name] = value
    return options
