"""Seeing the data that waits for a client in the kernel.

A socket's buffer takes megabytes before a write blocks, which is minutes of an ordinary market.
Only Linux is asked. Elsewhere a client that reads nothing is noticed once that buffer is full.
"""

import math
import socket
import sys

# From linux/sockios.h. TCP's first count includes bytes in flight, which a distant client always
# has, and a Unix socket lacks the second.
_SIOCOUTQ, _SIOCOUTQNSD = 0x5411, 0x894B


class SocketBacklog:
    """A socket's unsent data. It has been there since `since_s`, and last shrank at `shrank_s`."""

    def __init__(self, connection: socket.socket | None) -> None:
        self.since_s = self.shrank_s = math.inf
        self._connection = connection
        self._unsent = 0

    def measure(self, now_s: float) -> None:
        unsent = _unsent_bytes(self._connection) if self._connection else 0
        if not unsent:
            self.since_s = self.shrank_s = math.inf
        elif not self._unsent:
            self.since_s = self.shrank_s = now_s
        elif unsent < self._unsent:
            self.shrank_s = now_s
        self._unsent = unsent


def _unsent_bytes(connection: socket.socket) -> int:
    if sys.platform != "linux":
        return 0
    import fcntl

    request = _SIOCOUTQ if connection.family == socket.AF_UNIX else _SIOCOUTQNSD
    try:
        return int.from_bytes(fcntl.ioctl(connection, request, bytes(4)), sys.byteorder)
    except (OSError, ValueError):  # It has just been closed, or this kernel does not say.
        return 0
