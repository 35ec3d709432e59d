"""Defines what the bus task needs of every link."""

import math
import time
from collections.abc import Callable
from typing import Any

from encoderd.config.encoder import EncoderConfig
from encoderd.faults import Fault, LinkError, WrongServerMode
from encoderd.links.backlog import Backlog
from encoderd.runtime.logs import Logger
from encoderd.runtime.timer import Waker


class Link:
    """A link is the port of one bus. It is made once, without I/O, and reopened as needed."""

    settled_s = 5.0
    """An outage counts as over once the link has stayed open for this long."""
    works_while_waiting = False
    """Whether each request calls `run_deferred` before it waits for anything."""
    backlog: Backlog[Any]
    """Only a link on which an encoder can send by itself has one."""

    def __init__(self, log: Logger, trace: bool) -> None:
        self.log = log
        self.trace = trace
        self.waker = Waker()
        """The bus task sleeps on this, both during an exchange and between exchanges."""
        self.failure: Exception | None = None
        """A LinkError, or a bug in a listener. The bus task raises it, and clears it to reopen."""
        self.deferred: Callable[[], None] | None = None
        """The work on the last reading, if the next request is to go out first."""
        self.paused_until = -math.inf
        """The end of the last `pause`. Nothing is asked during one, so silence proves nothing."""
        self.on_failure: Callable[[], None] = lambda: None
        self.on_fault: Callable[[Fault], None] = lambda fault: None
        """Receives faults that belong to no single encoder, such as a CAN error frame."""

    async def open(self) -> None:
        """Opens the port without blocking the loop, or raises LinkError."""
        raise NotImplementedError

    async def close(self) -> None:
        """Closes quickly and never raises, even after a failed or cancelled `open`."""
        raise NotImplementedError

    async def restore_settings(self) -> None:
        """Sets the open port up again if another program has changed it, or raises LinkError."""

    def longest_answer_s(self, encoder: EncoderConfig) -> float:
        """Returns how long the configuration lets this encoder take over an answer."""
        return 0.0

    async def pause(self, seconds: float) -> None:
        """Sleeps at least `seconds`. The loop's own timers can end early."""
        self.paused_until = time.monotonic() + seconds
        await self.waker.sleep_until(self.paused_until)

    def run_deferred(self) -> None:
        if work := self.deferred:
            self.deferred = None
            work()

    def use_batch_time(self, batch_s: float) -> None:
        """Is told for how long every record of this bus waits for its batch."""

    def report(self, fault: Fault) -> None:
        """Calls the present `on_fault`, which the bus task sets after the link is made."""
        self.on_fault(fault)

    def fail(self, error: Exception) -> None:
        """Marks the link as failed. The first error is kept, because it is the cause."""
        if self.failure is None:
            self.failure = error
            self.on_failure()

    def check(self) -> None:
        if isinstance(self.failure, WrongServerMode):
            raise WrongServerMode(str(self.failure))
        if self.failure is not None:
            raise LinkError(str(self.failure))

    def log_frame(self, direction: str, data: bytes | bytearray, label: str = "") -> None:
        """Logs a frame for `--trace`. Callers check `self.trace` first, to save the call."""
        self.log.info(f"{direction} {label}{data.hex(' ').upper()}")
