"""An exception in a plugin's rule or checksum costs one book, and no other."""

import attrs
import pytest
import trio

from tests.feed.support import altered, only, simulated
from venuekit import Status


@attrs.frozen
class FailingRule:
    usual: object
    symbols: list

    def join(self, snapshot_id, update):
        return self.ask(self.usual.join, snapshot_id, update)

    def follow(self, last_id, update):
        return self.ask(self.usual.follow, last_id, update)

    def ask(self, judge, last_id, update):
        if update.symbol in self.symbols:
            raise KeyError("a bug")
        return judge(last_id, update)


def with_failures(books, symbols):
    if books.sequence:
        return attrs.evolve(books, sequence=FailingRule(books.sequence, symbols))

    def compute(instrument, bids, asks):
        if instrument.native in symbols:
            raise KeyError("a bug")
        return books.checksum.compute(instrument, bids, asks)

    return attrs.evolve(books, checksum=attrs.evolve(books.checksum, compute=compute))


@pytest.mark.parametrize("pair", ["bybit:{}-USDT", "binance:{}-USDT", "kraken:{}-USD"])
async def test_it_costs_only_that_book_until_the_plugin_works_again(autojump_clock, pair):
    market, *others = markets = pair.format("BTC"), pair.format("ETH"), "okx:BTC-USDT"
    name, failing, events = pair.partition(":")[0], [], []
    venue = altered(name, books=lambda books: with_failures(books, failing))
    async with (
        simulated(*markets, venues=[venue]) as (_, feed),
        feed.subscribe(*markets, handler=events.append),
    ):
        await feed.wait_synchronized()
        events.clear()
        failing.append((await feed.instrument(market)).native)
        await trio.sleep(20)
        first = only(events, Status)[0]
        assert (first.market, first.reason) == (market, "unreadable")
        assert f"the {name} adapter cannot" in first.detail
        assert "a bug" in first.detail
        assert feed.best(others[0]).left_out == feed.best(others[1]).left_out == ()
        assert {each.market for each in only(events, Status)} == {market}
        failing.clear()
        await trio.sleep(45)
        assert feed.health().synchronized
