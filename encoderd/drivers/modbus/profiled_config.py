"""Loads the profile of a `modbus` encoder, and combines it with that encoder's own keys."""

import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import ValidationInfo, WithJsonSchema, field_validator, model_validator

from encoderd.config.base import KeyFault
from encoderd.config.buses import BusConfig, serial_seconds
from encoderd.config.problems import ConfigError, FaultyFile, suggest
from encoderd.config.text import Unreadable
from encoderd.drivers.modbus.numbers import Setting, Steps
from encoderd.drivers.modbus.profile import Profile, built_in_profiles, load_profile
from encoderd.drivers.modbus.registers import ListeningRegisterConfig
from encoderd.drivers.side_read import SIDE_READ_PERIOD_S
from encoderd.protocols.modbus import MAX_REGISTERS, Block

_ALTERNATIVES = (("bits", "counts_per_turn"), ("turn_bits", "turn_count"))


def _find_profile(name: str, folder: Path) -> Profile | ValueError:
    built_in = built_in_profiles()
    typed = os.path.expanduser(name) if name.startswith("~/") else name  # noqa: PTH111
    path = built_in.get(name.lower()) or folder / typed
    try:
        return load_profile(path)
    except ConfigError as error:
        return FaultyFile(error)
    except Unreadable as error:
        hint = "" if "." in name else f"; for a built-in profile, {suggest(name, built_in)}"
        return ValueError(f"{path} {error}{hint}")


def _profile(name: object, info: ValidationInfo) -> Profile | ValueError:
    """Each file is read once in a load, however many encoders name it."""
    if isinstance(name, Profile):
        return name
    if not isinstance(name, str | Path):
        return ValueError("must be the name of a built-in profile, or the path of a file")
    context = info.context or {}
    known: dict[object, Profile | ValueError] = context.setdefault("profiles", {})
    if name not in known:
        known[name] = _find_profile(str(name), context.get("folder", Path()))
    return known[name]


class ProfiledConfig(ListeningRegisterConfig):
    """Configures a Modbus encoder that a profile describes."""

    profile: Annotated[Profile, WithJsonSchema({"type": "string", "examples": ["briter"]})]
    """The name of a built-in profile, or a YAML file."""

    @property
    def factory_speed(self) -> int | None:
        return self.profile.baud

    @property
    def factory_framing(self) -> dict[str, object]:
        return {"parity": self.profile.parity, "stop_bits": self.profile.stop_bits}

    @property
    def decoding(self) -> str:
        read = self.profile.read
        if read.turns and self.given_resolution.multi_turn:
            return f"{read.steps.decoding}; turns in {read.turns.decoding}"
        return read.steps.decoding

    @property
    def loses_turns(self) -> bool:
        return self.profile.loses_turns and self.given_resolution.multi_turn

    @property
    def turns_setting(self) -> Setting | None:
        """The setting on which the turns depend, if they are wanted."""
        turns = self.profile.read.turns
        return turns.only_if if turns and self.given_resolution.multi_turn else None

    @property
    def position_block(self) -> Block:
        read = self.profile.read
        if read.counts and not self.given_resolution.multi_turn:
            # An unsolicited frame has the profile's layout, even if its turns are not wanted.
            return read.position_block if self.listen else read.counts.block
        return read.position_block

    @property
    def block_with_alarms(self) -> Block | None:
        """The position's block and the alarm register, if no other register lies between them."""
        alarms = self.profile.read.alarms
        if alarms is None or self.listen:
            return None
        blocks = (self.position_block, alarms.block)
        first = min(block.first for block in blocks)
        length = max(block.first + block.length for block in blocks) - first
        adjacent = length <= min(MAX_REGISTERS, sum(block.length for block in blocks))
        same_table = blocks[0].function == blocks[1].function
        return Block(alarms.block.function, first, length) if adjacent and same_table else None

    def seconds_on_line(self, bus: BusConfig) -> float:
        read = self.profile.read
        seconds = super().seconds_on_line(bus)
        share = 0 if self.listen else min(1, 1 / (SIDE_READ_PERIOD_S * self.refresh_hz))
        direction = self.profile.commands.direction_bits
        joint = self.block_with_alarms
        if joint:
            seconds += serial_seconds(bus, 2 * (joint.length - self.position_block.length))
        elif read.alarms:
            alarms_share = 1 if read.alarms.every_poll and not self.listen else share
            seconds += alarms_share * serial_seconds(bus, 13 + 2 * read.alarms.block.length, 1)
        for side in filter(
            None, (read.temperature, self.turns_setting, direction and direction[0])
        ):
            seconds += share * serial_seconds(bus, 13 + 2 * side.block.length, 1)
        return seconds

    @model_validator(mode="before")
    @classmethod
    def _with_profile_defaults(cls, entry: object, info: ValidationInfo) -> object:
        if not isinstance(entry, dict):
            return entry
        profile = _profile(entry.get("profile"), info)
        if not isinstance(profile, Profile):
            return entry
        signed = profile.reads_signed if profile.signed_turns is None else profile.signed_turns
        defaults: dict[str, object] = {"signed_turns": signed, "address": profile.address}
        for pair in _ALTERNATIVES:
            if not entry.keys() & pair:
                defaults |= {key: getattr(profile, key) for key in pair}
        return defaults | entry

    @field_validator("profile", mode="before")
    @classmethod
    def _loaded(cls, name: object, info: ValidationInfo) -> Profile:
        profile = _profile(name, info)
        if isinstance(profile, ValueError):
            raise profile.with_traceback(None)
        return profile

    @model_validator(mode="after")
    def _registers_hold_resolution(self) -> Self:
        read = self.profile.read
        resolution = self.given_resolution
        counts_key = "counts_per_turn" if self.counts_per_turn else "bits"
        turns_key = "turn_count" if self.turn_count else "turn_bits"
        if read.turns and self.turn_bits is None and self.turn_count is None:
            raise KeyFault("turn_bits", "is required, since the profile reads turns")
        if resolution.multi_turn and not (read.position or read.turns):
            raise KeyFault(turns_key, "the profile reads only counts; it needs turns or position")
        for name, number, values, key in (
            ("position", read.position, resolution.counts_per_turn, counts_key),
            ("position", read.position, resolution.span, turns_key),
            ("counts", read.counts, resolution.counts_per_turn, counts_key),
            ("turns", read.turns, resolution.span // resolution.counts_per_turn, turns_key),
        ):
            scale = number.scale if isinstance(number, Steps) else 1
            if number and number.type != "f32" and values > scale * (1 << number.width):
                raise KeyFault(key, f"is more than the profile's {name} can hold: a {number.type}")
        return self
