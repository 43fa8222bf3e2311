"""The demo's accounts. They trade through the risk gate, and now and then bypass it."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from decimal import Decimal
from itertools import count
from random import Random

import attrs
import trio

from venuekit.adapter.discovery import find_venues
from venuekit.feed.config import ConfigFile, LoadedConfig
from venuekit.inventory import Inventory, OrderRefused
from venuekit.model.events import Side
from venuekit.model.instruments import Instrument
from venuekit.testing import Simulator
from venuekit.testing.accounts import SimulatedAccount
from venuekit.testing.running import installed

TRADE_EVERY_S = 1
LIMITS = {"BTC": Decimal(10), "ETH": Decimal(150)}

# The length of a round of trades, and the turns in it at which something special happens.
_ROUND, _LOST_FILL, _BREACH, _EXIT, _RESUME = 40, 8, 19, 24, 26


@attrs.frozen
class AccountMarket:
    """An account, and a market in which it trades."""

    account: SimulatedAccount
    instrument: Instrument

    def size(self, coins: Decimal) -> Decimal:
        lot = self.instrument.lot_size
        return max(abs(coins) / self.instrument.unit_size // lot, Decimal(1)) * lot

    def trade(self, coins: Decimal) -> None:
        self.account.trade(self.instrument.market, _side(coins), self.size(coins))


@attrs.frozen
class DemoTrader:
    """Trades once a second. Each round loses one fill and breaches one limit."""

    inventory: Inventory
    markets: list[AccountMarket]

    async def trade(self, seed: int, report: Callable[[str], None]) -> None:
        rng, first, excess = Random(seed), self.markets[0], Decimal(0)
        asset = first.instrument.base
        for number in count():
            await trio.sleep(TRADE_EVERY_S)
            turn = number % _ROUND
            if turn == _LOST_FILL:
                report(f"FAULT lost fill: the stream of {first.account.name} omits a trade")
                first.account.spoil_change("lost")
                first.trade(LIMITS[asset] / (-20 if self._true_net(asset) > 0 else 20))
            elif turn == _BREACH:
                report(f"FAULT rogue trade: {first.account.name} buys without asking the gate")
                first.trade(excess := LIMITS[asset] * Decimal("1.2") - self._true_net(asset))
            elif turn == _EXIT:
                first.trade(-excess)
            elif turn == _RESUME:
                self.inventory.gate.resume()
            elif not _BREACH < turn < _EXIT:
                where = rng.choice(self.markets)
                coins = LIMITS[where.instrument.base] * rng.randint(2, 15) / 100
                self._order(where, coins * rng.choice([-1, 1]), f"demo{number}")

    def _order(self, where: AccountMarket, coins: Decimal, order_id: str) -> None:
        market, side, size = where.instrument.market, _side(coins), where.size(coins)
        try:
            self.inventory.gate.reserve(
                account=where.account.name,
                market=market,
                side=side,
                size=size,
                client_order_id=order_id,
            )
        except OrderRefused:
            return
        where.account.fill(where.account.place(market, side, size, client_order_id=order_id))

    def _true_net(self, asset: str) -> Decimal:
        held = (each for each in self.markets if each.instrument.base == asset)
        sizes = (s.account.size(s.instrument.market) * s.instrument.unit_size for s in held)
        return sum(sizes, Decimal(0))


@asynccontextmanager
async def open_demo_trader(simulator: Simulator) -> AsyncIterator[DemoTrader]:
    """Open an account, with starting positions, on each venue that supports accounts."""
    markets, adapters = [], find_venues()
    for venue in (name for name in simulator.endpoints if adapters.get(name).accounts):
        listed = [listing.instrument for listing in installed().get(venue).listings]
        linear = [each for each in listed if each.kind == "perpetual" and not each.inverse]
        if chosen := {each.base: each for each in linear[::-1] if each.base in LIMITS}:
            account = simulator.add_account(venue, f"{venue}-main")
            account.latency_s = 0.03
            markets += [AccountMarket(account, chosen[base]) for base in sorted(chosen)]
    for place, each in enumerate(markets):
        each.trade(LIMITS[each.instrument.base] * Decimal("-0.1" if place % 3 == 2 else "0.2"))
    assets = (each.instrument.base for each in markets)
    limits = {asset: {"max_net": LIMITS[asset]} for asset in assets}
    tables = {"limits": limits, "inventory": {"reconcile_s": 5}}
    accounts = {each.account.name: each.account.settings for each in markets}
    # The inventory gets its own feed, to keep mark prices out of the table and the recording.
    config = LoadedConfig(feed={"proxy": ""}, file=ConfigFile(tables=tables))
    async with simulator.open_inventory(config, accounts=accounts) as inventory:
        yield DemoTrader(inventory, markets)


def _side(coins: Decimal) -> Side:
    return "buy" if coins > 0 else "sell"
