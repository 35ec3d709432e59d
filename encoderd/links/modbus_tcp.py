"""Asks a Modbus TCP server: an Ethernet encoder, or a converter with a serial line behind it.

There is one request at a time, because many servers allow no more. Each is sent once: after a
timeout or a lost connection nothing is repeated, so a write cannot act twice.
"""

import math
import time

from encoderd.config.buses import ModbusTcpBusConfig
from encoderd.config.encoder import EncoderConfig
from encoderd.faults import (
    Corrupt,
    Fault,
    LateAnswer,
    LinkError,
    Silence,
    WrongServerMode,
    show_bytes,
)
from encoderd.links.base import Link
from encoderd.links.connection import Connection
from encoderd.links.hardware import Hardware
from encoderd.links.watchdog import IdleWatchdog, longest_idle_s, longest_round_s
from encoderd.protocols.modbus_tcp import Frame, NotModbusTcp, is_unreachable, take_frame
from encoderd.runtime.logs import Logger

_TRANSACTIONS = 1 << 16
_MAX_MISSING = 16
_LONGEST_TIMEOUT_MS = 10_000
_RAW_MODE_HINT = (
    "a device server in raw TCP mode needs `type: serial` and `port: socket://HOST:PORT`"
)


class ModbusTcpLink(Link):
    """Sends a request, and takes only the answer with its transaction number."""

    works_while_waiting = True

    def __init__(
        self, config: ModbusTcpBusConfig, hardware: Hardware, log: Logger, trace: bool
    ) -> None:
        super().__init__(log, trace)
        self.config = config
        self.timeout_s = config.timeout_ms / 1000
        self.sent_at = -math.inf
        self.answered_at = -math.inf
        self.received_at = -math.inf
        self._hardware = hardware
        self._connection = Connection(config.place, self._receive, self._lost)
        idle_s = max(longest_idle_s(config), longest_round_s(config, self) + 2 * self.timeout_s)
        self._watchdog = IdleWatchdog(
            idle_s, lambda: max(self.received_at, self.paused_until), self._lost
        )
        self.settled_s += idle_s
        self._buffer = bytearray()
        self._transaction = 0
        self._answer: Frame | None = None
        self._missing: dict[int, float] = {}
        """When each transaction that timed out was sent."""
        self._late_s: dict[int, float] = {}
        """How long each unit's late answer took, until a fault has said so."""
        self._resting_until: dict[int, float] = {}

    def longest_answer_s(self, encoder: EncoderConfig) -> float:
        return self.timeout_s

    async def open(self) -> None:
        config = self.config
        self._buffer.clear()
        self._missing.clear()
        # The numbers go on, because a server may send what it has kept from the last connection.
        # One that never answered may be in raw mode, where a high number could zero an AMT21.
        if self.received_at == -math.inf:
            self._transaction = 0
        await self._connection.open(
            *self._hardware.reach(config, lambda: (config.host, config.port))
        )
        self._watchdog.start()

    async def close(self) -> None:
        self._watchdog.stop()
        self._connection.close()
        self.waker.close()

    async def ask(self, unit: int, pdu: bytes, extra_s: float = 0.0) -> bytes:
        """Returns the function code and data of the answer. Raises Fault or LinkError."""
        if unit in self._resting_until:
            self.run_deferred()
            await self.waker.sleep_until(self._resting_until.pop(unit))
        try:
            self._send(unit, pdu)
        finally:
            self.run_deferred()
        answer = await self._await_answer(time.monotonic() + self.timeout_s + extra_s)
        if answer is None:
            raise self._note_timeout(unit, self.timeout_s + extra_s)
        if answer.unit != unit:
            raise Corrupt(f"the answer is from unit {answer.unit}, not {unit}: check address")
        if is_unreachable(answer.pdu):
            self._rest(unit, self.answered_at - self.sent_at)
            raise Silence(
                f"the converter gets no answer from unit {unit} (Modbus exception "
                f"{answer.pdu[1]}): check address, power, A and B, and its baud and parity"
            )
        if self._late_s:
            self._late_s.pop(unit, None)
        return answer.pdu

    def fail(self, error: Exception) -> None:
        super().fail(error)
        self.waker.wake()

    def _send(self, unit: int, pdu: bytes) -> None:
        self.check()
        self._transaction = (self._transaction + 1) % _TRANSACTIONS
        self._missing.pop(self._transaction, None)
        self._answer = None
        request = Frame(self._transaction, unit, pdu).encode()
        if self.trace:
            self.log_frame("tx", request)
        self.sent_at = time.monotonic()
        self._connection.write(request)

    async def _await_answer(self, deadline: float) -> Frame | None:
        while True:
            await self.waker.wait(deadline)
            overdue = self._answer is None and time.monotonic() >= deadline
            # After a stall, elapsed time alone proves no silence.
            if overdue and (data := self._connection.read()):
                self._receive(data)
            # A server may hang up right behind its answer, which is good all the same.
            if self._answer is None:
                self.check()
            if self._answer or overdue:
                return self._answer

    def _note_timeout(self, unit: int, timeout_s: float) -> Fault:
        self._missing[self._transaction] = self.sent_at
        if len(self._missing) > _MAX_MISSING:
            del self._missing[next(iter(self._missing))]
        self._rest(unit, timeout_s)
        if took_s := self._late_s.pop(unit, None):
            return LateAnswer(
                took_s, timeout_s, min(math.ceil(took_s * 15) * 100, _LONGEST_TIMEOUT_MS)
            )
        hint = "" if self.received_at > -math.inf else f"; {_RAW_MODE_HINT}"
        return Silence(f"no answer from unit {unit}: check address and the encoder's power{hint}")

    def _rest(self, unit: int, seconds: float) -> None:
        """A converter would give a late answer on its serial line the next transaction's number."""
        self._resting_until[unit] = time.monotonic() + seconds

    def _receive(self, data: bytes) -> None:
        now = time.monotonic()
        if self.trace:
            self.log_frame("rx", data)
        if self.failure:
            return
        self._buffer += data
        try:
            while self._buffer and (frame := take_frame(self._buffer)):
                self.received_at = now
                if frame.transaction in self._missing:
                    self._note_late(frame, now)
                elif frame.transaction == self._transaction and self._answer is None:
                    self._answer = frame
                    self.answered_at = now
                    self.waker.wake()
        except NotModbusTcp:
            sent = f"{self.config.place} sends no Modbus TCP ({show_bytes(self._buffer)})"
            self.fail(WrongServerMode(f"{sent}: check port; {_RAW_MODE_HINT}"))

    def _note_late(self, frame: Frame, now: float) -> None:
        self._late_s[frame.unit] = now - self._missing.pop(frame.transaction)

    def _lost(self, reason: str) -> None:
        if self.received_at == -math.inf:
            reason += " (does it accept another client, and is it in Modbus TCP mode?)"
        self.fail(LinkError(f"lost {self.config.place}: {reason}"))


def create_link(
    config: ModbusTcpBusConfig, hardware: Hardware, log: Logger, trace: bool
) -> ModbusTcpLink:
    return ModbusTcpLink(config, hardware, log, trace)
