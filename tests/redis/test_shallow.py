"""A venue with fewer levels than the publisher would like to keep."""

import pytest

import venuekit
from tests.redis.support import open_reader, publishing, until
from venuekit.feed.feed import view_of
from venuekit.feed.levels import BookLevels
from venuekit.testing import open_simulator

MARKET = "hyperliquid:BTC-USDC-PERP"


async def test_it_serves_a_gateway_and_refuses_a_stream_that_asks_for_more(redis):
    async with (
        open_simulator("hyperliquid", in_memory=True) as sim,
        publishing(sim, redis.url, MARKET, book_levels=BookLevels(100)),
        open_reader(redis.url) as feed,
    ):
        view_of(feed).relay.expect([MARKET], 100)  # As a gateway does.
        await until(lambda: feed.venues)
        async with feed.subscribe(MARKET, handler=id):
            await until(lambda: feed.health().synchronized)
            assert len(feed.book(MARKET).bids) == view_of(feed).shallow_levels(MARKET) == 5
        with pytest.raises(venuekit.UsageError, match=r"the 5 levels .* --depth 6"):
            async with feed.subscribe(MARKET, depth=6):
                pass
