"""The world outside the process, as one value that a simulation can replace."""

import random
import time
from collections.abc import Awaitable, Callable

import attrs
import httpx
import trio

from venuekit.wire.pacing import Allowances
from venuekit.wire.tcp import connect_first


async def _open_tcp(host: str, port: int) -> trio.abc.Stream:
    return await connect_first(host, port, trio.open_tcp_stream)


def _time_ns() -> int:
    return time.time_ns()


@attrs.frozen(kw_only=True)
class Network:
    """Sockets, HTTP, the wall clock and randomness. Without `http`, REST uses `open_stream`.

    `allowances` is for a process that shares its address, and so the venues' limits, with others.
    """

    open_stream: Callable[[str, int], Awaitable[trio.abc.Stream]] = _open_tcp
    http: httpx.AsyncBaseTransport | None = None
    time_ns: Callable[[], int] = _time_ns
    rng: random.Random = attrs.field(factory=random.Random)
    allowances: Allowances | None = None

    @property
    def quick_time_ns(self) -> Callable[[], int]:
        """The same clock without a Python call in between, for code that runs for every event."""
        return time.time_ns if self.time_ns is _time_ns else self.time_ns
