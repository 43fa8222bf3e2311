"""A feed, an inventory and its gate in one nursery: `python docs/examples/desk.py`.

It bids for 3 BTC again and again, until the gate says that the limit of 10 has no room left.
The venue is simulated. For a real one, call `venuekit.open_feed()` and
`venuekit.open_inventory("accounts.toml", feed=feed)`, and send the order with your own router.
"""

from decimal import Decimal
from itertools import count

import trio

import venuekit
from venuekit.testing import open_simulator
from venuekit.testing.accounts import SimulatedAccount

MARKET = "bybit:BTC-USDT-PERP"
SIZE = Decimal(3)


async def report(inventory: venuekit.Inventory, task_status: trio.TaskStatus[None]) -> None:
    async with inventory.events() as events:
        task_status.started()
        async for event in events:
            match event:
                case venuekit.Exposure(certain=True):
                    print(f"{event.asset} net {event.net}")
                case venuekit.Exposure():
                    print(f"{event.asset} is uncertain: {event.detail}")


async def bid_until_refused(
    feed: venuekit.Feed, inventory: venuekit.Inventory, account: SimulatedAccount
) -> None:
    for number in count(1):
        await feed.wait_synchronized(MARKET)
        price, order_id = feed.book(MARKET).bids[0].price, f"bid{number}"
        try:
            room = inventory.gate.reserve(
                account="main", market=MARKET, side="buy", size=SIZE, client_order_id=order_id
            )
        except venuekit.OrderRefused as refused:
            print(f"{order_id} refused by {refused}")
            return
        try:
            order = account.place(MARKET, "buy", SIZE, client_order_id=order_id)
        except venuekit.UsageError:
            room.release()  # Only since the order was never sent. A fill frees the room itself.
            raise
        print(f"{order_id} sent at {price}")
        account.fill(order, price=price)
        await trio.sleep(0.3)


async def main() -> None:
    async with open_simulator("bybit") as simulator:
        account = simulator.add_account("bybit", "main")
        accounts, limits = {"main": account.settings}, {"BTC": {"max_net": 10}}
        async with (
            venuekit.open_feed(endpoints=simulator.endpoints, proxy="") as feed,
            venuekit.open_inventory(accounts=accounts, limits=limits, feed=feed) as inventory,
            feed.subscribe(MARKET),
            trio.open_nursery() as nursery,
        ):
            await nursery.start(report, inventory)
            await inventory.wait_certain()
            await bid_until_refused(feed, inventory, account)
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
