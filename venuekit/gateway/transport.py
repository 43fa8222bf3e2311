"""The way out to one client: its queue, and writing that never waits for it.

This is the hot path. An ordinary write is one non-blocking `send`, with no task and no checkpoint.
Only a client whose socket is full gets a task, for as long as it stays so.
"""

import math
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import trio

from venuekit.wire.tasks import Signal

if TYPE_CHECKING:
    from venuekit.gateway.fanout import Fanout, FanoutGroup

BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError)

_READ_BYTES = 4096
_WRITE_BYTES = 64 * 1024

SendNow: TypeAlias = Callable[[bytes], int]


class FrameBatch(NamedTuple):
    """Whole framed messages, numbered from `first`. With no group, they are for one client."""

    data: bytes
    group: "FanoutGroup | None" = None
    first: int = 0
    queued_s: float = math.inf


class ServerTls:
    """Over memory, so that a write needs no task as it would with `trio.SSLStream`."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self.outgoing, server_side=True)
        self.has_ended = False

    def decrypt(self, data: bytes) -> bytes:
        """The first reads carry out the handshake."""
        self._incoming.write(data)
        records = []
        try:
            while record := self._tls.read(16 * 1024):
                records.append(record)
            self.has_ended = True  # What came after this would never be taken out of the BIO.
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise trio.BrokenResourceError(str(error)) from error
        return b"".join(records)

    def encrypt(self, data: bytes) -> bytes:
        if data:
            with suppress(ssl.SSLError):  # The session is over, as the reader will find.
                self._tls.write(data)
        return self.outgoing.read()


class ClientTransport:
    """`shared_bytes` of the outbox are market data, and `own_bytes` replies and snapshots.

    `on_overflow` must bring the first back within the limit, and is also called once it has waited
    too long. The second is bounded by not reading requests meanwhile. `on_empty` may refill the
    outbox of a client that has caught up.
    """

    def __init__(
        self,
        stream: trio.abc.Stream,
        send_now: SendNow | None,
        tls: ServerTls | None,
        fanout: "Fanout",
        on_overflow: Callable[[], None],
        on_empty: Callable[[], None],
    ) -> None:
        self.outbox: deque[FrameBatch] = deque()
        self.shared_bytes = self.own_bytes = 0
        self.blocked_since_s = math.inf
        self.sealed = False  # Its last words have been put.
        self._stream = stream
        self._send_now = send_now
        self._tls = tls
        self._fanout = fanout
        self._on_overflow = on_overflow
        self._on_empty = on_empty
        self._writing = False
        self._moved = Signal()

    async def receive(self) -> bytes:
        """Empty at the end. Raises one of BROKEN."""
        if (tls := self._tls) is None:
            return bytes(await self._stream.receive_some(_READ_BYTES))
        while not tls.has_ended and (data := await self._stream.receive_some(_READ_BYTES)):
            text = tls.decrypt(bytes(data))
            if tls.outgoing.pending:
                self.flush()
            if text:
                return text
        return b""

    def put(self, data: bytes) -> None:
        if not self.sealed:
            self.outbox.append(FrameBatch(data))
            self.own_bytes += len(data)
            self._fanout.schedule(self)

    def withdraw(self, unwanted: Callable[["FanoutGroup"], bool]) -> dict["FanoutGroup", int]:
        """Drop what waits from some groups. Gives the first number that each has lost."""
        firsts: dict[FanoutGroup, int] = {}
        for _ in range(len(self.outbox)):
            batch = self.outbox.popleft()
            if batch.group is not None and unwanted(batch.group):
                firsts.setdefault(batch.group, batch.first)
                self.shared_bytes -= len(batch.data)
            else:
                self.outbox.append(batch)
        return firsts

    def flush(self) -> None:
        if self._writing:
            if self.shared_bytes > self._fanout.queue_bytes_max:
                self._on_overflow()
            return
        outbox = self.outbox
        data = outbox[0][0] if len(outbox) == 1 else b"".join([each[0] for each in outbox])
        outbox.clear()
        self.shared_bytes = self.own_bytes = 0
        if self._tls is not None:
            data = self._tls.encrypt(data)
        if not data:
            return
        sent = 0
        if self._send_now is not None:
            try:  # noqa: SIM105 - `suppress` is too dear here.
                sent = self._send_now(data)
            except OSError:  # The task finds whether it is full or broken.
                pass
        if sent < len(data):
            self._writing = True
            self._fanout.nursery.start_soon(self._write, memoryview(data)[sent:])

    async def wait_for_room(self) -> None:
        if self.own_bytes > self._fanout.queue_bytes_max:
            self.flush()
            await self._moved.wait_for(lambda: self.own_bytes <= self._fanout.queue_bytes_max)

    async def finish(self) -> None:
        """Write what is left. Closing before the peer has would reset it, with that unread."""
        self.flush()
        await self._moved.wait_for(lambda: not self._writing)
        if isinstance(self._stream, trio.abc.HalfCloseableStream):
            with suppress(*BROKEN):
                await self._stream.send_eof()
                while await self._stream.receive_some(_WRITE_BYTES):  # noqa: ASYNC110
                    await trio.sleep(0.01)

    async def aclose(self) -> None:
        if self._send_now is not None:
            self.flush()
        self._discard()
        await trio.aclose_forcefully(self._stream)

    def _discard(self) -> None:
        self.outbox.clear()
        self.shared_bytes = self.own_bytes = 0
        self._fanout.ready.pop(self, None)

    async def _write(self, data: memoryview) -> None:
        try:
            while data:
                self.blocked_since_s = trio.current_time()
                await self._stream.send_all(data[:_WRITE_BYTES])
                data = data[_WRITE_BYTES:] or memoryview(self._take())
        except BROKEN:  # Something is lost, so nothing may follow. Closing wakes the reader.
            self._discard()
            await trio.aclose_forcefully(self._stream)
        except trio.Cancelled:
            self._send_now = None  # A message may be cut short, so nothing can follow it.
            raise
        finally:
            self._writing, self.blocked_since_s = False, math.inf
            self._moved.notify()

    def _take(self) -> bytes:
        """Only a little, since what has left the outbox can no longer give way to a snapshot."""
        oldest_s = next((each.queued_s for each in self.outbox if each.group), math.inf)
        if trio.current_time() - oldest_s > self._fanout.queue_s_max:
            self._on_overflow()
        if not self.outbox:
            self._on_empty()
        parts, size = [], 0
        while self.outbox and size < _WRITE_BYTES:
            data, group, _, _ = self.outbox.popleft()
            parts.append(data)
            size += len(data)
            if group is None:
                self.own_bytes -= len(data)
            else:
                self.shared_bytes -= len(data)
        self._moved.notify()
        return b"".join(parts) if self._tls is None else self._tls.encrypt(b"".join(parts))
