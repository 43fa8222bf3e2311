"""A TLS client stream that decrypts everything it has at once.

`trio.SSLStream` returns one record per checkpoint. Venues send one small record per
message, and a checkpoint costs more than decoding and applying that message.
"""

import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import trio

from venuekit.book.compiled import prefer_compiled

READ_BYTES = 64 * 1024
_RECORD_BYTES_MAX = 16 * 1024
_GOODBYE_S_MAX = 0.2


def drain(
    read: Callable[[int, bytearray], int],
    incoming: ssl.MemoryBIO,
    record: bytearray,
    plain: bytearray,
) -> bool:
    """Decrypt all pending records onto `plain`, using the buffer `record`. False means EOF."""
    while incoming.pending:
        if not (count := read(len(record), record)):
            return False
        plain += record[:count]
    return True


_drain = prefer_compiled("venuekit.wire._cut", "drain", drain)


class TlsStream(trio.abc.Stream):
    """A TLS client stream. It fails with `trio.BrokenResourceError`, chained to any `SSLError`.

    While `is_drained`, it has nothing to return, report or answer until more bytes arrive. The
    one task that receives may then read the transport itself, and pass the bytes to `decrypt`.
    """

    def __init__(self, transport: trio.abc.Stream, context: ssl.SSLContext, host: str) -> None:
        self.transport = transport
        self.is_drained = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        # `SSLObject.read` only passes the call on, at the cost of a Python frame per record.
        self._read: Callable[..., Any] = getattr(self._tls, "_sslobj", self._tls).read
        self._record = bytearray(_RECORD_BYTES_MAX)
        self._flushing = trio.StrictFIFOLock()
        self._plain = b""
        self._error: ssl.SSLError | None = None
        self._sending = self._receiving = self._closed = self._ended = self._torn = False

    async def do_handshake(self) -> None:
        """Must complete before the stream is used."""
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
                if not (data := await self.transport.receive_some(READ_BYTES)):
                    raise trio.BrokenResourceError("closed during the TLS handshake") from None
                self._incoming.write(data)
            except ssl.SSLError as error:
                raise trio.BrokenResourceError(str(error)) from error
            else:
                await self._flush()
                return

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if max_bytes is not None and range(max_bytes).stop < 1:
            raise ValueError("max_bytes must be at least 1")
        if self._receiving:
            raise trio.BusyResourceError("another task is receiving from this stream")
        self._receiving, self.is_drained = True, False
        try:
            if self._plain or self._incoming.pending or self._ended or self._closed:
                await trio.lowlevel.checkpoint()
                self._check_open()
                self._plain += self.decrypt(b"")
            while not (self._plain or self._ended):
                if self._outgoing.pending and not self._flushing.locked():
                    await self._flush()  # The peer asked for new keys.
                data = await self.transport.receive_some(READ_BYTES)
                # EOF without close_notify is common. WebSocket has its own closing handshake.
                self._ended = not data
                self._plain = self.decrypt(data)
        finally:
            self._receiving = False
        plain = self._plain
        if not plain and self._error is not None:
            raise trio.BrokenResourceError(str(self._error)) from self._error
        if max_bytes is None or len(plain) <= max_bytes:
            self._plain = b""
            return plain
        self._plain, self.is_drained = plain[max_bytes:], False
        return plain[:max_bytes]

    def decrypt(self, data: bytes | bytearray) -> bytes:
        """Return the text of the records that `data` completes. `receive_some` raises errors."""
        plain = bytearray()
        self._incoming.write(data)
        try:
            self._ended = self._ended or not _drain(self._read, self._incoming, self._record, plain)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self._ended = True
        except ssl.SSLError as error:
            self._ended, self._error = True, error  # Raised once the earlier data has been read.
        self.is_drained = not (self._ended or self._closed or self._outgoing.pending)
        return bytes(plain)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        self._begin_send()
        try:
            await trio.lowlevel.checkpoint_if_cancelled()
            self._check_open()
            if data:
                self._tls.write(data)
                await self._flush()
            else:
                await trio.lowlevel.cancel_shielded_checkpoint()
        except ssl.SSLError as error:
            raise trio.BrokenResourceError(str(error)) from error
        finally:
            self._sending = False

    async def wait_send_all_might_not_block(self) -> None:
        self._begin_send()
        try:
            self._check_open()
            async with self._flushing:
                await self.transport.wait_send_all_might_not_block()
        finally:
            self._sending = False

    async def aclose(self) -> None:
        polite = not (self._closed or self._torn or self._flushing.locked())
        self._closed, self.is_drained = True, False
        try:
            if polite:
                # Send close_notify but expect none, so that a silent peer cannot delay a shutdown.
                with suppress(ssl.SSLError):
                    self._tls.unwrap()
                with (
                    trio.move_on_after(_GOODBYE_S_MAX),
                    suppress(trio.BrokenResourceError, trio.ClosedResourceError),
                ):
                    await self._flush()
        finally:
            await self.transport.aclose()

    async def _flush(self) -> None:
        try:
            # Avoid a checkpoint: a cancellation there would leave a record unsent.
            self._flushing.acquire_nowait()
        except trio.WouldBlock:
            await self._flushing.acquire()
        try:
            if self._torn:
                raise trio.BrokenResourceError("an earlier send stopped in mid-record")
            while data := self._outgoing.read():
                self._torn = True
                await self.transport.send_all(data)
                self._torn = False
        finally:
            self._flushing.release()

    def _begin_send(self) -> None:
        if self._sending:
            raise trio.BusyResourceError("another task is sending on this stream")
        self._sending = True

    def _check_open(self) -> None:
        if self._closed:
            raise trio.ClosedResourceError("this stream is closed")
