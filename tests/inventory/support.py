"""Simulated accounts on the mock clock. A venue joins these tests by declaring `accounts`."""

import pkgutil
from contextlib import asynccontextmanager
from decimal import Decimal

import pytest
import trio

from tests.feed.support import drain
from venuekit import OrderRefused
from venuekit.adapter.discovery import find_venues
from venuekit.testing import open_simulator
from venuekit.testing.running import installed

_ADAPTERS = find_venues()
VENUES = [name for name in _ADAPTERS.names() if _ADAPTERS.get(name).accounts]
every_venue = pytest.mark.parametrize("venue", VENUES)
LIMITS = {"BTC": {"max_net": 10}}
# These keep one net position a market, whatever the account's settings.
NEVER_HEDGED = {"deribit"}


def declared(venue):
    return pkgutil.resolve_name(_ADAPTERS.get(venue).accounts)


def instrument(venue, kind="perpetual", *, inverse=False):
    """The simulated venue's first BTC market of a kind."""
    for each in (listing.instrument for listing in installed().get(venue).listings):
        if (each.base, each.kind, each.inverse) == ("BTC", kind, inverse):
            return each
    return pytest.skip(f"the simulated {venue} has no such {kind} market in BTC")


class Desk:
    """One account and its linear perpetual, with sizes in BTC."""

    def __init__(self, sim, venue, name="main", **options):
        self.sim, self.name = sim, name
        self.account = sim.add_account(venue, name, **options)
        self.instrument = instrument(venue)
        self.market = self.instrument.market
        self.inventory = self.stream = None

    def size(self, coins):
        return Decimal(coins) / self.instrument.unit_size

    @property
    def true_net(self):
        return self.account.size(self.market) * self.instrument.unit_size

    def trade(self, coins, price=None):
        self.account.trade(self.market, _side(coins), self.size(abs(coins)), price)

    def place(self, coins, order_id="", **options):
        size = self.size(abs(coins))
        return self.account.place(
            self.market, _side(coins), size, client_order_id=order_id, **options
        )

    def reserve(self, coins, order_id="a", **changes):
        order = {"account": self.name, "market": self.market, "side": _side(coins)}
        order |= {"size": self.size(abs(coins)), "client_order_id": order_id}
        return self.inventory.gate.reserve(**order | changes)

    def refusal(self, coins, **changes):
        """The rule that refuses an order, or None. Nothing stays reserved."""
        try:
            self.reserve(coins, "probe", **changes).release()
        except OrderRefused as refused:
            return refused.rule
        return None

    def events(self, *kinds):
        return [event for event in drain(self.stream) if isinstance(event, kinds)]

    @asynccontextmanager
    async def watching(self, limits=LIMITS, *, wait=True, **settings):
        accounts = {self.name: self.account.settings | settings}
        async with (
            self.sim.open_inventory(accounts=accounts, limits=limits) as self.inventory,
            self.inventory.events() as self.stream,
        ):
            if wait:
                await self.inventory.wait_certain()
            yield self.inventory


def _side(coins):
    return "buy" if coins > 0 else "sell"


@asynccontextmanager
async def open_desk(venue, **options):
    async with open_simulator(venue, in_memory=True, updates_per_s=0.2) as sim:
        with trio.fail_after(100_000):
            yield Desk(sim, venue, **options)
        assert sim.violations == []


@asynccontextmanager
async def watched(venue, holding=0, limits=LIMITS, **settings):
    async with open_desk(venue) as desk:
        if holding:
            desk.trade(holding)
            await trio.sleep(5)
        async with desk.watching(limits, **settings):
            yield desk
