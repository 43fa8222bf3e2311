"""`venuekit gateway`"""

from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import click
import trio

from venuekit.adapter.discovery import find_venues
from venuekit.cli import dashboard, flags
from venuekit.cli.following import delete_recording_on_usage_error
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.config import LoadedConfig
from venuekit.feed.feed import Feed
from venuekit.feed.live import LiveFeed, open_feed
from venuekit.feed.options import choose
from venuekit.feed.tables import read_words
from venuekit.gateway import serve_gateway
from venuekit.gateway.config import load_certificate, read_gateway, read_listen, read_origins
from venuekit.gateway.limits import GatewayLimits
from venuekit.gateway.listeners import ListenAddress
from venuekit.inventory import Inventory, open_inventory
from venuekit.monitor.server import TOKEN_VARIABLE
from venuekit.redis import open_redis_feed

LISTEN_DEFAULT = "127.0.0.1:8765"

_OWN_FLAGS = (
    "listen",
    "venues",
    "default_venue",
    "origins",
    "tls_cert",
    "tls_key",
    "redis",
    "forward",
)
_FILE_LIMITS = (245_760, 122_880, 61_440, 24_576, 10_240, 4096)
_VENUE_FLAGS = ("endpoints", "environments", "proxy", "user_agent")
_FEED_FLAGS = ("record", "rotate_bytes", "rotate_s", "busy_poll")


@click.command()
@flags.markets
@flags.option(
    "--listen",
    read=read_listen,
    metavar="ADDRESS",
    multiple=True,
    help=f"HOST:PORT for WebSocket ({LISTEN_DEFAULT}), or tcp://HOST:PORT or unix://PATH for "
    "JSON lines. Repeatable.",
)
@flags.option(
    "--venue",
    "venues",
    read=read_words,
    metavar="NAME",
    multiple=True,
    help="Serve this venue too. Repeatable.",
)
@click.option("--default-venue", metavar="NAME", help="The venue of a symbol that names none.")
@flags.option(
    "--origin",
    "origins",
    read=read_origins,
    metavar="URL",
    multiple=True,
    help="Let this web page's origin connect, or * for any. Repeatable.",
)
@click.option("--tls-cert", metavar="FILE", help="Serve WebSocket over TLS, with this PEM chain.")
@click.option("--tls-key", metavar="FILE", help="Its key, unless that is in the same file.")
@click.option(
    "--redis",
    metavar="URL",
    help="Serve what `venuekit publish` sends there, and contact no venue.",
)
@flags.option(
    "--forward",
    read=read_words,
    metavar="PAIR",
    multiple=True,
    help="Pass on another program's trade and depth messages for this pair. Repeatable.",
)
@flags.channels
@flags.recording
@flags.duration
@flags.busy_poll
@flags.connecting
@dashboard.flag
@flags.with_output
def gateway(
    output: Output, /, dashboard_at: ListenAddress | None, duration_s: float | None, **given: Any
) -> None:
    """Share one connection to each venue among many clients.

    Each MARKET stays subscribed. Clients may ask for any market of those markets' venues, and of
    the venues named with --venue. No other venue is contacted.
    """
    own = {name: value for name in _OWN_FLAGS if (value := given.pop(name)) is not None}
    config = flags.configure(**given)
    dashboard_at = dashboard_at or dashboard.configured(config)
    settings = read_gateway(config) | own
    listen = settings.pop("listen", None) or (LISTEN_DEFAULT,)
    context = load_certificate(settings.pop("tls_cert", None), settings.pop("tls_key", None))
    settings |= {"markets": config.markets, "channels": config.channels, "ssl_context": context}
    unused = () if settings.get("tokens") else _VENUE_FLAGS  # Accounts still connect to venues.
    feed_options = config.feed_options
    if (redis := settings.pop("redis", None)) is None:
        _check_venues(config, settings)
        # The feed keeps as many levels as a client may ask for, unless the file says otherwise.
        depth_max = settings.get("depth_max")
        feed_options["book_levels"] = (
            max(feed_options.get("book_levels", 0), depth_max)
            if depth_max
            else config.book_levels_or(GatewayLimits().depth_max)
        )
    elif any(given[name] is not None for name in _FEED_FLAGS + unused):
        raise click.UsageError(
            "With --redis the gateway contacts no venue. Give --endpoint, --environment, --proxy, "
            "--user-agent, --busy-poll and --record to `venuekit publish`."
        )
    else:
        feed_options = {k: v for k, v in feed_options.items() if k == "lag_s_max"}
    if dashboard_at and settings.get("tokens") and not dashboard.token():
        raise click.UsageError(
            "This gateway keeps its accounts behind tokens, and its dashboard shows them all. "
            f"Set {TOKEN_VARIABLE}."
        )
    _allow_more_files()

    async def job(stop: trio.CancelScope) -> None:
        async with (
            open_feed(**feed_options)
            if redis is None
            else open_redis_feed(redis, **feed_options) as feed,
            _open_accounts(config, feed) if settings.get("tokens") else nullcontext() as inventory,
        ):
            settings["inventory"] = inventory
            with stop:
                async with trio.open_nursery() as nursery:
                    running = await nursery.start(partial(serve_gateway, feed, *listen, **settings))
                    async with dashboard.serving(
                        dashboard_at, output, feed, inventory=inventory, gateway=running
                    ):
                        text = "\n".join(f"Listening on {each}" for each in running.addresses)
                        output.result({"type": "gateway", "addresses": running.addresses}, text)
                        await trio.sleep_forever()

    with delete_recording_on_usage_error(feed_options.get("record")):
        run(job, output, duration_s)


def _open_accounts(config: LoadedConfig, feed: Feed) -> AbstractAsyncContextManager[Inventory]:
    """With Redis the inventory opens its own feed, so that no private data can reach Redis."""
    return open_inventory(config, feed=feed if isinstance(feed, LiveFeed) else None)


def _check_venues(config: LoadedConfig, settings: dict[str, Any]) -> None:
    """Set `settings["venues"]` to every venue named, also by an endpoint or an environment."""
    options = config.feed_options
    named = [*settings.get("venues", ()), *options.get("endpoints", ())]
    named += [*options.get("environments", ()), *filter(None, [settings.get("default_venue")])]
    if not (named or config.markets or settings.get("tokens")):
        raise click.UsageError(
            "Name what to serve: a market as venue:BASE-QUOTE, a venue with --venue, or --redis."
        )
    known = find_venues().names()
    settings["venues"] = [choose("venue", name, known) for name in named]


def _allow_more_files() -> None:
    """Raise the limit on open files, which usually allows only 1,024 clients."""
    try:
        import resource
    except ImportError:  # Windows has no such limit on sockets.
        return
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS says that the hard limit is infinite, but refuses more than a number of its own.
    for files in (hard, *_FILE_LIMITS):
        if files == hard or 0 <= soft < files:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (files, hard))
                return
