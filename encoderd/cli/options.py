"""This module holds the options and argument types that several subcommands share."""

import contextlib
import re
from pathlib import Path
from typing import Any

import click

_NEGATIVE = re.compile(r"-[\d.]")
_DECIMAL_COMMA = re.compile(r"\d*,\d+")
_MAX_SECONDS = 1_000_000
SYSTEM_CONFIG = Path("/etc/encoderd/encoderd.yaml")


def _or_system_config(ctx: click.Context, _: click.Parameter, given: Path | None) -> Path:
    if given is not None:
        return given
    try:
        SYSTEM_CONFIG.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise click.UsageError(
            "Missing option '-c' / '--config': give it, or set $ENCODERD_CONFIG, "
            f"or create {SYSTEM_CONFIG}",
            ctx,
        ) from None
    except OSError:
        # The folder may be closed to this user. Loading the file will say so.
        pass
    return SYSTEM_CONFIG


config_option = click.option(
    "-c",
    "--config",
    "config_path",
    envvar="ENCODERD_CONFIG",
    callback=_or_system_config,
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help=f"The configuration file. Default: $ENCODERD_CONFIG, then {SYSTEM_CONFIG}.",
)


class _Seconds(click.types.FloatParamType):
    """This is a duration. Click's own ranges would state their limits as formulas."""

    name = "seconds"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if _DECIMAL_COMMA.fullmatch(str(value)):
            raise click.BadParameter(f"write {value} with a decimal point, not a comma", ctx, param)
        with contextlib.suppress(ValueError):
            if 0 < float(value) <= _MAX_SECONDS:
                return float(value)
        wanted = f"a number of seconds above 0 and up to {_MAX_SECONDS}"
        raise click.BadParameter(f"must be {wanted}, not {str(value)[:64]!r}", ctx, param)


SECONDS = _Seconds()


class WholeNumber(click.types.IntParamType):
    """This is a whole number between two limits, which an error states in words."""

    name = "n"

    def __init__(self, low: int, high: int) -> None:
        self._low = low
        self._high = high

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with contextlib.suppress(ValueError):
            if self._low <= int(value) <= self._high:
                return int(value)
        wanted = f"a whole number from {self._low} to {self._high}"
        raise click.BadParameter(f"must be {wanted}, not {str(value)[:64]!r}", ctx, param)


class TakesNegativeNumbers(click.Command):
    """This command reads -90 as an argument, and still refuses a mistyped option such as --yse."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Parse once with the negative numbers replaced, only to refuse unknown options.
        self.make_parser(ctx).parse_args(["0" if _NEGATIVE.match(arg) else arg for arg in args])
        ctx.ignore_unknown_options = True
        return super().parse_args(ctx, args)
