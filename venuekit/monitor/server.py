"""`serve_dashboard`: its arguments, its socket and its tasks."""

import importlib
import ipaddress
import re
import sys
from functools import partial
from typing import NoReturn

import trio

from venuekit.feed.feed import Feed
from venuekit.gateway import Gateway
from venuekit.gateway.listeners import ListenAddress, listening
from venuekit.inventory import Inventory
from venuekit.model.errors import UsageError, excerpt
from venuekit.monitor.observer import Observer
from venuekit.shard import AttachedFeed, ShardedFeed
from venuekit.wire.tasks import open_boundary_nursery
from venuekit.wire.threads import run_in_thread
from venuekit.wire.trio_only import require_trio_server

TOKEN_VARIABLE = "VENUEKIT_DASHBOARD_TOKEN"

_TOKEN = re.compile(r"[!-~]{16,512}")


class HttpAddress(ListenAddress):
    def __str__(self) -> str:
        return super().__str__().replace("ws", "http", 1)


async def serve_dashboard(
    feed: Feed | ShardedFeed | AttachedFeed | None,
    listen: str = "127.0.0.1:0",
    *,
    inventory: Inventory | None = None,
    gateway: Gateway | None = None,
    token: str | None = None,
    task_status: "trio.TaskStatus[str]" = trio.TASK_STATUS_IGNORED,
) -> NoReturn:
    """Serve the dashboard, /metrics, /ready and /live until cancelled. It only ever reads.

    `nursery.start` gives its address, such as `http://127.0.0.1:8080`.

    Args:
        feed: None if there is only an inventory to show.
        listen: `HOST:PORT`. Port 0 takes a free one.
        token: What clients must send as a bearer token. It is required beyond loopback.

    Raises:
        UsageError: If an argument is wrong, the port is taken, or the extra is not installed.
    """
    require_trio_server("dashboard", feed, inventory)
    for name, value, kind, maker in (
        ("feed", feed, Feed | ShardedFeed | AttachedFeed, "async with open_feed()"),
        ("inventory", inventory, Inventory, "async with open_inventory()"),
        ("gateway", gateway, Gateway, "await nursery.start(serve_gateway, ...)"),
    ):
        if value is not None and not isinstance(value, kind):
            raise UsageError(f"`{name}` takes what `{maker}` gives, not a {type(value).__name__}.")
    if feed is None and inventory is None and gateway is None:
        raise UsageError("There is nothing to show. Pass a feed, `inventory=` or `gateway=`.")
    await serve(Observer(feed, inventory, gateway), read_address(listen), token, task_status)


async def serve(
    observer: Observer,
    address: ListenAddress,
    token: str | None,
    task_status: "trio.TaskStatus[str]",
) -> NoReturn:
    token = _read_token(token)
    await _import_extra()
    from venuekit.monitor import connections, web

    with listening(address) as (listener, bound):
        if token is None and not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            raise UsageError(
                f"Other machines could reach the dashboard on {excerpt(address.host, 80)}, so it "
                f"needs a token. Set {TOKEN_VARIABLE} (in Python, `token=`), or use 127.0.0.1."
            )
        app = web.make_app(observer, bound.host, token)
        async with open_boundary_nursery() as nursery:
            await nursery.start(observer.run)
            task_status.started(str(bound))
            await connections.serve_connections(listener, app)
    raise AssertionError("a dashboard ends only by an exception")


def read_address(given: object) -> ListenAddress:
    text = re.sub(r"(?i)^http://", "", str(given).strip())
    try:
        address = None if "://" in text else ListenAddress.parse(text)
    except UsageError:
        address = None
    if address is None or address.scheme != "ws":
        raise UsageError(
            f"Cannot serve the dashboard on {excerpt(given, 80)!r}. Write HOST:PORT, such as "
            "127.0.0.1:8080, with a port up to 65535."
        )
    return HttpAddress("ws", address.host, address.port)


def _read_token(token: object) -> str | None:
    if token is None:
        return None
    if not (isinstance(token, str) and _TOKEN.fullmatch(token.strip())):
        raise UsageError(
            "The dashboard's token must be 16 to 512 ASCII characters, with no space. "
            "`openssl rand -hex 16` makes one."
        )
    return token.strip()


async def _import_extra() -> None:
    """Import the web libraries on a thread, because that is slow enough to delay a feed."""
    try:
        for module in (f"{__package__}.connections", f"{__package__}.web"):
            if module not in sys.modules:
                await run_in_thread("import", partial(importlib.import_module, module))
    except ImportError as error:
        raise UsageError(
            f"The dashboard needs its extra ({excerpt(error)}). In venuekit's folder, run "
            "`pip install '.[dashboard]'`."
        ) from None
