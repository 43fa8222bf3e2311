"""An aiohttp server on a feed: `python docs/examples/aiohttp_server.py [PORT]`.

`GET /book` gives the best prices, or 503 with the reason why they cannot be trusted. The WebSocket
at `/prices` sends each change. The venue is simulated. For a real one, call `open_feed()`.
"""

import asyncio
import sys
from collections.abc import AsyncIterator

from aiohttp import web

import venuekit.aio
from venuekit.testing import serve_simulator

MARKET = "okx:BTC-USDT"
FEED = web.AppKey("feed", venuekit.aio.LiveFeed)


def prices(book: venuekit.Book | venuekit.BookUpdate) -> dict[str, str]:
    sides = {"bid": book.bid, "ask": book.ask}
    return {name: str(level.price) for name, level in sides.items() if level}


async def get_book(request: web.Request) -> web.Response:
    try:
        return web.json_response(prices(request.app[FEED].book(MARKET)))
    except venuekit.BookNotSynchronized as error:
        return web.json_response({"state": error.state, "reason": error.reason}, status=503)


async def send_prices(feed: venuekit.aio.Feed, socket: web.WebSocketResponse) -> None:
    # Each client has its own stream, so a slow one gets fewer updates and holds up nobody else.
    async with feed.subscribe(MARKET) as stream:
        async for event in stream:
            if socket.closed:
                return
            if isinstance(event, venuekit.BookUpdate):
                await socket.send_json(prices(event))
            elif isinstance(event, venuekit.Status):
                await socket.send_json({"state": event.state, "reason": event.reason})


async def stream_prices(request: web.Request) -> web.WebSocketResponse:
    socket = web.WebSocketResponse()
    await socket.prepare(request)
    async with asyncio.TaskGroup() as tasks:
        sending = tasks.create_task(send_prices(request.app[FEED], socket))
        async for _ in socket:  # This ends when the client leaves.
            pass
        sending.cancel()
    return socket


async def keep_feed(app: web.Application) -> AsyncIterator[None]:
    with serve_simulator("okx") as simulator:
        async with (
            venuekit.aio.open_feed(endpoints=simulator.endpoints, proxy="") as feed,
            feed.subscribe(MARKET),
        ):
            app[FEED] = feed
            yield


def make_app() -> web.Application:
    app = web.Application()
    app.cleanup_ctx.append(keep_feed)
    app.add_routes([web.get("/book", get_book), web.get("/prices", stream_prices)])
    return app


if __name__ == "__main__":
    web.run_app(make_app(), host="127.0.0.1", port=int(sys.argv[1]) if sys.argv[1:] else 8080)
