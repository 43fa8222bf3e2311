"""One client's socket and outgoing queue. Writing to it never waits for the client.

This is the hot path. An ordinary write is one non-blocking `send`, with no task and no checkpoint.
A client gets a writing task only while its socket is full.
"""

import math
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import attrs
import trio

from venuekit.gateway.limits import GatewayLimits
from venuekit.wire.tasks import Signal

BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError)

_READ_BYTES = 4096
_WRITE_BYTES = 64 * 1024

SendNow: TypeAlias = Callable[[bytes], int]


class BatchOwner(Protocol):
    """The fan-out group that made a batch. It is `replaceable` if a snapshot can replace it."""

    replaceable: ClassVar[bool]


class FrameBatch(NamedTuple):
    """Framed messages, numbered from `first`. A batch with no group is for one client only."""

    data: bytes
    group: BatchOwner | None = None
    first: int = 0
    queued_s: float = math.inf


class ServerTls:
    """TLS over memory buffers. Unlike `trio.SSLStream`, it can write without a task."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self._incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self.outgoing, server_side=True)
        self.has_ended = False

    def decrypt(self, data: bytes) -> bytes:
        """Return the plain text received so far. The first calls carry out the handshake."""
        self._incoming.write(data)
        records = []
        try:
            while record := self._tls.read(16 * 1024):
                records.append(record)
            self.has_ended = True  # Stop reading, or later bytes would pile up in the BIO.
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise trio.BrokenResourceError(str(error)) from error
        return b"".join(records)

    def encrypt(self, data: bytes) -> bytes:
        if data:
            with suppress(ssl.SSLError):  # The TLS session is over, and `receive` will report it.
                self._tls.write(data)
        return self.outgoing.read()


@attrs.define(eq=False, repr=False)
class ClientTransport:
    """A client's stream and outbox. `schedule` asks for `flush` to be called soon.

    `shared_bytes` counts the queued market data. When there is too much, or it is too old,
    `on_overflow` must drop it or close the client. `own_bytes` counts replies and snapshots, which
    are limited by `wait_for_room`. `on_empty` may refill the outbox of a client that has caught up.
    """

    _stream: trio.abc.Stream
    _send_now: SendNow | None
    _tls: ServerTls | None
    _limits: GatewayLimits
    _nursery: trio.Nursery
    _schedule: Callable[["ClientTransport"], None]
    _on_overflow: Callable[[], None]
    _on_empty: Callable[[], None]
    outbox: deque[FrameBatch] = attrs.Factory(deque)
    shared_bytes: int = 0
    own_bytes: int = 0
    blocked_since_s: float = math.inf
    sealed: bool = False  # Once set, `put` queues nothing more.
    _writing: bool = False
    _progress: Signal = attrs.Factory(Signal)

    async def receive(self) -> bytes:
        """Return the next bytes, or none at the end of the stream. Raises one of BROKEN."""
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
            self._schedule(self)

    def withdraw(self, unwanted: Callable[[BatchOwner], bool]) -> dict[BatchOwner, int]:
        """Drop these groups' queued batches, and return the first number that each has lost."""
        firsts: dict[BatchOwner, int] = {}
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
            if self.shared_bytes > self._limits.queue_bytes_max:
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
            try:  # noqa: SIM105 - `suppress` is too slow for this path.
                sent = self._send_now(data)
            except OSError:  # It is full or broken, and the writing task will find out which.
                pass
        if sent < len(data):
            self._writing = True
            self._nursery.start_soon(self._write, memoryview(data)[sent:])

    def oldest_queued_s(self) -> float:
        """When the oldest market data in the outbox was queued, or infinity."""
        return next((each.queued_s for each in self.outbox if each.group), math.inf)

    async def wait_for_room(self) -> None:
        if self.own_bytes > self._limits.queue_bytes_max:
            self.flush()
            await self._progress.wait_for(lambda: self.own_bytes <= self._limits.queue_bytes_max)

    async def finish(self) -> None:
        """Write what is left and wait for the peer to close, since a reset could lose it."""
        self.flush()
        await self._progress.wait_for(lambda: not self._writing)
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

    async def _write(self, data: memoryview) -> None:
        try:
            while data:
                self.blocked_since_s = trio.current_time()
                await self._stream.send_all(data[:_WRITE_BYTES])
                data = data[_WRITE_BYTES:] or memoryview(self._next_chunk())
        except BROKEN:  # Data was lost, so send nothing more. Closing wakes the reading task.
            self._discard()
            await trio.aclose_forcefully(self._stream)
        except trio.Cancelled:
            self._send_now = None  # A message may be cut short, so nothing can follow it.
            raise
        finally:
            self._writing, self.blocked_since_s = False, math.inf
            self._progress.notify()

    def _next_chunk(self) -> bytes:
        """Take only a little, since a snapshot cannot replace what has left the outbox."""
        if trio.current_time() - self.oldest_queued_s() > self._limits.queue_s_max:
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
        self._progress.notify()
        return b"".join(parts) if self._tls is None else self._tls.encrypt(b"".join(parts))
