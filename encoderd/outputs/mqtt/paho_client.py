"""This module lets paho log in, subscribe and receive without a socket of its own.

No other module uses private parts of aiomqtt and paho. test_session.py fails if they change.
"""

import contextlib
import io
from collections.abc import Callable, Sequence
from typing import Any, Protocol

MAX_PACKET = 1 << 21
"""A longer incoming message is cut at about this length."""
_SUCCESS = 0
_PROTOCOL_ERROR = 2
"""These two are the codes that paho expects from the handler of a packet."""


class PacketHandler(Protocol):
    """Is told of each packet that the broker sends."""

    open: bool
    """Whether the broker has accepted the login, and the connection still stands."""

    def on_connack(self, refusal: str | None, properties: Any) -> None: ...

    def on_publish(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        """The topic is empty if it was not valid UTF-8."""

    def on_publish_answer(self, body: bytes, is_pubrec: bool) -> None: ...

    def on_suback(self, packet_id: int, granted: list[bool]) -> None: ...

    def on_unsuback(self, packet_id: int) -> None: ...

    def on_disconnect(self, reason_code: int) -> None: ...


class _Socket:
    """Gives paho the socket interface that it expects, on top of our buffers."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        self.unread = io.BytesIO()
        self._write = write

    def recv(self, max_bytes: int) -> bytes:
        if data := self.unread.read(max_bytes):
            return data
        raise BlockingIOError

    def send(self, packet: bytes) -> int:
        self._write(packet)
        return len(packet)

    def setblocking(self, blocking: bool) -> None:
        """Does nothing, because this socket never blocks."""

    def close(self) -> None:
        """Does nothing, because the session closes the transport."""


class PahoClient:
    """Gives paho's packets to `write`, and turns received bytes into calls of `handler`."""

    def __init__(
        self, client: Any, version_5: bool, write: Callable[[bytes], None], handler: PacketHandler
    ) -> None:
        """`client` is a new aiomqtt.Client."""
        paho = client._client
        self.next_packet_id: Callable[[], int] = paho._mid_generate
        self._client = client
        self._paho = paho
        self._version_5 = version_5
        self._handler = handler
        self._socket = _Socket(write)
        paho._handle_pubackcomp = lambda _name: self._on_publish_answer(is_pubrec=False)
        paho._handle_pubrec = lambda: self._on_publish_answer(is_pubrec=True)
        paho._handle_unsuback = self._on_unsuback
        paho._handle_disconnect = lambda: handler.on_disconnect(int.from_bytes(self._body[:1]))
        paho._create_socket = lambda: self._socket
        paho.disable_logger()
        paho.on_socket_open = None
        paho.on_socket_close = None
        paho.on_publish = None
        paho.on_socket_register_write = None
        paho.on_socket_unregister_write = None
        paho.on_connect = self._on_connack
        paho.on_disconnect = None
        paho.on_message = self._on_publish
        paho.on_subscribe = self._on_suback

    @property
    def keep_alive_s(self) -> int:
        return int(self._paho.keepalive)

    @keep_alive_s.setter
    def keep_alive_s(self, seconds: int) -> None:
        # The public setter refuses a change after CONNECT, which is when a broker asks for one.
        self._paho._keepalive = seconds

    def send_connect(self) -> None:
        self._client._client_connect()

    def send_disconnect(self) -> None:
        self._paho.disconnect()

    def send_subscribe(self, topics: Sequence[str], qos: int) -> int:
        """Returns the packet id."""
        return int(self._paho.subscribe([(topic, qos) for topic in topics])[1])

    def send_unsubscribe(self, topics: Sequence[str]) -> int:
        """Returns the packet id."""
        return int(self._paho.unsubscribe(list(topics))[1])

    def ping_if_due(self) -> bool:
        """Returns False if the last ping was not answered in time."""
        self._paho.loop_misc()
        return self._paho.socket() is not None

    def read(self, data: bytes, has_ended: Callable[[], bool]) -> bool:
        """Reads packets until the connection has ended. Returns False if `data` is not MQTT."""
        unread = io.BytesIO(data)
        self._socket.unread = unread
        while unread.tell() < len(data) and not has_ended():
            if self._paho.loop_read():
                return has_ended()
            # paho would otherwise collect a packet of up to 256 MB in memory.
            del self._body[MAX_PACKET:]
        return True

    @property
    def _body(self) -> bytearray:
        """Returns the packet that is being read, without its fixed header."""
        body: bytearray = self._paho._in_packet["packet"]
        return body

    def _on_connack(self, _paho: Any, _data: Any, _flags: Any, reason: Any, stated: Any) -> None:
        refusal = str(reason) if reason.is_failure else None
        self._handler.on_connack(refusal, stated if self._version_5 else None)

    def _on_publish(self, _paho: Any, _data: Any, message: Any) -> None:
        topic = ""
        with contextlib.suppress(UnicodeDecodeError):
            topic = message.topic
        self._handler.on_publish(topic, message.payload, message.qos, bool(message.retain))

    def _on_suback(self, _paho: Any, _data: Any, packet_id: int, codes: list[Any], _: Any) -> None:
        self._handler.on_suback(packet_id, [not code.is_failure for code in codes])

    def _on_unsuback(self) -> int:
        """Only the packet id matters. paho's decoding of the rest costs as much as a reading."""
        if len(self._body) < (4 if self._version_5 else 2):
            return _PROTOCOL_ERROR
        self._handler.on_unsuback(int.from_bytes(self._body[:2]))
        return _SUCCESS

    def _on_publish_answer(self, is_pubrec: bool) -> int:
        if not self._handler.open:
            return _PROTOCOL_ERROR
        self._handler.on_publish_answer(bytes(self._body), is_pubrec)
        return _SUCCESS
