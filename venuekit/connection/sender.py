"""Sending on one connection, and answering the venue's probes without holding up the reader."""

from collections.abc import Callable
from contextlib import suppress

import trio

from venuekit.wire.links import Link

REPLIES_MAX = 16


class Sender:
    """The sending side of a link. `record` is given each text just before it is sent."""

    def __init__(self, link: Link, record: Callable[[str], None] = lambda text: None) -> None:
        self._link = link
        self._record = record
        self._reply, self._replies = trio.open_memory_channel[str](REPLIES_MAX)

    async def send(self, text: str) -> None:
        self._record(text)
        await self._link.send(text)

    def reply(self, text: str) -> None:
        """Queue an answer. If that many are waiting, one more would tell the venue nothing new."""
        with suppress(trio.WouldBlock):
            self._reply.send_nowait(text)

    async def run(self) -> None:
        async for text in self._replies:
            await self.send(text)
