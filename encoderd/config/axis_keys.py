"""This module reads the values of `gear`, `range`, `linearize` and `compare`."""

import re
from fractions import Fraction
from itertools import pairwise
from typing import Annotated

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from encoderd.config.axis_syntax import TABLE_FORM
from encoderd.config.base import ConfigModel, EntryFault, Name, parse_number
from encoderd.config.problems import COMMA_OR_THOUSANDS

MAX_PAIRS = 1000
MAX_GEAR = 10**6
_MAX_VALUE = 1e15
_MIN_RISE = 1e-9
_COMMA_HINT = "write a decimal point, not a comma"


def _parse_gear(value: object) -> Fraction:
    wanted = "the encoder's turns for one turn of the load, such as 5, 2.5 or 143:17"
    if isinstance(value, bool) or not isinstance(value, str | int | float | Fraction):
        raise ValueError(f"must be {wanted}")
    parts = re.split("[:/]", str(value))
    if re.search(r"\d,\d", str(value)):
        raise ValueError(f"must be {wanted}: {_COMMA_HINT}")
    try:
        turns, *load_turns = (Fraction(repr(parse_number(part))) for part in parts)
        (divisor,) = load_turns or [Fraction(1)]
    except ValueError:
        raise ValueError(f"must be {wanted}, not {str(value)[:40]!r}") from None
    if turns <= 0 or divisor <= 0:
        reverse = "; `direction: ccw` reverses an axis" if min(turns, divisor) < 0 else ""
        raise ValueError(f"must be above 0: it is {wanted}{reverse}")
    if not Fraction(1, MAX_GEAR) <= turns / divisor <= MAX_GEAR:
        raise ValueError(f"must be from 1:{MAX_GEAR} to {MAX_GEAR}")
    return turns / divisor


def _parse_pair(value: object, names: str) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        split = isinstance(value, list | tuple) and len(value) in (3, 4)
        hint = f": {COMMA_OR_THOUSANDS}" if split else ""
        raise ValueError(f"must be two numbers in brackets, as in [{names}]{hint}")
    if not all(isinstance(each, str | int | float) for each in value):
        raise ValueError(f"must be two numbers in brackets, as in [{names}]")
    if any(re.search(r"\d[\s;]+[-+]?\d", str(each)) for each in value):
        # In [0,5; 85] the only comma is a decimal one, so this still has two parts.
        raise ValueError(f"must be [{names}] with no ; or space in a number: {_COMMA_HINT}")
    first, second = (parse_number(str(each)) for each in value)
    if max(abs(first), abs(second)) > _MAX_VALUE:
        raise ValueError(f"must have numbers within {_MAX_VALUE:g} of 0")
    return float(first), float(second)


def _parse_range(value: object) -> tuple[float, float]:
    low, high = _parse_pair(value, "min, max")
    if low >= high:
        raise ValueError("must be [min, max], with min below max; `direction` reverses an axis")
    return low, high


def _parse_table_pair(value: object) -> tuple[float, float]:
    return _parse_pair(value, "measured, published")


def _check_table_shape(value: object) -> object:
    """Refuses a table as a whole where each of its entries would get the same message."""
    if isinstance(value, str | dict):
        raise ValueError(f"must be a list of pairs: {TABLE_FORM}")
    if isinstance(value, list) and value and all(isinstance(each, str) for each in value):
        raise ValueError(f"must be a list of pairs: {TABLE_FORM}")
    if isinstance(value, list) and len(value) > MAX_PAIRS:
        raise ValueError(f"has {len(value):,} pairs, and may have {MAX_PAIRS:,}: leave some out")
    return value


_TABLE_CURES = {
    "measured": "sort the pairs, remove repeated ones, and write no mark between thousands",
    "published": "correct it. If all fall, reverse `direction` and measure from the other end",
}


def _check_table(pairs: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if not 2 <= len(pairs) <= MAX_PAIRS:
        raise ValueError(f"must have 2 to {MAX_PAIRS:,} pairs, not {len(pairs):,}")
    for index, (before, pair) in enumerate(pairwise(pairs), 1):
        for column, name in enumerate(_TABLE_CURES):
            if pair[column] - before[column] < _MIN_RISE:
                raise EntryFault(
                    index,
                    f"the {name} values must rise, but pair {index + 1} has {pair[column]:.15g} "
                    f"after {before[column]:.15g}: {_TABLE_CURES[name]}",
                )
    return pairs


_PAIR_SCHEMA = WithJsonSchema(
    {"type": "array", "items": {"type": ["number", "string"]}, "minItems": 2, "maxItems": 2}
)
Gear = Annotated[
    Fraction,
    PlainValidator(_parse_gear),
    PlainSerializer(str),
    WithJsonSchema({"type": "string"}),
]
Range = Annotated[tuple[float, float], PlainValidator(_parse_range), _PAIR_SCHEMA]
_TablePair = Annotated[tuple[float, float], PlainValidator(_parse_table_pair), _PAIR_SCHEMA]
Linearization = Annotated[
    tuple[_TablePair, ...], BeforeValidator(_check_table_shape), AfterValidator(_check_table)
]


class CompareConfig(ConfigModel):
    """This model names a second encoder on the same axis."""

    other: Name = Field(alias="with")
    """The name of the other encoder, which has the same `unit`."""
    within: float = Field(gt=0)
    """Both get `disagreement` if they differ by more than this, in `unit`."""

    @model_validator(mode="before")
    @classmethod
    def _is_a_section(cls, value: object) -> object:
        if isinstance(value, str | list):
            raise ValueError("needs a name and a tolerance, as in {with: boom, within: 0.5}")
        return value
