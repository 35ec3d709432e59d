"""This module is `encoderd run`, which starts the daemon."""

import os
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import get_args

import click

from encoderd.cli.options import config_option
from encoderd.runtime import logs
from encoderd.runtime.extras import hidden


@click.command()
@config_option
@click.option("--simulate", is_flag=True, help="Use simulated encoders in place of the real ones.")
@click.option("--trace", is_flag=True, help="Log each frame in hex.")
@click.option(
    "--log-format",
    type=click.Choice(get_args(logs.LogFormat)),
    default="auto",
    envvar="ENCODERD_LOG_FORMAT",
    help="The format of the log. auto means journal under systemd, and console elsewhere.",
)
def command(config_path: Path, simulate: bool, trace: bool, log_format: logs.LogFormat) -> None:
    """Run the daemon."""
    # The search for pydantic's plugins reads the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # pydantic imports zipfile, which would load two compressors that nothing here uses: 0.4 MB.
    with hidden("bz2"), hidden("lzma"):
        import_module("zipfile")
    from encoderd.daemon import Daemon
    from encoderd.gateway.load import load_config
    from encoderd.runtime import loop

    logs.configure(log_format)
    daemon = Daemon(partial(load_config, config_path), simulate=simulate, trace=trace)

    async def serve() -> None:
        daemon.handle_signals()
        await daemon.run()

    loop.run(serve())
