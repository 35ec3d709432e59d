"""Runs the demo's MQTT broker: amqtt on loopback, with a thread and an event loop of its own."""

import asyncio
import contextlib
import io
import logging
import socket
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from typing import Any

from encoderd.faults import UserError
from encoderd.runtime.extras import needing_extra

with needing_extra("demo", "the demo's broker"):
    from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
    from amqtt.broker import Broker

HOST = "127.0.0.1"
_STOP_S = 0.4
_MAX_UNROUTED = 1000
_MAX_UNDELIVERED = 10_000
_MAX_UNREAD_BYTES = 1_000_000
_MQTT_5 = b"\x00\x04MQTT\x05"
_UNACCEPTABLE_VERSION = b"\x20\x02\x00\x01"
_MAX_FIXED_HEADER = 5
_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


@contextlib.asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[int]:
    """Gives the port that it listens on; 0 picks a free one."""
    for library in ("amqtt", "transitions"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        listener = socket.create_server((HOST, port))
    except (OSError, OverflowError) as error:
        reason = "is in use" if getattr(error, "errno", 0) == 98 else f"cannot be used ({error})"
        raise UserError(f"port {port} {reason}: choose another with --port") from None
    stop: Future[None] = Future()
    thread = threading.Thread(
        target=lambda: asyncio.run(_serve(listener, stop)), name="broker", daemon=True
    )
    port = listener.getsockname()[1]
    thread.start()
    try:
        yield port
    finally:
        stop.set_result(None)
        await asyncio.to_thread(thread.join, _STOP_S)


async def _serve(listener: socket.socket, stop: Future[None]) -> None:
    # amqtt leaves tasks behind that complain when a client or the loop goes.
    asyncio.get_running_loop().set_exception_handler(lambda _loop, _context: None)
    broker = _Broker()
    await broker.start()
    server = await asyncio.start_server(broker.serve_client, sock=listener)
    await asyncio.wrap_future(stop)
    server.close()
    for writer in broker.clients:
        writer.transport.abort()


async def _read_up_to_version(reader: asyncio.StreamReader) -> bytes:
    """Returns the start of a CONNECT packet. Its last byte is the version of MQTT."""
    header = await reader.readexactly(2)
    while header[-1] & 0x80 and len(header) < _MAX_FIXED_HEADER:
        header += await reader.readexactly(1)
    return header + await reader.readexactly(len(_MQTT_5))


class _ThrottledReader(StreamReaderAdapter):  # type: ignore[misc]
    """Stops reading from a client while the broker is behind, which makes the client wait."""

    def __init__(
        self, reader: asyncio.StreamReader, first: bytes, behind: Callable[[], bool]
    ) -> None:
        """`first` has been taken from `reader` already, and is read again."""
        super().__init__(reader)
        self._first = io.BytesIO(first)
        self._behind = behind

    async def read(self, n: int = -1) -> bytes:
        while self._behind():
            await asyncio.sleep(0.005)
        first = self._first.read(n)
        return first + bytes(await super().read(n if n < 0 else n - len(first)))


class _Broker(Broker):  # type: ignore[misc]
    """Puts bounds on amqtt's queues, and repairs it where it departs from MQTT."""

    def __init__(self) -> None:
        super().__init__(dict(_CONFIG))
        self.clients: set[asyncio.StreamWriter] = set()

    async def serve_client(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.clients.add(writer)
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            first = await _read_up_to_version(reader)
            if first.endswith(_MQTT_5):
                # amqtt would misread the rest, and wait for bytes that never come.
                writer.write(_UNACCEPTABLE_VERSION)
                return
            throttled = _ThrottledReader(reader, first, self._behind)
            await self.external_connected(throttled, StreamWriterAdapter(writer), "default")
        finally:
            self.clients.discard(writer)
            writer.close()

    def _behind(self) -> bool:
        unrouted = sum(each.delivered_message_queue.qsize() for each, _ in self._sessions.values())
        return bool(unrouted + self._broadcast_queue.qsize() > _MAX_UNROUTED)

    async def _run_broadcast(self, running_tasks: deque[asyncio.Task[Any]]) -> None:
        await super()._run_broadcast(running_tasks)
        while len(running_tasks) > _MAX_UNDELIVERED:
            running_tasks.popleft().cancel()
        for writer in self.clients:
            if writer.transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
                writer.transport.abort()

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt would greet each new client with what matches anybody's subscriptions."""
        if any(owner is session for owner, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)
