"""The conformance checks of candles and liquidations. An adapter that has neither passes them."""

import trio

from venuekit.model.events import Candle, Channel, Liquidation
from venuekit.model.intervals import CANDLE_CHANNELS, LENGTHS_NS
from venuekit.testing.conformance_run import AdapterUnderTest
from venuekit.testing.oracle_series import SeriesView

_WARM_UP_COUNT = 20


async def check_candles(adapter: AdapterUnderTest) -> None:
    for segment in adapter.venue.segments:
        if (declared := segment.candles) is None:
            continue
        interval = min(declared.intervals, key=lambda each: (each == "1s", LENGTHS_NS[each]))
        length_s, channel = LENGTHS_NS[interval] / 1e9, CANDLE_CHANNELS[interval]
        async with adapter.start(updates_per_s=20 / length_s) as run:
            ours = (m for m in run.sim.markets if run.oracle.segment(m).name == segment.name)
            if (market := next(ours, None)) is None:
                continue
            await run.subscribe([market], [channel])
            await trio.sleep(2 * length_s)
            run.story = "When the market had no trades for two intervals"
            run.sim.pause()
            await trio.sleep(2.2 * length_s)
            run.sim.resume()
            await trio.sleep(length_s)
            run.story, run.calm = "After an outage of two intervals", False
            run.sim.outage(adapter.venue.name, 2.2 * length_s)
            await trio.sleep(3.2 * length_s)
            await run.recover()
            if not any(isinstance(each, Candle) and each.closed for each in run.events):
                raise AssertionError(f"No candle of {market} closed in eight intervals.")
            for each in declared.intervals if declared.history else ():
                candles = await run.feed.candles(market, each, count=_WARM_UP_COUNT)
                errors = map(SeriesView(run.oracle.truth(market)).take_candle, candles)
                if error := next(filter(None, errors), None if candles else "it gave nothing"):
                    raise AssertionError(
                        f"In the history of the {each} candles of {market}, {error}."
                    )


async def check_liquidations(adapter: AdapterUnderTest) -> None:
    channel: Channel = "liquidations"
    if not any(channel in segment.channels for segment in adapter.venue.segments):
        return
    async with adapter.start() as run:
        markets = {
            run.oracle.segment(market).name: market
            for market in reversed(run.sim.markets)
            if channel in run.oracle.segment(market).channels
            and run.oracle.truth(market).instrument.kind == "perpetual"
        }.values()
        await run.subscribe([*markets], [channel])

        def too_few(market: str, _: Channel) -> str | None:
            ours = (each for each in run.events if each.market == market)
            sides = {each.side for each in ours if isinstance(each, Liquidation)}
            return None if len(sides) == 2 else f"{market} has not had liquidations on both sides"

        await trio.sleep(60)
        await run.until_none(too_few)
