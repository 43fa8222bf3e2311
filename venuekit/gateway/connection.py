"""One client's connection, from its handshake to its close.

One task reads requests, and a second answers them in order while any are waiting. A slow request
therefore does not delay the pings with which the client measures its lag.
"""

import logging
import math
from collections import deque
from typing import NamedTuple

import trio

from venuekit.gateway import channel_protocol, stream_protocol
from venuekit.gateway.framing import PING, Hangup, LineReader, Marker, ReadResult, WebSocketReader
from venuekit.gateway.health import ClientHealth, ClientState
from venuekit.gateway.limits import Refusal, TokenBucket
from venuekit.gateway.messages import Request, id_of, parse
from venuekit.gateway.session import ClientSession, GatewayContext
from venuekit.gateway.socket_backlog import SocketBacklog
from venuekit.gateway.tokens import WRONG_TOKENS_MAX
from venuekit.gateway.transport import BROKEN, ClientTransport, SendNow, ServerTls
from venuekit.model.log import log
from venuekit.wire.tasks import Signal

# The protocol promises an answer within 10 s.
ANSWER_S_MAX = 9
BURST_S = 4
BEHIND_S, STOPPED_S = 2, 5
_ANSWER_S_MIN = 0.25
_THROTTLE_S = 0.002
_REFUSED_S_MAX = 1
_GOING_AWAY, _POLICY = 1001, 1008
# With this many requests waiting, or with `request_bytes_max` of them, no more are read.
_WAITING_MAX = 256
_PROTOCOLS = {None: channel_protocol, "channel": channel_protocol, "stream": stream_protocol}


class _PendingRequest(NamedTuple):
    """A request that awaits its answer. `refusal` is set if it is already known to be invalid."""

    request: Request
    refusal: Refusal | None
    size: int
    heard_s: float


class ClientConnection:
    """Reads and answers one client's requests. Given a `refusal`, it only sends that and closes."""

    def __init__(
        self,
        context: GatewayContext,
        stream: trio.abc.Stream,
        lines: bool,
        peer: str,
        send_now: SendNow | None,
        tls: ServerTls | None,
        refusal: str | None,
        number: int,
        backlog: SocketBacklog,
    ) -> None:
        self.backlog, self._number = backlog, number
        self._is_dismissed = False
        self._limits = limits = context.limits
        most = limits.request_bytes_max
        self._reader = (
            LineReader(most)
            if lines
            else WebSocketReader(most, self._put_after_data, context.origins, refusal)
        )
        self._transport = transport = ClientTransport(
            stream, send_now, tls, limits, context.nursery, context.fanout.schedule,
            on_overflow=self._overflow, on_empty=lambda: self._session.catch_up(),
        )  # fmt: skip
        self._session = ClientSession(context, transport, self._reader.frame, peer)
        self._protocol = "channel" if lines else None
        self._refusal = refusal
        self._requests = TokenBucket(limits.requests_per_s, BURST_S * limits.requests_per_s)
        self._reading = trio.CancelScope()
        self._heard_s = trio.current_time()
        self._pinged_s = math.inf
        # A WebSocket has a deadline for its handshake instead, and is pinged after that.
        self._first_request_due_s = self._heard_s + limits.first_request_s if lines else math.inf
        self._waiting: deque[_PendingRequest] = deque()
        self._answered = Signal()

    async def run(self) -> None:
        try:
            if self._refusal is not None and isinstance(self._reader, LineReader):
                self._dismiss("CONNECTION_LIMIT", self._refusal)
            elif not self._reader.is_open:
                self._reading.relative_deadline = self._limits.handshake_s
            final_bytes = b""
            try:
                with self._reading:
                    async with trio.open_nursery() as nursery:
                        try:
                            await self._read(nursery)
                        except Hangup as hangup:
                            final_bytes = hangup.final_bytes
            except* BROKEN:
                pass
            self._end(final_bytes)
            was_accepted = self._reader.is_open and self._refusal is None
            wait_s = self._limits.ping_timeout_s if was_accepted else _REFUSED_S_MAX
            with trio.move_on_after(wait_s):
                await self._transport.finish()
        finally:
            self._end(self._reader.close(_GOING_AWAY, "The gateway is stopping."))
            await self._transport.aclose()

    def health(self, now_s: float) -> ClientHealth:
        transport, backlog = self._transport, self.backlog
        stuck_s = min(transport.blocked_since_s, self._pinged_s, backlog.shrank_s)
        waiting_s = max(now_s - min(stuck_s, backlog.since_s, transport.oldest_queued_s()), 0.0)
        state: ClientState = "keeping_up"
        if transport.sealed:
            state = "dismissed" if self._is_dismissed else "closing"
        elif now_s - stuck_s > STOPPED_S:
            state = "stopped"
        elif waiting_s > BEHIND_S or self._session.behind:
            state = "behind"
        return ClientHealth(
            peer=self._session.peer,
            protocol=self._protocol,
            subscriptions=len(self._session.subscriptions),
            queued_bytes=self._transport.shared_bytes + self._transport.own_bytes,
            behind=len(self._session.behind),
            number=self._number,
            state=state,
            waiting_s=waiting_s,
            held=self._session.held(),
        )

    def check_liveness(self, now_s: float) -> None:
        """Ping a client that has been quiet, and close one that is gone or has stopped reading."""
        limits = self._limits
        if self._transport.sealed or not self._reader.is_open:
            return
        wait_s = limits.ping_every_s + limits.ping_timeout_s
        if now_s - self._transport.blocked_since_s >= wait_s:
            self._dismiss("SLOW_CONSUMER", f"Too slow: it read next to nothing for {wait_s:g} s.")
        elif now_s - self._pinged_s >= limits.ping_timeout_s:
            self._dismiss("PING_TIMEOUT", f"No answer to a ping in {limits.ping_timeout_s:g} s.")
        elif now_s >= self._first_request_due_s:
            self._dismiss("IDLE_TIMEOUT", f"It sent no request in {limits.first_request_s:g} s.")
        elif (
            self._pinged_s == math.inf
            and now_s - self._heard_s >= limits.ping_every_s
            and isinstance(self._reader, WebSocketReader)
        ):
            self._pinged_s = now_s
            self._transport.put(PING)

    async def _read(self, nursery: trio.Nursery) -> None:
        while data := await self._transport.receive():
            self._heard_s, self._pinged_s = trio.current_time(), math.inf
            for result in self._reader.feed(data):
                self._reading.deadline = math.inf
                await self._take(result, nursery)
            if self._reader.is_open:
                self._reading.deadline = math.inf
        if isinstance(self._reader, LineReader):  # The last request may have no line end.
            for result in self._reader.feed(b"\n"):
                await self._take(result, nursery)

    async def _take(self, result: ReadResult, nursery: trio.Nursery) -> None:
        allowed = self._requests.take()
        # A client that floods is read slowly, so that its requests wait in its own buffers.
        await trio.sleep(0 if allowed else _THROTTLE_S)
        await self._transport.wait_for_room()
        if result is Marker.NO_REQUEST:
            return
        self._first_request_due_s = math.inf
        request: Request = {}
        refusal = None
        try:
            if isinstance(result, Marker):
                most = self._limits.request_bytes_max
                raise Refusal("REQUEST_TOO_LARGE", f"A request is at most {most:,} bytes.")
            request = parse(result)
            self._choose_protocol(request)
            if not allowed:
                most = self._limits.requests_per_s
                raise Refusal("RATE_LIMITED", f"Over {most} requests a second. Send it again.")
        except Refusal as error:
            refusal = error
        size = len(result) if isinstance(result, bytes) else 0
        waiting = _PendingRequest(request, refusal, size, self._heard_s)
        if channel_protocol.is_probe(request):
            await self._answer(waiting)
            return
        self._waiting.append(waiting)
        if len(self._waiting) == 1:
            nursery.start_soon(self._answer_in_order)
        await self._answered.wait_for(self._has_room)

    def _has_room(self) -> bool:
        size = sum(each.size for each in self._waiting)
        return len(self._waiting) < _WAITING_MAX and size < self._limits.request_bytes_max

    async def _answer_in_order(self) -> None:
        while self._waiting:
            await self._transport.wait_for_room()
            await trio.lowlevel.checkpoint_if_cancelled()
            await self._answer(self._waiting[0])
            self._waiting.popleft()
            self._answered.notify()

    async def _answer(self, waiting: _PendingRequest) -> None:
        request = waiting.request
        try:
            if waiting.refusal is not None:
                raise waiting.refusal
            if id_of(request) is not request.get("id"):
                raise Refusal("INVALID_REQUEST", "`id` must be a string or a number.")
            deadline_s = max(waiting.heard_s + ANSWER_S_MAX, trio.current_time() + _ANSWER_S_MIN)
            await _PROTOCOLS[self._protocol].handle(self._session, request, deadline_s)
        except Refusal as refusal:
            _PROTOCOLS[self._protocol].refuse(self._session, request, refusal)
        if self._session.wrong_tokens >= WRONG_TOKENS_MAX:
            self._dismiss("AUTH_LIMIT", f"It gave {WRONG_TOKENS_MAX} wrong tokens.")

    def _put_after_data(self, frame: bytes) -> None:
        self._session.queue_pending()
        self._transport.put(frame)

    def _choose_protocol(self, request: Request) -> None:
        spoken = "channel" if "type" in request else "stream" if "method" in request else None
        self._protocol = self._protocol or spoken
        if self._protocol is None:
            raise Refusal(
                "INVALID_REQUEST",
                "A request needs a `type` (channel protocol) or a `method` (stream protocol).",
            )
        if (key := "method" if self._protocol == "stream" else "type") not in request:
            raise Refusal(
                "INVALID_REQUEST",
                f"This connection speaks the {self._protocol} protocol: a request needs a `{key}`.",
            )

    def _overflow(self) -> None:
        if not self._session.drop_backlog():
            most = self._limits.queue_bytes_max
            self._dismiss("SLOW_CONSUMER", f"Too slow: over {most:,} bytes were waiting.")

    def _dismiss(self, code: str, reason: str) -> None:
        peer = self._session.peer
        log(logging.INFO, "gateway client %s is closed: %s", peer, reason, client=peer, reason=code)
        self._is_dismissed = True
        self._session.context.dismissals += self._refusal is None
        _PROTOCOLS[self._protocol].refuse(self._session, {}, Refusal(code, reason))
        self._end(self._reader.close(_POLICY, reason))

    def _end(self, final_bytes: bytes) -> None:
        self._session.unsubscribe_all()
        self._transport.withdraw(lambda _: True)
        self._transport.put(final_bytes)
        self._transport.sealed = True
        self._reading.cancel()
