"""A TLS client stream that decrypts everything it has at once.

`trio.SSLStream` returns one record per checkpoint. Venues send one small record per
message, and a checkpoint costs more than decoding and applying that message.
"""

import ssl
from contextlib import suppress

import trio

from venuekit.wire.intake import READ_BYTES, Decrypter

_GOODBYE_S_MAX = 0.2


class TlsStream(trio.abc.Stream):
    """A TLS client stream. It fails with `trio.BrokenResourceError`, chained to any `SSLError`.

    While its `decrypter` is drained, the one task that receives may read the transport itself, and
    pass the bytes to that.
    """

    def __init__(self, transport: trio.abc.Stream, context: ssl.SSLContext, host: str) -> None:
        self.transport = transport
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        # `SSLObject.read` only passes the call on, at the cost of a Python frame per record.
        read = getattr(self._tls, "_sslobj", self._tls).read
        self.decrypter = Decrypter(read, self._incoming, self._outgoing)
        self._flushing = trio.StrictFIFOLock()
        self._plain = b""
        self._sending = self._receiving = self._torn = False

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
        decrypter = self.decrypter
        self._receiving, decrypter.is_drained = True, False
        try:
            if self._plain or self._incoming.pending or decrypter.ended or decrypter.closed:
                await trio.lowlevel.checkpoint()
                self._check_open()
                self._plain += decrypter.decrypt(b"")
            while not (self._plain or decrypter.ended):
                if self._outgoing.pending and not self._flushing.locked():
                    await self._flush()  # The peer asked for new keys.
                data = await self.transport.receive_some(READ_BYTES)
                # EOF without close_notify is common. WebSocket has its own closing handshake.
                decrypter.ended = not data
                self._plain = decrypter.decrypt(bytes(data))
        finally:
            self._receiving = False
        plain = self._plain
        if not plain and decrypter.error is not None:  # Only once the data before it has been read.
            raise trio.BrokenResourceError(str(decrypter.error)) from decrypter.error
        if max_bytes is None or len(plain) <= max_bytes:
            self._plain = b""
            return plain
        self._plain, decrypter.is_drained = plain[max_bytes:], False
        return plain[:max_bytes]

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
        polite = not (self.decrypter.closed or self._torn or self._flushing.locked())
        self.decrypter.closed, self.decrypter.is_drained = True, False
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
        if self.decrypter.closed:
            raise trio.ClosedResourceError("this stream is closed")
