"""This module is the output `opcua`. It opens the port, and runs and feeds the server's process."""

import asyncio
import socket
import time

import msgspec

from encoderd.config.gateway import GatewayConfig
from encoderd.outputs.base import Output, OutputContext
from encoderd.outputs.current import current
from encoderd.outputs.listening import PortOpener
from encoderd.outputs.opcua.child import Child
from encoderd.outputs.opcua.feed import FEED_S, Reading, Report, Setup, Snapshot
from encoderd.runtime.extras import require_installed
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import get_logger
from encoderd.runtime.supervise import FIRST_PAUSE_S, MAX_PAUSE_S, cancel
from encoderd.status import ServerStatus

require_installed("asyncua")

KEY = "opcua"
START_WITHIN_S = 180.0
REPORT_WITHIN_S = 10.0


class OpcUaOutput(Output):
    """A reload keeps the clients' sessions, unless it changes the section `opcua` or its files."""

    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        assert context.config.opcua is not None
        self.child: Child | None = None
        self._config = context.config.opcua
        self._status = ServerStatus()
        context.status.servers[KEY] = self._status
        self._opener = PortOpener(KEY, self._status)
        self._log = get_logger(output=KEY)
        self._failures = FaultLog(self._log, "the OPC UA server runs again", calm_s=MAX_PAUSE_S)
        self._logins = FaultLog(self._log, "no more refused logins", calm_s=600)
        self._listener: socket.socket | None = None
        self._closed = False

    @classmethod
    def settings(cls, config: GatewayConfig) -> object:
        return config.name, config.opcua

    @property
    def address(self) -> str | None:
        """It is known as soon as the port is open. Clients wait there until the server is up."""
        if self._listener is None:
            return None
        host, port = self._listener.getsockname()[:2]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    async def run(self) -> None:
        try:
            await self._opener.open(self._listen, self._config.host, self._config.port)
            pause_s = FIRST_PAUSE_S
            while not self._closed:
                began = time.monotonic()
                cause = await self._run_process()
                if self._closed:
                    return
                self._status.problem = f"the OPC UA server {cause}; it is started again"
                self._failures.fail(self._status.problem, kind=cause)
                if time.monotonic() - began > 2 * MAX_PAUSE_S:
                    pause_s = FIRST_PAUSE_S
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, MAX_PAUSE_S)
        finally:
            self._close_port()

    async def ready(self) -> None:
        await self._opener.tried.wait()

    async def close(self, successor: GatewayConfig | None) -> None:
        self._closed = True
        self._close_port()
        if self.context.status.servers.get(KEY) is self._status:
            del self.context.status.servers[KEY]
        await self._end_process()

    async def _listen(self, host: str, port: int) -> None:
        loop = asyncio.get_running_loop()
        found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # Of a name's addresses, IPv4 is the one that PLCs use.
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self._listener = socket.create_server(address, family=family)

    def _close_port(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None

    async def _run_process(self) -> str:
        """Runs the server until it ends or hangs, and returns what became of it."""
        setup = self._setup()
        try:
            child = await Child.start(setup.listener)
        except OSError as error:
            return f"cannot be started: {error}"
        self.child = child
        feeding = asyncio.create_task(self._feed(child.feed, setup))
        try:
            return await self._watch(child)
        except TimeoutError:
            return "does not respond"
        finally:
            self._status.address = None
            self._status.clients = 0
            feeding.cancel()
            await self._end_process()
            await cancel(feeding)

    async def _end_process(self) -> None:
        # The server stores nothing, and a closed connection tells a client all it needs to know.
        if self.child:
            await self.child.kill()

    def _setup(self) -> Setup:
        assert self._listener and self.address
        secrets = self._config.secrets
        return Setup(
            gateway=self.context.config.name,
            listener=self._listener.fileno(),
            address=self.address,
            certificate=secrets.certificate,
            key=secrets.key,
            application_uri=secrets.application_uri,
            username=self._config.username,
            password=secrets.password,
        )

    async def _feed(self, pipe: asyncio.StreamWriter, setup: Setup) -> None:
        pipe.write(msgspec.json.encode(setup) + b"\n")
        while not pipe.is_closing():
            # A server that is behind gets nothing more, so at most one snapshot waits here.
            if not pipe.transport.get_write_buffer_size():
                pipe.write(msgspec.json.encode(self._snapshot()) + b"\n")
            await asyncio.sleep(FEED_S)

    def _snapshot(self) -> Snapshot:
        now = time.monotonic()
        readings = []
        for encoder in self.context.status.encoders.values():
            record, quality, alarms, _ = current(encoder, now)
            readings.append(Reading(encoder.name, encoder.config.unit, record, quality, alarms))
        return Snapshot(now, readings)

    async def _watch(self, child: Child) -> str:
        """Takes the server's reports until it ends. Raises TimeoutError if they stop."""
        last = Report(0, 0, 0)
        last_error = ""
        while True:
            async with asyncio.timeout(REPORT_WITHIN_S if self._status.address else START_WITHIN_S):
                line = await child.output.readline()
            if not line:
                return f"ended with status {await child.wait()}{last_error}"
            try:
                report = msgspec.json.decode(line, type=Report)
            except msgspec.DecodeError:
                last_error = f" ({line.decode(errors='replace').strip()[:200]})"
            else:
                self._take(report, last)
                last = report

    def _take(self, report: Report, last: Report) -> None:
        status = self._status
        if status.address is None:
            status.address = self.address
            status.problem = None
            self._log.info(f"OPC UA server on opc.tcp://{status.address}")
            if self.context.simulated:
                self._log.info("its positions are simulated, and a client cannot tell")
        status.clients = report.clients
        status.dropped_clients += report.dropped_clients - last.dropped_clients
        self._failures.succeed()
        if report.refused_logins > last.refused_logins:
            self._logins.fail("refused a client's login: check its security, user and password")
        else:
            self._logins.succeed()
