"""Sending on one connection, and answering the venue's probes without holding up the reader."""

from collections.abc import Callable
from contextlib import suppress

import trio

from venuekit.wire.links import Link
from venuekit.wire.pacing import Budget

REPLIES_MAX = 16


class Sender:
    """The sending side of a link.

    Each text counts against `budget`. Just before it is sent, `stamp` puts the time in it, and
    `record` is given the result.
    """

    def __init__(
        self,
        link: Link,
        budget: Budget,
        record: Callable[[str], None] = lambda text: None,
        stamp: Callable[[str], str] = str,
    ) -> None:
        self._link = link
        self._budget = budget
        self._record = record
        self._stamp = stamp
        self._reply, self._replies = trio.open_memory_channel[str](REPLIES_MAX)

    async def send(self, text: str, budget: Budget | None = None) -> None:
        """A `budget` that is given must include the sender's own."""
        if budget := budget or self._budget:
            await budget.spend()
        self._record(text := self._stamp(text))
        await self._link.send(text)

    def reply(self, text: str) -> None:
        """Queue an answer. If that many are waiting, one more would tell the venue nothing new."""
        with suppress(trio.WouldBlock):
            self._reply.send_nowait(text)

    async def run(self) -> None:
        async for text in self._replies:
            await self.send(text)
