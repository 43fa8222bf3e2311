"""The parts of reading a socket that run for every read. They have compiled equivalents."""

import errno
import os
import ssl
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import trio

from venuekit.book.compiled import prefer_compiled

READ_BYTES = 64 * 1024
# A read that brings more than this has probably left more unread.
BACKLOG_FROM_BYTES = READ_BYTES // 2
RECORD_BYTES_MAX = 16 * 1024


class PlainDecrypter:
    """The reading half of a TLS connection. `read` is that of its `ssl.SSLObject`.

    While `is_drained`, the connection has nothing to return, report or answer until more bytes
    arrive. Once it has `ended`, `error` says whether that was a failure.
    """

    def __init__(
        self, read: Callable[..., Any], incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO
    ) -> None:
        self._read, self._incoming, self._outgoing = read, incoming, outgoing
        self._record = bytearray(RECORD_BYTES_MAX)
        self.is_drained = self.ended = self.closed = False
        self.error: ssl.SSLError | None = None

    def decrypt(self, data: bytes, /) -> bytes:
        """Return the text of all the records that `data` completes, up to any end or error."""
        plain = bytearray()
        self._incoming.write(data)
        try:
            while not self.ended and self._incoming.pending:
                count = self._read(RECORD_BYTES_MAX, self._record)
                plain += self._record[:count]
                self.ended = not count
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.ended = True
        except ssl.SSLError as error:
            self.ended, self.error = True, error
        self.is_drained = not (self.ended or self.closed or self._outgoing.pending)
        return bytes(plain)


class PlainIntake:
    """Reads a socket past the streams on top of it, whose `layers` are nearest the socket first.

    Whatever needs more than a read is left to those streams. So at their end, which they must
    report, it is no longer `enabled`.
    """

    def __init__(self, fileno: Callable[[], int], layers: Sequence["Decrypter"]) -> None:
        self._fileno, self._layers = fileno, layers
        self.enabled = True

    def idle_fd(self) -> int:
        """The socket, if only its next bytes can bring anything, and otherwise -1."""
        is_idle = self.enabled and all(layer.is_drained for layer in self._layers)
        return self._fileno() if is_idle else -1

    def read(self) -> bytes:
        """Read once, without waiting. The result is empty if that completes no text."""
        try:
            # Asked again: another task may have closed the socket since this one was woken.
            data = os.read(self._fileno(), READ_BYTES)
        except OSError as error:
            self.enabled = not is_final(error)
            return b""
        self.enabled = bool(data)
        for layer in self._layers:
            data = layer.decrypt(data)
        return data


def is_final(error: OSError) -> bool:
    """Whether a read has failed because the socket is closed. Raises if the connection broke."""
    if isinstance(error, BlockingIOError | InterruptedError):
        return False
    if error.errno == errno.EBADF:
        return True
    raise trio.BrokenResourceError(f"socket connection broken: {error}") from error


if TYPE_CHECKING:
    Decrypter = PlainDecrypter
    Intake = PlainIntake
else:
    Decrypter = prefer_compiled("venuekit.wire._cut", "Decrypter", PlainDecrypter)
    Intake = prefer_compiled("venuekit.wire._cut", "Intake", PlainIntake)
