"""This module holds the base class of the configuration models, and the parsers of their values.

The YAML reader hands over each value as the text that was typed, and the type of the field decides
how it is read. YAML's own rules would turn a name such as `1.10` into a number.
"""

import re
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, field_validator

from encoderd.config.problems import COMMA_OR_THOUSANDS

MAX_NAME = 64
NO_WEBSOCKETS = (
    "MQTT over WebSockets is not supported: give the broker's name alone as `host`, its MQTT "
    "`port` (1883, or 8883 with TLS), and `tls: true` in place of wss"
)
_INTEGER = re.compile(r"[+-]?(0x[0-9a-f]{1,16}|0b[01]{1,64}|[0-9]{1,20})", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_NUMBER_HINTS = (
    (r"[+-]?\d+,\d+", COMMA_OR_THOUSANDS),
    (r"[\u2010-\u2015\u2212][\d.]+", "that is a typographic dash; type a plain minus (-)"),
    (r"[+-]?[\d.]+ ?(°|%|deg|mm|cm|m|l)", "leave out the unit"),
)


SAME_SETTING = "give all encoders the same one, and write it on the bus; or use separate lines"


class KeyFault(ValueError):
    """A rule that spans several keys raises this, to report the problem on the line of one key."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class EntryFault(ValueError):
    """A rule for a whole list raises this, to report the problem on the line of one entry."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def parse_integer(text: str) -> int:
    """Reads 010 as ten, not as octal. Refuses 9.600, because it may mean 9600."""
    digits = text.strip().replace("_", "")
    if not _INTEGER.fullmatch(digits):
        raise ValueError(f"must be a whole number, not {text[:40]!r}")
    return int(digits, 0 if re.search("[xXbB]", digits) else 10)


def parse_number(text: str) -> float:
    digits = text.strip().replace("_", "")
    if _NUMBER.fullmatch(digits):
        return float(digits)
    if _INTEGER.fullmatch(digits):
        return parse_integer(digits)
    hint = next((f": {cure}" for form, cure in _NUMBER_HINTS if re.fullmatch(form, digits)), "")
    raise ValueError(f"must be a number, not {text[:40]!r}{hint}")


def check_name(name: str) -> str:
    if not 1 <= len(name) <= MAX_NAME or not name.strip():
        raise ValueError(f"must have 1 to {MAX_NAME} characters")
    for character in name:
        if character in "/+#" or not character.isprintable():
            raise ValueError(f"must be printable text without /, + or #; it has {character!a}")
    return name


Name = Annotated[str, AfterValidator(check_name)]


def _check_host(host: str) -> str:
    # The message does not quote the value, because a URL may hold a password.
    scheme = host.partition("://")[0].lower() if "://" in host else None
    if scheme in ("ws", "wss"):
        raise ValueError(NO_WEBSOCKETS)
    if scheme in ("mqtts", "ssl", "tls"):
        raise ValueError("must be a host's name or address alone; add `tls: true`, and any `port`")
    if not re.fullmatch(r"[\w.-]{1,253}|[0-9a-fA-F.]*(:[0-9a-fA-F.]*){2,8}(%[\w.-]+)?", host):
        raise ValueError("must be a host's name or address alone; the port has a key of its own")
    return host


Host = Annotated[str, AfterValidator(_check_host)]


@cache
def _alternatives(annotation: Any) -> tuple[Any, ...]:
    """Returns the types and literal values that an annotation allows."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (list, tuple, dict) or not get_args(annotation):
        return (annotation,)
    return tuple(allowed for member in get_args(annotation) for allowed in _alternatives(member))


class ConfigModel(BaseModel):
    """This is the base class of every section of a configuration.

    A field's docstring becomes its description in the schema. Validation takes the context
    `{"folder": Path}`, which is the folder that relative paths start from.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _parse_typed_text(cls, value: object, info: ValidationInfo) -> object:
        if not isinstance(value, str) or info.field_name is None:
            return value
        annotation: Any = cls.model_fields[info.field_name].annotation
        alternatives = _alternatives(annotation)
        words = [allowed for allowed in alternatives if isinstance(allowed, str)]
        word = value.strip().lower()
        if word in words:
            return word
        if Path in alternatives:
            if not value or not value.isprintable():
                raise ValueError("must be a path")
            folder: Path = (info.context or {}).get("folder", Path())
            return folder / Path(value).expanduser() if value[:2] == "~/" else folder / value
        if str in alternatives:
            return value
        if words and not word[:1].isdigit():
            # This is a mistyped choice. Pydantic's error lists the right ones.
            return value
        if float in alternatives:
            return parse_number(value)
        if int in alternatives or any(type(allowed) is int for allowed in alternatives):
            return parse_integer(value)
        return value
