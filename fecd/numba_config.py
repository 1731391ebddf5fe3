"""This module keeps numba from taking its settings from a file in the working directory.

That directory may be an inbox, or another user's. The settings can change the machine code, name a
module to import and name a file to write. fecd's own programs call this, and the library leaves
the matter to its host.
"""

import sys
import warnings


def ignore_numba_config() -> None:
    """Hides PyYAML, without which numba cannot read the file. This must precede numba's import."""
    sys.modules.setdefault("yaml", None)  # type: ignore[arg-type]
    warnings.filterwarnings("ignore", "A Numba config file is found")


def hide_cffi() -> None:
    """Spares numba the 20 ms in which it would set up a parser of C, which no kernel needs."""
    sys.modules.setdefault("cffi", None)  # type: ignore[arg-type]
