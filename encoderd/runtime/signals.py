"""Keeps a signal waiting while the process is not ready for it.

This is imported before all else, so it must import nothing that is slow.
"""

import signal

STOP = (signal.SIGTERM, signal.SIGINT)
RELOAD = signal.SIGHUP


def hold(*numbers: signal.Signals) -> None:
    """The kernel keeps these signals until `release`. Threads that start later never get them."""
    signal.pthread_sigmask(signal.SIG_BLOCK, numbers)


def release(*numbers: signal.Signals) -> None:
    """A signal that has waited goes to its handler now."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
