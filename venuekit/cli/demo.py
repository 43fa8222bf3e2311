"""`venuekit demo`"""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import click
import trio

from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import Segment
from venuekit.cli import dashboard, flags, position_view
from venuekit.cli.demo_trading import open_demo_trader
from venuekit.cli.display import Display
from venuekit.cli.faults import InjectedFault, demo_markets, inject
from venuekit.cli.following import follow
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.config import Config
from venuekit.feed.feed import Feed
from venuekit.gateway.listeners import ListenAddress
from venuekit.model.events import Channel
from venuekit.testing import open_simulator
from venuekit.testing.running import installed

FAULT_EVERY_S = 4

_ANNOUNCED = ("drift", "breach", "resumed")
_TITLE = "Simulated venues with faults. A book shows prices only while synchronized."


@click.command()
@flags.channels
@flags.depth
@flags.recording
@flags.duration
@flags.lag
@flags.seed
@dashboard.flag
@flags.with_output
def demo(
    output: Output,
    /,
    dashboard_at: ListenAddress | None,
    duration_s: float | None,
    seed: int,
    **given: Any,
) -> None:
    """See books and positions lose trust and regain it. Needs no network.

    The real adapters run against simulated venues on loopback, with a fault every few seconds,
    until Ctrl-C or the end of --duration.
    """
    logger = logging.getLogger("venuekit")
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.ERROR)  # The warnings would repeat what the demo shows.

    def report(fault: InjectedFault | str) -> None:
        output.announce(str(fault), "bold red")

    async def job(stop: trio.CancelScope) -> None:
        config = flags.configure(None, proxy="", **given)
        async with open_simulator(*_venues_that_serve(config), seed=seed) as simulator:
            markets = _markets_that_offer(config.channels, demo_markets(simulator))
            config = config.override(markets=markets)
            async with (
                simulator.open_feed(**config.feed_options) as feed,
                open_demo_trader(simulator) as trader,
            ):
                footer = partial(position_view.summary_lines, inventory := trader.inventory)
                display = Display(feed, output, narrate=True, footer=footer)
                display.view.title = _TITLE
                async with (
                    dashboard.serving(
                        dashboard_at, output, feed, inventory=inventory, view=display.view
                    ) as url,
                    display.subscribe(config.channels, config.depth) as stream,
                ):
                    if duration_s:  # Starting a dozen venues is not part of the show.
                        stop.deadline = trio.current_time() + duration_s
                    with stop:
                        async with trio.open_nursery() as nursery:
                            nursery.start_soon(inject, simulator, FAULT_EVERY_S, seed, report)
                            nursery.start_soon(trader.trade, seed, report)
                            nursery.start_soon(
                                position_view.announce_events, inventory, output, _ANNOUNCED
                            )
                            if url is not None:
                                display.view.title = f"Dashboard: {url}  {_TITLE}"
                                nursery.start_soon(_take_trades, feed, config.markets)
                            if output.as_json:
                                nursery.start_soon(position_view.write_positions, inventory, output)
                            await follow(feed, stream, config, display)

    run(job, output, duration_s)


def _venues_that_serve(config: Config) -> list[str]:
    """The simulated venues that have the channels and the depth asked for."""
    adapters = find_venues()

    def serves(segment: Segment) -> bool:
        is_deep_enough = segment.books.choose(config.depth or 1, 0) is not None
        return is_deep_enough and set(config.channels) <= set(segment.all_channels)

    names = [name for name in installed().names() if name in adapters.names()]
    # The demo's accounts need their venues, whatever is shown.
    return [
        n for n in names if adapters.get(n).accounts or all(map(serves, adapters.get(n).segments))
    ]


def _markets_that_offer(channels: Sequence[Channel], markets: Sequence[str]) -> tuple[str, ...]:
    """Those that have all the channels. If none has, all of them, so that the error says why."""
    adapters = find_venues()

    def offers(market: str) -> bool:
        venue = market.partition(":")[0]
        listed = (each.instrument for each in installed().get(venue).listings)
        instrument = next(each for each in listed if each.market == market)
        segment = next(x for x in adapters.get(venue).segments if x.name == instrument.segment)
        return set(channels) <= set(segment.all_channels)

    return tuple(filter(offers, markets)) or tuple(markets)


async def _take_trades(feed: Feed, markets: Sequence[str]) -> None:
    """Subscribe to trades for the dashboard, which never subscribes by itself."""
    async with feed.subscribe(*markets, channels=["trades"], handler=id):
        await trio.sleep_forever()
