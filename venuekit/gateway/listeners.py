"""Addresses to listen on, and their sockets.

These are the standard library's sockets, since a write must be able to reach one without an await.
"""

import errno
import logging
import os
import re
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Literal, Self

import attrs
import trio

from venuekit.model.errors import UsageError, excerpt
from venuekit.model.log import log
from venuekit.wire.lines import require_unix_sockets

_BACKLOG = 4096
_ACCEPT_AGAIN_S = 0.1
_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS}
_ADDRESS = re.compile(
    r"(?:(?P<scheme>wss?|tcp)://)?(?:(?:\[(?P<v6>[^]]+)\]|(?P<host>[^:/@\s]*)):)?(?P<port>\d{1,5})/?",
    re.ASCII | re.IGNORECASE,
)
_REMEDIES = {
    errno.EADDRINUSE: "Stop what is using it, or choose another.",
    errno.EADDRNOTAVAIL: "Name an address of this machine.",
    errno.EACCES: "Choose one that this user may use, such as a port above 1023.",
}
# The numbers that Windows sockets have for those errors.
_WINSOCK_ERRORS = {10048: errno.EADDRINUSE, 10049: errno.EADDRNOTAVAIL, 10013: errno.EACCES}


@attrs.frozen
class ListenAddress:
    """An address to listen on. For the scheme `unix`, `host` is the path."""

    scheme: Literal["ws", "wss", "tcp", "unix"]
    host: str
    port: int = 0

    @classmethod
    def parse(cls, given: object) -> Self:
        text = str(given).strip()
        if path := re.fullmatch(r"unix:(?://)?(.+)", text, re.IGNORECASE):
            require_unix_sockets("tcp://HOST:PORT")
            return cls("unix", os.path.expanduser(path[1]))
        if (match := _ADDRESS.fullmatch(text)) is None or int(match["port"]) > 65_535:
            raise UsageError(
                f"Cannot listen on {excerpt(text, 80)!r}. Write HOST:PORT for WebSocket, "
                "tcp://HOST:PORT or unix://PATH, with a port up to 65535."
            )
        host, port = match["v6"] or match["host"] or "127.0.0.1", int(match["port"])
        scheme = (match["scheme"] or "").lower()
        return cls("tcp" if scheme == "tcp" else "wss" if scheme == "wss" else "ws", host, port)

    def __str__(self) -> str:
        if self.scheme == "unix":
            return f"unix://{self.host}"
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


@contextmanager
def listening(address: ListenAddress) -> Iterator[tuple[socket.socket, ListenAddress]]:
    """Yield a listening socket, and its address with the actual port. Raises UsageError."""
    with ExitStack() as stack:
        try:
            if address.scheme == "unix":
                listener = stack.enter_context(socket.socket(socket.AF_UNIX))
                _remove_if_stale(address.host)
                listener.bind(address.host)
                stack.callback(_remove, os.path.abspath(address.host))
                listener.listen(_BACKLOG)
            else:
                found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
                family, _, _, _, place = min(found, key=lambda each: each[0])
                listener = socket.create_server(place, family=family, backlog=_BACKLOG)
                stack.enter_context(listener)
                address = attrs.evolve(address, port=listener.getsockname()[1])
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None) or 0
            # The error's own text, since os.strerror knows neither Winsock's nor the resolver's
            # numbers. `create_server` appends the address to it.
            text = str(getattr(error, "strerror", None) or error)
            cause = excerpt(text.partition(" (while attempting")[0])
            remedy = _REMEDIES.get(_WINSOCK_ERRORS.get(number, number), "Check the address.")
            raise UsageError(f"Cannot listen on {excerpt(address)} ({cause}). {remedy}") from None
        listener.setblocking(False)
        yield listener, address


async def accept(listener: socket.socket) -> tuple[socket.socket, str]:
    """Return the next connection and its peer's address."""
    warned = False
    while True:
        await trio.lowlevel.wait_readable(listener)
        try:
            connection, peer = listener.accept()
        except OSError as error:  # Other errors concern one connection, which is already gone.
            if error.errno in _OUT_OF_RESOURCES:
                if not warned:
                    log(logging.ERROR, "the gateway cannot accept a client: %s", error.strerror)
                warned = True
                await trio.sleep(_ACCEPT_AGAIN_S)
            continue
        return connection, f"{peer[0]}:{peer[1]}" if isinstance(peer, tuple) else "unix"


def address_of(peer: str) -> str:
    """A peer without its port."""
    return peer.rsplit(":", 1)[0]


def keep_alive(connection: socket.socket, idle_s: float, timeout_s: float) -> None:
    """Turn on TCP keepalive, since JSON lines have no ping to detect a peer that has vanished."""
    with suppress(OSError, OverflowError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        # macOS has another name for the first of these, and an old Windows lacks some.
        idle = "TCP_KEEPIDLE" if hasattr(socket, "TCP_KEEPIDLE") else "TCP_KEEPALIVE"
        for name, value in {idle: idle_s, "TCP_KEEPINTVL": timeout_s / 4, "TCP_KEEPCNT": 4}.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), max(int(value), 1))


def _remove_if_stale(path: str) -> None:
    """Remove a socket that a killed gateway left behind. Any other file is left alone."""
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.lstat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)
