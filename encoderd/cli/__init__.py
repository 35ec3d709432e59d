"""This package is the command line. Each subcommand has a module, imported only when used."""

import errno
import io
import os
import re
import signal
import sys
from functools import partial
from importlib import import_module

import click

from encoderd import __version__
from encoderd.faults import Fault, LinkError, UserError, close_matches
from encoderd.runtime import signals

SUBCOMMANDS = (
    "run",
    "demo",
    "check",
    "schema",
    "scan",
    "read",
    "watch",
    "record",
    "send",
    "setup",
    "calibration",
    "eeprom",
)
_RUN_UNTIL_STOPPED = ("run", "demo", "watch", "record")
_RELOADING = ("run", "demo")
_ENCODER_COMMANDS = ("zero", "preset", "span", "direction", "clear_alarms")
_SYNONYMS = {
    **dict.fromkeys(("start", "serve", "daemon"), "run"),
    **dict.fromkeys(("validate", "verify", "test"), "check"),
    **dict.fromkeys(("discover", "detect", "find", "probe"), "scan"),
    **dict.fromkeys(("status", "monitor"), "watch"),
    "simulate": "run --simulate",
    "calibrate": "send",
    "help": "--help",
    "version": "--version",
}
_NOT_KEPT = (
    "A simulation keeps no calibration after it stops, so there is nothing to work on. "
    "Without --simulate, this command works on the calibrations of the real encoders"
)


def _what_was_meant(args: list[str]) -> str:
    words = [word.lower().replace("-", "_") for word in args[:2]]
    if words[0] in _SYNONYMS:
        return f"did you mean '{_SYNONYMS[words[0]]}'?"
    near = close_matches(words[0], SUBCOMMANDS)
    if words[0] in _ENCODER_COMMANDS:
        command = words[0]
        encoder = args[1] if len(args) > 1 and re.fullmatch(r"\w[\w.-]*", args[1]) else "ENCODER"
    elif words[-1] in _ENCODER_COMMANDS and not near:
        command = words[-1]
        encoder = args[0]
    else:
        return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(SUBCOMMANDS)}"
    value = "" if command in ("zero", "clear_alarms") else " VALUE"
    return "did you mean " + repr(f"encoderd send {encoder[:64]} {command}{value}") + "?"


def _file_without_option(args: list[str]) -> str | None:
    """Returns a configuration file that was typed without `-c` in front of it."""
    if any(arg.startswith(("-c", "--config")) for arg in args):
        return None
    return next((arg for arg in args if arg.lower().endswith((".yaml", ".yml"))), None)


def discard_output() -> None:
    """Follows a failed write. Otherwise Python would flush the rest at exit, and fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _prepare_for_signals(ctx: click.Context, name: str) -> None:
    """Covers the time until the event loop has its handlers, which is long on a small machine."""
    if name in _RUN_UNTIL_STOPPED:
        # An import can swallow the exception of `sys.exit`, and `run` has nothing to undo yet.
        leave = os._exit if name == "run" else sys.exit
        for number in signals.STOP:
            before = signal.signal(number, lambda *_: leave(0))
            ctx.call_on_close(partial(signal.signal, number, before))
    signals.release(*signals.STOP)
    if name in _RELOADING:
        signals.hold(signals.RELOAD)
        # Click closes in reverse order, so a reload that comes too late is ignored.
        ctx.call_on_close(partial(signals.release, signals.RELOAD))
        ctx.call_on_close(partial(signal.signal, signals.RELOAD, signal.SIG_IGN))
    else:
        signals.release(signals.RELOAD)


class _Subcommands(click.Group):
    """This group imports a subcommand on demand, and turns its errors into exit statuses."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUBCOMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in SUBCOMMANDS:
            return None
        command: click.Command = import_module(f"encoderd.cli.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name = args[0]
        _prepare_for_signals(ctx, name)
        if name not in SUBCOMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"there is no subcommand {name[:64]!r}: {_what_was_meant(args)}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A name may have letters that the terminal's character set lacks.
            sys.stdout.reconfigure(errors="backslashreplace")
        args = list(ctx.args)
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            if ctx.invoked_subcommand == "calibration" and "--simulate" in args:
                raise click.UsageError(
                    f"{error.format_message()}\n{_NOT_KEPT}", error.ctx
                ) from None
            options = error.ctx.command.params if error.ctx else []
            if any("-c" in each.opts for each in options) and (file := _file_without_option(args)):
                hint = f"Put -c in front of the configuration file: -c {file}"
                raise click.UsageError(f"{error.format_message()}\n{hint}", error.ctx) from None
            raise
        except (UserError, LinkError, Fault) as error:
            click.echo(str(error), err=True)
            sys.exit(error.exit_status if isinstance(error, UserError) else 1)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            click.echo(f"cannot write {error.filename or 'the output'}: {error.strerror}", err=True)
            discard_output()
            sys.exit(1)


@click.group(cls=_Subcommands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="encoderd")
def main() -> None:
    """Reads absolute rotary encoders and publishes them on MQTT."""
