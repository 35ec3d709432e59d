"""Keeps a lasting fault from flooding the log."""

import time
from collections.abc import Callable

from encoderd.runtime.logs import Logger

FIRST_REMINDER_S = 60.0
MAX_REMINDER_S = 3600.0
_MAX_KINDS = 16


class FaultLog:
    """Logs a fault when it starts, a reminder at growing intervals, and `ended` at its end."""

    def __init__(
        self,
        log: Logger,
        ended: str,
        *,
        calm_s: float = 0.0,
        counted: str = "failures",
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """A fault ends at a success `calm_s` after its last failure, so flapping logs once.

        `counted` is the name under which the last line gives the number of failures.
        """
        self.count = 0
        """The number of failures since the fault began, or 0 when all is well."""
        self._log = log
        self._ended = ended
        self._calm_s = calm_s
        self._counted = counted
        self._clock = clock
        self._kinds: set[str] = set()
        self._began = 0.0
        self._failed_at = 0.0
        self._seen_at = 0.0
        self._remind_at = 0.0
        self._reminder_s = 0.0

    def note(self) -> None:
        """Counts a failure without logging it."""
        now = self._clock()
        self._failed_at = now
        self._seen_at = now
        if not self.count:
            self._began = now
            self._reminder_s = FIRST_REMINDER_S
            self._remind_at = now + self._reminder_s
        self.count += 1

    def fail(self, message: str, kind: str = "") -> None:
        """Counts a failure, and logs it if it is the first of its `kind` or a reminder is due."""
        self.note()
        now = self._failed_at
        if kind not in self._kinds and len(self._kinds) < _MAX_KINDS:
            self._kinds.add(kind)
            self._log.warning(message)
        elif now >= self._remind_at:
            self._reminder_s = min(4 * self._reminder_s, MAX_REMINDER_S)
            self._remind_at = now + self._reminder_s
            self._log.warning(f"still: {message}", times=self.count, for_s=round(now - self._began))

    def lasted_until_now(self) -> None:
        """Gives the true duration of a fault that is reported only when it starts."""
        self._seen_at = self._clock()

    def succeed(self) -> None:
        if self.count and self._clock() - self._failed_at >= self._calm_s:
            lasted_s = round(self._seen_at - self._began, 1)
            self._log.info(self._ended, **{self._counted: self.count}, lasted_s=lasted_s)
            self.count = 0
            self._kinds.clear()
