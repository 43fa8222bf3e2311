"""The server of one venue: HTTP/1.1 requests, any of which may become a WebSocket."""

import contextlib
from collections.abc import Collection, Hashable, Mapping
from http import HTTPStatus
from typing import TypeVar

import attrs
import h11
import trio
from wsproto import ConnectionType, WSConnection
from wsproto.utilities import RemoteProtocolError

from venuekit.testing.access import ReplyCache
from venuekit.testing.callers import Call
from venuekit.testing.exchange import Exchange, SimulatorOptions
from venuekit.testing.messages import Response, encode
from venuekit.testing.venue import SimulatedVenue, Socket
from venuekit.testing.websocket import BROKEN, ServerWebSocket

Handler = TypeVar("Handler")

_REQUEST_BYTES_MAX = 65_536
_REQUEST_WITHIN_S = 120
_SIGNING_PARAMS = ("timestamp", "nonce", "signature")


class VenueServer:
    """A running venue. It routes requests to the declared handlers, and owns the WebSockets."""

    def __init__(self, venue: SimulatedVenue, options: SimulatorOptions) -> None:
        listings = [*venue.listings]
        if venue.extra_listings is not None:
            for number in range(1, options.extra_markets + 1):
                listings += venue.extra_listings(f"SIM{number}")
        self.venue = venue
        self.exchange = Exchange(
            venue.name, listings, options, has_system_status=venue.has_system_status
        )
        self.cache = ReplyCache()
        self.websockets: dict[int, ServerWebSocket] = {}
        self._connects = 0
        self._maintenance_timer = trio.CancelScope()

    async def serve(self, stream: trio.abc.Stream) -> None:
        """Serve one connection to its end, and close it."""
        http = h11.Connection(h11.SERVER, max_incomplete_event_size=_REQUEST_BYTES_MAX)
        try:
            with contextlib.suppress(*BROKEN):
                try:
                    while await self._serve_request(stream, http):
                        http.start_next_cycle()
                except h11.RemoteProtocolError as error:
                    refusal = Response({"error": str(error)}, status=error.error_status_hint)
                    await _respond(stream, http, refusal)
        finally:
            await trio.aclose_forcefully(stream)

    async def answer(self, call: Call) -> Response:
        """Answer a REST request, after any delay that a fault has added."""
        exchange, access = self.exchange, self.exchange.access
        exchange.log("http", None, call.target, call.headers.get("user-agent"), call.body)
        lag_s = access.lag_s(access.draw_share())
        if access.is_too_soon():
            call.breach("a request before the time in Retry-After")
        response = access.screen(call.headers) or access.refuse_request(lag_s) or self._handle(call)
        await trio.sleep(exchange.reply_delays_s.pop(call, 0) + lag_s)
        return response

    def announce_market(self, name: str) -> None:
        exchange = self.exchange
        listed = exchange.listed(name)
        instrument = listed or attrs.evolve(exchange.market(name).instrument, state="ended")
        for websocket in [*self.websockets.values()]:
            if websocket.socket.announce_market is not None:
                websocket.socket.announce_market(websocket.client, instrument)

    def begin_maintenance(self, for_s: float) -> None:
        now_ms = self.exchange.time_ms()
        self.exchange.maintenance_ms = now_ms, now_ms + round(for_s * 1000)
        self._maintenance_timer.deadline = trio.current_time() + for_s
        self._set_maintenance(True)

    async def end_maintenance_on_time(self) -> None:
        while True:
            with self._maintenance_timer:
                await trio.sleep_forever()
            self._maintenance_timer = trio.CancelScope()
            self._set_maintenance(False)

    def _set_maintenance(self, ongoing: bool) -> None:
        self.exchange.broadcaster.in_maintenance = ongoing
        self.exchange.broadcaster.wake()
        for websocket in [*self.websockets.values()]:
            if websocket.socket.announce_maintenance is not None:
                websocket.socket.announce_maintenance(websocket.client)
        if not self.venue.has_system_status:
            for name in self.exchange.listings:
                self.announce_market(name)

    def _handle(self, call: Call) -> Response:
        request, now_s = _cache_key(call), self.exchange.options.clock.now_s()
        if cached := self.cache.find(request, now_s):
            return cached
        handler = _route(self.venue.rest, call.path)
        response = _not_found(self.venue.rest) if handler is None else handler(call)
        if call.method == "GET" and response.status == 200:
            self.cache.keep(request, response, now_s)
        return response

    async def _serve_request(self, stream: trio.abc.Stream, http: h11.Connection) -> bool:
        """Serve one request, and return whether the connection can take another."""
        call = None
        with trio.move_on_after(_REQUEST_WITHIN_S):
            call = await _read(self.exchange, stream, http)
        if call is None:
            return False
        if call.headers.get("upgrade", "").lower() == "websocket":
            await self._upgrade(stream, http, call)
            return False
        await _respond(stream, http, await self.answer(call), head=call.method == "HEAD")
        return http.our_state is h11.DONE and http.their_state is h11.DONE

    async def _upgrade(self, stream: trio.abc.Stream, http: h11.Connection, call: Call) -> None:
        exchange = self.exchange
        number = self._connects = self._connects + 1
        exchange.log("connect", number, call.target, call.headers.get("user-agent"))
        if (socket := _route(self.venue.sockets, call.path)) is None:
            return await _respond(stream, http, _not_found(self.venue.sockets))
        if refusal := self._refuse_handshake(socket, call):
            return await _respond(stream, http, refusal)
        protocol = WSConnection(ConnectionType.SERVER)
        headers = [(name.encode(), value.encode("latin-1")) for name, value in call.headers.items()]
        try:
            protocol.initiate_upgrade_connection(headers, "/")
        except (RemoteProtocolError, UnicodeError) as error:
            return await _respond(stream, http, Response({"error": str(error)}, status=400))
        next(protocol.events())  # The request, which has been read already.
        async with trio.open_nursery() as nursery:
            websocket = ServerWebSocket(exchange, socket, call, number, protocol, nursery)
            self.websockets[number] = websocket
            try:
                await websocket.run(stream, http.trailing_data[0])
            finally:
                del self.websockets[number]
                websocket.drop()
        return None

    def _refuse_handshake(self, socket: Socket, call: Call) -> Response | None:
        rules, access = socket.rules, self.exchange.access
        if refusal := access.screen(call.headers) or access.refuse_handshake():
            return refusal
        if rules.connects is not None and (overdraft := call.spend(rules.connects)):
            headers = {"Retry-After": str(overdraft.wait_s)}
            return Response("Too many connection attempts", status=429, headers=headers)
        if sum(w.socket.rules == rules for w in self.websockets.values()) >= rules.connections_max:
            call.breach(f"more than {rules.connections_max} open connections")
            return Response("Too many connections", status=429)
        return None if socket.admit is None else socket.admit(call)


def _route(handlers: Mapping[str, Handler], path: str) -> Handler | None:
    parts = path.split("/")
    patterns = ("/".join([*parts[:at], "*", *parts[at + 1 :]]) for at in range(len(parts)))
    return handlers.get(path) or next(filter(None, map(handlers.get, patterns)), None)


def _not_found(paths: Collection[str]) -> Response:
    return Response({"error": "The simulator has no such path.", "paths": [*paths]}, status=404)


def _cache_key(call: Call) -> Hashable:
    """Identify a request and its account, leaving out the parts that change with each signing."""
    credentials = " ".join([call.target, *call.headers.values()])
    accounts = tuple(key for key in call.venue_state.get("accounts", ()) if key in credentials)
    params = frozenset(item for item in call.params.items() if item[0] not in _SIGNING_PARAMS)
    return call.method, call.path, params, accounts


def render(response: Response) -> tuple[list[tuple[str, str]], bytes]:
    """The headers and the body of a response."""
    kind = "text/html" if isinstance(response.body, str) else "application/json"
    body = encode(response.body)
    body = body.encode() if isinstance(body, str) else body
    headers = {"Content-Type": kind, "Content-Length": str(len(body)), **response.headers}
    return [*headers.items()], body


async def _read(exchange: Exchange, stream: trio.abc.Stream, http: h11.Connection) -> Call | None:
    request, body = None, bytearray()
    while True:
        event = http.next_event()
        if event is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some()))
        elif isinstance(event, h11.Request):
            request = event
        elif isinstance(event, h11.Data):
            body += event.data
            if len(body) > _REQUEST_BYTES_MAX:
                raise h11.RemoteProtocolError(f"a body is at most {_REQUEST_BYTES_MAX} bytes", 413)
        elif isinstance(event, h11.EndOfMessage) and request is not None:
            headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
            method, target = request.method.decode(), request.target.decode("latin-1")
            return Call(exchange, method, target, headers, bytes(body))
        else:
            return None


async def _respond(
    stream: trio.abc.Stream, http: h11.Connection, response: Response, *, head: bool = False
) -> None:
    headers, body = render(response)
    reason = next((status.phrase for status in HTTPStatus if status == response.status), "")
    start = h11.Response(status_code=response.status, headers=headers, reason=reason)
    parts = (start, h11.Data(b"" if head else body), h11.EndOfMessage())
    await stream.send_all(b"".join(http.send(part) or b"" for part in parts))
