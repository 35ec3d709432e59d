"""This module carries out `span`, which sets the scale from a second mark, in the gateway."""

from msgspec.structs import replace

from encoderd.axis import scale
from encoderd.axis.calibration import Calibration
from encoderd.axis.doubts import Remedy
from encoderd.commands.results import range_notes, succeeded
from encoderd.commands.transaction import CalibrationTransaction
from encoderd.model import Alarm, CommandError, CommandName, Failure, Quality, Result, quality_of
from encoderd.pipeline.encoder import unix_ms


async def set_span(transaction: CalibrationTransaction) -> Result:
    """Nothing is written to the encoder, so this command needs no intent."""
    axis = transaction.pipeline.axis
    command = transaction.command
    sample = (await transaction.sampler.observe())[-1]
    transaction.request.check_not_expired()
    old = axis.in_force()
    if command.position is None:
        # A wrong scale may be the cause of other alarms, so only this one stops a reset.
        _check_good(axis.trust.alarms & {Alarm.CALIBRATION_UNCERTAIN})
        if old.span_per_turn is None:
            message = "the file's per_turn was in force already"
            return transaction.commit_nothing(succeeded(command, "host", message))
        return await _commit(transaction, scale.without_span(old, axis.chain))
    scale.check_can_span(old, axis.chain)
    jump = {Alarm.POSITION_JUMP} if axis.motion.too_fast else set()
    _check_good(axis.trust.alarms | sample.alarms | jump)
    count = axis.value_of(axis.unwrapped(sample))
    return await _commit(transaction, scale.spanned(old, axis.chain, count, command.position))


def _check_good(alarms: frozenset[Alarm]) -> None:
    causes = sorted(alarm for alarm in alarms if quality_of([alarm]) is not Quality.GOOD)
    if not causes:
        return
    message = f"the axis is not good ({', '.join(causes)}); put that right first"
    if causes == [Alarm.DISAGREEMENT]:
        message += ", or take `compare` out of the file until both encoders are calibrated"
    raise CommandError(Failure.OUT_OF_RANGE, message)


async def _commit(transaction: CalibrationTransaction, calibration: Calibration) -> Result:
    config = transaction.pipeline.axis.config
    calibration = replace(calibration, ts=unix_ms(), set_by=CommandName.SPAN, applied="host")
    per_turn = calibration.as_record(config).per_turn
    notes = [f"one turn is {per_turn:.10g} {config.unit}"]
    if transaction.command.position is not None:
        notes += range_notes(config, transaction.command.position)
    result = succeeded(transaction.command, "host", "; ".join(notes))
    return await transaction.commit(calibration, Remedy.NONE, result)
