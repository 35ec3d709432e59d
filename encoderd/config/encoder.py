"""These models hold the keys that all encoders share, and what the loader asks of a driver."""

from fractions import Fraction
from typing import TYPE_CHECKING, ClassVar, Literal, Self

from pydantic import Field, model_validator

from encoderd.config.axis_keys import CompareConfig, Gear, Linearization, Range
from encoderd.config.base import ConfigModel, KeyFault, Name
from encoderd.model import Direction, Resolution

if TYPE_CHECKING:
    from encoderd.config.buses import BusConfig

Code = Literal["binary", "gray"]
MAX_STEPS = 1 << 48
"""A larger number of steps would not stay exact in the floating-point `position`."""

_AXIS_KEYS = frozenset(
    {
        "per_turn",
        "unit",
        "gear",
        "range",
        "modulo",
        "linearize",
        "compare",
        "track_turns",
        "calibrate",
        "direction",
        "require_calibration",
        "limits",
        "max_rpm",
        "publish",
    }
)
"""None of these touches the wire, so a reload can change them without interrupting the readings."""


class LimitConfig(ConfigModel):
    """This model holds the positions at which an encoder raises its limit alarms."""

    min: float | None = None
    """`below_min` is raised under this position."""
    max: float | None = None
    """`above_max` is raised over this position."""
    hysteresis: float = Field(0, ge=0)
    """An alarm clears this far inside its limit."""

    @model_validator(mode="after")
    def _can_clear(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("needs min, max or both")
        if self.min is None or self.max is None:
            return self
        if 0 <= self.max - self.min < self.hysteresis:
            raise KeyFault("hysteresis", "is wider than the room between min and max")
        return self


class PublishConfig(ConfigModel):
    """This model says which of an encoder's readings are published, and when."""

    deadband: float | None = Field(None, ge=0)
    """Publish only a change of at least this much, in `unit`."""
    heartbeat_s: float = Field(10, gt=0, le=86400)
    """With `deadband`: publish at least this often."""
    max_hz: float | None = Field(None, ge=0.0001)
    """At most this many records a second; the newest reading is delayed, never dropped."""
    batch_ms: float | None = Field(None, gt=0, le=60000)
    """Send an array of records this often."""
    plain: bool = False
    """Also publish each good position as a bare number, on `<encoder>/position`."""


class EncoderConfig(ConfigModel):
    """This model holds the keys of every encoder. Each driver adds its own in a subclass."""

    bus_type: ClassVar[str] = "serial"
    other_bus_types: ClassVar[tuple[str, ...]] = ()
    """The driver also works on these types of bus."""
    alone: ClassVar[bool] = False
    """This is true if the encoder needs a bus to itself."""

    name: Name
    """The encoder's name in its topics. It must be unique in the file."""
    driver: str
    refresh_hz: float = Field(10, ge=0.0001, le=100_000)
    """Readings a second. For an encoder that sends by itself, give the rate to expect."""
    silence_s: float | None = Field(None, ge=0, le=1e6)
    """Offline after this long without a reading; 0 is never. Default: 2, or three periods."""
    per_turn: float = Field(360, ge=1e-9, le=1e12)
    """How far `position` moves in one turn of the load, in `unit`."""
    unit: str = Field("deg", max_length=32)
    """The unit of `position`."""
    gear: Gear = Fraction(1)
    """Turns of the encoder to turns of the load: 5, 2.5 or 143:17."""
    range: Range | None = None
    """The travel between the axis's end stops, as [min, max] in `unit`."""
    modulo: float | None = Field(None, ge=1e-6, le=1e15)
    """For an axis that turns for ever: `position` starts again from 0 at this value."""
    linearize: Linearization | None = None
    """Pairs of [measured, published] values. Positions between them are interpolated."""
    compare: CompareConfig | None = None
    signed_turns: bool = False
    """Read the upper half of the turn range as negative, until a zero or preset."""
    track_turns: bool = False
    """Count the overflows of the encoder's range in the gateway, and store them."""
    calibrate: Literal["device", "host", "locked"] = "device"
    """Commands act in the encoder (`device`) or the gateway (`host`). `locked` refuses them."""
    direction: Direction | None = None
    """The counting direction, fixed here and applied in the gateway."""
    require_calibration: bool = False
    """Raise `calibration_uncertain` until a command has set the whole position."""
    limits: LimitConfig | None = None
    max_rpm: float | None = Field(None, gt=0)
    """The highest speed of the axis. A faster step raises the alarm `position_jump`."""
    publish: PublishConfig = Field(default_factory=PublishConfig)

    @classmethod
    def bus_types(cls) -> tuple[str, ...]:
        return cls.bus_type, *cls.other_bus_types

    @property
    def wire_settings(self) -> dict[str, object]:
        """Returns the keys on which the driver depends."""
        return {key: value for key, value in self if key not in _AXIS_KEYS}

    @property
    def bus_address(self) -> int | None:
        """Returns the encoder's address on its bus, if its driver has one."""
        return getattr(self, "address", None)

    @property
    def silent_at_rest(self) -> bool:
        """Says whether the encoder may send only while it moves."""
        return self.listens and not self.offline_after_s

    @property
    def offline_after_s(self) -> float:
        return max(2.0, 3 / self.refresh_hz) if self.silence_s is None else self.silence_s

    @property
    def resolution(self) -> Resolution | None:
        """Returns None if the resolution has to be read from the device."""
        return None

    @property
    def loses_turns(self) -> bool:
        """Says whether the encoder counts turns, and may forget them without its power."""
        return False

    @property
    def gray(self) -> bool:
        return False

    @property
    def decoding(self) -> str | None:
        """Returns the driver's own settings that find the position in an answer, in words.

        The text is stored with a calibration, so new wording would put every such one in doubt.
        """
        return None

    @property
    def listens(self) -> bool:
        """Says whether readings arrive without a request from the gateway."""
        return False

    @property
    def factory_speed(self) -> int | None:
        """Returns the baud rate, bit rate or clock rate for a bus that gives none."""
        return None

    @property
    def factory_framing(self) -> dict[str, object]:
        """Returns `parity` and `stop_bits` for a serial bus that gives none, if they are known."""
        return {}

    @property
    def frame_gap_s(self) -> float | None:
        """Returns the silence before a serial request, or None for the usual Modbus gap."""
        return None

    def claims(self) -> tuple[str, ...]:
        """Lists what no other encoder on the bus may use, worded for a message: 'address 3'."""
        return ()

    def machine_claims(self) -> tuple[str, ...]:
        """Lists what no other encoder in the file may use: 'line 17 of /dev/gpiochip0'."""
        return ()

    def check_bus(self, bus: "BusConfig") -> None:
        """Raises KeyFault, with a key of this encoder, if it cannot work on `bus`."""

    def seconds_per_reading(self, bus: "BusConfig") -> float:
        """Returns how long one reading occupies the bus, with its frame gaps."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _has_ordered_limits(self) -> Self:
        limits = self.limits
        if limits is None or limits.min is None or limits.max is None or self.modulo:
            return self
        multi_turn = self.resolution is not None and self.resolution.multi_turn
        if (multi_turn or self.track_turns or self.range) and limits.min > limits.max:
            cause = "min is above max, which needs `modulo`, or a single turn without `range`"
            raise KeyFault("limits", cause)
        return self

    @model_validator(mode="after")
    def _is_one_kind_of_axis(self) -> Self:
        if self.range and self.modulo:
            cause = "is for an axis with end stops, and modulo for an endless one: remove one"
            raise KeyFault("range", cause)
        if self.range and self.track_turns:
            raise KeyFault(
                "track_turns", "is not needed with range, which has no overflow: remove it"
            )
        if self.modulo and self.linearize:
            raise KeyFault("linearize", "has two ends, so it cannot go with modulo: remove one")
        if self.compare and self.compare.other == self.name:
            raise KeyFault("compare", "names this encoder itself: give the other encoder's name")
        return self


class ResolutionConfig(EncoderConfig):
    """This model adds the keys for a resolution that the file gives.

    A subclass sets the maker's defaults for `bits` and `turn_bits`, if there are any.
    """

    needs_resolution: ClassVar[bool] = True
    max_bits: ClassVar[int] = 32
    max_turn_bits: ClassVar[int] = 32

    bits: int | None = Field(None, ge=1, le=32)
    """The single-turn resolution."""
    turn_bits: int | None = Field(None, ge=0, le=32)
    """The resolution of the turn counter; 0 for a single-turn encoder."""
    counts_per_turn: int | None = Field(None, ge=2, le=1 << 32)
    """Counts in one turn. Use it instead of `bits` if the number is not a power of two."""
    turn_count: int | None = Field(None, ge=1, le=1 << 32)
    """The number of turns. Use it instead of `turn_bits` if it is not a power of two."""

    @property
    def resolution(self) -> Resolution | None:
        if self.counts_per_turn:
            counts = self.counts_per_turn
        elif self.bits:
            counts = 1 << self.bits
        else:
            return None
        turns = self.turn_count or 1 << (self.turn_bits or 0)
        return Resolution(counts, counts * turns)

    @property
    def given_resolution(self) -> Resolution:
        """Returns the resolution of a driver with `needs_resolution`, which always has one."""
        resolution = self.resolution
        if resolution is None:
            raise KeyFault("bits", "is required: the encoder does not report it; see its label")
        return resolution

    @model_validator(mode="after")
    def _has_one_resolution(self) -> Self:
        for power, count in (("bits", "counts_per_turn"), ("turn_bits", "turn_count")):
            given = [key for key in (power, count) if getattr(self, key) is not None]
            if len(given) == 2 and self.model_fields_set >= {power, count}:
                raise KeyFault(count, f"stands in for {power}: give one of the two")
        if self.resolution is None and not self.needs_resolution:
            return self
        counts = self.given_resolution.counts_per_turn
        span = self.given_resolution.span
        counts_key = "counts_per_turn" if self.counts_per_turn else "bits"
        turns_key = "turn_count" if self.turn_count else "turn_bits"
        if counts > 1 << self.max_bits:
            raise KeyFault(counts_key, f"{self.driver} has at most {self.max_bits} bits a turn")
        if span > counts << self.max_turn_bits:
            most = f"at most {self.max_turn_bits} bits of turns"
            raise KeyFault(
                turns_key, f"{self.driver} has {most if self.max_turn_bits else 'no turns'}"
            )
        if span > MAX_STEPS:
            raise KeyFault(turns_key, "turns and counts together may have at most 48 bits")
        return self


class CodedConfig(ResolutionConfig):
    """This model adds the key for encoders that are sold with either binary or Gray code."""

    code: Code = "binary"
    """Whether the encoder sends binary or Gray code."""

    @property
    def gray(self) -> bool:
        return self.code == "gray"
