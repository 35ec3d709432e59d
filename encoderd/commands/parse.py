"""This module turns the bytes that a user sent into a command, or says what is wrong with them."""

import json
import math
import re
from typing import Any

from encoderd.faults import close_matches
from encoderd.model import Command, CommandError, CommandId, CommandName, Direction, Failure

MAX_PAYLOAD = 4096
_MAX_ID = 256
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_BUTTONS = (CommandName.ZERO, CommandName.CLEAR_ALARMS)
_FIELDS = {
    CommandName.PRESET: ("angle", "turns", "position"),
    CommandName.DIRECTION: ("direction",),
    CommandName.SPAN: ("position", "reset"),
}
_EXAMPLES = {
    CommandName.PRESET: (
        'a number such as 22.5, {"position": 22.5}, or one or both of {"angle": 90, "turns": 3}'
    ),
    CommandName.DIRECTION: 'cw, ccw or {"direction": "ccw"}',
    CommandName.SPAN: '{"position": 2000}, a number, {"reset": true} or reset',
}


def parse_command(name: str, payload: bytes) -> Command | None:
    """Returns None for a payload to ignore. Raises CommandError, with the `id` if it has one."""
    if len(payload) <= MAX_PAYLOAD and not payload.strip():
        return None
    command_id = None
    try:
        try:
            value = _decode(payload)
            command_id = _identifier(value)
        except CommandError:
            _known(name)
            raise
        return _command(_known(name), value, command_id)
    except CommandError as error:
        error.command_id = command_id
        raise


def _bad(message: str) -> CommandError:
    return CommandError(Failure.BAD_PAYLOAD, message)


def _shown(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."


def _known(name: str) -> CommandName:
    try:
        return CommandName(name)
    except ValueError:
        message = f"there is no command {_shown(name)}; there are {', '.join(CommandName)}"
        raise CommandError(Failure.UNKNOWN_COMMAND, message) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise _bad("a key appears twice in the object")
    return fields


def _decode(payload: bytes) -> object:
    if len(payload) > MAX_PAYLOAD:
        raise _bad(f"a command may have up to {MAX_PAYLOAD} bytes")
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise _bad("the payload is not UTF-8 text") from None
    if _PLAIN_NUMBER.fullmatch(text):
        return float(text)
    if not text.startswith(("{", "[", '"')):
        return {"true": True, "false": False}.get(text.lower(), text)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise _bad("the payload is nested too deeply") from None
    except ValueError as error:
        raise _bad(f"the payload is not valid JSON: {error}") from None


def _identifier(value: object) -> CommandId | None:
    given = value.get("id") if isinstance(value, dict) else None
    if given is None:
        return None
    if isinstance(given, str) and len(given) <= _MAX_ID and not re.search("[\ud800-\udfff]", given):
        return given
    if type(given) in (int, float) and abs(given) < 1 << 63:
        number: int | float = given
        return number
    raise _bad(f"id must be a number, or text of up to {_MAX_ID} characters")


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise _bad(f"{name} must be a number, not {_shown(value)}")
    if isinstance(value, float) and not math.isfinite(value):
        raise _bad(f"{name} must be a finite number")
    if abs(value) > 1e30:
        raise CommandError(Failure.OUT_OF_RANGE, f"{name} is far too large: {_shown(value)}")
    return float(value)


def _direction(value: object) -> Direction:
    word = value.strip().lower() if isinstance(value, str) else None
    if word not in ("cw", "ccw"):
        raise _bad(f"direction takes {_EXAMPLES[CommandName.DIRECTION]}, not {_shown(value)}")
    return "cw" if word == "cw" else "ccw"


def _command(name: CommandName, value: object, command_id: CommandId | None) -> Command | None:
    if isinstance(value, dict):
        return _from_object(name, value, command_id)
    if name in _BUTTONS:
        if value == 0:
            return None
        if value == 1 or (isinstance(value, str) and value.upper() == "PRESS"):
            return Command(name)
        raise _bad(f"{name} takes {{}}, 1, true or PRESS, not {_shown(value)}")
    if name is CommandName.DIRECTION:
        return Command(name, direction=_direction(value))
    if name is CommandName.SPAN:
        if isinstance(value, str) and value.lower() == "reset":
            return Command(name)
        # A dashboard's button sends this when it is released.
        if value == 0:
            return None
    if isinstance(value, str) and re.fullmatch(r"[+-]?[0-9]+,[0-9]+", value):
        raise _bad(
            f"write {_shown(value)} with a decimal point, not a comma, "
            "and no mark between thousands"
        )
    if not isinstance(value, float):
        raise _bad(f"{name} takes {_EXAMPLES[name]}, not {_shown(value)}")
    return Command(name, position=_number("position", value))


def _span_position(fields: dict[str, Any]) -> float | None:
    """Returns None for a reset."""
    if "position" in fields and fields.get("reset", False) is False:
        return _number("position", fields["position"])
    if "position" not in fields and fields.get("reset") is True:
        return None
    raise _bad(f"span takes {_EXAMPLES[CommandName.SPAN]}")


def _from_object(name: CommandName, fields: dict[str, Any], given_id: CommandId | None) -> Command:
    # A key that is passed over could be the one that was meant to hold the command back.
    allowed = ("id", "expires", *_FIELDS.get(name, ()))
    if (unknown := next((key for key in fields if key not in allowed), None)) is not None:
        near = close_matches(unknown[:40], allowed)
        hint = f"did you mean {near[0]}?" if near else f"it takes {', '.join(allowed)}"
        raise _bad(f"{name} has no key {_shown(unknown)}; {hint}")
    expires = _number("expires", fields["expires"]) if "expires" in fields else None
    if name in _BUTTONS:
        return Command(name, given_id, expires)
    if name is CommandName.DIRECTION:
        return Command(name, given_id, expires, direction=_direction(fields.get("direction")))
    if name is CommandName.SPAN:
        return Command(name, given_id, expires, position=_span_position(fields))
    numbers = {key: _number(key, fields[key]) for key in _FIELDS[name] if key in fields}
    if not numbers or ("position" in numbers and len(numbers) > 1):
        raise _bad(f"preset takes {_EXAMPLES[name]}")
    angle = numbers.get("angle")
    turns = numbers.get("turns")
    if turns is not None and not turns.is_integer():
        raise _bad(f"turns must be a whole number, not {turns:.15g}")
    if angle is not None and not 0 <= angle < 360:
        message = f"angle must be at least 0 and below 360, not {angle:.15g}"
        raise CommandError(Failure.OUT_OF_RANGE, message)
    whole_turns = None if turns is None else int(turns)
    return Command(name, given_id, expires, angle, whole_turns, numbers.get("position"))
