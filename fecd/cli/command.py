"""A command refuses the slips that the parser would let through, and says what was meant."""

import copy
import re
import shlex
from typing import Any

from typer.core import TyperCommand
from typer.main import get_group

from fecd.cli.help import sections
from fecd.errors import UsageError

_TO, _LISTEN = "name the receiver with --to HOST:PORT", "say where to listen with --listen PORT"
_INSTEAD = {
    ("send", "--listen"): f"{_TO}, or take in datagrams with the source udp://HOST:PORT",
    ("send", "--host"): _TO,
    ("send", "--port"): _TO,
    ("receive", "--port"): _LISTEN,
    ("receive", "--to"): f"{_LISTEN}, and where the data goes with --out",
    ("proxy", "--port"): _LISTEN,
}
_UNNAMED = {"receive": ["--listen", "--out"], "proxy": ["--listen", "--to"], "plan": ["--size"]}
"""The flags whose values people give without the flag."""


class Command(TyperCommand):
    """A command looks at its words before they are parsed for good, and groups its help."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading, rows in sections(self).items():
            with formatter.section(heading):
                formatter.write_dl(rows)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not (ctx.resilient_parsing or set(args) & set(ctx.help_option_names)):
            given, extra = self._every_value(ctx, args)
            self._check_values(given, args)
            self._check_extra(given, extra)
        return super().parse_args(ctx, args)

    def _every_value(self, ctx: Any, args: list[str]) -> tuple[dict[str, list[str]], list[str]]:
        """By flag, where the parser keeps only the last. Also the words that nothing takes."""
        lenient = copy.copy(self)
        lenient.params = [copy.copy(param) for param in self.params]
        single = [param for param in lenient.params if _takes_one_value(param)]
        for param in single:
            param.multiple = True
        try:
            values, extra, _ = lenient.make_parser(ctx).parse_args(list(args))
        except Exception as error:  # typer keeps the parser's exceptions private
            self._check_flag(ctx, getattr(error, "option_name", ""))
            raise
        return {param.opts[0]: values.get(param.name or "", []) for param in single}, extra

    def _check_flag(self, ctx: Any, flag: str) -> None:
        if flag in _flags(self):
            return
        if advice := _INSTEAD.get((self.name or "", flag)):
            raise UsageError(f"{ctx.command_path} has no {flag}; {advice}")
        from fecd.cli.app import whole_app

        for name, other in get_group(whole_app()).commands.items():
            if flag in _flags(other):
                owner = f"{ctx.parent.command_path} {name}"
                raise UsageError(f"{ctx.command_path} has no {flag}; that is a flag of {owner}")

    def _check_values(self, given: dict[str, list[str]], args: list[str]) -> None:
        for flag, values in given.items():
            for value in values:
                if value in _flags(self) and f"{flag}={value}" not in args:
                    raise UsageError(f"{flag} needs a value, and {value} is another flag")
                if value != values[0]:
                    raise UsageError(
                        f"{flag} is given twice, as {values[0]!r} and {value!r}; it takes one value"
                    )

    def _check_extra(self, given: dict[str, list[str]], extra: list[str]) -> None:
        missing = [flag for flag in _UNNAMED.get(self.name or "", []) if not given.get(flag)]
        if extra and len(extra) <= len(missing):
            addresses = [word for word in extra if re.fullmatch(r"([^/]*:)?\d+", word)]
            if not addresses:
                missing = missing[-len(extra) :]
            words = sorted(extra, key=lambda word: word not in addresses)
            meant = " ".join(map("{} {}".format, missing, map(shlex.quote, words)))
            raise UsageError(f"each value needs its flag; did you mean {meant}?")


def _takes_one_value(param: Any) -> bool:
    return param.param_type_name == "option" and not (param.is_flag or param.multiple)


def _flags(command: Any) -> list[str]:
    return [flag for param in command.params for flag in param.opts if flag.startswith("-")]
