"""This module sends one connection's SUBSCRIBE and UNSUBSCRIBE packets, at a limited rate.

Azure Event Grid allows five of them in a second.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from encoderd.outputs.mqtt.paho_client import PahoClient

MAX_IN_A_SECOND = 5
_SECOND_S = 1.02
GAP_S = 0.22
"""Requests are spread evenly, because a proof that waits long sends records to the disk."""
MAX_TOPICS = 8
"""AWS IoT Core takes no more topics in one request."""
_FIRST_GAPS_S = (0.0, 0.0, 0.35, 0.35, 0.35)
"""The first three requests go at once, for a quick start, and the next ones make up for that."""
_BARRIER_TOPIC = "encoderd/barrier"
"""Nothing subscribes to this topic. acks.py explains why unsubscribing from it proves delivery."""


class _Request(NamedTuple):
    """Holds a subscription, or without `granted` the end of one."""

    topics: Sequence[str]
    qos: int = 0
    granted: asyncio.Future[list[bool]] | None = None


class Requests:
    """Queues the requests, and sends an empty one where only an answer is wanted."""

    def __init__(self, paho: PahoClient, on_sent: Callable[[int], None]) -> None:
        """`on_sent` is given each request's packet id."""
        self._paho = paho
        self._on_sent = on_sent
        self._waiting: deque[_Request] = deque()
        self._granted: dict[int, asyncio.Future[list[bool]]] = {}
        self._gaps_s = iter(_FIRST_GAPS_S)
        self._next_at = 0.0
        self._sent_at = deque([-math.inf] * MAX_IN_A_SECOND, MAX_IN_A_SECOND)
        self._timer: asyncio.TimerHandle | None = None
        self._answer_wanted = False

    def subscribe(self, topics: Sequence[str], qos: int) -> asyncio.Future[list[bool]]:
        """The result says for each topic whether it was granted."""
        granted: asyncio.Future[list[bool]] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Request(topics, qos, granted))
        self._send_due()
        return granted

    def unsubscribe(self, topic: str) -> None:
        """Goes ahead of other requests, since the topic may bring many messages meanwhile."""
        self._waiting.appendleft(_Request([topic]))
        self._send_due()

    def want_answer(self, urgent: bool = False) -> None:
        """Makes sure that some request follows. An urgent one does not wait for the even gap."""
        if urgent:
            self.close()
            self._timer = None
            self._next_at = 0.0
        self._answer_wanted = True
        self._send_due()

    def on_suback(self, packet_id: int, granted: list[bool]) -> None:
        awaited = self._granted.pop(packet_id, None)
        if awaited and not awaited.done():
            awaited.set_result(granted)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _on_timer(self) -> None:
        self._timer = None
        self._send_due()

    def _send_due(self) -> None:
        while self._timer is None and (self._waiting or self._answer_wanted):
            now = time.monotonic()
            due = max(self._next_at, self._sent_at[0] + _SECOND_S)
            if now < due:
                wait_s = max(due - now, 0.001)
                self._timer = asyncio.get_running_loop().call_later(wait_s, self._on_timer)
                return
            self._next_at = now + next(self._gaps_s, GAP_S)
            self._sent_at.append(now)
            self._answer_wanted = False
            self._send(self._waiting.popleft() if self._waiting else _Request([_BARRIER_TOPIC]))

    def _send(self, request: _Request) -> None:
        if request.granted is None:
            packet_id = self._paho.send_unsubscribe(request.topics)
        else:
            packet_id = self._paho.send_subscribe(request.topics, request.qos)
            self._granted[packet_id] = request.granted
        self._on_sent(packet_id)
