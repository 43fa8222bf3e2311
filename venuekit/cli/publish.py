"""`venuekit publish`"""

from typing import Any

import click
import trio

from venuekit.cli import dashboard, flags
from venuekit.cli.display import Display
from venuekit.cli.following import delete_recording_on_usage_error, follow
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.config import Config
from venuekit.feed.live import open_feed
from venuekit.feed.tables import read_count
from venuekit.gateway.listeners import ListenAddress
from venuekit.redis.address import PASSWORD_VARIABLE, read_address
from venuekit.redis.publisher import PUBLISHED_CHANNELS, RedisPublisher

# The greatest depth that a gateway's clients may ask for by default.
BOOK_LEVELS = 100


@click.command(short_help="Send markets to Redis, for gateways on other machines.")
@flags.markets
@click.option(
    "--redis",
    "url",
    required=True,
    metavar="URL",
    help=f"Such as redis://host:6379. A password goes in it, or in {PASSWORD_VARIABLE}.",
)
@click.option(
    "--standby", is_flag=True, help="Wait for markets that another publisher has, and take over."
)
@flags.channels
@flags.option(
    "--depth",
    read=read_count,
    metavar="N",
    help=f"Keep at least N levels per side. By default, {BOOK_LEVELS}.",
)
@flags.recording
@flags.duration
@flags.busy_poll
@flags.connecting
@dashboard.flag
@flags.with_output
def publish(
    output: Output,
    /,
    url: str,
    standby: bool,
    dashboard_at: ListenAddress | None,
    duration_s: float | None,
    **given: Any,
) -> None:
    """Send markets to Redis, for any number of `venuekit gateway --redis` to serve.

    The default channels are book, trades and ticker. A market has one publisher at a time.
    """
    config = flags.configure(**given)
    dashboard_at = dashboard_at or dashboard.configured(config)
    flags.require_markets(config)
    if config.channels is Config().channels:  # Neither a flag nor the file named any.
        config = config.override(channels=PUBLISHED_CHANNELS)
    options = config.feed_options
    options["book_levels"] = config.book_levels_or(BOOK_LEVELS)
    publisher = RedisPublisher(read_address(url), standby=standby)

    async def job(stop: trio.CancelScope) -> None:
        async with open_feed(**options) as feed:
            display = Display(feed, output)
            async with (
                dashboard.serving(
                    dashboard_at, output, feed, view=display.view, unpublished=publisher.obstacle
                ),
                display.subscribe(config.channels, None) as stream,
            ):
                with stop:
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(follow, feed, stream, config, display)
                        await publisher.run(feed, config.markets, config.channels)

    with delete_recording_on_usage_error(options.get("record")):
        run(job, output, duration_s)
