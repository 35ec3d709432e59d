"""This module carries out a zero or preset, in the encoder or in the gateway."""

import asyncio
import time

from msgspec.structs import replace

from encoderd.axis.calibration import offset_for
from encoderd.axis.doubts import Cause, Remedy
from encoderd.axis.readback import Outcome, ReadBack, has_moved, speed_of
from encoderd.axis.scale import keys_of
from encoderd.axis.target import Target, target_of
from encoderd.commands.direction import confirm_direction
from encoderd.commands.results import range_notes, succeeded
from encoderd.commands.sampler import READ_EVERY_S, REST_S
from encoderd.commands.transaction import HALF_DONE, CalibrationTransaction
from encoderd.faults import Fault, Incomplete, LinkError, Refused
from encoderd.model import Alarm, Applied, CommandError, Failure, Result, Sample
from encoderd.pipeline.encoder import unix_ms

READ_BACK_S = 2.0
_TWO_WRITES_S = 0.25
_LAST_READING_WITHIN_S = 0.5
_DIRECTION_UNKNOWN = (
    "the counting direction is unknown, and is taken as {}: check it, and fix it with the key "
    "`direction` in the encoder's entry"
)
_NOT_CARRIED_OUT = (
    f"the encoder has not carried it out in {READ_BACK_S:g} s, and may still do so "
    "(if it never does, set `calibrate: host`)"
)
_SPAN_DROPPED = (
    "the scale from `span` is dropped, and the file's per_turn applies: send `span` again"
)
_NOT_READ_BACK = "the encoder's readings show neither the new position nor the old"


class PositionCommand:
    """This class chooses where one zero or preset is applied, and takes it to its commit."""

    def __init__(self, transaction: CalibrationTransaction) -> None:
        self._transaction = transaction
        self._command = transaction.command
        self._pipeline = transaction.pipeline
        self._axis = transaction.pipeline.axis
        self._sampler = transaction.sampler
        self._driver = transaction.sampler.driver
        self._notes: list[str] = []

    async def run(self) -> Result:
        axis = self._axis
        sampler = self._sampler
        samples = await sampler.observe()
        # A target that does not fit is refused before anything is written.
        self._target(samples)
        if not await confirm_direction(self._transaction, samples[-1]):
            self._notes.append(_DIRECTION_UNKNOWN.format(axis.calibration.direction))
        if axis.motion.last is not samples[-1]:
            samples = await sampler.observe()
        target = self._target(samples)
        if axis.config.calibrate == "device" and self._driver.can_set(self._own_steps(target)):
            samples = await sampler.observe_before_reset()
            if self._would_roll_over(samples):
                await asyncio.sleep(_TWO_WRITES_S)
                samples = await sampler.observe_before_reset()
            target = self._target(samples)
            if self._suits_encoder(target, samples):
                return await self._in_encoder(target, samples)
        # Take the target and the offset from the same sample, or a moving shaft shifts the zero.
        return await self._in_gateway(target, axis.unwrapped(samples[-1]), samples[-1])

    def _suits_encoder(self, target: Target, before: list[Sample]) -> bool:
        if not self._driver.can_set(self._own_steps(target)):
            return False
        if target.sets_angle:
            return not self._would_roll_over(before)
        if self._axis.geared:
            return False
        # The angle is to stay, and writing a whole position would shift it.
        calibration = self._axis.calibration
        gateway_adds = calibration.offset or calibration.sign < 0
        return self._driver.sets_turns_apart and not gateway_adds and not has_moved(before)

    def _would_roll_over(self, before: list[Sample]) -> bool:
        """Says whether the shaft may enter another turn between two writes, of turns and counts."""
        if not self._driver.sets_turns_apart or not has_moved(before):
            return False
        counts_per_turn = self._axis.resolution.counts_per_turn
        counts_then = before[-1].steps % counts_per_turn + speed_of(before) * _TWO_WRITES_S
        return not 0 < counts_then < counts_per_turn

    def _target(self, samples: list[Sample]) -> Target:
        self._transaction.request.check_not_expired()
        self._axis.trust.reference_taken()
        current = self._axis.value_of(self._axis.unwrapped(samples[-1]))
        return target_of(self._command, self._axis.chain, current)

    def _own_steps(self, target: Target) -> int:
        """Returns what the encoder itself must read, for the axis to read `target`."""
        return self._axis.calibration.sign * target.value % self._axis.resolution.span

    def _mark(self, target: Target) -> float | None:
        """A preset of a part builds on the earlier mark, and so depends on the same keys."""
        if target.whole or not self._axis.calibration.mark:
            return target.measured
        return float(target.value * self._axis.chain.count_size)

    def _range_notes(self, target: Target) -> list[str]:
        chain = self._axis.chain
        ends = chain.range_counts
        # The count nearest to an end of the range may lie just outside it.
        if ends is None or ends[0] - 1 < target.value < ends[1] + 1:
            return []
        given = self._command.position
        position = float(chain.forward(target.value)) if given is None else given
        return range_notes(chain.config, position)

    async def _commit(self, target: Target, offset: int, applied: Applied) -> Result:
        axis = self._axis
        remedy = Remedy.DIRECTION_WRITTEN | Remedy.ACKNOWLEDGED
        # Behind a gear, a lost overflow has shifted the load's angle too.
        if target.whole or (target.sets_turns and not axis.geared):
            remedy |= Remedy.TURNS
        if target.whole:
            remedy |= Remedy.POSITION
        old = axis.in_force()
        calibration = replace(
            old,
            ts=unix_ms(),
            offset=offset,
            anchor=old.sign * target.value,
            checkpoint=old.checkpoint if axis.always_tracks else None,
            set_by=self._command.name,
            applied=applied,
            mark=self._mark(target),
            mark_lost=False,
            scale_keys=keys_of(axis.config),
            partly_set=not target.whole and (old.partly_set or not old.was_set),
        )
        if axis.stored.span_per_turn and not calibration.span_per_turn:
            self._notes.append(_SPAN_DROPPED)
        self._notes += self._range_notes(target)
        also = set() if target.whole else axis.trust.left_by_partial_command()
        result = succeeded(self._command, applied, "; ".join(self._notes))
        return await self._transaction.commit(calibration, remedy, result, also)

    async def _in_gateway(self, target: Target, unwrapped: int, sample: Sample) -> Result:
        axis = self._axis
        if Alarm.COUNTING_ERROR in sample.alarms:
            raise CommandError(
                Failure.NOT_CONFIRMED,
                "nothing was changed: the encoder reports counting_error, so no offset can be "
                "taken from its reading; send clear_alarms first",
            )
        span = None if axis.always_tracks else axis.resolution.span
        offset = offset_for(target.value, unwrapped, axis.calibration.sign, span)
        return await self._commit(target, offset, "host")

    async def _in_encoder(self, target: Target, before: list[Sample]) -> Result:
        axis = self._axis
        transaction = self._transaction
        sample_before = before[-1]
        unwrapped_before = axis.unwrapped(sample_before)
        await transaction.save_intent({Cause.POSITION_UNCONFIRMED})
        readback, fault = await self._write(target, before)
        if isinstance(fault, Refused):
            self._notes.append(f"the encoder {fault}; done in the gateway")
            return await self._in_gateway(target, unwrapped_before, sample_before)

        outcome = await self._read_back(readback)
        if self._driver.may_act_late:
            axis.motion.unconfirmed_writes.note(readback, has_moved(before), time.monotonic())
        if outcome is Outcome.TAKEN and readback.late_readings and not fault:
            fault = await self._save_again()
        if outcome is Outcome.TAKEN and not isinstance(fault, Incomplete):
            assert readback.landed is not None
            self._rebase(axis.calibration.sign * target.value, readback.landed)
            # The encoder now holds the zero, so the gateway drops its offset and keeps its sign.
            return await self._commit(target, 0, "device")
        if outcome is Outcome.UNCHANGED and not fault and not self._driver.may_act_late:
            transaction.encoder_unchanged()
            self._notes.append("the encoder ignored it; done in the gateway")
            return await self._in_gateway(target, unwrapped_before, sample_before)
        reason = fault or (_NOT_CARRIED_OUT if outcome is Outcome.UNCHANGED else _NOT_READ_BACK)
        raise CommandError(Failure.NOT_CONFIRMED, f"{reason}; {HALF_DONE}")

    async def _write(
        self, target: Target, before: list[Sample]
    ) -> tuple[ReadBack, Fault | LinkError | None]:
        seen = self._sampler.seen
        began = time.monotonic()
        wanted = self._own_steps(target)
        counts_per_turn = self._axis.resolution.counts_per_turn

        def check_still_at_rest() -> None:
            if self._driver.needs_rest and has_moved([before[-1], *seen]):
                raise CommandError(Failure.SHAFT_MOVING, "the shaft has begun to turn")

        async def write() -> None:
            nonlocal began, wanted
            before.extend(sample for sample in seen if sample.at > before[-1].at)
            seen.clear()
            began = time.monotonic()
            if target.sets_angle:
                await self._driver.set_position(wanted)
            else:
                wanted += before[-1].steps % counts_per_turn - wanted % counts_per_turn
                await self._driver.set_turns(wanted // counts_per_turn)

        fault = await self._transaction.write(write, check_still_at_rest)
        # The speed comes from the last moments before the write, and needs two samples at least.
        recent = [sample for sample in before[:-2] if sample.at > began - 2 * REST_S] + before[-2:]
        in_two_parts = self._driver.sets_turns_apart and target.sets_angle
        return ReadBack(recent, wanted, began, time.monotonic(), in_two_parts), fault

    async def _read_back(self, readback: ReadBack) -> Outcome:
        sampler = self._sampler
        deadline = time.monotonic() + READ_BACK_S
        while True:
            last_try = time.monotonic() >= deadline
            await sampler.ask()
            while sampler.seen:
                readback.see(sampler.seen.popleft())
            if readback.landed and sampler.rests_at(readback.latest):
                readback.see(replace(readback.latest, at=time.monotonic()))
            if readback.unchanged:
                self._pipeline.release_up_to(readback.unchanged)
            if readback.taken or last_try:
                return readback.outcome(deadline - _LAST_READING_WITHIN_S)
            await asyncio.sleep(READ_EVERY_S)

    async def _save_again(self) -> Incomplete | None:
        """An encoder that acted late may have saved its old count."""
        if not self._driver.saves_on_request:
            return None
        try:
            await self._sampler.do(self._driver.save)
        except (Fault, LinkError) as fault:
            return Incomplete(str(fault))
        return None

    def _rebase(self, near: int, sample: Sample) -> None:
        """Goes on from `sample`, the first one after the encoder's own count has changed."""
        self._pipeline.restart_from(sample)
        self._axis.trust.reference_taken()
        if tracker := self._axis.motion.tracker:
            tracker.rebase(near, sample.steps)
