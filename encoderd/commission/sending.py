"""This module sends one command through the broker for `encoderd send`, and awaits its result.

The command carries an id, so that another client's result is not taken for its own. It also carries
an expiry time on the gateway's clock, so that it cannot run after the user has given up.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable

import msgspec
from msgspec.structs import replace

from encoderd.commands.parse import parse_command
from encoderd.commission.cli_client import (
    STATUS_S,
    cli_client_id,
    how_to_reach,
    never_published,
    newest_record,
)
from encoderd.commission.lookup import ArgumentError
from encoderd.config.gateway import GatewayConfig
from encoderd.faults import UserError
from encoderd.model import (
    TIME_QUERY_EXPIRES,
    Command,
    CommandError,
    CommandId,
    CommandName,
    Record,
    Result,
)
from encoderd.outputs.mqtt.connection import BrokerError, Message, Session, connect

MAY_HAVE_RUN = "The command may have run: check the reading before you send it again"
_RECORD_S = 0.5
_LONGEST_COMMAND_S = 8.0
"""A command that began just before it expired may take this long."""


async def send_command(
    config: GatewayConfig,
    encoder: str,
    name: str,
    payload: bytes,
    timeout_s: float,
    on_reading: Callable[[Record], None] | None = None,
    on_earlier_reading: Callable[[Record], None] | None = None,
) -> Result:
    """Raises UserError if there is no result, and says whether the command may have run.

    `on_reading` gets a record from after a successful command, if one comes soon.
    `on_earlier_reading` gets the last one from before the command, if there was one.
    """
    try:
        command = parse_command(name, _as_meant(name, payload))
    except CommandError as error:
        ts = round(time.time() * 1000, 3)
        return Result(ts, error.command_id, name[:64], False, error=error.error, message=str(error))
    if command is None:
        raise ArgumentError(
            f"nothing was sent: for {name}, the gateway ignores an empty payload, and what a "
            "button sends on release. `encoderd send --help` lists the payloads"
        )
    exchange = _CommandExchange(config, encoder)
    async with connect(config.mqtt, cli_client_id(), exchange.on_message) as session:
        await exchange.prepare(session, timeout_s)
        if on_earlier_reading and exchange.record:
            on_earlier_reading(exchange.record)
        result = await exchange.send(session, command, timeout_s)
        if on_reading and result.ok and (record := await exchange.record_after(session, result)):
            on_reading(record)
        return result


def _as_meant(name: str, payload: bytes) -> bytes:
    """The gateway takes a bare 0 on `span` for a button's release, but a typed one is a value."""
    with contextlib.suppress(ValueError):
        if name == CommandName.SPAN and float(payload) == 0:
            return b'{"position": 0}'
    return payload


def _new_id() -> str:
    return f"send-{secrets.token_hex(6)}"


class _CommandExchange:
    """This follows one encoder's topics while a command is sent to it."""

    def __init__(self, config: GatewayConfig, encoder: str) -> None:
        self._prefix = config.prefix
        self._topic = f"{config.prefix}/{encoder}"
        self._hint = how_to_reach(config)
        self._never_published = never_published(config)
        self._online = False
        self._has_status = asyncio.Event()
        self._has_clock = asyncio.Event()
        self.record: Record | None = None
        self._has_record = asyncio.Event()
        self._clock_offset_ms = 0.0
        """This is the gateway's clock minus our monotonic one. A delay only makes expiry earlier.
        """
        self._awaited: tuple[CommandId | None, asyncio.Future[Result]] | None = None

    def on_message(self, message: Message) -> None:
        if message.topic == f"{self._prefix}/status":
            self._online = message.payload == b"online"
            self._has_status.set()
        elif message.retain:
            return
        elif message.topic == f"{self._topic}/state":
            if record := newest_record(message.payload):
                self._set_clock(record.ts)
                self.record = record
                self._has_record.set()
        elif self._awaited:
            with contextlib.suppress(ValueError, RecursionError):
                result = msgspec.json.decode(message.payload, type=Result)
                command_id, answer = self._awaited
                if result.id == command_id and not answer.done():
                    answer.set_result(result)

    async def prepare(self, session: Session, timeout_s: float) -> None:
        """Checks that the gateway is online, and learns its time, which may differ from ours."""
        try:
            async with asyncio.timeout(timeout_s + STATUS_S):
                await session.subscribe(f"{self._topic}/result", f"{self._topic}/state")
                await session.subscribe(f"{self._prefix}/status")
        except TimeoutError:
            raise UserError("nothing was sent: the broker does not answer") from None
        await _wait_for_event(session, self._has_status, STATUS_S)
        if not self._has_status.is_set():
            raise UserError(f"nothing was sent: {self._never_published}")
        self._check_online()
        await _wait_for_event(session, self._has_clock, _RECORD_S)
        if not self._has_clock.is_set():
            query = Command(CommandName.CLEAR_ALARMS, _new_id(), TIME_QUERY_EXPIRES)
            refusal = await self._ask(session, query, timeout_s)
            if refusal is None:
                raise UserError(
                    f"nothing was sent: the gateway does not answer on {self._topic}/result. "
                    "Check that it has loaded this configuration, and that the broker lets this "
                    "user send commands; --username logs in as another"
                )
            self._set_clock(refusal.ts)

    async def send(self, session: Session, command: Command, timeout_s: float) -> Result:
        self._check_online()
        # If the user gave an id, keep the payload unchanged, or it would not count as a repeat.
        if command.id is None:
            expires = round(self._clock_offset_ms + (time.monotonic() + timeout_s) * 1000)
            given = command.expires
            command = replace(command, id=_new_id(), expires=expires if given is None else given)
        try:
            result = await self._ask(session, command, timeout_s + _LONGEST_COMMAND_S)
        except BrokerError as error:
            raise UserError(f"{error}. {MAY_HAVE_RUN}") from None
        if result is None:
            raise UserError(
                f"no result came. {MAY_HAVE_RUN}. Check also that the broker's access list lets "
                f"this user write {self._topic}/cmd/#; --username logs in as another"
            )
        return result

    async def record_after(self, session: Session, result: Result) -> Record | None:
        """A batch may bring records from before the command, so this goes by their time."""
        with contextlib.suppress(TimeoutError, BrokerError):
            async with asyncio.timeout(_RECORD_S):
                while self.record is None or self.record.ts < result.ts:
                    self._has_record.clear()
                    await session.unless_ended(self._has_record.wait())
                return self.record
        return None

    async def _ask(self, session: Session, command: Command, timeout_s: float) -> Result | None:
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._awaited = (command.id, answer)
        fields = {k: v for k, v in msgspec.structs.asdict(command).items() if v is not None}
        name = fields.pop("name")
        if name is CommandName.SPAN and command.position is None:
            fields["reset"] = True
        session.publish(f"{self._topic}/cmd/{name}", msgspec.json.encode(fields), retain=False)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                return await session.unless_ended(answer)
        return None

    def _check_online(self) -> None:
        if not self._online:
            raise UserError(
                f"nothing was sent: the gateway {self._prefix} is offline. {self._hint}"
            )

    def _set_clock(self, ts: float) -> None:
        self._clock_offset_ms = ts - time.monotonic() * 1000
        self._has_clock.set()


async def _wait_for_event(session: Session, event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await session.unless_ended(event.wait())
