"""`venuekit record`"""

from typing import Any

import click
import trio

from venuekit.capture.parts import RecordingFolder
from venuekit.cli import dashboard, flags
from venuekit.cli.following import delete_recording_on_usage_error, follow
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.config import Config
from venuekit.feed.live import open_feed
from venuekit.gateway.listeners import ListenAddress
from venuekit.model.errors import UsageError

ROTATE_S = 3600


def _read_folder(text: str) -> RecordingFolder:
    if not text.strip():
        raise UsageError("Name a folder.")
    return RecordingFolder(text)


@click.command()
@flags.markets
@flags.option(
    "--to",
    "folder",
    read=_read_folder,
    required=True,
    metavar="DIR",
    help="The folder to record into. It is made if it is missing.",
)
@flags.channels
@flags.depth
@flags.rotation
@flags.duration
@flags.connecting
@dashboard.flag
@flags.with_output
def record(
    output: Output,
    /,
    folder: RecordingFolder,
    dashboard_at: ListenAddress | None,
    duration_s: float | None,
    **given: Any,
) -> None:
    """Record markets into a folder, as a service.

    A new file begins on each hour, and is named for its UTC time. The command prints only warnings
    and errors, and can be started again on the same folder however it was stopped. The default
    channels are book and trades.
    """
    config = flags.configure(**given, record=folder)
    dashboard_at = dashboard_at or dashboard.configured(config)
    flags.require_markets(config)
    if config.channels is Config().channels:  # Neither a flag nor the file named any.
        config = config.override(channels=("book", "trades"))
    options = config.feed_options
    options.setdefault("rotate_s", ROTATE_S)

    async def job(stop: trio.CancelScope) -> None:
        async with (
            open_feed(**options) as feed,
            dashboard.serving(dashboard_at, output, feed),
            feed.subscribe(
                channels=config.channels, depth=config.depth, handler=lambda _: None
            ) as stream,
        ):
            with stop:
                await follow(feed, stream, config, None)

    with delete_recording_on_usage_error(folder):
        run(job, output, duration_s)
