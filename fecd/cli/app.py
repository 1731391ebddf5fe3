"""Puts the commands together. typer reads every command it is given, so a daemon gives it one."""

import importlib
from typing import Annotated

import typer

from fecd.cli.command import Command
from fecd.version import VERSION

_COMMANDS = ("demo", "send", "receive", "tunnel", "proxy", "status", "keygen", "plan")
"""Each is a function in the module of its name."""


def whole_app() -> typer.Typer:
    from fecd.cli import simulate

    app = app_for(*_COMMANDS, completion=True)
    app.add_typer(simulate.app, name="simulate")
    return app


def app_for(*commands: str, completion: bool = False) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=completion,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_options)
    for name in commands:
        app.command(cls=Command)(getattr(importlib.import_module(f"fecd.cli.{name}"), name))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fecd {VERSION}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Send files and streams over UDP, through packet loss and bit errors.

    \b
    Examples:
      fecd receive --listen 5000 --out inbox
      fecd send report.pdf --to 192.0.2.7:5000
      fecd send --help
    """
