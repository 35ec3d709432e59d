"""Defines what the bus task and the commands need of every driver, and checks that all share."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from encoderd.config.encoder import EncoderConfig
from encoderd.faults import Fault, OutOfRange
from encoderd.links.backlog import Backlog
from encoderd.links.base import Link
from encoderd.links.hardware import Hardware
from encoderd.model import Direction, Resolution, Sample
from encoderd.protocols.gray import from_gray
from encoderd.runtime.logs import Logger

ConfigT = TypeVar("ConfigT", bound=EncoderConfig)
LinkT = TypeVar("LinkT", bound=Link)

ADAPTER_LAG_S = 0.016
"""A USB adapter can hold received bytes back for this long."""
MAX_AGE_S = 0.5
"""No reading may be older than its time by more than this, or than the timeout if it is longer."""
UNDATED = math.inf
"""The lag of a sample from a backlog, whose time is only the earliest possible. It is dropped."""
_MAX_LAG_S = 1.0
_JITTER_TURNS = 0.05 / 360


@dataclass(frozen=True)
class DriverContext(Generic[LinkT]):
    """Holds what a driver is given to work with."""

    link: LinkT
    hardware: Hardware
    alone: bool
    """Whether it is the only configured encoder on its bus."""
    on_samples: Callable[[Sequence[Sample]], None]
    """Receives readings that arrived together without a poll, with one resolution and one lag."""
    on_fault: Callable[[Fault], None]
    """Counts and logs a fault that happens outside a poll."""
    log: Logger
    has_unlisted_neighbour: bool = False
    """Whether an encoder that the file omits was once calibrated on this line."""

    def on_sample(self, sample: Sample) -> None:
        self.on_samples((sample,))


class Driver(Generic[ConfigT, LinkT]):
    """Reads and commands one encoder.

    The bus task makes one call at a time on a link, and any call may raise LinkError.

    A driver does not decide whether a command is allowed: it sends what it is told to, once. Its
    exception says what became of the encoder. NotSent and Refused mean that it is surely unchanged,
    Incomplete that only some of the writes were made, and any other Fault that nobody can tell.
    """

    config_type: ClassVar[type[EncoderConfig]]
    needs_rest = False
    """Whether `set_position` and `clear_alarms` work only while the shaft stands still."""
    sets_turns_apart = False
    """Whether turns and counts are two writes. It then has `set_turns`, and a shaft must not pass
    into another turn during `set_position`."""
    saves_on_request = False
    """A new position is lost with the power, unless the encoder is told to `save` it."""
    may_act_late = True
    """Whether the encoder may carry out `set_position` some time after the call has returned."""
    can_set_direction = False
    can_clear_alarms = False

    def __init__(self, config: ConfigT, context: DriverContext[LinkT]) -> None:
        """Does no I/O."""
        self.config = config
        self.context = context
        self.link = context.link
        self.log = context.log
        self.poll_period_s: float | None = None if config.listens else 1 / config.refresh_hz
        """The bus reads this again after each poll. If it starts as None, there are no polls."""

    def use_keys(self, config: ConfigT) -> None:
        """Is called after a reload that has changed only keys of the axis."""

    async def start(self) -> None:
        """Is called after each opening of the link. It must not wait for the encoder."""

    def stop(self) -> None:
        """Is called before each closing of the link, whether or not `start` was."""

    def close(self) -> None:
        """Is called when the bus ends for good, to free what outlives a reopening."""

    async def read(self) -> Sample | None:
        """Asks for the position now, or returns None if it cannot be asked. Raises Fault."""
        return None

    def poll(self) -> Awaitable[Sample | None]:
        """Uses its scheduled turn on the bus for a reading, housekeeping or both. Raises Fault."""
        return self.read()

    def can_set(self, steps: int) -> bool:
        """Whether the encoder itself can be made to read `steps`."""
        return False

    async def set_position(self, steps: int) -> None:
        raise NotImplementedError

    async def save(self) -> None:
        """Makes the encoder keep its present count over a loss of power."""
        raise NotImplementedError

    async def set_turns(self, turns: int) -> None:
        raise NotImplementedError

    async def set_direction(self, direction: Direction) -> None:
        """Changes nothing if it counts that way already."""
        raise NotImplementedError

    async def clear_alarms(self) -> None:
        """The next reading shows the alarms that remain."""
        raise NotImplementedError


AnyDriver = Driver[Any, Any]


def jitter_steps(resolution: Resolution) -> float:
    """Returns how far the reading of a resting shaft may wander."""
    return max(2, resolution.counts_per_turn * _JITTER_TURNS)


def checked_steps(value: int, resolution: Resolution, gray: bool = False) -> int:
    """Converts a value from the wire to steps, or raises OutOfRange.

    A value that is too large is never masked, because that would hide a wrong `bits`.
    """
    steps = from_gray(value) if gray else value
    if not 0 <= steps < resolution.span:
        keys = "bits and turn_bits" if resolution.multi_turn else "bits"
        raise OutOfRange(
            f"the encoder sent {steps}, but the configured resolution ends at "
            f"{resolution.span - 1}: check {keys}"
        )
    return steps


def joined_steps(turns: int, counts: int, resolution: Resolution) -> int:
    """Joins turns and counts into steps, or raises OutOfRange."""
    if not 0 <= counts < resolution.counts_per_turn:
        raise OutOfRange(
            f"the encoder sent {counts} counts, but the configured turn ends at "
            f"{resolution.counts_per_turn - 1}: check bits"
        )
    steps = turns * resolution.counts_per_turn + counts
    if not 0 <= steps < resolution.span:
        raise OutOfRange(f"the encoder sent turn {turns}, beyond the configured: check turn_bits")
    return steps


class Arrivals:
    """Estimates when each frame of a burst was sent.

    An adapter or a stall delivers several frames at once. With one time for all of them, a moving
    shaft would seem to jump.
    """

    def __init__(self, refresh_hz: float, backlog: Backlog[Any]) -> None:
        self._backlog = backlog
        self.lag = ADAPTER_LAG_S
        """How much older than its time a frame of the last burst may be."""
        self._period_s = 1 / refresh_hz
        self._last = -math.inf

    def spread(self, count: int, now: float) -> Sequence[float]:
        """Returns the times of `count` frames that arrived together at `now`, oldest first."""
        gap = now - self._last
        self._last = now
        if self._backlog.since < now <= self._backlog.until:
            self.lag = UNDATED
            return [self._backlog.since] * count
        late_s = gap - self._period_s
        self.lag = ADAPTER_LAG_S if late_s < ADAPTER_LAG_S else min(late_s, _MAX_LAG_S)
        if count == 1:
            return (now,)
        step = min(self._period_s, gap / count)
        return [now - step * behind for behind in range(count - 1, -1, -1)]
