"""The server's end of one WebSocket: frames in and out, and the rules of the connection."""

import contextlib
from collections import deque
from collections.abc import Callable

import trio
from wsproto import WSConnection, events
from wsproto.connection import ConnectionState

from venuekit.testing.callers import Call, Client
from venuekit.testing.exchange import Exchange
from venuekit.testing.messages import Frame, encode
from venuekit.testing.venue import Socket

BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError)

_CLOSE_WITHIN_S = 2
_POLICY_VIOLATION = 1008
_TOO_BIG = 1009
_TRY_AGAIN_LATER = 1013


class ServerWebSocket:
    """An accepted connection. Whatever is sent before its writer next runs goes in one write."""

    def __init__(
        self,
        exchange: Exchange,
        socket: Socket,
        handshake: Call,
        number: int,
        protocol: WSConnection,
        nursery: trio.Nursery,
    ) -> None:
        self.number = number
        self.socket = socket
        self.sent_s = trio.current_time()
        self._exchange = exchange
        self._protocol = protocol
        self._nursery = nursery
        self._lag_share = exchange.access.draw_share()
        self._outbox: deque[tuple[float, bytearray]] = deque()  # With the time that each is due.
        self._outbox_bytes = 0
        self._wake = trio.Event()
        self._message = bytearray()
        self._pings = 0
        self._pong_awaited: int | None = None
        self._open = True
        self._half_open = False
        self._peer_closed = False
        self.client = Client(exchange, socket.rules, handshake, self)
        self._post(events.AcceptConnection())

    async def run(self, stream: trio.abc.Stream, received: bytes) -> None:
        client = self.client
        self._nursery.start_soon(self._write, stream)
        client.set_timer("next ping", client.rules.ping_every_s, self._ping)
        client.set_timer("idle limit", client.rules.idle_s_max, self._check_idle)
        client.set_timer("lifetime", client.rules.lifetime_s, client.close)
        if self._exchange.access.hangs_up():
            self.close(_TRY_AGAIN_LATER, "Try again later")
        elif self.socket.greet is not None:
            self.socket.greet(client)
        with contextlib.suppress(*BROKEN):
            data = received or await stream.receive_some()
            while data:
                if not self._peer_closed:
                    self._protocol.receive_data(bytes(data))
                    for event in self._protocol.events():
                        self._handle(event)
                data = await stream.receive_some()

    async def _write(self, stream: trio.abc.Stream) -> None:
        with contextlib.suppress(*BROKEN):
            while self._outbox or not self._peer_closed or self._half_open:
                if self._outbox:
                    if self._outbox[0][0] > trio.current_time():
                        await trio.sleep_until(self._outbox[0][0])
                    _, batch = self._outbox.popleft()
                    self._outbox_bytes -= len(batch)
                    await stream.send_all(batch)
                else:
                    self._wake = trio.Event()
                    await self._wake.wait()
        self.drop()

    def _handle(self, event: events.Event) -> None:
        if isinstance(event, events.TextMessage | events.BytesMessage):
            self._take(event)
        elif isinstance(event, events.Ping):
            self._exchange.log("ping", self.number, event.payload.decode(errors="replace"))
            if self._within_rate():
                self._queue(event.response())
        elif isinstance(event, events.Pong):
            awaited = self._pong_awaited
            if self._within_rate() and awaited and event.payload == b"%d" % awaited:
                self._pong_awaited = None
                self.client.cancel_timer("pong limit")
        elif isinstance(event, events.CloseConnection):
            self.close(event.code, "")
            self._peer_closed = True
            self._wake.set()

    def _take(self, part: events.TextMessage | events.BytesMessage) -> None:
        self._message += part.data.encode() if isinstance(part.data, str) else part.data
        if len(self._message) > (bytes_max := self.client.rules.message_bytes_max):
            self._message.clear()
            self._expel(f"a message of more than {bytes_max} bytes", _TOO_BIG)
        elif part.message_finished:
            text, self._message = self._message.decode(errors="replace"), bytearray()
            self._exchange.log("text", self.number, text)
            if self._within_rate():
                self.socket.receive(self.client, text)

    def _within_rate(self) -> bool:
        quota = self.client.rules.messages
        if self._open and quota is not None and self.client.spend(quota):
            self.close(_POLICY_VIOLATION, "Too many requests")
        return self._open

    def _ping(self) -> None:
        rules = self.client.rules
        self._pings += 1
        if self._pong_awaited is None:
            self._pong_awaited = self._pings
            rule = f"no pong within {rules.pong_within_s:g} s"
            self.client.set_timer("pong limit", rules.pong_within_s, lambda: self._expel(rule))
        # Until it is answered each ping is the same, so that a late answer to any of them counts.
        self._queue(events.Ping(b"%d" % self._pong_awaited))
        self.client.set_timer("next ping", rules.ping_every_s, self._ping)

    def _check_idle(self) -> None:
        rules = self.client.rules
        if (left_s := rules.idle_s_max - self.client.idle_s) > 1e-6:
            self.client.set_timer("idle limit", left_s, self._check_idle)
        else:
            self._expel(f"idle for {rules.idle_s_max:g} s with no heartbeat", rules.idle_code)

    def _expel(self, rule: str, code: int = _POLICY_VIOLATION) -> None:
        if self._open:
            self.client.breach(rule)
            self.close(code, rule)

    def _queue(self, event: events.Event) -> None:
        if not self._open or self._protocol.state is not ConnectionState.OPEN:
            return
        if self._outbox_bytes > (bytes_max := self._exchange.options.backlog_bytes_max):
            self.client.breach(f"too slow a reader, with more than {bytes_max} bytes waiting")
            self.drop()
            return
        self._post(event)

    def _post(self, event: events.Event) -> None:
        data, lag_s = self._protocol.send(event), self._exchange.access.lag_s(self._lag_share)
        due_s = trio.current_time() + lag_s if lag_s else 0
        if not self._outbox or self._outbox[-1][0] < due_s:
            self._outbox.append((due_s, bytearray()))
        self._outbox[-1][1].extend(data)
        self._outbox_bytes += len(data)
        self._wake.set()

    def stamp(self, frame: Frame) -> str | bytes:
        message, stamp = encode(frame), self.socket.stamp
        return stamp(self.client, message) if stamp and isinstance(message, str) else message

    def send_frame(self, frame: Frame) -> None:
        message, wrap = encode(frame), self.socket.wrap
        if wrap is not None:
            message = wrap(message.encode() if isinstance(message, str) else message)
        self.send(message)

    def send(self, message: str | bytes) -> None:
        self.sent_s = trio.current_time()
        if isinstance(message, str):
            self._queue(events.TextMessage(message))
        else:
            self._queue(events.BytesMessage(message))

    def start_soon(self, scope: trio.CancelScope, action: Callable[[], None]) -> None:
        """Call `action` once `scope` is cancelled."""

        async def wait() -> None:
            with scope:
                await trio.sleep_forever()
            action()

        self._nursery.start_soon(wait)

    def close(self, code: int, reason: str) -> None:
        if self._open:
            self._open = False
            self.client.forget()
            self._post(events.CloseConnection(code, reason))
            sent_s = max(trio.current_time(), self._outbox[-1][0])
            self._nursery.cancel_scope.deadline = sent_s + _CLOSE_WITHIN_S

    def drop(self) -> None:
        """End the connection with no Close frame."""
        self._open = False
        self.client.forget()
        self._nursery.cancel_scope.cancel()

    def go_half_open(self) -> None:
        """Stop sending, but do not close. What the client sends is only logged."""
        if self._open:
            self._open, self._half_open = False, True
            self.client.cut_off()
