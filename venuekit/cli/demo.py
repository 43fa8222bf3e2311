"""`venuekit demo`"""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import click
import trio

from venuekit.cli import dashboard, flags, holdings
from venuekit.cli.display import Display
from venuekit.cli.faults import Fault, inject, showcase
from venuekit.cli.following import follow
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.cli.trading import open_desk
from venuekit.feed.feed import Feed
from venuekit.gateway.listeners import ListenAddress
from venuekit.monitor.news import News
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

FAULT_EVERY_S = 4

_TITLE = "Simulated venues with faults. A book shows prices only while synchronized."


@click.command()
@flags.channels
@flags.depth
@flags.recording
@flags.duration
@flags.lag
@flags.seed
@dashboard.flag
@flags.reporting
@click.pass_obj
def demo(
    output: Output,
    /,
    as_json: bool,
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

    async def job(stop: trio.CancelScope) -> None:
        async with open_simulator(seed=seed) as simulator:
            config = flags.configure(None, markets=showcase(simulator), proxy="", **given)
            async with (
                simulator.open_feed(**config.feed_options) as feed,
                open_desk(simulator) as desk,
            ):
                display = Display(feed, output, as_json=as_json, title=_TITLE, narrate=True)
                display.board.footer = partial(holdings.brief, desk.inventory)

                def report(fault: Fault | str) -> None:
                    display.announce(str(fault), "bold red")

                async with (
                    dashboard.serving(
                        dashboard_at, output, feed, inventory=desk.inventory, board=display.board
                    ) as url,
                    display.subscribe(config.channels, config.depth) as stream,
                ):
                    with stop:
                        async with open_boundary_nursery() as nursery:
                            nursery.start_soon(inject, simulator, FAULT_EVERY_S, seed, report)
                            nursery.start_soon(desk.trade, seed, report)
                            nursery.start_soon(
                                holdings.narrate, desk.inventory, display.announce, _is_notable
                            )
                            if url is not None:
                                display.board.title = f"Dashboard: {url}  {_TITLE}"
                                nursery.start_soon(_take_trades, feed, config.markets)
                            if as_json:
                                nursery.start_soon(holdings.write_positions, desk.inventory, output)
                            await follow(feed, stream, config, display)

    run(job, output, duration_s)


async def _take_trades(feed: Feed, markets: Sequence[str]) -> None:
    """The dashboard subscribes to nothing itself."""
    async with feed.subscribe(*markets, channels=["trades"], handler=id):
        await trio.sleep_forever()


def _is_notable(news: News) -> bool:
    return news.kind in ("drift", "breach", "resumed")
