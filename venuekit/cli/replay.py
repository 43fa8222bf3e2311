"""`venuekit replay`"""

import click
import trio

from venuekit.cli import dashboard, flags
from venuekit.cli.display import Display
from venuekit.cli.output import FRAME_S, Output
from venuekit.cli.running import run
from venuekit.feed.replay import Replay, open_replay
from venuekit.feed.tables import read_words
from venuekit.gateway.listeners import ListenAddress
from venuekit.model.errors import RecordingError, UsageError
from venuekit.model.events import CHANNELS, Channel
from venuekit.wire.tasks import first_error

_PROGRESS_FIRST_S = 2
_PROGRESS_EVERY_S_MAX = 30


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@flags.option(
    "--markets",
    read=read_words,
    metavar="LIST",
    multiple=True,
    help="Show only these markets, or those that fit a pattern such as 'venue:*-PERP'.",
)
@flags.channels
@flags.depth
@click.option("--speed", type=float, metavar="X", help="Play at X times real time.")
@flags.window
@flags.duration
@dashboard.flag
@flags.with_output
def replay(
    output: Output,
    /,
    files: tuple[str, ...],
    markets: tuple[str, ...] | None,
    channels: tuple[Channel, ...] | None,
    depth: int | None,
    speed: float | None,
    start: str | None,
    end: str | None,
    merge: bool,
    duration_s: float | None,
    dashboard_at: ListenAddress | None,
) -> None:
    """Play recordings, in turn or merged.

    A folder stands for its recordings.
    It goes as fast as it can unless a speed is given. It shows every market unless some are
    named, and books, trades, quotes and tickers unless channels are named.
    """

    async def job(stop: trio.CancelScope) -> None:
        async with open_replay(*files, speed=speed, start=start, end=end, merge=merge) as feed:
            display = Display(feed, output)
            async with (
                dashboard.serving(dashboard_at, output, feed),
                display.subscribe(channels or CHANNELS, depth, markets or ()),
                trio.open_nursery() as nursery,
            ):
                nursery.start_soon(_report_progress, feed, display, output)
                with stop:
                    await feed.wait_finished()
                nursery.cancel_scope.cancel()
            if stop.cancelled_caught:
                output.tell("Stopped before the end of the recording.")
            elif not any(each.messages for each in feed.health().markets):
                span = " in that window" if start or end else ""
                output.tell(f"The recording holds no market data{span}.")
            elif not channels and (more := _unasked_channels(feed)):
                output.tell(f"The recording also holds {more}. Name them in --channels.")

    try:
        run(job, output, duration_s)
    except* RecordingError as errors:
        raise UsageError(str(first_error(errors))) from errors


def _unasked_channels(feed: Replay) -> str:
    recorded = dict.fromkeys(each.channel for each in feed.health().markets)
    return ",".join(channel for channel in recorded if channel not in CHANNELS)


async def _report_progress(feed: Replay, display: Display, output: Output) -> None:
    pause_s = FRAME_S if output.is_live else _PROGRESS_FIRST_S
    began_s = trio.current_time()
    while True:
        await trio.sleep(pause_s)
        progress = f"Replayed {feed.progress:.0%} in {trio.current_time() - began_s:,.0f} s"
        if output.is_live:
            display.view.title = progress
        else:
            output.tell(progress)
            pause_s = min(pause_s + 1, _PROGRESS_EVERY_S_MAX)
