"""This module is `encoderd send`, which sends one command to a running gateway."""

import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from encoderd.cli.broker_options import as_cli_client, simulate_option, username_option
from encoderd.cli.options import SECONDS, TakesNegativeNumbers, config_option
from encoderd.faults import UserError, printable

if TYPE_CHECKING:
    from encoderd.model import Record, Result


@click.command(cls=TakesNegativeNumbers)
@config_option
@click.argument("encoder")
@click.argument("name", metavar="COMMAND")
@click.argument("payload", default="{}")
@simulate_option
@username_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, even on a terminal.")
@click.option(
    "--timeout",
    "timeout_s",
    type=SECONDS,
    default=5.0,
    help="Seconds after which the command expires and is no longer run. Default: 5.",
)
def command(
    config_path: Path,
    encoder: str,
    name: str,
    payload: str,
    simulate: bool,
    username: str | None,
    as_json: bool,
    timeout_s: float,
) -> None:
    """Send a command through the broker, and print its result.

    \b
    COMMAND       PAYLOAD
    zero
    preset        a position, or '{"angle": 90, "turns": 3}'
    span          the position at the second mark, or reset
    direction     cw or ccw
    clear_alarms

    The exit status is 0 if it was done.
    """
    import msgspec

    from encoderd.cli.table import EncoderRow
    from encoderd.commission.lookup import find_encoder
    from encoderd.commission.sending import MAY_HAVE_RUN, send_command
    from encoderd.gateway.load import load_config
    from encoderd.runtime import logs, loop

    config = load_config(config_path)
    _, axis = find_encoder(config, encoder)
    config = as_cli_client(config, simulate, username)
    logs.configure("console", logging.ERROR)
    name = printable(name)
    as_json = as_json or not sys.stdout.isatty()
    readings: list[Record] = []
    earlier: list[Record] = []
    on_reading = None if as_json else readings.append
    sent = os.fsencode(payload)
    try:
        result = loop.run(
            send_command(config, encoder, name, sent, timeout_s, on_reading, earlier.append)
        )
    except KeyboardInterrupt:
        raise UserError(f"interrupted. {MAY_HAVE_RUN}") from None
    if as_json:
        click.echo(msgspec.json.encode(result))
    else:
        parts = [EncoderRow(axis, record).in_words() for record in readings]
        parts.append(in_words(result))
        if result.ok and not result.repeat:
            # The user needs the earlier position to undo a mistake.
            parts += [f"it was {EncoderRow(axis, record).in_words()}" for record in earlier]
        click.echo(printable(f"{encoder}: {'; '.join(parts)}"))
    sys.exit(0 if result.ok else 1)


def in_words(result: "Result") -> str:
    where = "encoder" if result.applied == "device" else "gateway"
    outcome = f"done in the {where}" if result.ok else f"failed, {result.error}"
    text = f"{result.command} {outcome}"
    if result.message:
        text += f": {result.message}"
    if result.remaining:
        text += f"; still active: {', '.join(result.remaining)}"
    if result.repeat:
        text += " (the result of the first time; not done again)"
    return text
