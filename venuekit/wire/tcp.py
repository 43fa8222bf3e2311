"""Looking up a host and connecting to it, as Trio does, but on threads of our own."""

import socket
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Protocol, TypeVar

import idna
import trio

from venuekit.wire.threads import run_in_thread

# How long one address has to itself before the next is tried too (RFC 8305).
HEAD_START_S = 0.25


class _Closable(Protocol):
    async def aclose(self) -> None: ...


_Stream = TypeVar("_Stream", bound=_Closable)


async def connect_first(
    host: str, port: int, connect: Callable[[str, int], Awaitable[_Stream]]
) -> _Stream:
    """Return the first connection that any address of `host` gives. Raises as `look_up` does."""
    addresses = await look_up(host, port)
    if len(addresses) == 1:
        return await connect(addresses[0], port)
    streams: list[_Stream] = []
    errors: list[OSError] = []

    async def attempt(address: str, failed: trio.Event) -> None:
        try:
            streams.append(await connect(address, port))
        except OSError as error:
            errors.append(error)
            failed.set()
        else:
            nursery.cancel_scope.cancel()

    try:
        async with trio.open_nursery() as nursery:
            for address in _alternate_families(addresses):
                nursery.start_soon(attempt, address, failed := trio.Event())
                with trio.move_on_after(HEAD_START_S):
                    await failed.wait()
        if streams:
            return streams.pop(0)
    finally:
        for unused in streams:
            with trio.CancelScope(shield=True):
                await unused.aclose()
    raise errors[0] if errors else OSError(f"{host} has no address")


async def look_up(host: str, port: int) -> list[str]:
    """The numeric addresses of a host, best first. Raises OSError or UnicodeError."""
    resolver = trio.socket.set_custom_hostname_resolver(None)  # Trio has no other way to ask.
    trio.socket.set_custom_hostname_resolver(resolver)
    if resolver is not None or _is_numeric(host):
        found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    else:
        name = host.encode() if host.isascii() else idna.encode(host, uts46=True)
        ask = partial(socket.getaddrinfo, name, port, type=socket.SOCK_STREAM)
        found = await run_in_thread("lookup", ask, abandon_on_cancel=True)
    return [*dict.fromkeys(_written(place) for *_, place in found)]


def _is_numeric(host: str) -> bool:
    try:
        return bool(socket.getaddrinfo(host.encode(), None, flags=socket.AI_NUMERICHOST))
    except OSError:
        return False


def _written(place: tuple[object, ...]) -> str:
    """A link-local IPv6 address needs its scope, which comes as a field of its own."""
    address, scope = str(place[0]), place[3] if len(place) == 4 else 0
    return f"{address}%{scope}" if scope and "%" not in address else address


def _alternate_families(addresses: list[str]) -> list[str]:
    """Put the other IP version second, so that a broken one costs only one head start."""
    other = [each for each in addresses if (":" in each) != (":" in addresses[0])]
    return [*dict.fromkeys([*addresses[:1], *other[:1], *addresses])]
