"""Instruments that change, end and appear while the feed runs."""

from decimal import Decimal

import attrs
import pytest
import trio

import venuekit
from tests.faults.support import SEGMENTS, VENUES, on, watching
from tests.feed.support import only, replayed, states, venue_of
from venuekit.feed.listings import REFRESH_EVERY_S
from venuekit.testing.running import installed

ENDED = ("ended", "delisted")


def mentions(sim, instrument):
    requests = sim.requests(instrument.venue)
    return sum(instrument.native.lower() in each.text.lower() for each in requests)


@on(SEGMENTS)
async def test_a_finer_tick_is_never_rounded_and_the_definition_follows(
    autojump_clock, market, neighbour
):
    async with watching(market, rate=0.2) as scene:
        tick = (await scene.feed.instrument(market)).tick_size
        scene.sim.amend(market, tick_size=tick / 10)
        await trio.sleep(REFRESH_EVERY_S + 1)
        assert (await scene.feed.instrument(market)).tick_size == tick / 10
        assert any(level.price % tick for level in scene.feed.book(market).bids)
        await scene.assert_level(market)


@on(SEGMENTS)
async def test_a_delisted_market_ends_for_good_and_alone(
    autojump_clock, tmp_path, market, neighbour
):
    channels, record = ["book", "trades"], tmp_path / "run.jsonl"
    async with watching(market, neighbour, channels=channels, rate=0.5, record=record) as scene:
        instrument = await scene.feed.instrument(market)
        scene.sim.amend(market, state="ended")
        await trio.sleep(60)
        with pytest.raises(venuekit.BookNotSynchronized):
            scene.feed.book(market)
        await trio.sleep(60)
        assert [scene.states(market, channel)[-1] for channel in channels] == [ENDED] * 2
        asked = mentions(scene.sim, instrument)
        await trio.sleep(100)
        assert mentions(scene.sim, instrument) == asked
        assert scene.states(neighbour) == []
        await scene.assert_level(neighbour)
    assert states(await replayed(record), market)[-1] == ENDED


@on(VENUES)
async def test_a_market_delisted_while_disconnected_ends_alone(autojump_clock, market, neighbour):
    async with watching(market, neighbour, rate=0.5) as scene:
        scene.sim.amend(market, state="ended")
        scene.sim.disconnect(venue_of(market))
        await trio.sleep(10)
        await scene.assert_level(neighbour)
        await trio.sleep(110)
        assert scene.states(market)[-1] == ENDED


@pytest.mark.parametrize(
    "market",
    [
        "binance:BTC-USDT-20351228",
        "binance:BTC-USD-20351228",
        "bybit:BTC-USDT-20351228",
        "okx:BTC-USD-20351228",
        "okx:BTC-USD-20351228-70000-C",
        "deribit:BTC-USD-20351228",
        "deribit:BTC-USD-20351228-70000-P",
    ],
)
async def test_a_contract_ends_when_it_expires(autojump_clock, market):
    simulated, expiry_s = installed().get(venue_of(market)), 200
    listing = next(each for each in simulated.listings if each.instrument.market == market)
    # The simulator's clock starts on 1 January 2030.
    expiry_ns, name = (1_893_456_000 + expiry_s) * 10**9, market.replace("20351228", "20300101")
    soon = attrs.evolve(listing.instrument, expiry_ns=expiry_ns, market=name)
    others = [each for each in simulated.listings if each is not listing]
    simulated = attrs.evolve(simulated, listings=(*others, attrs.evolve(listing, instrument=soon)))
    async with watching(soon.market, simulated=[simulated], rate=0.5) as scene:
        await trio.sleep_until(expiry_s - 1)
        assert scene.states() == []
        await trio.sleep(5)
        assert scene.states()[-1] == ENDED
        assert scene.feed.health().connections == ()


@on(SEGMENTS)
async def test_a_halted_market_does_not_end_and_goes_on_afterwards(
    autojump_clock, market, neighbour
):
    async with watching(market, rate=0.5) as scene:
        scene.sim.amend(market, state="halted")
        await trio.sleep(REFRESH_EVERY_S + 100)
        assert "ended" not in dict(scene.states())
        scene.sim.amend(market, state="trading")
        await trio.sleep(40)
        await scene.assert_level(market)


@on(VENUES)
async def test_a_list_that_cannot_be_refreshed_ends_nothing(autojump_clock, market, neighbour):
    async with watching(market, rate=0.5) as scene:
        scene.sim.refuse(venue_of(market), 500, 2 * REFRESH_EVERY_S)
        await trio.sleep(REFRESH_EVERY_S + 100)
        await scene.stream.add(neighbour)
        assert scene.states(market) == []
        await scene.assert_level(market)


@on(VENUES)
@pytest.mark.parametrize("asset", ["NEW", "测试"])
async def test_a_new_listing_can_be_added_with_no_restart(
    autojump_clock, tmp_path, market, neighbour, asset
):
    record = tmp_path / "run.jsonl"
    async with watching(market, rate=2, record=record) as scene:
        await trio.sleep(11)
        new = scene.sim.list_asset(venue_of(market), asset)
        await scene.stream.add(*new)
        await trio.sleep(5)
        assert scene.states(market) == []
        await scene.assert_level(*new)
    assert {each.market for each in only(await replayed(record), venuekit.BookUpdate)} > set(new)


async def test_sizes_are_in_the_venues_unit_and_convert_exactly(autojump_clock):
    async with watching("okx:BTC-USDT-PERP", "deribit:BTC-USD-PERP") as scene:
        swap = await scene.feed.instrument("okx:BTC-USDT-PERP")
        inverse = await scene.feed.instrument("deribit:BTC-USD-PERP")
    assert swap.base_quantity(Decimal(12)) == Decimal("0.12")
    assert inverse.base_quantity(Decimal(12), Decimal(60_000)) == Decimal("0.0002")


async def test_the_refused_list_of_a_mistyped_name_is_not_asked_for_again(autojump_clock):
    def asked():
        return sum("instFamily=BTX-USD" in each.text for each in scene.sim.requests("okx"))

    async with watching("okx:BTC-USDT", rate=0.05) as scene:
        for count in (1, 2):
            with pytest.raises(venuekit.UnknownMarket):
                await scene.feed.instrument("okx:BTX-USD-20351228-65000-C")
            await trio.sleep(600)
            assert asked() == count
