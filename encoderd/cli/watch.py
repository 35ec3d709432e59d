"""This module is `encoderd watch`, which shows a running gateway through its broker."""

import logging
from pathlib import Path

import click

from encoderd.cli.broker_options import as_cli_client, simulate_option, username_option
from encoderd.cli.options import SECONDS, config_option


@click.command()
@config_option
@click.argument("encoders", metavar="[ENCODER]...", nargs=-1)
@simulate_option
@username_option
@click.option(
    "--json", "as_json", is_flag=True, help="Print a line of JSON for each encoder at each update."
)
@click.option(
    "--interval",
    "interval_s",
    type=SECONDS,
    help="Seconds between updates. Default: 0.2 on a terminal, otherwise 1.",
)
@click.option("--seconds", type=SECONDS, help="Stop after this many seconds.")
def command(
    config_path: Path,
    encoders: tuple[str, ...],
    simulate: bool,
    username: str | None,
    as_json: bool,
    interval_s: float | None,
    seconds: float | None,
) -> None:
    """Show a running gateway live, through its broker."""
    from encoderd.cli.watch_screen import show
    from encoderd.commission.followed_file import FollowedFile
    from encoderd.runtime import logs, loop

    file = FollowedFile(config_path)
    config = as_cli_client(file.config, simulate, username)
    # What goes wrong with the broker is shown in the table.
    logs.configure("console", logging.ERROR)
    loop.run(show(config, file, encoders, as_json, interval_s, seconds))
