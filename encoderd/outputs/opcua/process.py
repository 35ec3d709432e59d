"""This is the program of the server's process. It reads the feed, and writes its reports."""

import contextlib
import logging
import os
import select
import signal
import sys
import threading

import uvloop

from encoderd.runtime import signals

_NICENESS = 5


def _end_with_the_gateway() -> None:
    """The feed closes however the gateway ends. A thread sees that even while asyncua loads."""
    hang_up = select.poll()
    hang_up.register(sys.stdin, select.POLLHUP)
    hang_up.poll()
    os._exit(0)


def main() -> None:
    # systemd signals every process of the unit, and the gateway would report this one's end.
    for number in (*signals.STOP, signals.RELOAD):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_gateway, daemon=True).start()
    # The systemd unit forbids this call. It matters only on a machine with no core to spare.
    with contextlib.suppress(OSError):
        os.nice(_NICENESS)
    # asyncua logs what clients send, which may be a password.
    logging.disable()

    from encoderd.outputs.opcua.server import serve

    try:
        uvloop.run(serve())
    except ExceptionGroup as group:
        # The gateway logs the last line, and that of a group's traceback is only a rule.
        raise group.exceptions[0] from None


if __name__ == "__main__":
    main()
