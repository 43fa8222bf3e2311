"""`--dashboard`, for every command that has it."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from venuekit.cli import flags
from venuekit.cli.board import Board
from venuekit.cli.output import Output
from venuekit.feed.feed import Feed
from venuekit.gateway import Gateway
from venuekit.gateway.listeners import ListenAddress
from venuekit.inventory import Inventory
from venuekit.monitor.observer import Observer
from venuekit.monitor.server import TOKEN_VARIABLE, read_address, serve
from venuekit.wire.tasks import open_boundary_nursery

flag = flags.option(
    "--dashboard",
    "dashboard_at",
    read=read_address,
    metavar="HOST:PORT",
    help=f"Serve a dashboard, /metrics, /ready and /live. Beyond loopback, set {TOKEN_VARIABLE}.",
)


def token() -> str | None:
    return os.environ.get(TOKEN_VARIABLE, "").strip() or None


@asynccontextmanager
async def serving(
    address: ListenAddress | None,
    output: Output,
    feed: Feed | None = None,
    *,
    inventory: Inventory | None = None,
    gateway: Gateway | None = None,
    board: Board | None = None,
    unpublished: Callable[[], str | None] | None = None,
) -> AsyncIterator[str | None]:
    """Gives its URL, or does nothing if there is no address."""
    if address is None:
        yield None
        return
    observer = Observer(feed, inventory, gateway, board.unanswered if board else tuple, unpublished)
    async with open_boundary_nursery() as nursery:
        url = await nursery.start(serve, observer, address, token())
        output.tell(f"Dashboard: {url}")
        yield url
        nursery.cancel_scope.cancel()
