import trio
import trio.testing

from tests.feed.support import CHANNELS, simulated

BTC = "bybit:BTC-USDT-PERP"


def record_a_break(path, **options):
    """Record every channel of a market, with an outage in the middle."""

    async def record():
        channels = [*CHANNELS, "candles:1m", "liquidations"]
        async with (
            simulated(BTC, record=path, **options) as (sim, feed),
            feed.subscribe(BTC, channels=channels, handler=lambda event: None),
        ):
            await trio.sleep(10)
            sim.outage("bybit", 4)
            await trio.sleep(25)

    trio.run(record, clock=trio.testing.MockClock(autojump_threshold=0))
    return path
