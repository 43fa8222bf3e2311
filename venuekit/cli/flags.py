"""The flags that commands share. Each is named for its key in the configuration file."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import click

from venuekit.feed import tables
from venuekit.feed.config import LoadedConfig, read_file
from venuekit.model.errors import UsageError
from venuekit.session.freshness import LAG_S_MAX
from venuekit.wire.dial import USER_AGENT, parse_user_agent

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator: TypeAlias = Callable[[Command], Command]


def configure(config_file: str | None, **given: Any) -> LoadedConfig:
    """Read the configuration file, if there is one, and let the given flags override it."""
    base = LoadedConfig() if config_file is None else read_file(Path(config_file))
    return base.override(**given)


def require_markets(config: LoadedConfig) -> None:
    if not config.markets:
        raise click.UsageError(
            "Name at least one market, as venue:BASE-QUOTE, here or under [subscribe] in --config."
        )


def option(*names: str, read: Callable[[Any], object], **details: Any) -> Decorator[Any]:
    """Declare a flag whose text is converted by `read`. It is None if it is not given."""
    return click.option(*names, callback=partial(_read, read), **details)


def _read(read: Callable[[Any], object], _: click.Context, __: object, value: object) -> object:
    try:
        return None if value in (None, ()) else read(value)
    except UsageError as error:
        raise click.BadParameter(str(error)) from None


def _by_venue(flag: str, what: str, summary: str) -> Decorator[Any]:
    def read(entries: tuple[str, ...]) -> dict[str, str]:
        pairs = [[part.strip() for part in entry.split("=", 1)] for entry in entries]
        if not all(len(pair) == 2 and all(pair) for pair in pairs):
            raise UsageError(f"Write VENUE={what}.")
        return {venue.lower(): value for venue, value in pairs}

    return option(
        f"--{flag}", f"{flag}s", read=read, metavar=f"VENUE={what}", multiple=True, help=summary
    )


def _together(*decorators: Decorator[Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _log_more(wanted: bool) -> None:
    if wanted:
        logging.getLogger("venuekit").setLevel(logging.INFO)


markets = click.argument(
    "markets", nargs=-1, metavar="[MARKET]...", callback=partial(_read, tables.read_words)
)
channels = option(
    "--channels",
    read=tables.read_channels,
    metavar="LIST",
    multiple=True,
    help="Any of book, trades, quotes, ticker, liquidations, and candles:1m or the like.",
)
depth = option("--depth", read=tables.read_count, metavar="N", help="Show N levels per side.")
duration = option(
    "--duration",
    "duration_s",
    read=tables.read_seconds,
    metavar="S",
    help="Stop after this many seconds, or a time such as 15m.",
)
seed = click.option(
    "--seed", type=int, default=0, metavar="N", help="Seed the simulated prices and faults."
)
# Adds --json, --verbose and --log-format, and passes the command its Output as the first argument.
with_output = _together(
    click.option(
        "--json",
        is_flag=True,
        expose_value=False,
        callback=lambda context, _, wanted: setattr(context.obj, "as_json", wanted),
        help="Print JSON, one object per line.",
    ),
    option(
        "--verbose",
        read=_log_more,
        is_flag=True,
        expose_value=False,
        help="Log more, on standard error.",
    ),
    click.option(
        "--log-format",
        type=click.Choice(["text", "json"], case_sensitive=False),
        default="text",
        is_eager=True,  # So that a mistake in another flag is reported in this format.
        expose_value=False,
        callback=lambda context, _, name: setattr(context.obj, "logs_json", name == "json"),
        help="Write standard error as text, or as JSON with one object per line.",
    ),
    click.pass_obj,
)
window = _together(
    click.option(
        "--start", metavar="TIME", help="Begin at this ISO time (UTC) or Unix nanosecond."
    ),
    click.option("--end", metavar="TIME", help="Stop just before this time."),
    click.option("--merge", is_flag=True, help="Interleave the recordings by time of receipt."),
)
rotation = _together(
    option(
        "--rotate-bytes",
        read=tables.read_bytes,
        metavar="SIZE",
        help="Begin a new part of the recording after a size such as 500MB.",
    ),
    option(
        "--rotate-s",
        read=tables.read_seconds,
        metavar="S",
        help="Begin a new part after this many seconds, or a time such as 1h.",
    ),
)
recording = _together(
    click.option(
        "--record", metavar="FILE", help="Record to a new file, compressed if it ends in .gz."
    ),
    rotation,
)
lag = option(
    "--lag-s-max",
    read=tables.read_lag_bound,
    metavar="S",
    help=f"Distrust a market that is more than this far behind its venue, or 'off'. By default, "
    f"{LAG_S_MAX} s.",
)
busy_poll = click.option(
    "--busy-poll/--no-busy-poll",
    default=None,
    help="Spin on the sockets instead of sleeping, for the least latency. It takes a whole core.",
)
connecting = _together(
    _by_venue("endpoint", "URL", "Reach a venue at this scheme, host and port. Repeatable."),
    _by_venue("environment", "NAME", "Use a venue's testnet or region. Repeatable."),
    option(
        "--proxy",
        read=tables.read_proxy,
        metavar="URL",
        help="An HTTP or SOCKS5 proxy, or '' for none. By default, the machine's settings apply.",
    ),
    option(
        "--user-agent",
        read=parse_user_agent,
        metavar="TEXT",
        help=f"The User-Agent of REST and WebSocket requests. By default, {USER_AGENT}.",
    ),
    lag,
    click.option("--config", "config_file", metavar="FILE", help="A TOML file; flags override it."),
)
