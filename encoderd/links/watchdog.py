"""Detects a device server that hangs. Its socket stays open, so only silence gives it away."""

import asyncio
import time
from collections.abc import Callable

from encoderd.config.buses import BusConfig
from encoderd.links.base import Link

_DEFAULT_IDLE_S = 60.0
"""Applies to an encoder that is configured never to count as offline."""
_TIMER_MARGIN_S = 0.01
"""The loop's timers can fire slightly early, which would only cost another timer."""


def longest_idle_s(bus: BusConfig) -> float:
    """Returns the longest silence that is normal: never less than two of the slowest periods."""
    offline_s = min(encoder.offline_after_s or _DEFAULT_IDLE_S for encoder in bus.encoders)
    slowest_hz = min(encoder.refresh_hz for encoder in bus.encoders)
    return max(offline_s, 2 / slowest_hz)


def longest_round_s(bus: BusConfig, link: Link) -> float:
    """Returns how long it takes to ask every polled encoder once, if none of them answers.

    A new connection begins with the first again, so an earlier one would never reach the last.
    """
    return sum(link.longest_answer_s(each) for each in bus.encoders if not each.listens)


class IdleWatchdog:
    """Calls `on_idle` with a reason when a link has received nothing for `idle_s`.

    It asks `received_at` only when its timer expires, so it adds no work to a reception.
    """

    def __init__(
        self, idle_s: float, received_at: Callable[[], float], on_idle: Callable[[str], None]
    ) -> None:
        self.idle_s = idle_s
        self._received_at = received_at
        self._on_idle = on_idle
        self._started_at = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self._started_at = time.monotonic()
        self._check()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _check(self, confirming: bool = False) -> None:
        silent_since = max(self._started_at, self._received_at())
        left_s = silent_since + self.idle_s - time.monotonic()
        loop = asyncio.get_running_loop()
        if left_s > 0:
            self._timer = loop.call_later(left_s + _TIMER_MARGIN_S, self._check)
        elif not confirming:
            # After a stall, timers can run before the bytes that came meanwhile are read.
            self._timer = loop.call_later(_TIMER_MARGIN_S, self._check, True)
        else:
            self._on_idle(f"silent for {self.idle_s:g} s; connecting again")
