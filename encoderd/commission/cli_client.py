"""This module holds what `send`, `watch` and `record` share as MQTT clients."""

import contextlib
import secrets

import msgspec

from encoderd.config.gateway import GatewayConfig
from encoderd.model import Record

STATUS_S = 2.0
"""A gateway whose retained status has not come in this time counts as absent."""
MAX_TS = 253_402_300_799_000
"""The end of the year 9999, in milliseconds. No later time can be written as a date."""
_RECORDS = msgspec.json.Decoder(Record | list[Record])


def cli_client_id() -> str:
    """Returns a random id, short enough for every broker.

    With the gateway's own id, the broker would disconnect the gateway.
    """
    return f"encoderd-cli-{secrets.token_hex(5)}"


def how_to_reach(config: GatewayConfig) -> str:
    """Returns what to check when the gateway is absent or offline."""
    if config.is_simulated:
        return "Start it with `encoderd run --simulate`, or leave out `--simulate` for the real one"
    return "Start it, or add `--simulate` to this command if you started it with `--simulate`"


def never_published(config: GatewayConfig) -> str:
    return f"no gateway has published under {config.prefix}. {how_to_reach(config)}"


def records_in(payload: bytes) -> list[Record] | None:
    """Returns the records of a `state` or `history` message, or None if it is not valid."""
    with contextlib.suppress(ValueError, RecursionError):
        decoded: Record | list[Record] = _RECORDS.decode(payload)
        return decoded if isinstance(decoded, list) else [decoded]
    return None


def newest_record(payload: bytes) -> Record | None:
    records = records_in(payload)
    return records[-1] if records else None
