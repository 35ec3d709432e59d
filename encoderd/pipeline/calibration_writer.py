"""This module saves one encoder's calibration, its doubts and its counted turns."""

import math
import time

from msgspec.structs import replace

from encoderd.axis.calibration import Calibration, Checkpoint
from encoderd.model import Receipt
from encoderd.pipeline.encoder import EncoderPipeline
from encoderd.runtime.fault_log import FaultLog
from encoderd.storage.calibration import CalibrationStore, StorageError

REST_BEFORE_CHECKPOINT_S = 1.0
CHECKPOINT_EVERY_S = 10.0
_TS_STEP_MS = 1.0


class CalibrationWriter:
    """A writer puts commands' calibrations on disk, and saves what changes between commands.

    A new doubt, and the identity and place of a calibrated encoder, are saved at once. Counted
    turns are saved seldom, to spare an SD card. When the shaft leaves its checkpoint too soon for
    a new one, the checkpoint is marked as `moving`, and a crash then leaves a doubt.
    """

    def __init__(self, pipeline: EncoderPipeline, store: CalibrationStore) -> None:
        self._pipeline = pipeline
        self._name = pipeline.status.name
        self._store = store
        self._saved = store.calibration(self._name)
        self._slow_at = 0
        self._slow_since = -math.inf
        """The shaft has stayed near `_slow_at` since then."""
        self._retry_at = -math.inf
        self._checkpointed_at = -math.inf
        self._rests_at = 0
        self._rests_since = -math.inf
        self._last_seen_saved_at = -math.inf
        self._fault_log = FaultLog(pipeline.log, "turns and doubts are being saved again")

    @property
    def needs_watching(self) -> bool:
        """Says whether a save can fall due without a change of the doubts."""
        motion = self._pipeline.axis.motion
        tracking = motion.tracker or motion.volatile_turns or self._saved.checkpoint
        return bool(tracking or self._fault_log.count)

    @property
    def has_unsaved_doubts(self) -> bool:
        return not set(self._wanted().doubts) <= set(self._saved.doubts)

    def as_latest(self, calibration: Calibration) -> Calibration:
        """Returns `calibration`, dated after all that other names have stored at its place.

        The latest one holds for the encoder there, and the system clock may have been set back.
        """
        rivals = [
            other.ts + _TS_STEP_MS
            for name, other in self._store.calibrations.items()
            if name != self._name and other.ts and other.place == calibration.place
        ]
        ts = max([calibration.ts or 0.0, *rivals])
        # A new calibration is told from the one before by its `ts`, so the two must differ.
        if ts == self._pipeline.axis.stored.ts:
            ts += _TS_STEP_MS
        return replace(calibration, ts=ts)

    async def save(
        self, calibration: Calibration, receipt: Receipt | None = None, keep_receipt: bool = True
    ) -> None:
        """Raises StorageError. Without `keep_receipt`, the command's id is forgotten."""
        await self._store.save(self._name, calibration, receipt, keep_receipt)
        self._saved = calibration
        self._fault_log.succeed()

    async def save_if_due(self) -> None:
        if time.monotonic() < self._retry_at:
            return
        wanted = self._wanted()
        checkpoint = self._checkpoint_for(wanted)
        last_seen = self._last_seen_for(wanted)
        await self._save_changes(replace(wanted, checkpoint=checkpoint, last_seen=last_seen))

    async def save_now(self) -> None:
        """Saves the exact place of the shaft too, as before a stop."""
        # A command that the stop cut off may have reached the disk, and must not be overwritten.
        axis = self._pipeline.axis
        if self._store.calibration(self._name).ts != axis.stored.ts:
            return
        wanted = self._wanted()
        turning = axis.motion.speed.moving_speed and not axis.resolution.multi_turn
        if turning and wanted.checkpoint and not axis.trust.mismatched:
            # A shaft that goes on turning proves nothing by being found at the same angle.
            wanted = replace(wanted, checkpoint=replace(wanted.checkpoint, moving=True))
        speed = axis.motion.speed
        still_turning = speed.moving_speed and speed.steps_per_s
        if still_turning and wanted.last_seen and not axis.trust.mismatched:
            wanted = replace(wanted, last_seen=replace(wanted.last_seen, moving=True))
        await self._save_changes(wanted)

    def _wanted(self) -> Calibration:
        axis = self._pipeline.axis
        if axis.trust.mismatched:
            # What happens to another encoder says nothing about this calibration.
            return replace(self._saved, spare_serial=axis.stored.spare_serial)
        return axis.trust.marked(axis.to_keep())

    async def _save_changes(self, calibration: Calibration) -> None:
        saved = self._saved
        # An encoder that was never calibrated needs no row, unless it is in doubt.
        needs_row = calibration.matters or saved.matters or calibration.doubts != saved.doubts
        if calibration == saved or not needs_row:
            return
        try:
            await self.save(calibration)
        except StorageError as error:
            self._store.remember(self._name, calibration)
            self._retry_at = time.monotonic() + CHECKPOINT_EVERY_S
            self._fault_log.fail(f"counted turns and doubts will not survive a restart: {error}")

    def _last_seen_for(self, wanted: Calibration) -> Checkpoint | None:
        """Like counted turns, the place of a shaft with volatile turns is saved once it rests."""
        volatile = self._pipeline.axis.motion.volatile_turns
        current = wanted.last_seen
        saved = self._saved.last_seen
        if volatile is None or current is None or saved is None or current == saved:
            return current
        now = time.monotonic()
        if abs(current.unwrapped - self._rests_at) > volatile.same_place_steps:
            self._rests_at = current.unwrapped
            self._rests_since = now
        rests = now - self._rests_since >= REST_BEFORE_CHECKPOINT_S
        if saved.moving and rests and now - self._last_seen_saved_at >= CHECKPOINT_EVERY_S:
            self._last_seen_saved_at = now
            return current
        has_left = abs(current.unwrapped - saved.unwrapped) > volatile.same_place_steps
        return replace(saved, moving=saved.moving or has_left)

    def _checkpoint_for(self, wanted: Calibration) -> Checkpoint | None:
        """Returns the checkpoint that the disk should hold now, which is mostly the saved one."""
        axis = self._pipeline.axis
        current = wanted.checkpoint
        saved = self._saved.checkpoint
        last = axis.motion.last
        if saved is None or last is None or axis.trust.mismatched:
            return current
        now = time.monotonic()
        may_save = now - self._checkpointed_at >= CHECKPOINT_EVERY_S
        multi_turn = axis.resolution.multi_turn
        span = axis.resolution.span
        near = span / 16 if multi_turn else max(1.0, span / 360)
        if current is None:
            # A shaft that jitters at the edge of its window must not cause a write each time.
            total = axis.calibration.sign * axis.value_of(last.steps)
            close = abs(total - axis.calibration.offset - saved.unwrapped) <= near
            if close and not may_save and not saved.moving and not saved.uncertain:
                return saved
            self._checkpointed_at = now
            return None
        if abs(current.unwrapped - self._slow_at) > near:
            self._slow_at = current.unwrapped
            self._slow_since = now
        has_left = abs(current.unwrapped - saved.unwrapped) > near
        if saved.moving:
            slow_for_s = CHECKPOINT_EVERY_S if multi_turn else REST_BEFORE_CHECKPOINT_S
            due = may_save and now - self._slow_since >= slow_for_s
        else:
            due = may_save and has_left and multi_turn
        if due:
            self._checkpointed_at = now
            return current
        return replace(saved, moving=saved.moving or has_left, uncertain=current.uncertain)
