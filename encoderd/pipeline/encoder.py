"""This module takes one encoder's samples through its axis and filter to the outputs."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from math import floor

from msgspec.structs import replace

from encoderd.axis.axis import Axis
from encoderd.axis.calibration import Calibration
from encoderd.axis.chain import Chain
from encoderd.axis.doubts import RULES
from encoderd.axis.overtaken import OvertakenReadings
from encoderd.axis.publish import PublishFilter
from encoderd.faults import Stale
from encoderd.model import Alarm, AlarmRecord, Record, Sample
from encoderd.outputs.base import Events
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import get_logger
from encoderd.runtime.stalls import suspended_s
from encoderd.status import EncoderStatus

MAX_HELD = 16384
_CLOCK_STEP_MS = 1000.0
_CLOCK_STEP_S = 0.25
_CLOCK_JITTER_S = 0.001
_ALARM_CALM_S = 5.0
_REPEAT_AGAIN_S = 0.1
_BEYOND_HALF_RANGE = (
    "the axis is more than half the encoder's range from its zero or preset. The gateway counts "
    "on, but only if it sees the axis get there. Set `range` for an axis with end stops, "
    "or `track_turns` or `modulo` for one without"
)


def unix_ms() -> float:
    return round(time.time() * 1000, 3)


def _clock_offset_s() -> float:
    """Returns how far the system clock is ahead of the monotonic one. A stall spoils one try."""
    return sorted(time.time() - time.monotonic() for _ in range(3))[1]


class EncoderPipeline:
    """A pipeline makes a record of each sample, publishes it, and announces alarm changes."""

    def __init__(self, status: EncoderStatus, axis: Axis, events: Events) -> None:
        self.status = status
        self.log = get_logger(bus=status.bus, encoder=status.name)
        self.seq = 0
        self.on_sample: Callable[[Sample], None] | None = None
        self.on_change: Callable[[], None] = lambda: None
        """This is called when the axis may have something new to save."""
        self.bus_is_behind: Callable[[], bool] = lambda: False
        self._events = events
        self._overtaken: OvertakenReadings | None = None
        self._repeat_timer: asyncio.TimerHandle | None = None
        self._holding = False
        self._held: deque[Sample] = deque(maxlen=MAX_HELD)
        self._timer: asyncio.TimerHandle | None = None
        self._alarms: tuple[Alarm, ...] | None = None
        self._alarm_log = FaultLog(
            self.log, "all alarms have ended", calm_s=_ALARM_CALM_S, counted="raised"
        )
        self._ts = 0.0
        self._clock_offset_s = time.time() - time.monotonic()
        self._suspended_s = suspended_s()
        self._advised_on_range = False
        self.use_axis(axis)

    def use_axis(self, axis: Axis) -> None:
        """Goes on with `axis` and its keys, as after a reload."""
        config = axis.config
        self.axis = axis
        self._outdated: Record | None = None
        self._filter = PublishFilter(config.publish)
        self._forced = True
        self._chain: Chain | None = None
        self._circle = 0.0
        self.status.config = config
        # The last record is in the old unit, and must not be shown with the new one.
        self.status.latest = None
        self.status.latest_at = None
        self.status.calibration = axis.calibration.as_record(config)
        if axis.fingerprint:
            self._note_chain()
        self.announce_trust()

    @property
    def resting_sample(self) -> Sample | None:
        """The last sample still holds if the encoder is silent at rest and none was missed."""
        motion = self.axis.motion
        holds = self.status.online and not motion.missed_readings and not motion.too_fast
        holds = holds and self.axis.config.silent_at_rest and not self.bus_is_behind()
        return motion.last if holds else None

    @property
    def record_outdated(self) -> bool:
        """Says whether the calibration may have changed since the latest record."""
        return self._holding or self.status.latest is self._outdated

    def repeat_resting_sample(self) -> None:
        """Makes a new record for an encoder that will send nothing until it moves."""
        if self._repeat_timer:
            self._repeat_timer.cancel()
        # The time comes first, so that the check below also covers a stall at this point.
        now = time.monotonic()
        if sample := self.resting_sample:
            self.take(replace(sample, at=now))
        elif self.axis.config.silent_at_rest and self.status.online and self.bus_is_behind():
            loop = asyncio.get_running_loop()
            self._repeat_timer = loop.call_later(_REPEAT_AGAIN_S, self.repeat_resting_sample)

    def take(self, *samples: Sample) -> None:
        if self._holding:
            self._held.extend(samples)
        else:
            self._process(samples)
        if self.on_sample:
            for sample in samples:
                self.on_sample(sample)

    def hold(self) -> None:
        """Holds samples back while the encoder is changed, since their calibration is unknown."""
        self._holding = True

    def release(self) -> None:
        """Ends the hold, and processes the held samples under the calibration now in force."""
        self._holding = False
        while self._held:
            self._process([self._held.popleft()])

    def release_up_to(self, last: Sample) -> None:
        """Processes the held samples up to `last`, unless that was released or dropped already."""
        count = next((n for n, sample in enumerate(self._held, 1) if sample is last), 0)
        for _ in range(count):
            self._process([self._held.popleft()])

    def restart_from(self, sample: Sample) -> None:
        """The encoder's count has changed, so this drops the held samples from before `sample`."""
        while self._held and self._held[0].at < sample.at:
            self._held.popleft()
        motion = self.axis.motion
        self._overtaken = OvertakenReadings(motion.last, sample) if motion.last else None
        motion.restart_from(sample)

    def drop_held(self) -> None:
        """Drops samples whose calibration will never be known."""
        self._held.clear()

    def missed(self, since: float, until: float) -> None:
        self.status.missed_at = until
        self.axis.motion.note_missed(since, until)

    def set_online(self, online: bool) -> None:
        if not online:
            self.flush()
            self._held.clear()
        if online != self.status.online:
            self.status.online = online
            self._events.availability(self.status)
        self._forced = True
        if not online:
            self._announce_without_reading()

    def adopt(self, calibration: Calibration) -> None:
        self.flush()
        self.axis.adopt(calibration)
        self._note_chain()
        self._outdated = self.status.latest
        self.announce()

    def announce(self) -> None:
        """Tells the outputs what a command has changed, without waiting for a sample."""
        self.announce_trust()
        if not self.status.online:
            self._announce_without_reading()

    def flush(self) -> None:
        """Sends what `max_hz` is holding back."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if record := self._filter.release(time.monotonic()):
            self._publish([record])

    def force_next(self) -> None:
        """Lets the next record pass `deadband` and `max_hz`."""
        self._forced = True

    def _process(self, samples: Sequence[Sample]) -> None:
        """The samples of one burst reach the outputs together, up to each change of the alarms."""
        offset_s = time.time() - time.monotonic()
        if abs(offset_s - self._clock_offset_s) > _CLOCK_JITTER_S:
            # A stall between the two readings looks like a step of the clock, so read them again.
            offset_s = _clock_offset_s()
            self._note_clock_step(offset_s)
        axis = self.axis
        trust = axis.trust
        status = self.status
        status.records += len(samples)
        publish_filter = self._filter
        passed: list[Record] = []
        for sample in samples:
            if self._overtaken and self._was_overtaken(self._overtaken, sample):
                continue
            ts = floor((offset_s + sample.at) * 1e6 + 0.5) / 1000
            # Timestamps keep rising, unless the system clock was set back.
            if ts <= self._ts and ts > self._ts - _CLOCK_STEP_MS:
                ts = round(self._ts + 0.001, 3)
            self._ts = ts
            record = axis.record(sample, ts)
            status.latest = record
            status.latest_at = sample.at
            if trust.changed or axis.chain is not self._chain:
                self._publish(passed)
                passed = []
                self._note_axis()
            changed = record.alarms != self._alarms
            if publish_filter.passes_all or self._passes_filter(record, sample.at, changed):
                passed.append(record)
            if changed:
                self._publish(passed)
                passed = []
                self._announce_alarms(record.alarms, ts)
        self._publish(passed)
        if publish_filter.waiting and self._timer is None:
            self._release_when_free()
        if self._alarm_log.count and not self._alarms:
            self._alarm_log.succeed()

    def _was_overtaken(self, watch: OvertakenReadings, sample: Sample) -> bool:
        motion = self.axis.motion
        if sample.at > watch.until or motion.last is None:
            self._overtaken = None
            return False
        if not watch.drops(motion.last, sample, motion.speed.steps_per_s or 0.0):
            return False
        self.status.errors[Stale.kind] += 1
        self.status.overrun += 1
        return True

    def _passes_filter(self, record: Record, at: float, alarms_changed: bool) -> bool:
        forced = alarms_changed or self._forced
        self._forced = False
        return self._filter.passes(record, at, self._circle, forced)

    def _publish(self, records: list[Record]) -> None:
        """The outputs may keep the list, so it must not be used again."""
        if records:
            seq = self.seq
            for record in records:
                seq += 1
                record.seq = seq
            self.seq = seq
            self._events.records(self.status, records)

    def _note_axis(self) -> None:
        if self.axis.chain is not self._chain:
            self._note_chain()
        if self.axis.trust.changed:
            self.announce_trust()

    def _release_when_free(self) -> None:
        self._timer = None
        left_s = self._filter.free_at - time.monotonic()
        if left_s <= 0:
            self.flush()
        elif self._filter.waiting:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(left_s + 0.001, self._release_when_free)

    def _note_clock_step(self, offset_s: float) -> None:
        """The monotonic clock stands still while the machine is suspended, which hides a gap."""
        if (self._clock_offset_s - offset_s) * 1000 > _CLOCK_STEP_MS:
            self._ts = 0.0
        self._clock_offset_s = offset_s
        before = self._suspended_s
        self._suspended_s = suspended_s()
        if self._suspended_s - before > _CLOCK_STEP_S:
            self.axis.motion.lose_sight()

    def _note_chain(self) -> None:
        chain = self.axis.chain
        self._chain = chain
        self.status.chain = chain
        self.status.resolution = chain.resolution
        config = chain.config
        wraps = not (chain.tracks or config.range or config.linearize)
        self._circle = chain.circle or (float(chain.travel) if wraps else math.inf)

    def announce_trust(self) -> None:
        axis = self.axis
        status = self.status
        axis.trust.changed = False
        status.doubt_alarms = axis.trust.alarms
        before = status.doubts
        status.doubts = axis.trust.explanations(status.name, axis.geared)
        for doubt in status.doubts:
            if doubt not in before:
                self.log.warning(doubt)
        if axis.left_window and not self._advised_on_range:
            self._advised_on_range = True
            self.log.warning(_BEYOND_HALF_RANGE)
        self._announce_calibration()
        self.on_change()

    def _announce_calibration(self) -> None:
        self.status.in_force = self.axis.calibration
        record = self.axis.calibration.as_record(self.status.config)
        if record != self.status.calibration:
            self.status.calibration = record
            self._events.calibration(self.status)

    def _announce_without_reading(self) -> None:
        """Keeps the encoder's last alarms, because silence has not cleared them."""
        kept = set(self._alarms or ()) - {rule.alarm for rule in RULES.values()}
        alarms = tuple(sorted({*kept, *self.axis.trust.alarms, Alarm.COMM_LOST}))
        if alarms != self._alarms:
            self._announce_alarms(alarms, unix_ms())

    def _announce_alarms(self, active: tuple[Alarm, ...], ts: float) -> None:
        before = self._alarms or ()
        self._alarms = active
        change = AlarmRecord(ts, active, _only_in(active, before), _only_in(before, active))
        self.status.alarms = change
        self._events.alarm(self.status, change)
        if any(alarm is not Alarm.COMM_LOST for alarm in before):
            self._alarm_log.lasted_until_now()
        for alarm in change.raised:
            if alarm in self.status.doubt_alarms:
                # The doubt is in the log already, with its cause and cure.
                self._alarm_log.note()
            elif alarm is not Alarm.COMM_LOST:
                self._alarm_log.fail(f"alarm {alarm}", alarm)


def _only_in(these: Iterable[Alarm], others: tuple[Alarm, ...]) -> tuple[Alarm, ...]:
    return tuple(alarm for alarm in these if alarm not in others)
