"""`venuekit watch`"""

from typing import Any

import click
import trio

from venuekit.cli import dashboard, flags
from venuekit.cli.display import Display
from venuekit.cli.following import follow, no_recording_of_a_mistake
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
@flags.connecting
@dashboard.flag
@flags.reporting
@click.pass_obj
def watch(
    output: Output,
    /,
    as_json: bool,
    dashboard_at: ListenAddress | None,
    duration_s: float | None,
    **given: Any,
) -> None:
    """Follow markets live, and record them if asked.

    A MARKET is venue:BASE-QUOTE, then -PERP for a perpetual; `venuekit instruments VENUE` lists
    them. The default channel is book.
    """
    config = flags.configure(**given)
    if not config.markets:
        raise click.UsageError(
            "Name at least one market, as venue:BASE-QUOTE, here or under [subscribe] in --config."
        )

    async def job(stop: trio.CancelScope) -> None:
        async with open_feed(**config.feed_options) as feed:
            display = Display(feed, output, as_json=as_json)
            async with (
                dashboard.serving(dashboard_at, output, feed, board=display.board),
                display.subscribe(config.channels, config.depth) as stream,
            ):
                with stop:
                    await follow(feed, stream, config, display)

    with no_recording_of_a_mistake(config.feed_options.get("record")):
        run(job, output, duration_s)
