"""This driver listens to an encoder on a J1939 bus. Sending would need an address of its own."""

from typing import Self

from pydantic import Field, model_validator

from encoderd.config.buses import BusConfig
from encoderd.config.encoder import ResolutionConfig
from encoderd.drivers.base import Arrivals, Driver, DriverContext, checked_steps
from encoderd.drivers.can_config import check_fits_four_bytes, frame_seconds
from encoderd.faults import Fault
from encoderd.links.can import CanLink
from encoderd.model import NO_ALARMS, NO_IDENTITY, Alarm, Identity, Sample
from encoderd.protocols import j1939
from encoderd.protocols.can import CanFrame
from encoderd.runtime.fault_log import FaultLog

_FAULTY = frozenset({Alarm.DEVICE_ERROR})


class J1939Config(ResolutionConfig):
    """Configures an encoder that broadcasts PGN 65450."""

    bus_type = "can"

    address: int = Field(ge=j1939.ADDRESSES[0], le=j1939.ADDRESSES[-1])
    """The source address: the last byte of its identifier."""
    refresh_hz: float = Field(20, ge=0.0001, le=100_000)
    """The rate to expect."""

    @property
    def listens(self) -> bool:
        return True

    @property
    def factory_speed(self) -> int:
        return j1939.FACTORY_BITRATE

    def claims(self) -> tuple[str, ...]:
        return (f"J1939 address 0x{self.address:02X}",)

    def seconds_per_reading(self, bus: BusConfig) -> float:
        return frame_seconds(bus, j1939.FRAME_BYTES, extended=True)

    @model_validator(mode="after")
    def _fits_its_frame(self) -> Self:
        check_fits_four_bytes(self)
        return self


class J1939Driver(Driver[J1939Config, CanLink]):
    """Takes the positions from one address, and notes which device has claimed that address."""

    config_type = J1939Config

    def __init__(self, config: J1939Config, context: DriverContext[CanLink]) -> None:
        super().__init__(config, context)
        self.resolution = config.given_resolution
        self._arrivals = Arrivals(config.refresh_hz, context.link.backlog)
        self._code_log = FaultLog(self.log, "reports no fault any more")
        self._identity = NO_IDENTITY
        """It outlasts the port. A claim comes only at power-on, so a spare would be forgotten."""

    async def start(self) -> None:
        address = self.config.address
        positions = j1939.identifiers(j1939.POSITION, address)
        claims = j1939.identifiers(j1939.ADDRESS_CLAIM, address)
        self.link.subscribe(self._on_frames, positions + claims)

    def stop(self) -> None:
        self.link.unsubscribe(self._on_frames)

    def _on_frames(self, frames: list[CanFrame], now: float) -> None:
        count = sum(j1939.is_position(identifier) for identifier, _ in frames)
        times = iter(self._arrivals.spread(count, now) if count else ())
        for identifier, data in frames:
            if j1939.is_position(identifier):
                self._take_position(data, next(times))
            elif len(data) == j1939.FRAME_BYTES:
                maker, serial = j1939.maker_and_serial_in(data)
                self._identity = Identity(f"manufacturer {maker}, identity number {serial}")

    def _take_position(self, data: bytes, at: float) -> None:
        try:
            value, code = j1939.position_in(data)
            steps = checked_steps(value, self.resolution)
        except Fault as fault:
            self.context.on_fault(fault)
            return
        if code:
            self._code_log.fail(f"the encoder reports fault {code:04X}: see its manual", "code")
        elif self._code_log.count:
            self._code_log.succeed()
        alarms = _FAULTY if code else NO_ALARMS
        lag = self._arrivals.lag
        sample = Sample(steps, self.resolution, at, alarms, None, lag, self._identity)
        self.context.on_sample(sample)
