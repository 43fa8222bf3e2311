"""An accept loop that hands each connection to Hypercorn's Trio worker.

`hypercorn.trio.serve` is unsafe inside a trading program. It accepts any number of connections,
one connection's error ends them all, and a client that stops reading can block the shutdown.
"""

import logging
import socket
from typing import Any, NoReturn, cast

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ConnectionState
from starlette.types import ASGIApp

from venuekit.model.errors import excerpt
from venuekit.model.log import log

CONNECTIONS_MAX = 128
REQUEST_S_MAX = 30

_BUSY = b"HTTP/1.1 503 Too many connections\r\ncontent-length: 0\r\nconnection: close\r\n\r\n"


async def serve_connections(listener: socket.socket, app: ASGIApp) -> NoReturn:
    config, context = Config(), WorkerContext(None)
    config.errorlog = logging.getLogger("venuekit")
    config.include_server_header = False
    config.h2_max_concurrent_streams = 8
    count = 0

    async def handle(stream: trio.SocketStream) -> None:
        nonlocal count
        count += 1
        try:
            if count > CONNECTIONS_MAX:
                await stream.send_all(_BUSY)
            else:
                await _serve(stream, app, config, context)
        except Exception as error:
            log(logging.INFO, "the dashboard dropped a connection: %s", excerpt(repr(error)))
        finally:
            count -= 1

    await trio.serve_listeners(
        handle, [trio.SocketListener(trio.socket.from_stdlib_socket(listener))]
    )


async def _serve(
    stream: trio.SocketStream, app: ASGIApp, config: Config, context: WorkerContext
) -> None:
    async def timed(scope: Any, receive: Any, send: Any) -> None:
        nursery.cancel_scope.relative_deadline = REQUEST_S_MAX
        await app(scope, receive, send)

    async def close_when_cancelled() -> None:
        try:
            await trio.sleep_forever()
        finally:
            stream.socket.close()  # Nothing else interrupts Hypercorn's shielded writes.

    async with trio.open_nursery() as nursery:
        nursery.cancel_scope.relative_deadline = REQUEST_S_MAX
        nursery.start_soon(close_when_cancelled)
        state = ConnectionState({})
        await TCPServer(ASGIWrapper(timed), config, context, state, cast(Any, stream))
        nursery.cancel_scope.cancel()
