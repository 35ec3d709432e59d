"""This module turns one encoder's samples into records."""

from msgspec.structs import replace

from encoderd.axis import ownership, scale, window
from encoderd.axis.calibration import Calibration, Checkpoint, Fingerprint, Place
from encoderd.axis.chain import Chain
from encoderd.axis.doubts import Remedy
from encoderd.axis.limits import Limits
from encoderd.axis.motion import Motion
from encoderd.axis.ownership import Differences
from encoderd.axis.tracker import TurnTracker
from encoderd.axis.trust import Trust
from encoderd.config.encoder import EncoderConfig
from encoderd.model import NO_IDENTITY, Alarm, Quality, Record, Resolution, Sample, quality_of

_NO_RESOLUTION = Resolution(1, 1)
_GOOD = Quality.GOOD


class Axis:
    """An axis applies the calibration to each sample, and tells `trust` what it saw."""

    def __init__(
        self,
        config: EncoderConfig,
        stored: Calibration,
        place: Place | None = None,
        place_differences: Differences | None = None,
    ) -> None:
        self.config = config
        self.stored = stored
        self.calibration = stored
        """The one in force. It lacks the stored zero if that belongs to another encoder."""
        self.trust = Trust(stored)
        self.resolution = _NO_RESOLUTION
        self.motion = Motion(config, _NO_RESOLUTION, self.trust)
        self.chain = Chain(config, _NO_RESOLUTION)
        self.has_turns = False
        self.always_tracks = False
        self.left_window = False
        """The shaft was seen to pass half the encoder's range from the value last set."""
        self._place = place
        self._place_differences = place_differences or {}
        self._identity = NO_IDENTITY
        self._same_encoder = True
        self._limits: Limits | None = None
        self._window_start = 0
        self._tracks_beyond_window = False
        self._unseen_crossing = 0
        """This is 1 or -1 if the axis seems to have left its window that way during a gap."""
        self._compare_calibration()

    @property
    def fingerprint(self) -> Fingerprint | None:
        if self.resolution is _NO_RESOLUTION:
            return None
        return Fingerprint(self.config.driver, self.config.gray, self.resolution)

    @property
    def geared(self) -> bool:
        return self.config.gear != 1

    @property
    def _window_is_provisional(self) -> bool:
        """Says whether `range` is placed by a scale that is in doubt, and may be put back."""
        return self.trust.rescaled and bool(self.config.range) and not self.stored.checkpoint

    def record(self, sample: Sample, ts: float) -> Record:
        """Its `seq` is 0, because only a record that is published gets one."""
        if sample.resolution is not self.resolution or sample.identity is not self._identity:
            self._meet_encoder(sample)
        motion = self.motion
        motion.follow(sample)
        if self._tracks_beyond_window:
            self._watch_window(sample)
        value = self.value_of(motion.tracker.unwrapped if motion.tracker else sample.steps)
        if (counts_per_s := motion.speed.steps_per_s) is not None:
            counts_per_s *= self.calibration.sign
        position, velocity, turns, angle, rpm = self.chain.read(value, counts_per_s)

        alarms: tuple[Alarm, ...] = ()
        quality = _GOOD
        limit_alarm = self._limits.check(position) if self._limits else None
        if sample.alarms or motion.too_fast or limit_alarm or self.trust.alarms:
            alarms = self._alarms(sample, limit_alarm)
            quality = quality_of(alarms)
        return Record(
            ts,
            0,
            angle,
            turns if self.has_turns else None,
            value % self.resolution.counts_per_turn,
            position,
            rpm,
            sample.temperature,
            alarms,
            quality,
            velocity,
        )

    def unwrapped(self, sample: Sample) -> int:
        """Returns the steps of a recent sample, with the counted turns if there are any."""
        tracker = self.motion.tracker
        return tracker.nearest(sample.steps) if tracker else sample.steps

    def value_of(self, unwrapped: int) -> int:
        """Returns the calibrated position, in steps."""
        calibration = self.calibration
        total = unwrapped + calibration.offset
        if not self.motion.tracker:
            start = self._window_start
            total = (total - start) % self.resolution.span + start
        return calibration.sign * total

    def position_now(self) -> float | None:
        """Returns the position of the last sample, under the calibration now in force."""
        last = self.motion.last
        if last is None:
            return None
        return self.chain.read(self.value_of(self.unwrapped(last)))[0]

    def in_force(self) -> Calibration:
        """Returns the calibration in force with the counted turns, for a command to build on."""
        tracker = self.motion.tracker
        volatile = self.motion.volatile_turns
        return replace(
            self.calibration,
            checkpoint=tracker and Checkpoint(tracker.unwrapped),
            last_seen=volatile and volatile.last_seen,
        )

    def to_keep(self) -> Calibration:
        """Returns what the disk should hold. A calibration for another encoder is left whole."""
        unread = self.resolution is _NO_RESOLUTION
        if unread or self.trust.mismatched:
            return self.stored
        # A span that the file's keys have put out of force is kept, in case they are put back.
        kept = replace(self.in_force(), span_per_turn=self.stored.span_per_turn)
        if self._window_is_provisional:
            return replace(kept, keyed_window_start=self.stored.keyed_window_start)
        return kept

    def with_window(self, calibration: Calibration) -> Calibration:
        """Returns a command's calibration with the window that it will have once it is in force."""
        if calibration.made_for != self.fingerprint:
            return calibration
        keyed, _, _ = scale.under_keys(calibration, self.config, self.resolution)
        return replace(calibration, keyed_window_start=keyed.keyed_window_start)

    def adopt(self, calibration: Calibration) -> None:
        """Puts a command's calibration in force."""
        if calibration.ts != self.stored.ts and calibration.place == self._place:
            self._place_differences = {}
        if calibration.device_direction != self.calibration.device_direction:
            # The command has changed it, and the last sample could not tell that yet.
            direction = self._identity.direction and calibration.device_direction
            self._identity = replace(self._identity, direction=direction)
        # The shaft may have left its window while the calibration was being saved.
        counts_on = calibration.keeps_count_of(self.stored)
        self.stored = calibration
        self._compare_calibration()
        if not self.always_tracks and calibration.checkpoint is None and not counts_on:
            self.motion.tracker = None
            self._unseen_crossing = 0

    def _sample_source(self) -> object:
        """Returns all that gives a sample its meaning."""
        config = self.config
        reading = (config.gray, config.decoding, config.resolution, config.loses_turns)
        return self._place, config.driver, reading

    def continue_from(self, earlier: "Axis") -> None:
        """Goes on from the last sample of the axis that a reload replaces, so there is no gap."""
        last = earlier.motion.last
        if last is None or earlier._sample_source() != self._sample_source():
            return
        self._meet_encoder(last)
        tracker = self.motion.tracker
        self.motion = earlier.motion
        self.motion.tracker = tracker
        self.motion.configure(self.config, self.trust)
        self._unseen_crossing = earlier._unseen_crossing

    def _alarms(self, sample: Sample, limit_alarm: Alarm | None) -> tuple[Alarm, ...]:
        if sample.alarms:
            counted = self.calibration.was_set or self.always_tracks
            relies = self.resolution.multi_turn and counted
            self.trust.device_alarms(sample.alarms, relies_on_turn_counter=relies)
            counts_from_angle = self.motion.tracker and not self.resolution.multi_turn
            if counts_from_angle and Alarm.COUNTING_ERROR in sample.alarms:
                self.trust.angle_failed()
        active = {*self.trust.alarms, *sample.alarms}
        if limit_alarm:
            active.add(limit_alarm)
        if self.motion.too_fast:
            active.add(Alarm.POSITION_JUMP)
        return tuple(sorted(active))

    def _meet_encoder(self, sample: Sample) -> None:
        """Handles the first sample, or one with another resolution or identity than the last."""
        first = self.resolution is _NO_RESOLUTION
        same = (sample.resolution, sample.identity) == (self.resolution, self._identity)
        if not same:
            self.stored = self.to_keep().having_seen(sample.identity.serial)
        resolution = sample.resolution
        same_resolution = resolution == self.resolution
        was_same_encoder = self._same_encoder
        self.resolution = resolution
        self._identity = sample.identity
        if same:
            return
        self._compare_calibration()
        if same_resolution and was_same_encoder and self._same_encoder:
            # The encoder has only told more about itself.
            return
        self.motion = Motion(self.config, resolution, self.trust, self.stored.last_seen)
        self.motion.tracker = self._tracker_for(sample, first)
        if not self.trust.mismatched and not self._window_is_provisional:
            self._compare_window(sample)

    def _compare_window(self, sample: Sample) -> None:
        """Tells `trust` what a change of `range`, `track_turns` or `modulo` does to the reading."""
        if not self.has_turns:
            self.trust.turns_dropped()
        if self.stored.made_for != self.fingerprint:
            return
        total = self.calibration.sign * self.value_of(self.unwrapped(sample))
        if window.has_moved(self.stored, sample.steps, total, bool(self.motion.tracker)):
            self.trust.window_moved()

    def _compare_calibration(self) -> None:
        """Works out the calibration in force, and tells `trust` where the stored one differs."""
        stored = self.stored
        config = self.config
        fingerprint = self.fingerprint
        being_read = (fingerprint, config.decoding, self._identity)
        found = ownership.differences(stored, *being_read, self._place_differences)
        self._same_encoder = not found
        calibration = ownership.applied_to(stored, *being_read, self._place)
        self.calibration, found = ownership.in_force(stored, calibration, found, config.direction)
        if config.direction:
            self.trust.command_done(Remedy.DIRECTION_CHOSEN, set())
        self.trust.calibration_compared(stored, found, config.require_calibration)
        self._apply_keys()

    def _apply_keys(self) -> None:
        """Works out the arithmetic and the window, from the keys and the calibration in force."""
        config = self.config
        made_for = self.calibration.made_for
        resolution = made_for.resolution if made_for else self.resolution
        calibration, chain, found = scale.under_keys(self.calibration, config, resolution)
        self.trust.scale_compared(found)
        self.calibration = calibration
        self.chain = chain
        self.has_turns = chain.has_turns
        self.always_tracks = chain.tracks
        if config.limits:
            self._limits = Limits(config.limits, chain.circle, self._limits)
        self._window_start = self.calibration.window_start
        has_key = config.range or config.modulo or config.track_turns
        self._tracks_beyond_window = resolution.multi_turn and calibration.was_set and not has_key

    def _tracker_for(self, sample: Sample, first: bool) -> TurnTracker | None:
        calibration = self.calibration
        checkpoint = calibration.checkpoint
        if not self.always_tracks and not (checkpoint and self._tracks_beyond_window):
            return None
        if checkpoint:
            self.trust.turns_resumed(same_encoder=first, was_moving=checkpoint.moving)
            return TurnTracker(self.resolution, checkpoint.unwrapped)
        if self.stored.checkpoint and not self.trust.mismatched:
            self.trust.turns_resumed(same_encoder=False, was_moving=False)
        start = self._window_start - calibration.offset
        return TurnTracker(self.resolution, (sample.steps - start) % self.resolution.span + start)

    def _watch_window(self, sample: Sample) -> None:
        """Counts on for as long as a calibrated multi-turn axis is beyond half its range."""
        motion = self.motion
        span = self.resolution.span
        start = self._window_start - self.calibration.offset
        if motion.tracker:
            if start <= motion.tracker.unwrapped < start + span and not motion.has_open_step:
                motion.tracker = None
            return
        step = motion.step
        if not step or abs(step) > span / 4:
            return
        unwrapped = (sample.steps - step - start) % span + start + step
        if start <= unwrapped < start + span:
            return
        way = 1 if step > 0 else -1
        if self._unseen_crossing == -way:
            # The axis has most likely come back, and counting on would keep it a whole range off.
            self._unseen_crossing = 0
        elif motion.step_was_gap:
            self._unseen_crossing = way
        else:
            motion.tracker = TurnTracker(self.resolution, unwrapped)
            self.left_window = True
            self.trust.changed = True
