"""This module schedules one encoder's polls, and decides whether the encoder is online."""

import asyncio
import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Protocol

from encoderd.axis.fit import check_fit
from encoderd.config.base import KeyFault
from encoderd.config.encoder import EncoderConfig
from encoderd.drivers.base import MAX_AGE_S, UNDATED, AnyDriver, DriverContext
from encoderd.drivers.registry import driver_type
from encoderd.faults import AfterNeighbour, Fault, NoAnswer, OutOfRange, Overrun, Stale
from encoderd.links.base import Link
from encoderd.links.hardware import Hardware
from encoderd.model import Resolution, Sample
from encoderd.runtime.fault_log import FaultLog
from encoderd.runtime.logs import get_logger
from encoderd.status import BusStatus, EncoderStatus

OFFLINE_RETRY_S = 2.0
CATCH_UP_S = 0.15
"""Polls that are later than this are not made up for."""
_FAILURES_BEFORE_BACK_OFF = 3
_OUT_OF_STEP_S = 0.6
"""Moves a retry away from a dead neighbour's, which shows whether the encoder answers alone."""
_CALM_S = 5.0
_RECHECK_S = 0.05
_LAG_JITTER_S = 0.03
_AT_REST_S = 0.6
"""This is longer than a driver may keep a last frame back, to see the line fall silent."""


class Sink(Protocol):
    """A sink takes what a poller finds. In the daemon it is the encoder's pipeline."""

    def take(self, *samples: Sample) -> None: ...
    def set_online(self, online: bool) -> None: ...
    def missed(self, since: float, until: float) -> None: ...


def _stale(sample: Sample) -> Stale:
    earliest = sample.at - (sample.lag if sample.lag < UNDATED else 0.0)
    return Stale(time.monotonic() - earliest)


class EncoderPoller:
    """A poller owns one encoder's driver, counts its faults, and backs off while it fails."""

    def __init__(
        self, status: EncoderStatus, bus: BusStatus, link: Link, hardware: Hardware, sink: Sink
    ) -> None:
        config = status.config
        self.status = status
        self.online: bool | None = None
        """None until it has been heard, or has had its time."""
        self.failures = 0
        self._bus = bus
        self._link = link
        self._sink = sink
        self._log = get_logger(bus=bus.name, encoder=status.name)
        self._fault_log = FaultLog(self._log, "reads without faults again", calm_s=_CALM_S)
        self._silence_s = config.offline_after_s
        self._reading_s = config.seconds_per_reading(bus.config)
        self._heard_at = time.monotonic()
        self._max_lag_s = max(MAX_AGE_S, link.longest_answer_s(config))
        self._usual_lag_s = self._max_lag_s
        self._poll_failed = config.listens
        self._timer: asyncio.TimerHandle | None = None
        self._rest_timer: asyncio.TimerHandle | None = None
        self._fitting: Resolution | None = None
        self._fitted_keys = config
        self._misfit: tuple[EncoderConfig, Resolution, str] | None = None
        alone = len(bus.encoders) == 1
        context = DriverContext(
            link,
            hardware,
            alone,
            self._accept_unsolicited,
            self.note_fault,
            self._log,
            bus.has_unlisted_encoder,
        )
        self.driver: AnyDriver = driver_type(config.driver)(config, context)
        self._watch_silence()

    async def poll(self, due: float) -> float:
        """Returns when it is due next."""
        began = time.monotonic()
        offline_retry_s = OFFLINE_RETRY_S
        try:
            sample = await self.driver.poll()
            if sample is not None:
                if sample.lag > self._usual_lag_s:
                    sample = await self._read_again(sample)
                else:
                    usual_s = sample.lag + _LAG_JITTER_S
                    self._usual_lag_s = usual_s if usual_s < self._max_lag_s else self._max_lag_s
        except Fault as fault:
            self.note_fault(fault)
            self.failures += 1
            sample = None
            due = self._retry_at(due, began)
            if isinstance(fault, AfterNeighbour):
                offline_retry_s += _OUT_OF_STEP_S
        else:
            due += self.driver.poll_period_s or OFFLINE_RETRY_S
        now = time.monotonic()
        self._bus.busy_s += now - began
        if sample is not None:
            self.status.count_response(sample.lag)
            if due <= now and self._link.works_while_waiting:
                # The next poll follows at once, and no other task runs before its request.
                self._link.deferred = partial(self._accept, sample)
            else:
                self._accept(sample)
        else:
            self._poll_failed = True
            if self.online is False:
                due = began + offline_retry_s
            # A poll that fails at once has not let other tasks run.
            await asyncio.sleep(0)
        return due if now - due < CATCH_UP_S else now - CATCH_UP_S

    async def read_now(self) -> Sample | None:
        """Reads outside the schedule, for a command. Raises Fault."""
        try:
            sample = await self.driver.read()
            if sample is not None and sample.lag > self._max_lag_s:
                sample = await self._read_again(sample)
        except Fault as fault:
            self.note_fault(fault)
            raise
        if sample is not None:
            self._accept(sample)
        return sample

    def note_fault(self, fault: Fault) -> None:
        self.status.errors[fault.kind] += fault.count
        self.status.overrun += fault.count if isinstance(fault, Overrun | Stale) else 0
        self.status.problem = str(fault)
        self._fault_log.fail(str(fault), fault.cause or fault.kind)
        self.note_missed(fault.age_s)

    def note_missed(self, age_s: float = 0.0) -> None:
        """An encoder that sends only when it moves may have sent something that did not arrive."""
        self._cancel_rest_timer()
        now = time.monotonic()
        self._sink.missed(now - age_s, now)

    def link_opened(self) -> None:
        self.failures = 0
        self.note_missed()
        if not self._silence_s:
            self._set_online(True)

    def link_failed(self) -> None:
        self._set_online(False)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._cancel_rest_timer()
        self.driver.close()

    def _retry_at(self, due: float, began: float) -> float:
        """Backs off, because a timeout delays the neighbours and a late answer may still come."""
        now = time.monotonic()
        period_s = self.driver.poll_period_s or OFFLINE_RETRY_S
        pause_s = now - began
        if self.failures >= _FAILURES_BEFORE_BACK_OFF:
            longest_s = min(self._silence_s / 4 or OFFLINE_RETRY_S, OFFLINE_RETRY_S)
            growth = 2 ** min(self.failures - _FAILURES_BEFORE_BACK_OFF + 1, 16)
            pause_s = min(max(pause_s, period_s) * growth, longest_s)
        return max(due + period_s, now + pause_s)

    async def _read_again(self, slow: Sample) -> Sample | None:
        """Replaces an answer that took unusually long, because its time would falsify the speed."""
        if slow.lag > self._max_lag_s:
            self._heard_at = time.monotonic()
            self.note_fault(_stale(slow))
        sample = await self.driver.read()
        if sample is not None:
            if sample.lag > self._max_lag_s:
                raise _stale(sample)
            self._usual_lag_s = min(sample.lag + _LAG_JITTER_S, self._max_lag_s)
        return sample

    def _accept_unsolicited(self, samples: Sequence[Sample]) -> None:
        self._bus.busy_s += self._reading_s * len(samples)
        if samples and samples[0].lag < UNDATED:
            self._accept(*samples)
            return
        for sample in samples:
            # The encoder is alive, so a long backlog must not take it offline.
            self._heard_at = time.monotonic()
            self.note_fault(_stale(sample))
            if self.status.config.silent_at_rest and self._link.backlog.is_whole:
                self._await_rest(sample)

    def _await_rest(self, last: Sample) -> None:
        """A move may end in a backlog. If nothing follows its last frame, the shaft is there."""
        loop = asyncio.get_running_loop()
        self._rest_timer = loop.call_later(_AT_REST_S, self._accept_at_rest, last)

    def _accept_at_rest(self, last: Sample) -> None:
        backlog = self._link.backlog
        if backlog.until == math.inf or backlog.held:
            self._await_rest(last)
            return
        last.lag = backlog.until - last.at
        last.at = backlog.until
        try:
            self._accept(last)
        except Exception as error:
            self._link.fail(error)

    def _cancel_rest_timer(self) -> None:
        if self._rest_timer:
            self._rest_timer.cancel()
            self._rest_timer = None

    def _accept(self, *samples: Sample) -> None:
        sample = samples[-1]
        if self._rest_timer:
            self._cancel_rest_timer()
        status = self.status
        is_new = sample.resolution is not self._fitting or status.config is not self._fitted_keys
        if is_new and not self._keys_fit(sample.resolution):
            return
        status.readings += len(samples)
        self._heard_at = sample.at
        self._poll_failed = False
        if self._fault_log.count:
            self.failures = 0
            status.problem = None
            self._fault_log.succeed()
        if not self.online:
            self._set_online(True)
        self._sink.take(*samples)

    def _keys_fit(self, resolution: Resolution) -> bool:
        """Keeps the encoder offline if its axis cannot work with the resolution that it told."""
        config = self.status.config
        if self._misfit is None or self._misfit[:2] != (config, resolution):
            try:
                check_fit(config, resolution)
            except KeyFault as fault:
                self._misfit = (config, resolution, f"{fault.key}: {fault}")
            else:
                self._fitting = resolution
                self._fitted_keys = config
                return True
        self.note_fault(OutOfRange(self._misfit[2]))
        self._set_online(False)
        return False

    def _set_online(self, online: bool) -> None:
        if online is self.online:
            return
        self.online = online
        if online:
            self._log.info("online")
            self._watch_silence()
        else:
            self._log.warning("offline")
        self._sink.set_online(online)

    def _watch_silence(self, confirming: bool = False) -> None:
        if self._timer:
            self._timer.cancel()
        if not self._silence_s or self.online is False:
            return
        left_s = self._heard_at + self._silence_s - time.monotonic()
        # On a crowded line an encoder may not have been polled yet, and is then not offline.
        was_expected = self._poll_failed or self.status.config.listens or not self._bus.open
        overdue = left_s <= 0 and was_expected
        if overdue and confirming:
            if self._bus.open and not self.status.problem:
                hint = "check power, wiring, baud, and that it is set to send"
                self.note_fault(NoAnswer(f"silence: nothing for {self._silence_s:g} s; {hint}"))
            self._set_online(False)
            return
        # After a stall, timers run before the bytes that came meanwhile are read.
        wait_s = 0.005 if overdue else max(left_s, _RECHECK_S)
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._watch_silence, overdue)
