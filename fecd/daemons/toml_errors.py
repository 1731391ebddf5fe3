"""This module says what was probably meant by a line that is not TOML."""

import re
import tomllib

_KEY = r"([\w-]+)\s*=\s*"
_VALUE = r"""(?:"[^"]*"|'[^']*'|\[.*\]|true|false|[\d.]+)"""
_ADVICE = (
    (r"(?:;|//).*", "a comment starts with #"),
    (r"\[[\w\s]*", "a section's name ends with ]"),
    (r"\[.*", "a section's name stands alone on its line, like [send]"),
    (r"```.*", "remove the Markdown fence around the settings"),
    (r"[{}].*|<.*>|---", "the file must be TOML, with lines like key = value"),
    (r".*[“”„‘’].*", 'use straight quotes, like "this"'),  # noqa: RUF001
    (r".*[\u00a0\u200b\u202f\u3000\ufeff].*", "it has an invisible character; type it again"),
    (r"(?:export\s+)?FECD_.*", "that is a variable; here FECD_KEY_FILE is written key-file"),
    (r"-*([\w-]+)\s*:?", r"it has no value; a switch is written \1 = true"),
    (r"-*([\w-]+)(?:\s*:\s*|\s+)(true|false|\d+|\[.*\])", r"write \1 = \2"),
    (r"""-*([\w-]+)(?:\s*:\s*|\s+)["']?([^="'\s][^="']*)["']?""", r'write \1 = "\2"'),
    (_KEY, "it has no value; give one, or remove the line"),
    (_KEY + r"(?i:true|yes|on)", r"write \1 = true"),
    (r"(?!repair\b)" + _KEY + r"(?i:false|no|off)", r"write \1 = false"),
    (_KEY + r'"([^"]*\\[^"]*)"', r"a backslash needs single quotes: \1 = '\2'"),
    (_KEY + _VALUE + r"\s*([,;])", r"remove the \2 at its end"),
    (_KEY + _VALUE + r"\s+(?:;|//).*", "a comment starts with #"),
    (_KEY + _VALUE + r"[\s,;]+[\w-]+\s*=.*", "each setting needs a line of its own"),
    (_KEY + r"""(?:"[^"]*|'[^']*)""", "the closing quote is missing"),
    (_KEY + r"""([^"'\[]*)["']""", "the opening quote is missing"),
    (_KEY + r"""(?:\[(?![\da-fA-F]*:).*|".*"\s*,.*)""", r'a list is written \1 = ["a", "b"]'),
    (_KEY + r"""([^"']*)""", r'the value needs quotes: \1 = "\2"'),
    (_KEY + r'".*".*"', "put single quotes around a value that has double ones"),
)
"""The first pattern that matches the whole line decides."""


def explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Returns a message with the line's number, the line, and the likely mistake."""
    lines = text.rstrip().split("\n")
    problem, _, place = str(error).rpartition(" (at ")
    at = re.match(r"line (\d+)", place)
    number = min(int(at[1]), len(lines)) if at else len(lines)
    line = re.sub(r"""(^|\s+)#[^"']*$""", "", lines[number - 1]).strip(" \t")
    if problem.startswith("Cannot overwrite"):
        advice = 'it is set twice; several values make a list, like ["a", "b"]'
    elif problem.startswith("Cannot declare"):
        advice = "that section is there twice"
    elif problem == "Unclosed array" or (problem == "Invalid value" and _in_list(lines, number)):
        advice = 'a list here or above lacks a comma, a quote or its ]; write it like ["a", "b"]'
    else:
        matches = ((re.fullmatch(pattern, line), advice) for pattern, advice in _ADVICE)
        found = (match.expand(advice) for match, advice in matches if match)
        advice = next(found, problem[:1].lower() + problem[1:])
    return f"line {number}: cannot read `{line}`: {advice}"


def _in_list(lines: list[str], number: int) -> bool:
    before = "".join(line.partition("#")[0] for line in lines[: number - 1])
    return before.count("[") > before.count("]")
