"""This module starts the server's process, with a stream for its input and one for its output.

uvloop's own way to start one calls setuid, which the systemd unit forbids.
"""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
from dataclasses import dataclass
from typing import Self

_COMMAND = (sys.executable, "-P", "-m", "encoderd.outputs.opcua.process")


@dataclass(frozen=True)
class Child:
    process: subprocess.Popen[bytes]
    feed: asyncio.StreamWriter
    output: asyncio.StreamReader
    """It has both the standard output and the standard error."""
    _streams: contextlib.ExitStack

    @classmethod
    async def start(cls, listener: int) -> Self:
        """The process inherits the descriptor `listener`. Raises OSError."""
        with contextlib.ExitStack() as ours, contextlib.ExitStack() as theirs:
            _, feed, its_input = await _connect(ours, theirs)
            output, _, its_output = await _connect(ours, theirs)
            process = subprocess.Popen(
                _COMMAND,
                stdin=its_input,
                stdout=its_output,
                stderr=subprocess.STDOUT,
                pass_fds=[listener],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )
            return cls(process, feed, output, ours.pop_all())

    async def wait(self) -> int:
        """Returns the exit status."""
        return await asyncio.to_thread(self.process.wait)

    async def kill(self) -> None:
        self.process.kill()
        self._streams.close()
        await self.wait()


async def _connect(
    ours: contextlib.ExitStack, theirs: contextlib.ExitStack
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter, int]:
    """Returns our end of a new connection, and the descriptor of the other end."""
    near, far = socket.socketpair()
    theirs.enter_context(far)
    reader, writer = await asyncio.open_unix_connection(sock=near)
    # The callback also keeps the writer, which would close the connection when it is collected.
    ours.callback(lambda: writer.transport.abort())
    return reader, writer, far.fileno()
