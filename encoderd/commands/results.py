"""This module builds the results of commands."""

from msgspec import UNSET

from encoderd.config.encoder import EncoderConfig
from encoderd.model import Applied, Command, CommandError, CommandId, Result
from encoderd.pipeline.encoder import unix_ms

OUTSIDE_RANGE = "is outside `range`"


def succeeded(command: Command, applied: Applied, message: str = "") -> Result:
    return Result(unix_ms(), command.id, command.name, True, applied, message=message or UNSET)


def failed(name: str, command_id: CommandId | None, error: CommandError) -> Result:
    return Result(unix_ms(), command_id, name, False, error=error.error, message=str(error))


def range_notes(config: EncoderConfig, position: float) -> list[str]:
    """A position outside `range` is accepted, but it is most likely a typing mistake."""
    if config.range is None or config.range[0] <= position <= config.range[1]:
        return []
    low, high = config.range
    cure = "check the number, and `range` in the file"
    return [f"{position:.10g} {OUTSIDE_RANGE} [{low:.10g}, {high:.10g}]: {cure}"]
