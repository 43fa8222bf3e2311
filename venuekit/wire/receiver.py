"""Reading a long-lived stream at the least cost for each wake-up.

At an ordinary rate the socket is empty after every read. `SocketStream.receive_some` tries it all
the same before it waits, which costs a system call, an exception and a dozen Python frames.
"""

import sys

import trio

from venuekit.wire.intake import READ_BYTES, Decrypter, Intake
from venuekit.wire.spinner import Spinner
from venuekit.wire.tls import TlsStream


class Receiver:
    """The reading end of a stream. It waits for a real socket first, and then reads it once.

    Any other stream, such as one in memory, is read by its own `receive_some`. A caller can spare
    itself a coroutine by taking the first steps of `receive` itself, with `intake`.
    """

    def __init__(self, stream: trio.abc.Stream, spinner: Spinner | None = None) -> None:
        self.wait_readable = (spinner or trio.lowlevel).wait_readable
        self._stream = stream
        self._bytes_max = None if isinstance(stream, TlsStream) else READ_BYTES
        layers: list[Decrypter] = []  # There are two behind an HTTPS proxy.
        while isinstance(stream, TlsStream):
            layers.insert(0, stream.decrypter)
            stream = stream.transport
        self.intake = self._spun = Intake(lambda: -1, layers)
        if type(stream) is trio.SocketStream and not _has_socket_factory():
            if sys.platform != "win32":
                self.intake = Intake(stream.socket.fileno, layers)
            elif spinner:  # There only Trio can read a socket, but we can still spin on it.
                self._spun = Intake(stream.socket.fileno, layers)

    async def receive(self) -> bytes:
        """As `receive_some`: always a checkpoint, safe to cancel, and empty at the end."""
        while (fd := self.intake.idle_fd()) >= 0:
            await self.wait_readable(fd)
            if data := self.intake.read():
                return data
        if (fd := self._spun.idle_fd()) >= 0:
            await self.wait_readable(fd)
        # The stream itself also reports its end, and that it was closed.
        return bytes(await self._stream.receive_some(self._bytes_max))


def _has_socket_factory() -> bool:
    """Whether the program has put sockets of its own in the place of Trio's."""
    factory = trio.socket.set_custom_socket_factory(None)  # Trio has no other way to ask.
    trio.socket.set_custom_socket_factory(factory)
    return factory is not None
