"""This module is `encoderd scan`, which finds encoders and prints a configuration for them."""

import logging
import re
import textwrap
from typing import Any

import click

from encoderd.cli.options import SECONDS, WholeNumber
from encoderd.faults import printable


class _Addresses(click.ParamType):  # type: ignore[type-arg]
    """This is an option for a list of addresses and ranges, such as 1-8,20."""

    name = "list"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[int]:
        from encoderd.config.base import parse_integer

        addresses: list[int] = []
        for part in str(value).split(","):
            try:
                ends = [parse_integer(end) for end in part.split("-", 1)]
            except ValueError:
                ends = []
            if not ends or not 0 <= ends[0] <= ends[-1] <= 255:
                self.fail("write it like 1-8 or 1,5,0x20-0x2F, with numbers up to 255", param, ctx)
            addresses += range(ends[0], ends[-1] + 1)
        return list(dict.fromkeys(addresses))


@click.command()
@click.argument("port")
@click.option(
    "--baud",
    multiple=True,
    type=WholeNumber(50, 20_000_000),
    metavar="N",
    help="Try only this baud rate. May be repeated.",
)
@click.option(
    "--parity",
    multiple=True,
    type=click.Choice(("none", "even", "odd")),
    help="Try only this parity. May be repeated.",
)
@click.option("--addresses", type=_Addresses(), help="Try only these addresses, such as 1-8,20.")
@click.option(
    "--bits",
    type=WholeNumber(8, 32),
    metavar="N",
    help="The bits per turn, from the encoder's label.",
)
@click.option(
    "--interface",
    metavar="NAME",
    help="Scan PORT as a CAN channel of this interface, such as socketcan or slcan.",
)
@click.option(
    "--bitrate",
    multiple=True,
    type=WholeNumber(5000, 1_000_000),
    metavar="N",
    help="On CAN, try only this bit rate.",
)
@click.option(
    "--listen",
    "listen_s",
    type=SECONDS,
    default=1.2,
    help="Seconds to listen before sending. Default: 1.2.",
)
@click.option(
    "--timeout-ms",
    type=WholeNumber(1, 10_000),
    metavar="N",
    help="Milliseconds to wait for each answer. Raise it for slow devices.",
)
@click.option("--trace", is_flag=True, help="Log each frame in hex.")
def command(
    port: str,
    baud: tuple[int, ...],
    parity: tuple[str, ...],
    addresses: list[int] | None,
    bits: int | None,
    interface: str | None,
    bitrate: tuple[int, ...],
    listen_s: float,
    timeout_ms: int | None,
    trace: bool,
) -> None:
    """Find encoders, and print their configuration.

    PORT is a serial device, socket://HOST:PORT, modbus-tcp://HOST[:PORT], a CAN channel such as
    can0, or an I2C bus such as /dev/i2c-1. The scan only reads, and on serial lines and CAN it
    listens before it sends.
    """
    from pydantic import ValidationError

    from encoderd.cli.progress import shown_progress
    from encoderd.commission.scan.can import CanScan
    from encoderd.commission.scan.i2c import scan_i2c
    from encoderd.commission.scan.modbus_tcp import SCHEME, ModbusTcpScan
    from encoderd.commission.scan.options import ScanOptions
    from encoderd.commission.scan.serial import SerialScan
    from encoderd.faults import UserError
    from encoderd.runtime import logs, loop

    if interface is None and re.fullmatch(r"(v|sl)?can\d+", port):
        interface = "socketcan"
    if interface and (baud or parity):
        raise click.UsageError("--baud and --parity are for serial lines; CAN takes --bitrate")
    if port.startswith(SCHEME) and (interface or baud or parity):
        raise click.UsageError("Modbus TCP takes no --interface, --baud or --parity")
    if bitrate and not interface:
        raise click.UsageError("--bitrate is for CAN, which needs --interface, such as slcan")
    if not port.isprintable() or not port:
        raise click.UsageError("PORT must be the name of a device")
    if not interface and re.fullmatch(r"(tcp://)?[\w.-]+:\d+", port):
        place = port.removeprefix("tcp://")
        raise click.UsageError(
            f"a device server is written socket://{place}, and Modbus TCP {SCHEME}{place}"
        )
    logs.configure("console", logging.INFO if trace else logging.ERROR)
    wait_s = timeout_ms / 1000 if timeout_ms else None
    options = ScanOptions(
        speeds=baud or bitrate,
        parities=parity,
        addresses=addresses or (),
        bits=bits,
        listen_s=listen_s,
        timeout_s=wait_s,
        pace_s=wait_s,
        trace=trace,
    )
    with shown_progress(plain=trace) as progress:
        try:
            if interface:
                scan = CanScan(interface.lower(), port, options, progress).run()
            elif port.startswith(SCHEME):
                scan = ModbusTcpScan(port, options, progress).run()
            elif re.fullmatch(r".*/i2c-\d+", port):
                scan = scan_i2c(port, options)
            else:
                scan = SerialScan(port, options, progress).run()
        except ValidationError:
            raise click.UsageError("a device server is written socket://HOST:PORT") from None
        result = loop.run(scan)
    if not result.findings:
        notes = (textwrap.fill(printable(note), 80) for note in result.notes)
        raise UserError("\n".join((f"No encoder was found on {port}.", *notes)))
    text = result.as_yaml()
    click.echo(text, nl=False)
    click.echo(f"found {', '.join(finding.name for finding in result.findings)}", err=True)
    if "GUESS" in text:
        click.echo("check each GUESS in the configuration against the encoder's label", err=True)
