"""`fecd status`"""

import json as json_module
from typing import Annotated

import typer

from fecd.errors import FecdError
from fecd.text import reason


def status(
    address: Annotated[
        str,
        typer.Argument(metavar="[HOST:]PORT", help="Ask the daemon with this --metrics address."),
    ],
    json: Annotated[
        bool, typer.Option("--json", help="Print the status as one JSON object.")
    ] = False,
) -> None:
    """Show what a running daemon is doing, and what is wrong.

    \b
    Example:
      fecd status 9100
    """
    from fecd.status.client import fetch, locate

    place = locate(address)
    report = fetch(place)
    try:
        if json:
            print(json_module.dumps(report), flush=True)
        else:
            from fecd.status.terminal import show

            show(report, place.name)
    except OSError as error:
        if isinstance(error, BrokenPipeError):  # The parser ends quietly, as `| head` expects.
            raise
        raise FecdError(f"cannot write the status: {reason(error)}") from None
