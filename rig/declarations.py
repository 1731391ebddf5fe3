"""Prints, as JSON, the flags, settings and Python names of whichever fecd is on the import path.

This runs as a script against every release, so it imports nothing else from `rig`. The form of its
output is described in `interface.py`.
"""

import dataclasses
import inspect
import json
from collections.abc import Callable
from typing import Any

import typer.main

import fecd
from fecd.daemons import settings as models

try:
    from fecd.cli.app import whole_app

    app = whole_app()
except ImportError:  # release 0.1
    from fecd.cli.main import app

Interface = dict[str, dict[str, list[str]]]


def flags(name: str, command: Any) -> Interface:
    offers, demands = [], []
    options = [each for each in command.params if each.param_type_name == "option"]
    for option in options:
        for flag in (*option.opts, *option.secondary_opts):
            offers.append(f"{flag} without a value" if option.is_flag else f"{flag} with a value")
            offers += [f"{flag} repeated"] * option.multiple
        demands += option.opts[:1] * option.required
    for position, argument in enumerate(each for each in command.params if each not in options):
        offers += [f"argument {position}"] + [f"argument {position} repeated"] * (
            argument.nargs < 0
        )
        demands += [f"argument {position}"] * argument.required
    offers += command.context_settings.get("help_option_names", [])
    found = {name: {"offers": offers, "demands": demands}}
    for word, subcommand in getattr(command, "commands", {}).items():
        found |= flags(f"{name} {word}", subcommand)
    return found


def settings() -> Interface:
    sections = {
        section: getattr(models, f"{section.title()}Settings", None)
        for section in ("send", "receive", "proxy", "tunnel")
    }
    return {
        f"[{section}]": {
            "offers": list(model.model_fields),
            "demands": [key for key, field in model.model_fields.items() if field.is_required()],
        }
        for section, model in sections.items()
        if model
    }


def python_name(name: str, value: Any) -> Interface:
    """A public name, and all that a caller can reach from it."""
    if not callable(value):
        return {name: {"offers": [], "demands": []}}
    if inspect.isclass(value) and issubclass(value, Exception):
        return {name: {"offers": [f"caught as {k.__name__}" for k in value.mro()], "demands": []}}
    found = {name: _signature(value)}
    if inspect.isclass(value):
        return found | _members(name, value)
    result = inspect.signature(value, eval_str=True).return_annotation
    # A class that is exported is described under its own name.
    ours = inspect.isclass(result) and result.__module__.startswith("fecd.")
    hidden = ours and result.__name__ not in fecd.__all__
    return found | (_members(f"{name}()", result) if hidden else {})


def _members(name: str, kind: Any) -> Interface:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found: Interface = {}
    for member in (*dir(kind), *(field.name for field in fields)):
        if not member.startswith("_"):
            found |= python_name(f"{name}.{member}", getattr(kind, member, None))
    return found


def _signature(function: Callable[..., Any]) -> dict[str, list[str]]:
    offers, demands = ["a call"], []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            offers.append(each.kind.description)
            continue
        if each.kind != each.KEYWORD_ONLY:
            offers.append(f"{each.name} at position {position}")
        if each.kind != each.POSITIONAL_ONLY:
            offers.append(f"{each.name} by keyword")
        if each.default is each.empty:
            demands.append(each.name)
        else:
            offers.append(f"{each.name}={each.default!r} by default")
    return {"offers": offers, "demands": demands}


def main() -> None:
    names: Interface = {}
    for name in fecd.__all__:
        names |= python_name(name, getattr(fecd, name))
    commands = flags("fecd", typer.main.get_command(app))
    print(json.dumps({"flags": commands, "settings": settings(), "python": names}))


if __name__ == "__main__":
    main()
