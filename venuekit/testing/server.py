"""One port of one venue: HTTP/1.1 requests, any of which may become a WebSocket."""

import contextlib
from http import HTTPStatus

import h11
import trio
from wsproto import ConnectionType, WSConnection
from wsproto.utilities import RemoteProtocolError

from venuekit.testing.callers import Call, not_found
from venuekit.testing.exchange import Exchange, route
from venuekit.testing.venue import Response, Socket, encode
from venuekit.testing.websocket import BROKEN, WebSocket

_REQUEST_BYTES_MAX = 65_536
_REQUEST_WITHIN_S = 120


async def serve(exchange: Exchange, stream: trio.abc.Stream) -> None:
    """Serve one connection to its end, and close it."""
    http = h11.Connection(h11.SERVER, max_incomplete_event_size=_REQUEST_BYTES_MAX)
    try:
        with contextlib.suppress(*BROKEN):
            try:
                while await _serve_request(exchange, stream, http):
                    http.start_next_cycle()
            except h11.RemoteProtocolError as error:
                refusal = Response({"error": str(error)}, status=error.error_status_hint)
                await _respond(stream, http, refusal)
    finally:
        await trio.aclose_forcefully(stream)


def render(response: Response) -> tuple[list[tuple[str, str]], bytes]:
    """The headers and the body of a response."""
    kind = "text/html" if isinstance(response.body, str) else "application/json"
    body = encode(response.body)
    body = body.encode() if isinstance(body, str) else body
    headers = {"Content-Type": kind, "Content-Length": str(len(body)), **response.headers}
    return [*headers.items()], body


async def _serve_request(exchange: Exchange, stream: trio.abc.Stream, http: h11.Connection) -> bool:
    """Say whether the connection can take another request."""
    call = None
    with trio.move_on_after(_REQUEST_WITHIN_S):
        call = await _read(exchange, stream, http)
    if call is None:
        return False
    if call.headers.get("upgrade", "").lower() == "websocket":
        await _upgrade(exchange, stream, http, call)
        return False
    await _respond(stream, http, await call.answer(), head=call.method == "HEAD")
    return http.our_state is h11.DONE and http.their_state is h11.DONE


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


async def _upgrade(
    exchange: Exchange, stream: trio.abc.Stream, http: h11.Connection, call: Call
) -> None:
    number = exchange.connects = exchange.connects + 1
    exchange.log("connect", number, call.target, call.headers.get("user-agent"))
    socket = route(exchange.venue.sockets, call.path)
    if socket is None:
        return await _respond(stream, http, not_found(exchange.venue.sockets))
    refusal = exchange.access.screen(call.headers) or exchange.access.refuse_handshake()
    if refusal := refusal or _refusal(exchange, socket, call):
        return await _respond(stream, http, refusal)
    protocol = WSConnection(ConnectionType.SERVER)
    headers = [(name.encode(), value.encode("latin-1")) for name, value in call.headers.items()]
    try:
        protocol.initiate_upgrade_connection(headers, "/")
    except (RemoteProtocolError, UnicodeError) as error:
        return await _respond(stream, http, Response({"error": str(error)}, status=400))
    next(protocol.events())  # The request, which has been read already.
    async with trio.open_nursery() as nursery:
        websocket = WebSocket(exchange, socket, call.target, number, protocol, nursery)
        exchange.websockets[number] = websocket
        try:
            await websocket.run(stream, http.trailing_data[0])
        finally:
            del exchange.websockets[number]
            websocket.drop()
    return None


def _refusal(exchange: Exchange, socket: Socket, call: Call) -> Response | None:
    rules = socket.rules
    if rules.connects is not None and (overdraft := call.spend(rules.connects)):
        headers = {"Retry-After": str(overdraft.wait_s)}
        return Response("Too many connection attempts", status=429, headers=headers)
    if sum(w.socket.rules == rules for w in exchange.websockets.values()) >= rules.connections_max:
        call.breach(f"more than {rules.connections_max} open connections")
        return Response("Too many connections", status=429)
    return None if socket.admit is None else socket.admit(call)
