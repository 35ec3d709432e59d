"""This module runs one MQTT connection, from CONNECT to its end.

paho logs in, subscribes and receives, but reads and writes through an asyncio transport instead of
its own socket. As a result, publishing never waits, the writes of one turn of the event loop leave
together, and every buffer has a limit.
"""

import asyncio
import contextlib
import socket
import struct
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar, cast

from encoderd.config.gateway import MqttConfig
from encoderd.outputs.mqtt import errors
from encoderd.outputs.mqtt.acks import AckTracker, OnConfirmation
from encoderd.outputs.mqtt.delay import DelayBound
from encoderd.outputs.mqtt.errors import BrokerError, SubscriptionRefused
from encoderd.outputs.mqtt.limits import BrokerLimits
from encoderd.outputs.mqtt.paho_client import PahoClient
from encoderd.outputs.mqtt.publisher import OVERHEAD, Publisher
from encoderd.outputs.mqtt.requests import MAX_TOPICS, Requests
from encoderd.outputs.mqtt.transport import open_transport
from encoderd.outputs.mqtt.write_buffer import WriteBuffer
from encoderd.runtime.logs import get_logger

T = TypeVar("T")

LOGIN_TIMEOUT_S = 15.0
CONGESTED_S = 2.0
CONGESTED_BYTES = 1 << 22
CONGESTED_ACKS = 10_000
_ABORT_FACTOR = 4
"""The connection is aborted at this multiple of CONGESTED_BYTES or CONGESTED_ACKS."""
_TAKEN_FACTOR = 8
"""This multiple of a limit in bytes may be unconfirmed, if the socket has taken it."""
UNCHECKED_BYTES = 4000
"""A broker may discard a long message at QoS 0 unseen. Hardly any does so at this length."""
CHECK_TOPICS_S = 10.0
"""A checked topic has a message at QoS 1 this often. See `Session.publish`."""


class Message(NamedTuple):
    """Holds a message that the broker has delivered."""

    topic: str
    payload: bytes
    retain: bool
    waited_s: float = 0.0
    """The broker received it at most this long ago. See `Session.start_probing`."""


def _ignore_late_error(task: asyncio.Future[Any]) -> None:
    """Retrieves an error that follows the connection's end, or asyncio would log it as a bug."""
    if not task.cancelled():
        task.exception()


class Session(asyncio.Protocol):
    """Publishes and subscribes on one connection, and cannot be opened a second time.

    Get one from `connection.connect` or `connection.Connection`.
    """

    def __init__(
        self,
        config: MqttConfig,
        client: Any,
        on_message: Callable[[Message], None],
        limits: BrokerLimits,
        version_5: bool,
    ) -> None:
        """`client` is a new aiomqtt.Client."""
        self.open = False
        self.version_5 = version_5
        self._limits = limits
        self._config = config
        self._keep_alive_interval_s = min(1.0, config.keepalive_s / 4)
        self._topics_checked_at = time.monotonic()
        self._stated: Any = None
        self._will_allowed = (True, 1)
        self._on_message = on_message
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[BrokerError] = self._loop.create_future()
        """Its result is the reason for the end.

        Await it only through `asyncio.shield` or `asyncio.wait`, so that a cancelled waiter does
        not cancel it for the others.
        """
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._delay = DelayBound()
        self._probing = False
        self._socket_closed: asyncio.Future[None] = self._loop.create_future()
        self._arrived: list[tuple[Message, float]] = []
        self._buffer = WriteBuffer()
        write = self._buffer.write
        self._paho = PahoClient(client, version_5, write, self)
        self._publisher = Publisher(limits, version_5, write, self._paho.next_packet_id)
        self.refusals = self._publisher.refusals
        self._requests = Requests(self._paho, self._on_request)
        self._ack_tracker = AckTracker(self._publisher, self._requests.want_answer)

    async def log_in(self, will_retain: bool, will_qos: int) -> None:
        """The arguments say what the will asks of the broker. Raises BrokerError."""
        self._will_allowed = (will_retain, will_qos)
        try:
            async with asyncio.timeout(LOGIN_TIMEOUT_S):
                await open_transport(self._config, self)
                self._paho.send_connect()
                await self.unless_ended(self._accepted)
        except BaseException as error:
            self.abort("the login failed")
            if isinstance(error, OSError):
                raise errors.no_connack(self._config, error) from None
            raise

    def start(self) -> None:
        """Puts the limits of this login in force. Call it before publishing."""
        self._limits.on_login(self._stated, *self._will_allowed)
        if keep_alive_s := getattr(self._stated, "ServerKeepAlive", 0):
            self._paho.keep_alive_s = keep_alive_s
            self._keep_alive_interval_s = min(1.0, keep_alive_s / 4)
        self._loop.call_later(self._keep_alive_interval_s, self._keep_alive)

    def start_probing(self) -> None:
        """Sends barriers even while idle. Without them, `Message.waited_s` grows without end."""
        self._probing = True

    @property
    def lag_s(self) -> float:
        """Returns for how long the oldest confirmation has been outstanding."""
        return self._ack_tracker.lag_s

    @property
    def congested(self) -> bool:
        """Says whether the broker is behind. If it is, publish only what cannot wait."""
        acks = self._ack_tracker
        if acks.unconfirmed_bytes > CONGESTED_BYTES and self._holds_more_than(CONGESTED_BYTES):
            return True
        return acks.is_behind(CONGESTED_ACKS, CONGESTED_S)

    def _holds_more_than(self, max_bytes: int) -> bool:
        """What the socket has taken hardly counts: a fast plant sends 20 MB between two proofs."""
        held = self._publisher.held_bytes + self._buffer.held_bytes
        return held > max_bytes or self._ack_tracker.unconfirmed_bytes > _TAKEN_FACTOR * max_bytes

    def room(self, topic: str, unchecked: bool = False) -> int:
        """Returns the length to which a payload of several records must be split.

        `unchecked` is for a payload that must go at QoS 0.
        """
        most = self._config.max_payload_bytes
        if unchecked and "max_payload_bytes" not in self._config.model_fields_set:
            most = UNCHECKED_BYTES
        packet = min(self._limits.max_packet, self._limits.split_at)
        return min(most, packet - len(topic.encode()) - OVERHEAD)

    def publish(
        self, topic: str, payload: bytes, qos: int = 1, retain: bool = False, checked: bool = False
    ) -> None:
        """Never waits or calls back, and does nothing once the connection has ended.

        A message that the broker does not take is noted in `refusals`, and holds up no other.
        With `checked`, an MQTT 5 broker's refusal of the topic is noticed even at QoS 0.
        """
        if not self.open:
            return
        acks = self._ack_tracker
        acks.unconfirmed_bytes += self._publisher.publish(topic, payload, qos, retain, checked)
        max_bytes = _ABORT_FACTOR * CONGESTED_BYTES
        if acks.unconfirmed_bytes > max_bytes and self._holds_more_than(max_bytes):
            self.abort("it takes no more data")
        elif qos and acks.outstanding > _ABORT_FACTOR * CONGESTED_ACKS:
            self.abort("it does not acknowledge messages")

    def confirm(self, done: OnConfirmation) -> None:
        """Asks for proof that the broker has read everything published so far.

        `done` is called later, never from within this call, and in the order of the requests.
        """
        if self.open:
            self._ack_tracker.add_barrier(done)
        else:
            self._loop.call_soon(done, False)

    async def confirmed(self) -> float:
        """Waits for the proof, and returns the seconds that the broker took. Raises BrokerError."""
        if not self.open:
            raise self.ended.result()
        answer: asyncio.Future[None] = self._loop.create_future()
        barrier = self._ack_tracker.add_barrier(
            lambda ok: answer.set_result(None) if ok and not answer.done() else None
        )
        await self.unless_ended(answer)
        return time.monotonic() - barrier.asked_at - barrier.held_s

    async def subscribe(self, *topics: str, qos: int = 1) -> None:
        """Raises SubscriptionRefused or BrokerError. Requests are paced, so give topics at once."""
        for start in range(0, len(topics), MAX_TOPICS):
            if not self.open:
                raise self.ended.result()
            some = topics[start : start + MAX_TOPICS]
            granted = await self.unless_ended(self._requests.subscribe(some, qos))
            for topic, is_granted in zip(some, granted, strict=False):
                if not is_granted:
                    raise SubscriptionRefused(topic)

    def unsubscribe(self, topic: str) -> None:
        if self.open:
            self._requests.unsubscribe(topic)

    async def unless_ended(self, work: Awaitable[T]) -> T:
        """Awaits `work`, but cancels it and raises BrokerError if the connection ends first."""
        task = asyncio.ensure_future(work)
        task.add_done_callback(_ignore_late_error)
        either: list[asyncio.Future[Any]] = [task, self.ended]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            task.cancel()
        finished = task.done() and not task.cancelled()
        # An error on a closed connection follows from its end, so the end is reported instead.
        if finished and (self.open or not task.exception()):
            return task.result()
        raise self.ended.result()

    async def disconnect(self, within_s: float) -> bool:
        """Returns whether the broker confirmed everything. If it did not, it sends the will."""
        deadline = self._loop.time() + within_s
        try:
            with contextlib.suppress(BrokerError, TimeoutError):
                async with asyncio.timeout_at(deadline):
                    await self.confirmed()
                if self.open:
                    # DISCONNECT cancels the will, so it is sent only after the proof has come.
                    await self._send_disconnect(max(0.0, deadline - self._loop.time()))
                return True
            return False
        finally:
            self.abort("disconnected")
            self._ack_tracker.fail_all()

    async def _send_disconnect(self, within_s: float) -> None:
        """Leaves it to the broker to close the socket, and discards what it sends until then.

        A socket that is closed while the broker still writes to it resets the connection. The
        broker may notice the reset before it has read the DISCONNECT, and then sends the will.
        """
        self._paho.send_disconnect()
        self._buffer.flush()
        transport = self._buffer.detach()
        if transport is None:
            return
        self.abort("disconnected")
        # A timer ends the socket, because the end of the session may cancel this call.
        timer = self._loop.call_later(within_s, transport.abort)
        self._socket_closed.add_done_callback(lambda _: timer.cancel())
        await asyncio.wait([self._socket_closed])

    def abort(self, reason: str) -> None:
        """Drops the connection, so that the broker sends the will."""
        self._end(errors.lost(self._config, reason))

    def reset(self, reason: str) -> None:
        """Aborts, and discards what the kernel would otherwise go on trying to deliver."""
        transport = self._buffer.transport
        if transport is not None and (sock := transport.get_extra_info("socket")):
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.abort(reason)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._buffer.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        if not self._socket_closed.done():
            self._socket_closed.set_result(None)
        if self.open:
            self._on_closed(errors.describe(error))
        else:
            self._end(errors.no_connack(self._config, error))

    def data_received(self, data: bytes) -> None:
        if not self._paho.read(data, self.ended.done):
            self.connection_lost(ValueError("what it sent is not MQTT 3.1.1 or 5"))
        if self.open:
            self._publisher.write_queued()
        arrived = self._arrived
        self._arrived = []
        if self.open and self._probing and self._delay.backlog:
            # Fresh commands are refused until this is answered.
            self._requests.want_answer(urgent=True)
        for message, proven_at in arrived:
            try:
                self._on_message(message._replace(waited_s=self._delay.since(proven_at)))
            except Exception:
                get_logger(output="mqtt").exception("internal error", topic=message.topic[:200])
        self._ack_tracker.confirm_ready()

    def on_connack(self, refusal: str | None, properties: Any) -> None:
        if refusal is not None:
            self._end(errors.refused(self._config, refusal))
        elif not self._accepted.done():
            self.open = True
            self._stated = properties
            self._delay.on_connected()
            self._accepted.set_result(None)

    def on_publish(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        proven_at = self._delay.on_message(qos)
        if topic:
            self._arrived.append((Message(topic, payload, retain), proven_at))

    def on_publish_answer(self, body: bytes, is_pubrec: bool) -> None:
        self._publisher.on_answer(body, is_pubrec=is_pubrec)

    def on_suback(self, packet_id: int, granted: list[bool]) -> None:
        self._requests.on_suback(packet_id, granted)
        self._on_answer(packet_id)

    def on_unsuback(self, packet_id: int) -> None:
        self._on_answer(packet_id)

    def on_disconnect(self, reason_code: int) -> None:
        if reason_code == errors.PACKET_TOO_LARGE:
            self._on_closed(errors.reason_name(reason_code))
        else:
            self._end(errors.disconnected(self._config, reason_code))

    def _on_request(self, packet_id: int) -> None:
        self._publisher.last_awaits_answer = False
        self._ack_tracker.on_request(packet_id)
        self._delay.on_request(packet_id)

    def _on_answer(self, packet_id: int) -> None:
        self._ack_tracker.on_answer(packet_id)
        self._delay.on_answer(packet_id)

    def _on_closed(self, why: str) -> None:
        unproven = self._publisher.unproven
        if self.version_5:
            unproven = unproven._replace(qos_2=False)
        kind, cause = self._limits.on_closed(unproven) or ("lost", why)
        self._end(errors.lost(self._config, cause, kind))

    def _keep_alive(self) -> None:
        """Sends pings, and aborts a connection on which the broker has stopped answering."""
        if not self.open:
            return
        ping_timed_out = not self._paho.ping_if_due()
        self._ack_tracker.note_progress()
        if ping_timed_out or self._ack_tracker.stuck_s > max(30, 3 * self._config.keepalive_s):
            self.abort("it has stopped answering; check the network")
            return
        if self._buffer.held_bytes > _ABORT_FACTOR * CONGESTED_BYTES:
            self.abort("it takes no more data")
            return
        if self._ack_tracker.unconfirmed_bytes and not self._ack_tracker.has_barrier:
            # Only a barrier lowers the count of unconfirmed bytes. Without one, a client that never
            # asks for proof would come to look congested.
            self.confirm(lambda _: None)
        if self._probing and self._delay.probe_due:
            # Only the answer to a request dates the incoming messages.
            self._publisher.last_awaits_answer = False
            self.confirm(lambda _: None)
        if time.monotonic() - self._topics_checked_at >= CHECK_TOPICS_S:
            self._topics_checked_at = time.monotonic()
            self._publisher.check_topics_again()
        self._loop.call_later(self._keep_alive_interval_s, self._keep_alive)

    def _end(self, reason: BrokerError) -> None:
        self.open = False
        self._requests.close()
        if transport := self._buffer.detach():
            transport.abort()
        if not self.ended.done():
            self._loop.call_soon(self._ack_tracker.fail_all)
            self.ended.set_result(reason)
