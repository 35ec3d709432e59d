"""This module writes and checks the JSON file of `calibration export` and `calibration import`.

Its entries are `Calibration` as it is stored, so a new field needs nothing here but its bounds.
"""

import json
import math
import re
from collections import Counter
from fractions import Fraction
from pathlib import Path
from typing import Any

import msgspec

from encoderd.axis.calibration import Calibration, Place
from encoderd.axis.doubts import Cause
from encoderd.axis.scale import PER_TURN_LIMITS
from encoderd.commission.calibration.stored import Stored
from encoderd.commission.cli_client import MAX_TS
from encoderd.config.axis_keys import MAX_GEAR
from encoderd.config.base import check_name
from encoderd.config.problems import ConfigError, quoted
from encoderd.config.text import read_text
from encoderd.faults import UserError, printable

KIND = "encoderd calibration"
FORMAT = 1
_MAX_INTEGER = 1 << 64
_MAX_TEXT = 4096
_MAX_MB = 16
"""This holds an export of 2,048 encoders, even after PowerShell has saved it as UTF-16."""
# Later fields may be absent, as they are from an older export. For these, a default would pass a
# line that was deleted by mistake for an offset of 0, or for a position without a doubt.
_REQUIRED = (
    *("made_for", "ts", "sign", "offset", "anchor", "device_direction", "uncertain", "checkpoint"),
    *("direction_in_doubt", "doubts", "identity", "place", "direction_written", "partly_set"),
)
# An export has all of these or none, so that a deleted line cannot drop a span without a word.
_OF_THE_AXIS = (
    *("set_by", "applied", "mark", "mark_lost"),
    *("span_per_turn", "scale_keys", "keyed_window_start"),
)
_FRACTION = re.compile(r"[0-9]{1,400}(/0*[1-9][0-9]{0,400})?")


class Export(msgspec.Struct, frozen=True):
    """An export holds all the calibrations of one gateway. These field names are its format."""

    kind: str
    format: int
    gateway: str
    places: dict[str, Place]
    """Where the configuration had each encoder, so that an import can follow new port names."""
    calibrations: dict[str, Calibration]


def as_text(value: object) -> str:
    """Returns indented JSON in plain ASCII, which no shell's redirection can garble."""
    return json.dumps(msgspec.to_builtins(value), indent=2)


def export_of(stored: Stored) -> Export:
    names = set(stored.calibrations)
    if stored.contents.incomplete:
        # An encoder whose entry may have been lost takes that doubt along.
        names.update(stored.config.encoders)
    calibrations = {name: stored.calibration(name) for name in sorted(names)}
    return Export(KIND, FORMAT, stored.config.name, stored.places, calibrations)


def read_export(path: Path) -> Export:
    """Raises UserError, which names the first fault."""
    try:
        text = read_text(path, _MAX_MB)
        return _checked(json.loads(text, object_pairs_hook=_without_repeats))
    except ConfigError as error:
        # The exit status of ConfigError would blame the configuration.
        raise UserError(str(error)) from None
    except json.JSONDecodeError as error:
        cause = f"{_why_not_json(error)}: give a whole file from `encoderd calibration export`"
    except RecursionError:
        cause = "is nested too deeply"
    except (ValueError, msgspec.ValidationError) as error:
        cause = str(error)
    raise UserError(printable(f"{path}: {cause}"))


def _why_not_json(error: json.JSONDecodeError) -> str:
    text = error.doc.lstrip()
    if not text:
        return "is empty"
    never_closed = "}" not in error.doc[error.pos :] and error.msg != "Extra data"
    if text.startswith("{") and never_closed:
        return f"is cut short at line {error.lineno}"
    return f"is not JSON ({error.msg}, line {error.lineno})"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"has {quoted(key)} twice")
    return dict(pairs)


def _checked(given: Any) -> Export:
    if not isinstance(given, dict) or given.get("kind") != KIND:
        raise ValueError(
            f"is not a file from `encoderd calibration export`: `kind` is not {KIND!r}"
        )
    version = given.get("format")
    if type(version) is not int or version < 1:
        raise ValueError("`format` must be a whole number from 1")
    if version > FORMAT:
        raise ValueError(
            f"has format {version}, from a newer encoderd; this one reads up to {FORMAT}"
        )
    entries = given.get("calibrations")
    for name, entry in entries.items() if isinstance(entries, dict) else ():
        try:
            check_name(name)
            _check_entry(entry)
        except (ValueError, msgspec.ValidationError) as error:
            raise ValueError(f"encoder {quoted(name)}: {error}") from None
    export = msgspec.convert(given, Export)
    _check_values(given, msgspec.to_builtins(export), "")
    return export


def _check_values(given: Any, understood: Any, key: str) -> None:
    """Refuses a field that the conversion has passed over, and a value of an absurd size."""
    if isinstance(given, dict):
        for inner, value in given.items():
            if inner not in understood:
                raise ValueError(f"{quoted(inner)} is no known field; is it from a newer encoderd?")
            _check_values(value, understood[inner], inner)
    elif isinstance(given, list):
        for value, converted in zip(given, understood, strict=True):
            _check_values(value, converted, key)
    elif isinstance(given, str):
        # The configuration takes any character in a unit, such as a no-break space.
        is_text = not re.search("[\ud800-\udfff]", given) if key == "unit" else given.isprintable()
        if len(given) > _MAX_TEXT or not is_text:
            raise ValueError(f"`{key}` must be printable text of at most {_MAX_TEXT} characters")
    elif given is not None and not (abs(given) <= _MAX_INTEGER and math.isfinite(given)):
        raise ValueError(f"`{key}` is out of range")


def _check_entry(entry: Any) -> None:
    calibration = msgspec.convert(entry, Calibration)
    _check_values(entry, msgspec.to_builtins(calibration), "")
    required = _REQUIRED + (_OF_THE_AXIS if entry.keys() & _OF_THE_AXIS else ())
    if missing := [key for key in required if key not in entry]:
        raise ValueError(f"`{missing[0]}` is missing")
    if calibration.sign not in (1, -1):
        raise ValueError("`sign` must be 1 or -1")
    if calibration.ts is not None and not 0 <= calibration.ts <= MAX_TS:
        raise ValueError("`ts` must be a time in milliseconds since 1970")
    has_zero = calibration.offset or calibration.was_set
    if has_zero and calibration.ts is None:
        raise ValueError("`offset` and `anchor` need `ts`")
    if made_for := calibration.made_for:
        if min(made_for.resolution.counts_per_turn, made_for.resolution.span) < 1:
            raise ValueError("`counts_per_turn` and `span` must be above 0")
    elif has_zero or calibration.checkpoint:
        raise ValueError("`offset`, `anchor` and `checkpoint` need `made_for`")
    if calibration.place and (calibration.place.address or 0) < 0:
        raise ValueError("`address` must not be negative")
    _check_scale(calibration)
    for doubt in calibration.doubts:
        if doubt not in set(Cause):
            raise ValueError(f"{quoted(doubt)} is no known doubt; is it from a newer encoderd?")


def _check_scale(calibration: Calibration) -> None:
    if keys := calibration.scale_keys:
        _check_within("per_turn", keys.per_turn, *PER_TURN_LIMITS)
        _check_within("gear", _fraction("gear", keys.gear), Fraction(1, MAX_GEAR), MAX_GEAR)
    if calibration.span_per_turn is not None:
        per_turn = _fraction("span_per_turn", calibration.span_per_turn)
        _check_within("span_per_turn", per_turn, *PER_TURN_LIMITS)
        if None in (keys, calibration.made_for, calibration.ts):
            raise ValueError("`span_per_turn` needs `scale_keys`, `made_for` and `ts`")


def _fraction(key: str, text: str) -> Fraction:
    if not _FRACTION.fullmatch(text):
        raise ValueError(
            f"`{key}` must be a whole number or a fraction above 0, such as 143/17, "
            f"not {quoted(text)}"
        )
    return Fraction(text)


def _check_within(key: str, value: float | Fraction, low: float | Fraction, high: float) -> None:
    if not low <= value <= high:
        raise ValueError(f"`{key}` must be above 0, from {float(low):g} to {high:g}")
