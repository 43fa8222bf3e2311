"""A simulated desk with its dashboard on loopback."""

from contextlib import asynccontextmanager
from functools import partial
from types import SimpleNamespace

import httpx
import trio

import venuekit
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

PERP, SPOT = "bybit:BTC-USDT-PERP", "bybit:BTC-USDT"
TOKEN = "correct-horse-battery"
MARKUP = "<b>x</b>"


@asynccontextmanager
async def open_desk(lag_s_max=5, **options):
    """Two books, a gateway, and an account that is named in markup and long 2 BTC."""
    async with open_simulator("bybit", in_memory=True) as sim:
        account = sim.add_account("bybit", MARKUP)
        account.trade(PERP, "buy", 2)
        tables = {"accounts": {MARKUP: account.settings}, "limits": {"BTC": {"max_net": 10}}}
        async with (
            sim.open_feed(lag_s_max=lag_s_max) as feed,
            sim.open_inventory(tables) as inventory,
            feed.subscribe(PERP, SPOT, handler=id),
            feed.subscribe(PERP, channels=["trades"], handler=id) as trades,
            open_boundary_nursery() as nursery,
        ):
            gateway = await nursery.start(partial(venuekit.serve_gateway, feed, venues=["bybit"]))
            serve = partial(venuekit.serve_dashboard, feed, inventory=inventory, gateway=gateway)
            url = await nursery.start(partial(serve, **options))
            with trio.fail_after(100):
                await feed.wait_synchronized()
                await inventory.wait_certain()
                async with httpx.AsyncClient(base_url=url, trust_env=False) as client:
                    yield SimpleNamespace(**locals(), get=client.get)
            nursery.cancel_scope.cancel()


async def until(condition):
    while not condition():
        await trio.sleep(0.01)
