"""Defines how a profile describes one value in a device's registers."""

import math
import struct
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from encoderd.config.base import ConfigModel, KeyFault, parse_integer, parse_number
from encoderd.config.device_alarms import Meaning
from encoderd.model import NO_ALARMS, Alarm
from encoderd.protocols.modbus import READ_HOLDING, READ_INPUT, Block

MAX_CODES = 512
MAX_INVALID = 16
_FLOAT = struct.Struct(">f")
_LARGEST_FLOAT = 3.4028235e38

_RawValue = Annotated[
    float, BeforeValidator(lambda value: parse_number(value) if isinstance(value, str) else value)
]


class Number(ConfigModel):
    """Describes a number in one register, or in two."""

    first: int = Field(ge=0, le=65535, alias="register")
    """The number on the wire, which counts from 0."""
    table: Literal["holding", "input"] = "holding"
    type: Literal["u16", "i16", "u32", "i32", "f32"] = "u16"
    word_order: Literal["big", "little"] = "big"
    """big: the high word is in the first register."""
    byte_order: Literal["big", "little"] = "big"
    """big: the high byte of each register comes first, as Modbus prescribes."""

    @property
    def width(self) -> int:
        return int(self.type[1:])

    @property
    def signed(self) -> bool:
        return self.type[0] != "u"

    @property
    def block(self) -> Block:
        function = READ_HOLDING if self.table == "holding" else READ_INPUT
        return Block(function, self.first, self.width // 16)

    @property
    def decoding(self) -> str:
        """The sign is left out, because a position that both types can read is the same in both."""
        text = f"{self.table} register {self.first}, {self.width} bits"
        if self.type == "f32":
            text += ", f32"
        if self.width > 16 and self.word_order == "little":
            text += ", word_order: little"
        if self.byte_order == "little":
            text += ", byte_order: little"
        return text

    def holds(self, value: float) -> bool:
        if self.type == "f32":
            return abs(value) <= _LARGEST_FLOAT
        lowest = -(1 << (self.width - 1)) if self.signed else 0
        return value % 1 == 0 and lowest <= value < lowest + (1 << self.width)

    def code(self, registers: bytes, first: int | None = None) -> int:
        """Returns the bits. `registers` begin at `first`, or else at this number's own."""
        start = 0 if first is None else 2 * (self.first - first)
        return int.from_bytes(self._reordered(registers[start : start + self.width // 8]))

    def decode(self, registers: bytes, first: int | None = None) -> float:
        return self.value_of(self.code(registers, first))

    def value_of(self, code: int) -> float:
        if self.type == "f32":
            return float(_FLOAT.unpack(code.to_bytes(4))[0])
        return code - (code >> (self.width - 1) << self.width) if self.signed else code

    def code_of(self, value: float) -> int:
        if self.type == "f32":
            return int.from_bytes(_FLOAT.pack(value))
        return round(value) % (1 << self.width)

    def words(self, code: int) -> list[int]:
        """Returns the registers that hold these bits."""
        data = self._reordered(code.to_bytes(self.width // 8))
        return list(struct.unpack(f">{self.width // 16}H", data))

    def _reordered(self, data: bytes) -> bytes:
        """Converts from the device's order to high byte first, or back."""
        if self.byte_order == "little":
            data = data[::-1]
        return data if self.word_order == self.byte_order else data[2:] + data[:2]

    @model_validator(mode="after")
    def _ends_in_table(self) -> Self:
        if self.first + self.block.length > 1 << 16:
            raise KeyFault("register", f"is the last one, and a {self.type} takes two")
        return self


class Measurement(Number):
    """Describes a number that the device may be unable to give."""

    invalid: tuple[_RawValue, ...] = Field((), max_length=MAX_INVALID)
    """Raw values that mean "no value"."""

    def measured(self, registers: bytes, first: int | None = None) -> float | None:
        """Returns None if the device has no value."""
        code = self.code(registers, first)
        value = self.value_of(code)
        # Manuals give such a value as a number or as its bits: -1 or 0xFFFF.
        for raw in self.invalid:
            if raw == code or (self.holds(raw) and self.value_of(self.code_of(raw)) == value):
                return None
        return value if math.isfinite(value) else None

    @model_validator(mode="after")
    def _can_be_invalid(self) -> Self:
        for raw in self.invalid:
            if not (self.holds(raw) or (raw % 1 == 0 and 0 <= raw < 1 << self.width)):
                raise KeyFault("invalid", f"{raw:.10g} does not fit in a {self.type}: check type")
        return self


class Steps(Measurement):
    """Describes a position or an angle, and its conversion to the encoder's steps."""

    scale: float = Field(1, ge=1e-9, le=1e9)
    """The register's value is multiplied by this and rounded, to give counts."""

    @property
    def decoding(self) -> str:
        scale = "" if self.scale == 1 else f", scale: {self.scale:.10g}"
        return super().decoding + scale

    @property
    def is_plain(self) -> bool:
        """Says whether the register holds whole steps."""
        return self.scale == 1 and self.type != "f32"


class Setting(Number):
    """Describes a register, and the value that it must have."""

    type: Literal["u16", "i16", "u32", "i32"] = "u16"
    value: int

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if not self.holds(self.value):
            raise KeyFault("value", f"does not fit in a {self.type}: check type")
        return self


class Turns(Measurement):
    """Describes a counter of whole turns."""

    only_if: Setting | None = None
    """The setting without which the encoder counts no turns."""


class Temperature(Measurement):
    """Describes a temperature register, and its conversion to degrees Celsius."""

    scale: float = Field(1, ge=-1e6, le=1e6)
    """Degrees Celsius for each step of the register."""
    offset: float = Field(0, ge=-1e6, le=1e6)
    """Added after `scale`."""

    def celsius(self, registers: bytes) -> float | None:
        value = self.measured(registers)
        return None if value is None else round(value * self.scale + self.offset, 6)


class Alarms(Measurement):
    """Describes an alarm register, and what its bits or values mean."""

    type: Literal["u16", "i16", "u32", "i32"] = "u16"
    every_poll: bool = False
    """Read it after every position, and not once a second."""
    flags: dict[int, Meaning] = Field(default_factory=dict)
    """By bit, from 0 for the lowest. A set bit that is not here is device_error."""
    values: dict[int, Meaning] = Field(default_factory=dict)
    """By the whole value. A match here wins over `flags`."""

    def __hash__(self) -> int:
        return hash(self.block)

    def meaning(self, code: int) -> frozenset[Alarm]:
        if code in self.values:
            names = [self.values[code]]
        else:
            set_bits = (bit for bit in range(self.width) if code >> bit & 1)
            names = [self.flags.get(bit, "device_error") for bit in set_bits]
        return frozenset(Alarm(name) for name in names if name != "ignore") or NO_ALARMS

    @field_validator("flags", "values", mode="before")
    @classmethod
    def _numbered(cls, names: object) -> object:
        if not isinstance(names, dict):
            return names
        if len(names) > MAX_CODES:
            raise ValueError(f"may have at most {MAX_CODES} entries")
        numbered = {}
        for typed, name in names.items():
            try:
                number = parse_integer(str(typed))
            except ValueError as error:
                raise KeyFault(typed, str(error)) from None
            if number in numbered:
                raise KeyFault(typed, f"{number} is given twice")
            numbered[number] = name
        return numbered

    @model_validator(mode="after")
    def _within_type(self) -> Self:
        if not all(0 <= bit < self.width for bit in self.flags):
            cause = f"a {self.type} has bits 0 to {self.width - 1}; give each bit's number"
            raise KeyFault("flags", cause + ", not its mask")
        if not all(0 <= code < 1 << self.width for code in self.values):
            raise KeyFault("values", f"must lie between 0 and {(1 << self.width) - 1:#x}")
        return self
