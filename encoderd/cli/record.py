"""This module is `encoderd record`, which prints a running gateway's records as CSV."""

import asyncio
import contextlib
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from encoderd.cli import discard_output
from encoderd.cli.broker_options import as_cli_client, simulate_option, username_option
from encoderd.cli.options import SECONDS, config_option
from encoderd.cli.record_csv import RecordCsv
from encoderd.commission.followed_file import FollowedFile
from encoderd.commission.recording import Recorder
from encoderd.config.encoder import EncoderConfig
from encoderd.config.gateway import GatewayConfig
from encoderd.faults import UserError, printable
from encoderd.model import Record
from encoderd.runtime import logs, loop, signals
from encoderd.runtime.supervise import cancel


@click.command()
@config_option
@click.argument("encoders", metavar="[ENCODER]...", nargs=-1)
@simulate_option
@username_option
@click.option("--seconds", type=SECONDS, help="Stop after this many seconds.")
@click.option("--semicolon", is_flag=True, help="Use semicolons and decimal commas.")
def command(
    config_path: Path,
    encoders: tuple[str, ...],
    simulate: bool,
    username: str | None,
    seconds: float | None,
    semicolon: bool,
) -> None:
    """Print a running gateway's records as CSV, through its broker."""
    file = FollowedFile(config_path)
    config = as_cli_client(file.config, simulate, username)
    logs.configure("console", logging.ERROR)
    try:
        loop.run(_record(config, file, encoders, RecordCsv(sys.stdout, semicolon), seconds))
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants.
        discard_output()


def _tell(line: str) -> None:
    click.echo(printable(line), err=True)


async def _record(
    config: GatewayConfig,
    file: FollowedFile,
    names: Sequence[str],
    table: RecordCsv,
    seconds: float | None,
) -> None:
    events = asyncio.get_running_loop()
    ended: asyncio.Future[OSError | None] = events.create_future()
    time_is_up = False

    def end(error: OSError | None = None) -> None:
        if not ended.done():
            ended.set_result(error)

    def end_by_time() -> None:
        nonlocal time_is_up
        time_is_up = True
        end()

    def begin() -> None:
        table.begin()
        if seconds:
            events.call_later(seconds, end_by_time)

    def write(encoder: EncoderConfig, records: list[Record]) -> None:
        try:
            table.write(encoder, records)
        except OSError as error:
            # The MQTT session would log this and go on.
            end(error)

    for number in signals.STOP:
        events.add_signal_handler(number, end)
    recorder = Recorder(config, file, names, write, _tell)
    running = asyncio.create_task(recorder.run(begin))
    running.add_done_callback(lambda _: end())
    failure = await ended
    await cancel(running)
    with contextlib.suppress(asyncio.CancelledError):
        running.result()
    if failure:
        raise failure
    if recorder.count:
        return
    # An encoder at rest may publish nothing, so only an absent gateway is a failure.
    if time_is_up and not recorder.was_online:
        raise UserError(recorder.why_nothing_came())
    _tell(recorder.why_nothing_came())
