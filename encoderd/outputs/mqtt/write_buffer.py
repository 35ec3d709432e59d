"""This module writes a connection's packets to its transport, several at a time under load."""

import asyncio
import time

_PAUSE_S = 0.002


class WriteBuffer:
    """Collects the packets of one turn of the event loop, so that they leave in one write."""

    def __init__(self) -> None:
        self.transport: asyncio.Transport | None = None
        """Without one, packets are discarded."""
        self._loop = asyncio.get_running_loop()
        self._unsent: list[bytes] = []
        self._unsent_bytes = 0
        self._flushed_at = 0.0

    @property
    def held_bytes(self) -> int:
        """Returns how much has been written that the socket has not taken yet."""
        in_transport = self.transport.get_write_buffer_size() if self.transport else 0
        return self._unsent_bytes + in_transport

    def write(self, packet: bytes) -> None:
        """A packet after a pause leaves at once, which saves a turn of the loop."""
        self._unsent.append(packet)
        self._unsent_bytes += len(packet)
        if len(self._unsent) == 1:
            if time.monotonic() - self._flushed_at > _PAUSE_S:
                self.flush()
            else:
                self._loop.call_soon(self.flush)

    def flush(self) -> None:
        """Under load this comes at the end of the loop's turn, after a bus's next request."""
        self._flushed_at = time.monotonic()
        packets = self._unsent
        self._unsent = []
        self._unsent_bytes = 0
        if packets and self.transport is not None and not self.transport.is_closing():
            self.transport.write(b"".join(packets))

    def detach(self) -> asyncio.Transport | None:
        """Returns the transport, to which nothing more will be written."""
        transport = self.transport
        self.transport = None
        return transport
