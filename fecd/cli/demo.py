"""`fecd demo`"""

from typing import Annotated

import typer

from fecd.cli import options
from fecd.errors import UsageError
from fecd.paths import expand_home


def demo(
    paths: Annotated[
        list[str] | None,
        typer.Argument(metavar="PATH", help="Send these files, instead of 16 MiB of random bytes."),
    ] = None,
    web: Annotated[
        options.Switch,
        typer.Option("--web", help="Run a changing link until stopped, and show it in a browser."),
    ] = None,
    json: Annotated[
        options.Switch, typer.Option("--json", help="Print events as JSON, one a line.")
    ] = None,
) -> None:
    """Watch a file cross a link that damages nearly every packet.

    \b
    Example:
      fecd demo --web
    """
    if web:
        if paths:
            raise UsageError("--web makes up its own files; leave out PATH, or --web")
        from fecd.cli.demo_web import run_web_demo

        return run_web_demo(json_lines=bool(json))

    from fecd.cli.demo_run import run_demo

    raise typer.Exit(run_demo(list(map(expand_home, paths or [])), json_lines=bool(json)))
