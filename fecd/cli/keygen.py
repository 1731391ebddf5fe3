"""`fecd keygen`"""

from pathlib import Path
from typing import Annotated

import typer

from fecd.journal import Priority, say
from fecd.paths import expand_home


def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Write the key to this new file.")],
    signing: Annotated[
        bool, typer.Option("--signing", help="Write FILE for --sign-key, and FILE.pub for --trust.")
    ] = False,
) -> None:
    """Write a new key for --key-file, or a pair for signing.

    \b
    Example:
      fecd keygen link.key
    """
    from fecd.storage.keys import write_new_key, write_new_signing_key

    file = Path(expand_home(file))
    if signing:
        public = write_new_signing_key(file)
        text = f"wrote a new signing key to {file}, and its public key to {public}"
    else:
        write_new_key(file)
        text = f"wrote a new key to {file}"
    say(f"fecd: {text}", Priority.INFO)
