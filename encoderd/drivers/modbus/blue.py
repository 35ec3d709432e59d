"""This driver reads the Blue Encoder A58S10 over Modbus."""

import re

from pydantic import Field

from encoderd.drivers.base import DriverContext, joined_steps
from encoderd.drivers.modbus.clients import SAVING_S, ModbusLink
from encoderd.drivers.modbus.registers import (
    ListeningRegisterConfig,
    RegisterDriver,
    registers_within,
)
from encoderd.drivers.side_read import SideRead, plausible_celsius
from encoderd.faults import Incomplete, NoAnswer, NotSent
from encoderd.model import Direction
from encoderd.protocols import blue
from encoderd.protocols.blue import Setting
from encoderd.protocols.modbus import READ_HOLDING, Block


class BlueConfig(ListeningRegisterConfig):
    """Configures a Blue A58S10 on Modbus."""

    max_bits = 16
    max_turn_bits = 16

    bits: int | None = Field(14, ge=1, le=16)
    """The single-turn resolution."""
    turn_bits: int | None = Field(12, ge=0, le=16)
    """The resolution of the turn counter; 0 for a single-turn unit."""
    first_register: int = Field(blue.FACTORY_REGISTER, ge=0, le=65533, alias="register")
    """The first register, as it goes on the wire."""

    @property
    def factory_speed(self) -> int:
        return 115200

    @property
    def position_block(self) -> Block:
        return Block(READ_HOLDING, self.first_register, 1 + self.given_resolution.multi_turn)


class BlueModbusDriver(RegisterDriver[BlueConfig]):
    """Reads the position and temperature by Modbus, and sends settings in the maker's frames."""

    config_type = BlueConfig
    refusal_hint = "check the key `register`"

    def __init__(self, config: BlueConfig, context: DriverContext[ModbusLink]) -> None:
        super().__init__(config, context)
        # Its settings carry no address, so a neighbour would obey them too.
        alone = context.alone and not context.has_unlisted_neighbour
        self._takes_settings = alone and self.is_serial and not config.listen
        self.can_set_direction = self._takes_settings
        self.sets_turns_apart = self.resolution.multi_turn
        self._temperature_block = Block(
            READ_HOLDING, config.first_register + blue.TEMPERATURE_OFFSET, 1
        )
        self.side_reads.append(
            SideRead("temperature", self._read_temperature, self._discard_temperature)
        )

    def steps_in(self, registers: bytes) -> int:
        turns, counts = divmod(int.from_bytes(registers), 1 << 16)
        return joined_steps(turns, counts, self.resolution)

    def note_observed_read(self, function: int, first: int, registers: bytes) -> None:
        found = registers_within(self._temperature_block, function, first, registers)
        if found:
            self.temperature = plausible_celsius(int.from_bytes(found, signed=True))

    def can_set(self, steps: int) -> bool:
        return self._takes_settings

    async def set_position(self, steps: int) -> None:
        turns, counts = divmod(steps, self.resolution.counts_per_turn)
        # Write the turns first. Once the counts are 0, jitter could slip into the turn below.
        if self.resolution.multi_turn:
            await self.set_turns(turns)
        try:
            await self.send_setting(blue.word_request(Setting.COUNTS, counts))
        except NotSent as fault:
            if self.resolution.multi_turn:
                raise Incomplete(str(fault)) from None
            raise fault from None

    async def set_turns(self, turns: int) -> None:
        await self.send_setting(blue.word_request(Setting.TURNS, turns))

    async def set_direction(self, direction: Direction) -> None:
        answer = await self.send_setting(
            blue.setting_request(Setting.DIRECTION, direction == "ccw")
        )
        if not re.search(rb"[ -~]", answer):
            raise NoAnswer("the encoder did not answer the change of direction")

    async def send_setting(self, request: bytes) -> bytes:
        """Sends a setting. The answer is text of unknown wording, and proves nothing by itself."""
        return (await self.line.collect(request, extra_s=SAVING_S)).strip(b"\x00\xff")

    async def _read_temperature(self) -> None:
        registers = await self.read_registers(
            self._temperature_block, "this unit may have no sensor"
        )
        self.temperature = plausible_celsius(int.from_bytes(registers, signed=True))

    def _discard_temperature(self) -> None:
        self.temperature = None
