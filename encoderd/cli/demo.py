"""This module is `encoderd demo`, which runs simulated encoders with a broker of their own."""

import asyncio
import contextlib
import itertools
import logging
import socket
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import click
from rich.console import Console
from rich.live import Live

from encoderd.cli.options import SECONDS, WholeNumber
from encoderd.cli.table import EncoderRow, EncoderTable, table_console
from encoderd.config.gateway import GatewayConfig, HttpConfig, MqttConfig
from encoderd.config.servers import ModbusServerConfig, OpcUaConfig
from encoderd.daemon import Daemon
from encoderd.gateway.load import parse_config
from encoderd.runtime import logs, loop
from encoderd.runtime.supervise import cancel

HOST = "127.0.0.1"
_REDRAW_S = 0.2
_REDRAWS_PER_PRINT = 10


@click.command()
@click.option("--seconds", type=SECONDS, help="Stop after this many seconds.")
@click.option(
    "--port",
    type=WholeNumber(0, 65535),
    help="The broker's port on 127.0.0.1. Default: 1883, or any that is free.",
)
def command(seconds: float | None, port: int | None) -> None:
    """Run a simulated plant, with its own broker."""
    loop.run(_demo(seconds, _port_if_free(1883) if port is None else port))


def _port_if_free(port: int) -> int:
    """Returns the port if it is free, or else 0, which lets the system choose one."""
    with contextlib.suppress(OSError), socket.create_server((HOST, port)):
        return port
    return 0


def _demo_config(port: int) -> GatewayConfig:
    text = files("encoderd.sim").joinpath("demo.yaml").read_text()
    config = parse_config(text, Path("demo.yaml"))
    slots = {name: slot for slot, name in enumerate(config.encoders)}
    outputs = {
        "mqtt": MqttConfig(host=HOST, port=port),
        "http": HttpConfig(port=_port_if_free(9410)),
        "modbus_server": ModbusServerConfig(port=_port_if_free(1502), slots=slots),
        "opcua": OpcUaConfig(port=_port_if_free(4840)) if find_spec("asyncua") else None,
    }
    return config.model_copy(update=outputs)


async def _demo(seconds: float | None, port: int) -> None:
    from encoderd.sim.broker import embedded_broker

    console = table_console()
    errors = Console(stderr=True)
    # On a terminal the log shares the table's console, so that its lines appear above the table.
    log_console = console if console.is_terminal and errors.is_terminal else errors
    logs.configure("console", logging.WARNING, lambda line: log_console.out(line, highlight=False))
    async with embedded_broker(port) as port:
        # Build this only once, or a reload would find the status page's port taken and move the
        # page.
        config = _demo_config(port)
        daemon = Daemon(lambda: config, simulate=True)
        daemon.handle_signals()
        display = asyncio.create_task(_show(daemon, console, port, seconds))
        display.add_done_callback(lambda _: daemon.stop())
        try:
            await daemon.run()
        finally:
            await cancel(display)
        if not display.cancelled():
            display.result()


def _where_to_browse(daemon: Daemon) -> str:
    address = getattr(daemon.outputs.get("opcua"), "address", None)
    return f"OPC UA        opc.tcp://{address}\n" if address else ""


def _how_to_poll(daemon: Daemon) -> str:
    address = daemon.status.servers["modbus_server"].address
    if address is None:
        return ""
    port = address.rpartition(":")[2]
    return (
        "Read the boom's position over Modbus TCP, as a PLC would:\n"
        f"  mbpoll -1 -0 -p {port} -r 2 -t 4:float -B {HOST}\n"
    )


async def _show(daemon: Daemon, console: Console, port: int, seconds: float | None) -> None:
    await daemon.started.wait()
    prefix = daemon.config.prefix
    broker = f"-h {HOST} -p {port}"
    console.out(
        "Simulated encoders on serial, CAN and SSI buses. Ctrl-C stops.\n\n"
        f"Status page   {getattr(daemon.outputs.get('http'), 'url', None) or 'not available'}\n"
        f"{_how_to_poll(daemon)}"
        f"{_where_to_browse(daemon)}"
        "Subscribe, and send a zero, from another terminal:\n"
        f"  mosquitto_sub {broker} -v -t '{prefix}/boom/#'\n"
        f"  mosquitto_pub {broker} -t {prefix}/boom/cmd/zero -m '{{}}'\n"
    )
    encoders = daemon.status.encoders.values()

    def table() -> EncoderTable:
        return EncoderTable([EncoderRow.of(encoder) for encoder in encoders])

    with contextlib.suppress(TimeoutError), Live(console=console, auto_refresh=False) as live:
        async with asyncio.timeout(seconds):
            for redraws in itertools.count(1):
                await asyncio.sleep(_REDRAW_S)
                if console.is_terminal:
                    live.update(table(), refresh=True)
                elif redraws % _REDRAWS_PER_PRINT == 0:
                    console.print(table(), "")
    if not console.is_terminal:
        console.print(table())
