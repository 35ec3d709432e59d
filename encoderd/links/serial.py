"""Carries a serial line over a port of this machine, such as a USB adapter."""

import asyncio
import contextlib
import errno
import os
import termios
import time
from functools import partial
from typing import Any

import serial
import serial_asyncio

from encoderd.config.buses import SOCKET_SCHEME, SerialBusConfig, SerialSettings
from encoderd.faults import LinkError, NotSent, PortBusy
from encoderd.links import terminal
from encoderd.links.gathering import Gathering
from encoderd.links.hardware import Hardware
from encoderd.links.line import Line
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import Logger
from encoderd.runtime.loop import open_in_thread

_PARITY = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
_PORT_ERRORS = (OSError, ValueError, termios.error)
_BAUD_TOLERANCE = 0.03
_CALM_S = 60.0
_READ_BYTES = 4096
_MAX_BACKLOG = 1 << 16
_HINTS = {
    errno.ENOENT: "is the adapter plugged in? `ls /dev/serial/by-id` lists those that are",
    errno.EACCES: "add this user to the port's group, usually dialout",
    errno.ENOTTY: "it is not a serial port",
    errno.EINVAL: "it may not support this baud rate or parity",
}


class _Port(serial.Serial):
    """Changes how pyserial reads and closes.

    Its own `read` calls select(), which fails from descriptor 1024 on. Its own closing waits for
    the output to drain, which a stuck adapter never does.
    """

    fd: int
    drained = False
    """The link has read the port itself, so the loop may report bytes that are gone."""

    def read(self, size: int = 1) -> bytes:
        try:
            data = os.read(self.fd, _READ_BYTES)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise serial.SerialException(error.strerror) from error
        if not data:
            if self.drained:
                self.drained = False
                return b""
            raise serial.SerialException("the device is gone, or another program reads it")
        # Frames are timed backwards from the newest one, so a backlog must be read in one piece.
        if len(data) > _READ_BYTES // 2:
            with contextlib.suppress(OSError):
                while len(data) < _MAX_BACKLOG:
                    more = os.read(self.fd, _READ_BYTES)
                    if not more:
                        break
                    data += more
        return data

    def flush(self) -> None:
        pass

    def close(self) -> None:
        with contextlib.suppress(*_PORT_ERRORS):
            self.reset_output_buffer()
        with contextlib.suppress(*_PORT_ERRORS):
            super().close()


class _QuietTransport(serial_asyncio.SerialTransport):  # type: ignore[misc]
    """Leaves closing to the link, because its base blocks the loop and logs a traceback."""

    def stop_reading(self) -> None:
        self.pause_reading()
        self._closing = True

    def _close(self, exc: Exception | None = None) -> None:
        self.stop_reading()
        self._protocol.connection_lost(exc)


def _open(settings: SerialSettings, name: str) -> _Port:
    # A pseudo-terminal, as from socat, has no parity and refuses to be given one.
    pseudo = os.path.realpath(settings.port).startswith("/dev/pts/")
    port = _Port(
        baudrate=settings.baud,
        parity=_PARITY["none" if pseudo else settings.parity],
        stopbits=settings.stop_bits,
        timeout=0,
        write_timeout=0,
        exclusive=True,
    )
    port.port = settings.port
    try:
        port.open()
        _check_baud(port, settings.baud, name)
        if settings.rs485:
            _use_rs485(port, name)
    except _PORT_ERRORS as error:
        port.close()
        raise _explain(error, settings, name) from error
    except LinkError:
        port.close()
        raise
    # Without low latency, an FTDI adapter holds each answer back for up to 16 ms.
    with contextlib.suppress(*_PORT_ERRORS):
        port.set_low_latency_mode(True)
    return port


def _check_baud(port: _Port, baud: int, name: str) -> None:
    """A driver may settle for the nearest rate that it has, and say nothing."""
    found = terminal.read_settings(port.fileno())
    actual = found.baud if found else 0
    if actual and abs(actual - baud) > baud * _BAUD_TOLERANCE:
        raise LinkError(
            f"{name} cannot run at {baud} baud, and chose {actual}: use another adapter"
        )


def _use_rs485(port: _Port, name: str) -> None:
    try:
        terminal.enable_rs485(port.fileno())
    except _PORT_ERRORS as error:
        raise LinkError(
            f"{name} has no RS-485 direction control in its driver: leave out `rs485`"
        ) from error


def _explain(error: BaseException, settings: SerialSettings, name: str) -> LinkError:
    cause: Any = error.__context__ or error
    number = cause.args[0] if cause.args and isinstance(cause.args[0], int) else None
    if number in (errno.EAGAIN, errno.EBUSY):
        return PortBusy(name)
    if isinstance(error, ValueError):
        return LinkError(f"{name} cannot run at {settings.baud} baud: use another adapter")
    reason = os.strerror(number) if number else str(error)
    hint = f" ({_HINTS[number]})" if number in _HINTS else ""
    return LinkError(f"cannot open {name} at {settings.baud} baud: {reason}{hint}")


class SerialPort(Line, asyncio.Protocol):
    """Opens a local serial port for this process alone, and moves the line's bytes over it."""

    def __init__(
        self, config: SerialBusConfig, settings: SerialSettings, log: Logger, trace: bool
    ) -> None:
        super().__init__(config, log, trace)
        self.port: _Port | None = None
        """None while the link is closed."""
        self._settings = settings
        self._as_set: terminal.TerminalSettings | None = None
        self._changes = FaultLog(
            log, "the port's settings are no longer being changed", calm_s=_CALM_S
        )
        self._descriptor = -1
        self._transport: _QuietTransport | None = None
        self._loop = asyncio.get_running_loop()
        self._gathering = Gathering()
        self._gathering_timer: asyncio.TimerHandle | None = None

    def use_batch_time(self, batch_s: float) -> None:
        self._gathering.batch_s = batch_s

    async def open(self) -> None:
        opener = partial(_open, self._settings, self.config.port)
        self.port = await open_in_thread(opener, _Port.close)
        self._descriptor = self.port.fileno()
        self._reset()
        try:
            self._transport = _QuietTransport(self._loop, self, self.port)
            # The transport has pyserial set the port up again, which turns parity checking off.
            terminal.make_raw(self._descriptor, self._settings.parity != "none")
        except _PORT_ERRORS as error:
            raise _explain(error, self._settings, self.config.port) from error
        self._as_set = terminal.read_settings(self._descriptor)
        # The transport starts reading on the next turn of the loop.
        await asyncio.sleep(0)

    async def restore_settings(self) -> None:
        """Leaves the port open, because closing moves RTS and DTR, which may be control wires."""
        if self.port is None or self._as_set is None:
            return
        descriptor = self._descriptor
        if terminal.read_settings(descriptor) in (self._as_set, None):
            self._changes.succeed()
            return
        name = self.config.port
        self._changes.fail(f"another program changed the settings of {name}; they are set again")
        try:
            await asyncio.to_thread(terminal.write_settings, descriptor, self._as_set)
        except OSError as error:
            raise LinkError(f"cannot set {name} up again: {error.strerror}") from error

    async def close(self) -> None:
        self.backlog.stop()
        self._gathering.stop()
        if self._gathering_timer:
            self._gathering_timer.cancel()
        port = self.port
        self.port = None
        if self._transport:
            self._transport.stop_reading()
            self._transport = None
        self.waker.close()
        if port:
            await asyncio.shield(self._loop.run_in_executor(None, port.close))

    def _write(self, data: bytes) -> None:
        if self.port is None:
            raise LinkError(f"{self.config.port} is closed")
        try:
            written = os.write(self._descriptor, data)
        except BlockingIOError:
            written = 0
        except OSError as error:
            raise LinkError(f"lost {self.config.port}: {error.strerror}") from error
        if written < len(data):
            # Reopening discards what is stuck, so that no request leaves long after its time.
            self.fail(LinkError(f"{self.config.port} accepts no more data"))
            raise NotSent(f"{self.config.port} accepts no more data")

    def _read(self) -> bytes:
        port = self.port
        if port is None:
            return b""
        was_drained = port.drained
        try:
            data = port.read(_READ_BYTES)
        except OSError:
            data = b""
        port.drained = was_drained or bool(data)
        return data

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(LinkError(f"lost {self.config.port}: {exc}"))

    def data_received(self, data: bytes) -> None:
        now = time.monotonic()
        self._receive_at(data, now)
        gathering = self._gathering
        if gathering.batch_s and self.listeners and not gathering.interval_s:
            gathering.note_arrival(len(data), now)
            if gathering.interval_s and self._transport:
                self._transport.pause_reading()
                self._read_later()

    def _read_later(self) -> None:
        interval_s = self._gathering.interval_s
        self._gathering_timer = self._loop.call_later(interval_s, self._read_gathered)

    def _read_gathered(self) -> None:
        """A failed port gives no bytes, which ends the gathering. The next read reports it."""
        data = self._read()
        at = self._gathering.arrival_of(len(data), time.monotonic())
        if self._gathering.interval_s:
            self._read_later()
        elif self._transport:
            self._transport.resume_reading()
        if data:
            self._receive_at(data, at)


def create_link(config: SerialBusConfig, hardware: Hardware, log: Logger, trace: bool) -> Line:
    settings = hardware.locate_serial(config.settings)
    if settings.port.startswith(SOCKET_SCHEME):
        from encoderd.links.tcp import DeviceServerLine

        return DeviceServerLine(config, settings.port, log, trace)
    return SerialPort(config, settings, log, trace)
