"""A command's `--help` lists its flags in groups, each for one job."""

from collections.abc import Callable
from typing import Any, NamedTuple

import typer
from typer.core import TyperArgument, TyperCommand, TyperOption

_UNGROUPED = {"argument": "Arguments", "option": "Options"}
"""These headings go over the parameters that are in no group."""


class FlagGroup(NamedTuple):
    """A group declares flags, which `--help` lists under its heading in the command's order."""

    heading: str

    def value(
        self,
        metavar: str,
        text: str,
        *names: str,
        offer: Callable[[], list[str]] | None = None,
        **checks: Any,
    ) -> Any:
        """Declares a flag with a value, which a shell completes from `offer` or as a path."""
        return typer.Option(
            *names,
            metavar=metavar,
            help=text,
            rich_help_panel=self.heading,
            autocompletion=offer,
            **checks,
        )

    def switch(self, name: str, text: str) -> Any:
        return typer.Option(name, help=text, rich_help_panel=self.heading)


def sections(command: TyperCommand) -> dict[str, list[tuple[str, str]]]:
    """Returns how each of a command's parameters is written and what it does, by heading."""
    found: dict[str, list[tuple[str, str]]] = {}
    for param in command.params:
        assert isinstance(param, TyperArgument | TyperOption)
        heading = param.rich_help_panel or _UNGROUPED[param.param_type_name]
        found.setdefault(heading, []).append((_written(param), _explained(param)))
    return found


def _written(param: TyperArgument | TyperOption) -> str:
    names = param.opts if param.param_type_name == "option" else []
    return " ".join(filter(None, [*names, param.metavar]))


def _explained(param: TyperArgument | TyperOption) -> str:
    """Adds the default to the help. A daemon's flag has none here, so its help must name it."""
    if param.required and param.param_type_name == "option":
        return f"{param.help} Required."
    if param.default is None or param.default is False:
        return str(param.help)
    return f"{param.help} Default {param.default}."
