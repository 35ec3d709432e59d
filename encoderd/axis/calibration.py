"""This module defines what the gateway stores about an encoder's zero, direction and turns."""

from fractions import Fraction

from msgspec import Struct
from msgspec.structs import replace

from encoderd.config.encoder import EncoderConfig
from encoderd.model import (
    NO_IDENTITY,
    Applied,
    CalibrationRecord,
    CommandName,
    Direction,
    Identity,
    Resolution,
    shortest,
)


class Fingerprint(Struct, frozen=True):
    """An offset holds only for the driver, code and resolution that it was made with."""

    driver: str
    gray: bool
    resolution: Resolution


class Place(Struct, frozen=True):
    """A place is where an encoder is connected."""

    port: str
    address: int | None = None

    def __str__(self) -> str:
        return self.port if self.address is None else f"address {self.address} on {self.port}"


class Checkpoint(Struct, frozen=True):
    """A checkpoint is the last stored position of a shaft whose turns the gateway counts."""

    unwrapped: int
    """The encoder's own steps, with the counted turns."""
    moving: bool = False
    """The shaft has left this position since, so that it says nothing about the turns."""
    uncertain: bool = False


class ScaleKeys(Struct, frozen=True):
    """These are the keys of the file under which a calibration's marks read their values."""

    per_turn: float
    gear: str
    """A fraction, such as 143/17."""
    unit: str


class Calibration(Struct, frozen=True):
    """A position is sign x (steps + offset). These field names are the stored format.

    Release 0.1.0 knows the fields up to `direction_in_doubt`, and passes over the others.
    """

    made_for: Fingerprint | None = None
    ts: float | None = None
    """When a command last changed it. Without this, the axis was never calibrated."""
    sign: int = 1
    offset: int = 0
    anchor: int | None = None
    """The sum in brackets as last set. A multi-turn reading lies within half a range of it."""
    device_direction: Direction = "cw"
    """As last read from the encoder or written to it; the factory's until then."""
    uncertain: bool = False
    checkpoint: Checkpoint | None = None
    direction_in_doubt: bool = False
    """A change of `device_direction` was cut off, so the encoder may count either way."""
    doubts: tuple[str, ...] = ()
    """The causes by name. The three `uncertain` and `in_doubt` flags repeat them for 0.1.0."""
    identity: Identity = NO_IDENTITY
    place: Place | None = None
    direction_written: bool = False
    partly_set: bool = False
    """Presets have set only the angle or only the turns, and never the whole position."""
    set_by: CommandName | None = None
    """The command that last changed it, and with `applied`, where that acted."""
    applied: Applied | None = None
    mark: float | None = None
    """The measured value that `anchor` was given, unless that was an angle or turns."""
    mark_lost: bool = False
    """A change of direction has moved `anchor` away from the place where it was set."""
    span_per_turn: str | None = None
    """The fraction that a `span` has put in place of the file's `per_turn`."""
    scale_keys: ScaleKeys | None = None
    keyed_window_start: int | None = None
    """The start of the window, if the key `range` or `signed_turns` has placed it."""
    last_seen: Checkpoint | None = None
    """The last reading of an encoder that loses its turns with its power."""
    decoding: str | None = None
    """The settings that found the position in the encoder's answer, if its driver has any."""
    spare_serial: str | None = None
    """Another encoder that was last seen in this one's place. Some tell it only at power-on."""

    @property
    def direction(self) -> Direction:
        return "cw" if (self.device_direction == "cw") == (self.sign > 0) else "ccw"

    @property
    def was_set(self) -> bool:
        """Says whether a zero or preset has tied the reading to the machine."""
        return self.anchor is not None

    @property
    def matters(self) -> bool:
        """Says whether the axis would read otherwise without this calibration."""
        return self.ts is not None or self.checkpoint is not None

    @property
    def relies_on_written_direction(self) -> bool:
        """Says whether the gateway once set a direction in the encoder that it cannot read."""
        # Release 0.1.0 stored no `direction_written`, and got `ccw` only by writing it.
        written = self.direction_written or self.device_direction == "ccw"
        return written and self.identity.direction is None

    @property
    def fits_format_1(self) -> bool:
        """Says whether release 0.1.0 would compute the same position from this."""
        if self.span_per_turn:
            return False
        if not (self.checkpoint and self.made_for and self.made_for.resolution.multi_turn):
            return True
        total = self.checkpoint.unwrapped + self.offset
        return 0 <= total - self.window_start < self.made_for.resolution.span

    @property
    def window_start(self) -> int:
        """Returns the lowest sum of steps and offset that is read without counting overflows."""
        if self.keyed_window_start is not None:
            return self.keyed_window_start
        if self.made_for is None:
            return 0
        resolution = self.made_for.resolution
        if not resolution.multi_turn:
            return 0 if self.sign > 0 else 1 - resolution.span
        return 0 if self.anchor is None else self.anchor - resolution.span // 2

    def keeps_count_of(self, earlier: "Calibration") -> bool:
        """Says whether the command that made this from `earlier` left the first mark in place."""
        sets_no_mark = self.set_by in (CommandName.SPAN, CommandName.DIRECTION)
        return self.ts == earlier.ts or (sets_no_mark and self.applied == "host")

    def having_seen(self, serial: str | None) -> "Calibration":
        """Returns a copy that remembers whether the encoder last seen is its own."""
        if serial is None or self.identity.serial is None:
            return self
        return replace(self, spare_serial=None if serial == self.identity.serial else serial)

    def counting(self, direction: Direction) -> "Calibration":
        """Returns a copy whose sign makes the axis count up in `direction`."""
        return replace(self, sign=1 if direction == self.device_direction else -1)

    def as_record(self, config: EncoderConfig) -> CalibrationRecord:
        per_turn = float(Fraction(self.span_per_turn or config.per_turn))
        offset = 0.0
        if self.made_for and self.offset:
            counts = float(self.made_for.resolution.counts_per_turn * config.gear)
            offset = self.sign * self.offset * per_turn / counts
        return CalibrationRecord(self.ts, self.direction, float(f"{offset:.15g}"), per_turn)


def offset_for(target: int, steps: int, sign: int, span: int | None) -> int:
    """Returns the offset with which `steps` reads `target`. Tracked turns have no `span`."""
    offset = sign * target - steps
    return offset if span is None else shortest(offset, span)
