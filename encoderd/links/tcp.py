"""Carries a serial line over TCP, to a serial device server at `socket://HOST:PORT`."""

import hashlib
import math
import os
import socket
import time
from collections.abc import Hashable
from urllib.parse import urlsplit

from encoderd.config.buses import SerialBusConfig
from encoderd.faults import Fault, LinkError, PortBusy, Silence, WrongServerMode
from encoderd.links import server_modes
from encoderd.links.backlog import DISCARD_S, MAX_DISCARDS
from encoderd.links.connection import Connection
from encoderd.links.line import Find, Line
from encoderd.links.watchdog import IdleWatchdog, longest_idle_s, longest_round_s
from encoderd.runtime.logs import Logger

_RETRY_PAUSES_S = (0.1, 0.2, 0.4)
"""A server turns a client away until it has freed its serial port from the last one."""
_PROBE_EVERY_S = 60.0
_GREETING_BYTES = 120
_KEPT_BYTES = 4096


class DeviceServerLine(Line):
    """Connects to a serial device server, and moves the line's bytes over the connection."""

    slack_s = 0.25
    is_network = True

    def __init__(self, config: SerialBusConfig, port: str, log: Logger, trace: bool) -> None:
        super().__init__(config, log, trace)
        self._url = urlsplit(port)
        idle_s = max(longest_idle_s(config), self.timeout_s(256), longest_round_s(config, self))
        self._watchdog = IdleWatchdog(
            idle_s, lambda: max(self.received_at, self.paused_until), self._lost
        )
        self.settled_s += idle_s
        self._connection = Connection(config.port, self._receive, self._lost)
        self._lock: socket.socket | None = None
        self._greeting = b""
        """The first bytes of this connection."""
        self._unanswered_read = b""
        """A Modbus read that failed, on a connection that has brought no answer."""
        self._connected_at = -math.inf
        self._probe = b""
        self._probed_at = -math.inf

    async def open(self) -> None:
        self._lock = self._take_lock()
        await self._connect()
        for pause_s in (*_RETRY_PAUSES_S, None):
            try:
                await self._discard_kept_bytes()
                break
            except LinkError as error:
                if pause_s is None or isinstance(error, WrongServerMode):
                    raise
            self._connection.close()
            await self.pause(pause_s)
            self.failure = None
            await self._connect()
        if self._unanswered_read and self._may_probe:
            await self.probe_mode(self._unanswered_read, self.slack_s)
        self._unanswered_read = b""
        self._reset()
        self._connected_at = time.monotonic()
        self._watchdog.start()

    async def probe_mode(self, read: bytes, wait_s: float) -> None:
        """Sends a Modbus read as Modbus TCP. An answer, now or later, fails the link.

        It must be the first request of a connection, because others upset the server's framing.
        """
        self._probe = server_modes.as_modbus_tcp(read)
        await self.send(self._probe)
        await self.pause(wait_s)
        self.check()
        self._probed_at = time.monotonic()

    def note_no_answer(
        self,
        received: bytes,
        request: bytes,
        address: int | None,
        timeout_s: float,
        answer_shape: Hashable = None,
        find: Find[object] | None = None,
    ) -> Fault:
        """Raises LinkError instead, if the server's mode is wrong or has yet to be ruled out."""
        fault = super().note_no_answer(received, request, address, timeout_s, answer_shape, find)
        if self.answered_at > self._connected_at or not server_modes.is_modbus_read(request):
            return fault
        self._unanswered_read = request
        if server_modes.is_modbus_tcp_answer(received, request):
            raise server_modes.modbus_tcp_mode(self.config.port)
        is_first = max(self.answered_at, self._probed_at) == -math.inf
        if is_first and isinstance(fault, Silence):
            raise LinkError(f"no answer from {self.config.port}; connecting again to test its mode")
        return fault

    @property
    def _may_probe(self) -> bool:
        has_answered = self.answered_at > self._connected_at
        return not has_answered and time.monotonic() - self._probed_at > _PROBE_EVERY_S

    async def _connect(self) -> None:
        self._greeting = b""
        self._probe = b""
        await self._connection.open(self._url.hostname or "", self._url.port or 0)

    async def close(self) -> None:
        self.backlog.stop()
        self._watchdog.stop()
        self._connection.close()
        if self._lock:
            self._lock.close()
        self._lock = None
        self.waker.close()

    def _receive(self, data: bytes) -> None:
        if len(self._greeting) < _GREETING_BYTES:
            self._greeting = (self._greeting + data)[:_GREETING_BYTES]
            if server_modes.is_telnet_greeting(self._greeting):
                self.fail(server_modes.telnet_mode(self.config.port))
                return
        if self._probe and server_modes.is_modbus_tcp_answer(data, self._probe):
            self._probed_at = -math.inf
            self.fail(server_modes.modbus_tcp_mode(self.config.port))
            return
        super()._receive(data)

    def _write(self, data: bytes) -> None:
        self._connection.write(data)

    def _read(self) -> bytes:
        return self._connection.read()

    async def _discard_kept_bytes(self) -> None:
        """A server may begin with a greeting, or with what it kept while nobody was connected.

        Kept bytes come faster than the serial line could bring them, so this waits for that to end.
        """
        for _ in range(MAX_DISCARDS):
            self._received = b""
            await self.pause(DISCARD_S)
            self._read_waiting()
            self.check()
            if len(self._received) < min(DISCARD_S / self.byte_s, _KEPT_BYTES):
                return

    def _lost(self, reason: str) -> None:
        if server_modes.is_text(self._greeting):
            reason += f" (it said {self._greeting.decode().strip()!r})"
        self.fail(LinkError(f"lost {self.config.port}: {reason}"))

    def _take_lock(self) -> socket.socket:
        """Keeps a second encoderd on this machine off the server, which would mix their bytes.

        The lock is an abstract socket name, so the kernel frees it however the process ends.
        """
        digest = hashlib.sha256(os.fsencode(self._url.netloc.lower())).hexdigest()[:32]
        lock = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            lock.bind(f"\0encoderd-{digest}")
        except OSError as error:
            lock.close()
            raise PortBusy(self.config.port) from error
        return lock
