"""This driver reads SSI encoders through an SPI controller, and knows each maker's defaults."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from encoderd.config.base import KeyFault
from encoderd.config.buses import BusConfig
from encoderd.config.device_alarms import StatusEntry
from encoderd.config.encoder import Code, CodedConfig
from encoderd.config.pins import ClearPin
from encoderd.drivers.base import Driver, DriverContext, jitter_steps, joined_steps
from encoderd.drivers.control_wires import ClearWire
from encoderd.faults import BrokenWire
from encoderd.links.spi import SpiLink
from encoderd.model import NO_ALARMS, Alarm, Sample, shortest
from encoderd.protocols import ssi
from encoderd.protocols.ssi import Layout, Parity

_CLOCKS_A_BYTE = 9
"""A Raspberry Pi idles for one clock after each byte."""


def transfer_seconds(bus: BusConfig, byte_count: int, pause_us: float) -> float:
    return byte_count * _CLOCKS_A_BYTE / bus.speed + pause_us / 1e6


class SsiConfig(CodedConfig):
    """Configures any SSI encoder."""

    bus_type = "ssi"
    alone = True

    layout: Layout = "packed"
    """packed: the turns, then the angle. tree: each padded, to 12 and 13 places."""
    pause_us: float = Field(100, ge=0, le=100_000)
    """The pause between two reads. It must be longer than the encoder's monoflop time."""
    double_read: bool = False
    """Clock the word out twice, and refuse it if the two differ."""
    trailing_zero: bool | None = None
    """true: a word without a 0 after it is a broken wire. false: the word repeats at once."""
    status_bits: tuple[StatusEntry, ...] = Field((), max_length=16)
    """The bits after the position: each an alarm's name, ignore, or {alarm: NAME, active: low}."""
    parity: Parity | None = None
    """One last bit, over the position and the status bits."""
    clear_pin: ClearPin | None = None
    """The GPIO line whose falling edge zeroes the encoder."""

    @property
    def factory_speed(self) -> int:
        return 500_000

    @property
    def decoding(self) -> str:
        return f"layout: {self.layout if self.word.is_padded else 'packed'}"

    @property
    def word(self) -> ssi.Word:
        return ssi.Word(
            self.given_resolution,
            self.layout,
            gray=self.gray,
            trailing_zero=self.trailing_zero,
            double_read=self.double_read,
            status_bits=len(self.status_bits),
            parity=self.parity,
        )

    def machine_claims(self) -> tuple[str, ...]:
        return self.clear_pin.claims() if self.clear_pin else ()

    def seconds_per_reading(self, bus: BusConfig) -> float:
        return transfer_seconds(bus, self.word.byte_count, self.pause_us)

    @model_validator(mode="after")
    def _fits_its_layout(self) -> Self:
        turn_bits, bits = ssi.widths(self.given_resolution)
        if self.layout == "tree" and bits > ssi.TREE_ANGLE_PLACES:
            key = "counts_per_turn" if self.counts_per_turn else "bits"
            raise KeyFault(key, "the tree layout has at most 13 bits a turn: try `layout: packed`")
        if self.layout == "tree" and turn_bits > ssi.TREE_TURN_PLACES:
            key = "turn_count" if self.turn_count else "turn_bits"
            raise KeyFault(
                key, "the tree layout has at most 12 bits of turns: try `layout: packed`"
            )
        return self


class RdeSsiConfig(SsiConfig):
    """Gives the defaults of an RDE165T60 with SSI."""

    max_turn_bits = 0

    pause_us: float = Field(600, ge=0, le=100_000)
    """The pause between two reads. It must be more than 500."""
    trailing_zero: bool | None = False
    """An RDE repeats its word at once."""

    @property
    def factory_speed(self) -> int:
        return 200_000


class EltraSsiConfig(SsiConfig):
    """Gives the defaults of an Eltra encoder with SSI."""

    code: Code = "gray"
    """Whether the encoder sends binary or Gray code."""
    layout: Layout = "tree"
    """tree: the turns and the angle padded, to 12 and 13 places. packed: without padding."""
    pause_us: float = Field(40, ge=0, le=100_000)
    """The pause between two reads. It must be more than 35."""
    trailing_zero: bool | None = True
    """A word without a 0 after it is a broken wire."""


class BlueSsiConfig(SsiConfig):
    """Gives the defaults of a Blue A58S10 with SSI."""

    bits: int | None = Field(14, ge=1, le=32)
    """The single-turn resolution."""
    turn_bits: int | None = Field(12, ge=0, le=32)
    """The resolution of the turn counter; 0 for a single-turn unit."""
    pause_us: float = Field(30, ge=0, le=100_000)
    """The pause between two reads. It must be 30 or more."""


class SsiDriver(Driver[SsiConfig, SpiLink]):
    """Reads an SSI word, and tells a broken wire from a position where the bits allow it."""

    config_type: ClassVar[type[SsiConfig]] = SsiConfig

    # The encoder acts on the edge of the clear wire, or not at all.
    may_act_late = False

    def __init__(self, config: SsiConfig, context: DriverContext[SpiLink]) -> None:
        super().__init__(config, context)
        self.resolution = config.given_resolution
        self._word = config.word
        self._pause_s = config.pause_us / 1e6
        self._clear = ClearWire(config.clear_pin, context) if config.clear_pin else None
        self._jitter_steps = jitter_steps(self.resolution)
        self._last_valid: int | None = None
        """The last position that showed the wire to be whole."""

    async def start(self) -> None:
        self._last_valid = None
        if self._clear:
            await self._clear.start()

    def close(self) -> None:
        if self._clear:
            self._clear.close()

    async def read(self) -> Sample:
        data, began, ended = await self.link.read(self._word.byte_count, self._pause_s)
        try:
            steps = self._steps_in(data)
        except BrokenWire:
            self._last_valid = None
            raise
        alarms = self._alarms_in(data) if self.config.status_bits else NO_ALARMS
        return Sample(steps, self.resolution, ended, alarms, None, ended - began)

    def can_set(self, steps: int) -> bool:
        return steps == 0 and self._clear is not None

    async def set_position(self, steps: int) -> None:
        assert self._clear is not None
        await self._clear.zero()

    def _alarms_in(self, data: bytes) -> frozenset[Alarm]:
        levels = zip(self.config.status_bits, self._word.status_in(data), strict=True)
        raised = {bit.alarm for bit, level in levels if level == (bit.active == "high")}
        return frozenset(Alarm(name) for name in raised - {"ignore"})

    def _steps_in(self, data: bytes) -> int:
        turns, counts = self._word.decode(data)
        if data != self._word.all_ones:
            self._last_valid = joined_steps(turns, counts, self.resolution)
            return self._last_valid
        # An open wire reads as all ones, and so does one real position. Accept it only if the
        # shaft was just seen next to that position.
        per_turn = self.resolution.counts_per_turn
        span = self.resolution.span
        steps = turns * per_turn + counts
        if self._last_valid is None or counts >= per_turn or steps >= span:
            raise ssi.stuck_high()
        if abs(shortest(steps - self._last_valid, span)) > self._jitter_steps:
            raise ssi.stuck_high()
        return steps


class RdeSsiDriver(SsiDriver):
    """Reads an RDE165T60 with SSI."""

    config_type = RdeSsiConfig


class EltraSsiDriver(SsiDriver):
    """Reads an Eltra encoder with SSI."""

    config_type = EltraSsiConfig


class BlueSsiDriver(SsiDriver):
    """Reads a Blue A58S10 with SSI."""

    config_type = BlueSsiConfig
