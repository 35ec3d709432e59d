"""This module receives the messages on the `cmd` topics."""

import time
from collections.abc import Callable
from typing import Any

import msgspec

from encoderd.config.base import check_name
from encoderd.model import TIME_QUERY_EXPIRES, CommandId, CommandName, Failure, Result
from encoderd.outputs.base import OutputContext
from encoderd.outputs.mqtt.connection import Message
from encoderd.outputs.mqtt.topics import Topics
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import Logger

_MAX_LOGGED_TOPICS = 256
_MAX_PAYLOAD = 4096
_MAX_SHOWN = 200


class _Envelope(msgspec.Struct):
    """Decodes only what is needed to refuse a command here."""

    id: CommandId | None = None
    expires: Any = None


class CommandListener:
    """Submits commands, and refuses those that are retained or name an unknown encoder."""

    def __init__(
        self,
        context: OutputContext,
        topics: Topics,
        answer: Callable[[str, Result], None],
        log: Logger,
    ) -> None:
        self.subscription = topics.of("+", "cmd/+")
        self._context = context
        self._topics = topics
        self._answer = answer
        self._log = log
        self._logged_retained: set[str] = set()
        self._unknown_log = FaultLog(log, "commands for unknown encoders have stopped", calm_s=60)

    def on_message(self, encoder: str, command: str, message: Message) -> None:
        if not message.payload:
            return
        if message.retain:
            # The broker repeats a retained command at each connection, which would move the zero
            # each time.
            self._log_retained(message.topic[:_MAX_SHOWN])
        elif encoder not in self._context.status.encoders:
            self._refuse_unknown_encoder(encoder, command, message.payload)
        elif _is_time_query(command, message.payload):
            # It is no failure, so it stays out of the log, the metrics and the other outputs.
            why = "nothing was done: this only asks for the gateway's time"
            self._answer(encoder, _refusal(command, message.payload, Failure.EXPIRED, why))
        else:
            self._unknown_log.succeed()
            self._context.submit(encoder, command, message.payload, "mqtt", message.waited_s)

    def _log_retained(self, topic: str) -> None:
        if topic not in self._logged_retained and len(self._logged_retained) < _MAX_LOGGED_TOPICS:
            self._logged_retained.add(topic)
            self._log.warning(
                f"the broker has a retained command on {topic}, which is not executed now. It may "
                "have run once when it was sent. Send commands without the retain flag, and clear "
                "this one with an empty retained message"
            )

    def _refuse_unknown_encoder(self, encoder: str, command: str, payload: bytes) -> None:
        shown = encoder[:_MAX_SHOWN]
        message = (
            f"this gateway has no encoder named {shown!r}. If the file has it, reload the gateway"
        )
        self._unknown_log.fail(f"a command was not executed: {message}", shown)
        # Answer only what looks like a command. Anything else may be the traffic of another gateway
        # whose prefix lies under this one.
        if command in tuple(CommandName) and _is_name(encoder):
            self._answer(encoder, _refusal(command, payload, Failure.UNKNOWN_COMMAND, message))


def _refusal(command: str, payload: bytes, error: Failure, message: str) -> Result:
    ts = round(time.time() * 1000, 3)
    return Result(ts, _envelope_of(payload).id, command, False, error=error, message=message)


def _is_time_query(command: str, payload: bytes) -> bool:
    if command != CommandName.CLEAR_ALARMS:
        return False
    return bool(_envelope_of(payload).expires == TIME_QUERY_EXPIRES)


def _is_name(text: str) -> bool:
    try:
        check_name(text)
    except ValueError:
        return False
    return True


def _envelope_of(payload: bytes) -> _Envelope:
    try:
        return msgspec.json.decode(payload[:_MAX_PAYLOAD], type=_Envelope)
    except (ValueError, RecursionError):
        return _Envelope()
