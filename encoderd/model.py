"""This module holds the vocabulary that every layer shares.

A position stays an integer number of steps (turns x counts a turn + counts) until a record is
built. Fields named `at` are monotonic seconds; fields named `ts` are Unix milliseconds.
"""

from collections.abc import Iterable
from enum import StrEnum
from typing import Literal

from msgspec import UNSET, Struct, UnsetType

Direction = Literal["cw", "ccw"]
Applied = Literal["device", "host"]
CommandId = str | int | float


class Quality(StrEnum):
    """The quality says whether a record's position may be used."""

    GOOD = "good"
    UNCERTAIN = "uncertain"
    BAD = "bad"


class Alarm(StrEnum):
    """Each alarm has a published name. `_BAD` and `_UNCERTAIN` below give its effect on quality."""

    COUNTING_ERROR = "counting_error"
    MULTITURN_ERROR = "multiturn_error"
    BATTERY_ERROR = "battery_error"
    MULTITURN_OVERFLOW = "multiturn_overflow"
    OVERSPEED = "overspeed"
    BATTERY_LOW = "battery_low"
    OVERTEMPERATURE = "overtemperature"
    DEVICE_WARNING = "device_warning"
    DEVICE_ERROR = "device_error"
    POSITION_JUMP = "position_jump"
    TURNS_UNCERTAIN = "turns_uncertain"
    CALIBRATION_UNCERTAIN = "calibration_uncertain"
    BELOW_MIN = "below_min"
    ABOVE_MAX = "above_max"
    COMM_LOST = "comm_lost"
    DISAGREEMENT = "disagreement"


NO_ALARMS: frozenset[Alarm] = frozenset()
_BAD = frozenset({Alarm.COUNTING_ERROR, Alarm.CALIBRATION_UNCERTAIN})
_UNCERTAIN = frozenset(
    {
        Alarm.MULTITURN_ERROR,
        Alarm.BATTERY_ERROR,
        Alarm.MULTITURN_OVERFLOW,
        Alarm.OVERSPEED,
        Alarm.DEVICE_ERROR,
        Alarm.POSITION_JUMP,
        Alarm.TURNS_UNCERTAIN,
        Alarm.DISAGREEMENT,
    }
)


def quality_of(alarms: Iterable[Alarm]) -> Quality:
    active = frozenset(alarms)
    if active & _BAD:
        return Quality.BAD
    return Quality.UNCERTAIN if active & _UNCERTAIN else Quality.GOOD


def shortest(difference: int, span: int) -> int:
    """Returns the difference between points on a circle of `span` steps, the short way round."""
    half = span // 2
    return (difference + half) % span - half


class Resolution(Struct, frozen=True):
    """A resolution gives the steps in one turn and in the encoder's whole range."""

    counts_per_turn: int
    span: int
    """Steps in the whole range. A scaled CANopen encoder may hold no whole number of turns."""

    @property
    def multi_turn(self) -> bool:
        return self.span > self.counts_per_turn


class Identity(Struct, frozen=True):
    """An identity is what an encoder tells about itself. None stands for what it was not asked."""

    serial: str | None = None
    """Whatever tells this part from another, in words for a message."""
    direction: Direction | None = None


NO_IDENTITY = Identity()


class Sample(Struct, gc=False):
    """A sample is one reading as the encoder gave it."""

    steps: int
    """0 <= steps < resolution.span, in binary."""
    resolution: Resolution
    at: float
    alarms: frozenset[Alarm] = NO_ALARMS
    temperature: float | None = None
    lag: float = 0.0
    """How long before `at` the encoder may have latched the position."""
    identity: Identity = NO_IDENTITY
    """A driver passes the same object for as long as nothing changes, which is quick to check."""


class Record(Struct, gc=False):
    """A record is one reading as it is published."""

    ts: float
    seq: int
    angle: float
    turns: int | None
    counts: int
    position: float
    rpm: float | None
    temperature: float | None
    alarms: tuple[Alarm, ...]
    quality: Quality
    velocity: float | None = None
    """In `unit` a second. The records that release 0.1.0 spooled lack it."""


class AlarmRecord(Struct, frozen=True):
    """An alarm record is published whenever the active alarms change."""

    ts: float
    active: tuple[Alarm, ...]
    raised: tuple[Alarm, ...]
    cleared: tuple[Alarm, ...]


class CalibrationRecord(Struct, frozen=True):
    """A calibration record is the published view of a calibration."""

    ts: float | None
    direction: Direction
    offset: float
    """In the unit of `position`, before `linearize`."""
    per_turn: float = 360.0
    """The value in force: that of a `span`, or else the file's."""


class CommandName(StrEnum):
    """These are the commands that an encoder takes."""

    ZERO = "zero"
    PRESET = "preset"
    DIRECTION = "direction"
    CLEAR_ALARMS = "clear_alarms"
    SPAN = "span"


class Command(Struct, frozen=True):
    """A command holds what the user sent, after parsing."""

    name: CommandName
    id: CommandId | None = None
    expires: float | None = None
    angle: float | None = None
    turns: int | None = None
    position: float | None = None
    """A `span` without it is a reset."""
    direction: Direction | None = None


TIME_QUERY_EXPIRES = 1.0
"""A `clear_alarms` with this `expires` only asks for the gateway's time, which its refusal gives.

No release carries it out, so `encoderd send` can ask any of them.
"""


class Failure(StrEnum):
    """These are the values of `error` in a result."""

    BAD_PAYLOAD = "bad_payload"
    UNKNOWN_COMMAND = "unknown_command"
    OUT_OF_RANGE = "out_of_range"
    LOCKED = "locked"
    OFFLINE = "offline"
    SHAFT_MOVING = "shaft_moving"
    NOT_CONFIRMED = "not_confirmed"
    STORAGE = "storage"
    BUSY = "busy"
    EXPIRED = "expired"


class Result(Struct, frozen=True):
    """A result is the published answer to a command."""

    ts: float
    id: CommandId | None
    command: str
    ok: bool
    applied: Applied | UnsetType = UNSET
    error: Failure | UnsetType = UNSET
    message: str | UnsetType = UNSET
    remaining: tuple[Alarm, ...] | UnsetType = UNSET
    repeat: bool | UnsetType = UNSET


class Receipt(Struct, frozen=True):
    """A receipt keeps the result of a started command, to answer a repeat of its `id`."""

    command: Command
    result: Result


class CommandError(Exception):
    """This exception ends a command, and becomes the error in its result."""

    def __init__(self, error: Failure, message: str, command_id: CommandId | None = None) -> None:
        super().__init__(message)
        self.error = error
        self.command_id = command_id
