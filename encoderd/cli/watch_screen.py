"""This module draws `watch` as a live table, as a series of plain tables, or as JSON lines."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence

import click
import msgspec
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from encoderd.cli.table import EncoderRow, EncoderTable, table_console
from encoderd.commission.cli_client import cli_client_id
from encoderd.commission.followed_file import FollowedFile
from encoderd.commission.watching import GatewayView
from encoderd.config.gateway import GatewayConfig
from encoderd.faults import UserError, printable
from encoderd.outputs.mqtt.connection import Connection, Session
from encoderd.runtime import signals
from encoderd.runtime.logs import get_logger
from encoderd.runtime.supervise import cancel


async def show(
    config: GatewayConfig,
    file: FollowedFile,
    names: Sequence[str],
    as_json: bool,
    interval_s: float | None,
    seconds: float | None,
) -> None:
    """Raises UserError if the first connection to the broker fails. Later losses are retried."""
    view = GatewayView(config, names)
    console = table_console()
    live = console.is_terminal and not as_json

    async def serve(_: Session) -> None:
        view.connected()

    connection = Connection(
        config.mqtt,
        cli_client_id(),
        get_logger(),
        serve=serve,
        subscriptions=view.topics,
        on_message=lambda message: view.on_message(message, time.monotonic()),
        on_loss=lambda error: view.lost(str(error)),
    )
    running = asyncio.create_task(connection.run())
    try:
        await connection.tried.wait()
        problem = view.broker_problem or connection.refusal
        if problem:
            raise UserError(problem)
        with _screen(console, live, as_json) as draw:

            def update() -> None:
                view.follow(file)
                draw(view)

            await _repeat(update, interval_s or (0.2 if live else 1.0), seconds)
    finally:
        await connection.close()
        await cancel(running)


async def _repeat(draw: Callable[[], None], interval_s: float, seconds: float | None) -> None:
    stop = asyncio.Event()
    for number in signals.STOP:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    end = time.monotonic() + (seconds or math.inf)
    while not stop.is_set():
        left_s = end - time.monotonic()
        if left_s <= 0:
            return
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), max(0.01, min(interval_s, left_s)))
        draw()


@contextlib.contextmanager
def _screen(console: Console, live: bool, as_json: bool) -> Iterator[Callable[[GatewayView], None]]:
    if as_json:
        yield _print_json
    elif live:
        with Live(console=console, auto_refresh=False) as display:
            yield lambda view: display.update(_page(view), refresh=True)
    else:
        yield lambda view: console.print(_page(view), "")


def _page(view: GatewayView) -> Group:
    now = time.monotonic()
    rows = []
    problems = [Text(printable(note), "yellow") for note in view.notes]
    for name, encoder in view.encoders.items():
        state = view.state(encoder, now)
        health = view.health(encoder)
        errors = None if health.errors is None else sum(health.errors.values())
        problems += [Text(printable(f"{name}: {doubt}"), "yellow") for doubt in health.doubts]
        if state == "live":
            rows.append(EncoderRow(encoder.config, encoder.record, health.rate_hz, errors))
            continue
        if state == "stale":
            state = f"stale for {now - encoder.heard_at:.0f} s"
        rows.append(EncoderRow(encoder.config, None, None, errors, state))
        if health.problem:
            problems.append(Text(printable(f"{name}: {health.problem}"), "red"))
    colour = "green" if view.online and not view.broker_problem else "red"
    headline = Text(f"{time.strftime('%H:%M:%S')} {printable(view.headline)}", colour)
    return Group(headline, EncoderTable(rows), *problems)


def _print_json(view: GatewayView) -> None:
    now = time.monotonic()
    for name, encoder in view.encoders.items():
        state = view.state(encoder, now)
        record = encoder.record if state == "live" else None
        health = msgspec.structs.asdict(view.health(encoder))
        click.echo(
            msgspec.json.encode({"encoder": name, "state": state, "record": record} | health)
        )
