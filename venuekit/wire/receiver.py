"""Reading a long-lived stream at the least cost for each wake-up.

At an ordinary rate the socket is empty after every read. `SocketStream.receive_some` tries it all
the same before it waits, which costs a system call, an exception and a dozen Python frames.
"""

import errno
import os
import sys

import trio

from venuekit.wire.spinner import Spinner
from venuekit.wire.tls import READ_BYTES, TlsStream


class Receiver:
    """The reading end of a stream. It waits for a real socket first, and then reads it once.

    Any other stream, such as one in memory, is read by its own `receive_some`.
    """

    def __init__(self, stream: trio.abc.Stream, spinner: Spinner | None = None) -> None:
        self._wait_readable = (spinner or trio.lowlevel).wait_readable
        self._stream = stream
        self._bytes_max = None if isinstance(stream, TlsStream) else READ_BYTES
        # Nearest the socket first. There are two behind an HTTPS proxy.
        self._layers: list[TlsStream] = []
        while isinstance(stream, TlsStream):
            self._layers.insert(0, stream)
            stream = stream.transport
        self._fileno = None
        self._reads_directly = False
        if type(stream) is trio.SocketStream and not _has_socket_factory():
            self._reads_directly = sys.platform != "win32"  # There `os.read` takes no socket.
            if self._reads_directly or spinner:
                self._fileno = stream.socket.fileno

    async def receive(self) -> bytes:
        """As `receive_some`: always a checkpoint, safe to cancel, and empty at the end."""
        fileno, layers = self._fileno, self._layers
        while fileno is not None and (fd := fileno()) >= 0:
            for layer in layers:
                if not layer.is_drained:
                    return bytes(await self._stream.receive_some(self._bytes_max))
            await self._wait_readable(fd)
            if not self._reads_directly:
                break
            try:
                # Asked again: another task may have closed the socket since this one was woken.
                data = os.read(fileno(), READ_BYTES)
            except BlockingIOError:
                continue
            except OSError as error:
                if error.errno == errno.EBADF:
                    break
                raise trio.BrokenResourceError(f"socket connection broken: {error}") from error
            if not data:
                break
            for layer in layers:
                data = layer.decrypt(data)
            if data:
                return data
        # The stream itself also reports its end, and that it was closed.
        return bytes(await self._stream.receive_some(self._bytes_max))


def _has_socket_factory() -> bool:
    """Whether the program has put sockets of its own in the place of Trio's."""
    factory = trio.socket.set_custom_socket_factory(None)  # Trio has no other way to ask.
    trio.socket.set_custom_socket_factory(factory)
    return factory is not None
