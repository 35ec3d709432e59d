"""This module collects what is wrong with a file, and words it with the line of each problem."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from encoderd.faults import UserError, close_matches, printable

COMMA_OR_THOUSANDS = "write a decimal point, not a comma, and no mark between thousands"
MAX_SHOWN = 200
_MAX_QUOTE = 64


class Problem(NamedTuple):
    """This is one thing that is wrong with a file."""

    path: Path
    line: int | None
    """This is None if the problem concerns the whole file."""
    cause: str

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}:{self.line}"
        return printable(f"{place}: {self.cause}")


class ConfigError(UserError):
    """This error reports all the problems of a configuration, in the order of their lines."""

    exit_status = 78

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = sorted(dict.fromkeys(problems), key=lambda p: (p.path, p.line or 0))
        lines = [str(problem) for problem in self.problems[:MAX_SHOWN]]
        if rest := self.problems[MAX_SHOWN:]:
            lines.append(str(rest[0]._replace(cause=f"and {len(rest)} more from here on")))
        super().__init__("\n".join(lines))


class FaultyFile(ValueError):
    """The validator of a key that names another file raises this, with that file's problems."""

    def __init__(self, error: ConfigError) -> None:
        super().__init__(str(error))
        self.problems = error.problems


class Problems:
    """This collects the problems of one file, so that a single run reports all of them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.found: list[Problem] = []

    def add(self, line: int | None, cause: str) -> None:
        self.found.append(Problem(self.path, line, cause))

    def fatal(self, line: int | None, cause: str) -> ConfigError:
        """Adds a problem that stops the reading, and returns the error to raise."""
        self.add(line, cause)
        return ConfigError(self.found)


def quoted(text: str) -> str:
    return f"'{text[:_MAX_QUOTE]}{'...' if len(text) > _MAX_QUOTE else ''}'"


def nearest(typed: str, choices: Iterable[str]) -> str | None:
    """Returns the choice that was most likely meant, if any is close."""
    typed = typed[:_MAX_QUOTE].lower()
    choices = list(choices)
    close = close_matches(typed, choices, cutoff=0.65)
    if close:
        return close[0]
    if len(typed) <= 2:
        return None
    return next((choice for choice in choices if choice.startswith(typed) or choice in typed), None)


def suggest(typed: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not choices:
        return "there is none to choose from"
    guess = nearest(typed, choices)
    return f"did you mean '{guess}'?" if guess else f"choose from {', '.join(choices)}"
