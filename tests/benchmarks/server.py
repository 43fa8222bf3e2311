"""A venue on loopback, for one client: REST, subscriptions, and the stream when it is told to.

It runs in the harness's process, never the client's. Each message is one WebSocket frame in one
TLS record (more only past TLS's 16 kB), uncompressed. Records are encrypted before the first is
sent, so a burst is a single write that outruns any client. TLS fixes the order of its records,
so a pong waits until those made before it have gone.
"""

import contextlib
import itertools
import json
import socket
import socketserver
import ssl
import threading
from urllib.parse import parse_qsl, urlsplit

import attrs
import h11
import wsproto
from wsproto import events

from tests.benchmarks.streams import compact

TLS_HANDSHAKE = b"\x16"


class Wire:
    """A socket with TLS over memory, or without it if that is how the client opens."""

    def __init__(self, sock, context):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self.lock = threading.RLock()
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = None
        if sock.recv(1, socket.MSG_PEEK) == TLS_HANDSHAKE:
            self.tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    def receive(self):
        """Some bytes. Raises EOFError once the client has gone."""
        plain = b""
        while not plain:
            if not (data := self.socket.recv(65536)):
                raise EOFError
            if self.tls is None:
                return data
            with self.lock:
                self._incoming.write(data)
                with contextlib.suppress(ssl.SSLWantReadError):
                    while part := self.tls.read(65536):
                        plain += part
                self.socket.sendall(self._outgoing.read())
        return plain

    def seal(self, data):
        """What to put on the socket for `data`. Hold the lock until it has been sent."""
        if self.tls is None:
            return data
        self.tls.write(data)
        return self._outgoing.read()

    def send(self, data):
        with self.lock:
            self.socket.sendall(self.seal(data))


@attrs.define(eq=False)
class Link:
    """One of the client's WebSockets."""

    wire: Wire
    path: str
    topics: list
    replies: int = 0


class Server(socketserver.ThreadingTCPServer):
    """Once `subscribed` is set, `routes` has the link and topic of each channel and symbol."""

    daemon_threads = True

    def __init__(self, stream, context):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.subscribed = threading.Event()
        self.routes = {}
        self.requests = []
        self._stream = stream
        self._wanted = list(itertools.product(stream.channels, stream.symbols))
        self._context = context

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, request, client_address):
        # Clients exit without a goodbye. One that leaves early is reported by the trial.
        with contextlib.suppress(EOFError, OSError):
            self._serve_http(Wire(request, self._context))

    def _serve_http(self, wire):
        http = h11.Connection(h11.SERVER)
        while not isinstance(request := http.next_event(), h11.Request):
            http.receive_data(wire.receive())
        url = urlsplit(request.target.decode())
        query = dict(parse_qsl(url.query))
        self.requests.append(request.target.decode())
        if b"upgrade" in dict(request.headers):
            self._serve_websocket(wire, request, url.path, query)
            return
        body = self._stream.rest(url.path, query)
        status, body = (404, b"{}") if body is None else (200, body)
        headers = {
            "content-type": "application/json",
            "content-length": str(len(body)),
            "connection": "close",
        }
        head = http.send(h11.Response(status_code=status, headers=list(headers.items())))
        wire.send(head + body)

    def _serve_websocket(self, wire, request, path, query):
        websocket = wsproto.WSConnection(wsproto.ConnectionType.SERVER)
        websocket.initiate_upgrade_connection(list(request.headers), request.target)
        link = Link(wire, path, query["streams"].split("/") if "streams" in query else [])
        text = ""
        while True:
            for event in websocket.events():
                match event:
                    case events.Request():
                        wire.send(websocket.send(events.AcceptConnection()))
                    case events.Ping():
                        wire.send(websocket.send(event.response()))
                    case events.TextMessage():
                        text += event.data
                        if event.message_finished:
                            reply, added = self._stream.answer(json.loads(text), link)
                            wire.send(websocket.send(events.TextMessage(compact(reply))))
                            link.topics += added
                            link.replies += 1
                            text = ""
                    case events.CloseConnection():
                        return
            self.routes |= {self._stream.route(topic): (link, topic) for topic in link.topics}
            if all(route in self.routes for route in self._wanted):
                self.subscribed.set()
            websocket.receive_data(wire.receive())
