"""`venuekit watch`"""

from typing import Any

import click
import trio

from venuekit.cli import dashboard, flags
from venuekit.cli.display import Display
from venuekit.cli.following import delete_recording_on_usage_error, follow
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.live import open_feed
from venuekit.gateway.listeners import ListenAddress


@click.command()
@flags.markets
@flags.channels
@flags.depth
@flags.recording
@flags.duration
@flags.busy_poll
@flags.connecting
@dashboard.flag
@flags.with_output
def watch(
    output: Output, /, dashboard_at: ListenAddress | None, duration_s: float | None, **given: Any
) -> None:
    """Follow markets live, and record them if asked.

    A MARKET is venue:BASE-QUOTE, then -PERP for a perpetual; `venuekit instruments VENUE` lists
    them. A pattern in quotes, such as 'venue:*-USDT-PERP', follows every market that fits it.
    The default channel is book.
    """
    config = flags.configure(**given)
    dashboard_at = dashboard_at or dashboard.configured(config)
    flags.require_markets(config)

    async def job(stop: trio.CancelScope) -> None:
        async with open_feed(**config.feed_options) as feed:
            display = Display(feed, output)
            async with (
                dashboard.serving(dashboard_at, output, feed, view=display.view),
                display.subscribe(config.channels, config.depth) as stream,
            ):
                with stop:
                    await follow(feed, stream, config, display)

    with delete_recording_on_usage_error(config.feed_options.get("record")):
        run(job, output, duration_s)
