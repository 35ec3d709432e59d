"""This module is `encoderd calibration`, which shows, copies and changes stored calibrations."""

import logging
import sys
from collections.abc import Iterable
from pathlib import Path

import click

from encoderd.cli.options import config_option
from encoderd.commission.calibration import changes, report
from encoderd.commission.calibration.export_file import as_text, export_of, read_export
from encoderd.commission.calibration.stored import Change, Stored
from encoderd.faults import UserError, printable
from encoderd.gateway.load import load_config
from encoderd.runtime import logs

_yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask for confirmation.")


@click.group("calibration")
def command() -> None:
    """Show, back up, restore or move the stored calibrations."""
    logs.configure("console", logging.ERROR)


@command.command()
@config_option
@click.argument("encoder", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def show(config_path: Path, encoder: str | None, as_json: bool) -> None:
    """Show the stored calibrations, and why any of them is in doubt."""
    stored = Stored(load_config(config_path))
    names = report.names_to_show(stored, encoder)
    if as_json:
        click.echo(as_text(report.as_json(stored, names)))
    else:
        _say(report.in_words(stored, names))


@command.command()
@config_option
def export(config_path: Path) -> None:
    """Print all the calibrations as JSON, for `import`."""
    stored = Stored(load_config(config_path))
    _say(report.file_warnings(stored), err=True)
    if not stored.calibrations:
        _say([f"warning: {stored.path} holds no calibration"], err=True)
    click.echo(as_text(export_of(stored)))


@command.command("import")
@config_option
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@_yes_option
def import_(config_path: Path, file: Path, yes: bool) -> None:
    """Restore the calibrations from an exported FILE. Stop the daemon first."""
    exported = read_export(file)
    if not exported.calibrations:
        raise UserError(f"{file} holds no calibration. Export it on the gateway that has them")
    stored = _of_stopped_gateway(config_path)
    _carry_out(stored, changes.import_all(stored, exported), yes)


@command.command()
@config_option
@click.argument("old")
@click.argument("new")
@_yes_option
def rename(config_path: Path, old: str, new: str, yes: bool) -> None:
    """Move a calibration to the encoder's new name. Stop the daemon first."""
    stored = _of_stopped_gateway(config_path)
    _carry_out(stored, changes.rename(stored, old, new), yes)


@command.command()
@config_option
@click.argument("encoders", metavar="ENCODER...", nargs=-1, required=True)
@_yes_option
def relocate(config_path: Path, encoders: tuple[str, ...], yes: bool) -> None:
    """Confirm an encoder's new port or address. Stop the daemon first.

    Use this only if the encoder there is the same one that was calibrated.
    """
    stored = _of_stopped_gateway(config_path)
    _carry_out(stored, changes.relocate(stored, encoders), yes)


@command.command()
@config_option
@click.argument("encoder")
@_yes_option
def forget(config_path: Path, encoder: str, yes: bool) -> None:
    """Delete an encoder's calibration. Stop the daemon first."""
    stored = _of_stopped_gateway(config_path)
    _carry_out(stored, changes.forget(stored, encoder), yes)


def _say(lines: Iterable[str], err: bool = False) -> None:
    for line in lines:
        click.echo(printable(line), err=err)


def _of_stopped_gateway(config_path: Path) -> Stored:
    stored = Stored(load_config(config_path))
    stored.check_stopped()
    return stored


def _carry_out(stored: Stored, change: Change, yes: bool) -> None:
    _say([*report.file_warnings(stored), *change.lines])
    if not change.rows:
        click.echo("There is nothing to change.")
        return
    if not yes and not sys.stdin.isatty():
        raise click.UsageError("nothing was changed: without a terminal this needs --yes")
    if not yes and not click.confirm("Go ahead?"):
        raise UserError("nothing was changed")
    if damaged_copy := stored.write(change):
        _say([f"The damaged file is kept as {damaged_copy}."])
    _say([f"Done: {stored.path} is saved."])
    after = Stored(stored.config)
    for name in stored.config.encoders:
        _say(f"{name} has {doubt}" for doubt in after.doubts(name).values())
