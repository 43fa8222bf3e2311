"""`--dashboard`, for every command that has it."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from venuekit.cli import flags
from venuekit.cli.market_view import MarketView
from venuekit.cli.output import Output
from venuekit.feed.config import LoadedConfig
from venuekit.feed.feed import Feed
from venuekit.feed.tables import within
from venuekit.gateway import Gateway
from venuekit.gateway.listeners import ListenAddress
from venuekit.inventory import Inventory
from venuekit.model.errors import UsageError
from venuekit.monitor.observer import Observer
from venuekit.monitor.server import TOKEN_VARIABLE, read_address, serve

flag = flags.option(
    "--dashboard",
    "dashboard_at",
    read=read_address,
    metavar="HOST:PORT",
    help=f"Serve a dashboard, /metrics, /ready and /live. Beyond loopback, set {TOKEN_VARIABLE}.",
)


def configured(config: LoadedConfig) -> ListenAddress | None:
    """The address in the file's `dashboard` key, for when the flag is not given."""
    if (value := config.file.tables.get("dashboard")) is None:
        return None
    with within(f"{config.file.name}: dashboard"):
        if not isinstance(value, str | int):
            raise UsageError('Write dashboard = "127.0.0.1:8080", before any section.')
        return read_address(value)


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
    view: MarketView | None = None,
    unpublished: Callable[[], str | None] | None = None,
) -> AsyncIterator[str | None]:
    """Serve the dashboard and yield its URL. Without an address, yield None."""
    if address is None:
        yield None
        return
    observer = Observer(feed, inventory, gateway, view.pending_rows if view else tuple, unpublished)
    async with trio.open_nursery() as nursery:
        url = await nursery.start(serve, observer, address, token())
        output.tell(f"Dashboard: {url}")
        yield url
        nursery.cancel_scope.cancel()
