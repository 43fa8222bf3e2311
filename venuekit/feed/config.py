"""The configuration file. It is a stored format: keys may be added, and none may change.

This module reads [subscribe] and [feed]. The other sections are checked by the code that uses
them, so that a mistake in [gateway] does not stop a program that runs no gateway.
"""

import difflib
import json
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import attrs

from venuekit.adapter.discovery import Plugins, find_venues
from venuekit.adapter.venue import Venue
from venuekit.feed.addresses import Addresses
from venuekit.feed.levels import BOOK_LEVELS, BookLevels
from venuekit.feed.options import choose
from venuekit.feed.tables import (
    Readers,
    read_bytes,
    read_channels,
    read_count,
    read_lag_bound,
    read_path,
    read_proxy,
    read_seconds,
    read_section,
    read_switch,
    read_table,
    read_text,
    read_words,
    within,
)
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.events import Channel
from venuekit.model.names import parse_name
from venuekit.model.patterns import is_pattern, parse_pattern
from venuekit.wire.dial import parse_user_agent

FILE_BYTES_MAX = 2**20
POSITION_SECTIONS = ("accounts", "limits", "inventory")


@attrs.frozen(kw_only=True)
class Config:
    """What to subscribe to, and in `feed_options` the arguments of `open_feed`."""

    markets: tuple[str, ...] = ()
    channels: tuple[Channel, ...] = ("book",)
    depth: int | None = None
    # A proxy's address may hold a password.
    _feed: Mapping[str, Any] = attrs.field(factory=dict, repr=False, hash=False)

    @property
    def feed_options(self) -> dict[str, Any]:
        """For `open_feed(**config.feed_options)`. `book_levels` is raised to hold `depth`."""
        options = dict(self._feed)
        if self.depth and self.depth > options.get("book_levels", BOOK_LEVELS):
            options["book_levels"] = self.depth
        if options.get("lag_s_max") == math.inf:
            options["lag_s_max"] = None
        return options


@attrs.frozen(kw_only=True)
class ConfigFile:
    """The sections of a file that are still to be checked, and where the file is."""

    tables: Mapping[str, object] = attrs.field(factory=dict, repr=False, hash=False)
    name: str = attrs.field(default="The configuration", eq=False)
    folder: Path = attrs.field(factory=Path, eq=False)

    @staticmethod
    def of(config: Config) -> "ConfigFile":
        return config.file if isinstance(config, LoadedConfig) else ConfigFile()


@attrs.frozen(kw_only=True, eq=False)
class LoadedConfig(Config):
    """The internal form of a Config, which also has the rest of its file."""

    file: ConfigFile = attrs.field(factory=ConfigFile, repr=False)

    def __eq__(self, other: object) -> bool:
        settings = attrgetter("markets", "channels", "depth", "feed_options")
        is_alike = isinstance(other, Config) and self.file == ConfigFile.of(other)
        return is_alike and settings(self) == settings(other)

    __hash__ = Config.__hash__

    def book_levels_or(self, default: int) -> BookLevels:
        """The levels to keep, for a command that has a default of its own."""
        given = self._feed.get("book_levels")
        needed = max(given or 0, self.depth or 0)
        return BookLevels(max(given or default, needed), needed)

    def override(self, **given: Any) -> Self:
        """Copy it with new values for keys of the file. None changes nothing, and tables merge."""
        given = {key: value for key, value in given.items() if value is not None}
        own = {key: given.pop(key) for key in ("markets", "channels", "depth") if key in given}
        for key, value in given.items():
            if isinstance(value, dict):
                given[key] = self._feed.get(key, {}) | value
        return attrs.evolve(self, **own, feed={**self._feed, **given})


def load_config(path: str | os.PathLike[str], *, venues: Iterable[Venue] = ()) -> Config:
    """Read a TOML file. Paths in it are relative to its own folder.

    `venues` are adapters that no entry point names; they are passed on in `feed_options`.
    Raises UsageError, which names the file and the key.
    """
    return read_file(Path(path), tuple(venues))


def read_file(path: Path, venues: tuple[Venue, ...] = ()) -> LoadedConfig:
    path = path.expanduser()
    folder = path.absolute().parent
    layout = _layout(folder, find_venues(venues))
    with within(excerpt(path)):
        document = read_table(_parse(path))
        for name in document:
            if name not in (known := [*layout, "dashboard", "gateway", *POSITION_SECTIONS]):
                remedy = _misplaced(layout, None, name) or suggest(name, known)
                raise UsageError(f"There is no section or top-level key {name!r}. {remedy}")
        subscribe, feed = (
            read_section(name, document.pop(name, {}), keys, partial(_misplaced, layout, name))
            for name, keys in layout.items()
        )
    file = ConfigFile(tables=document, name=excerpt(path), folder=folder)
    return LoadedConfig(**subscribe, feed=feed | ({"venues": venues} if venues else {}), file=file)


def _layout(folder: Path, adapters: Plugins[Venue]) -> dict[str, Readers]:
    def read_markets(value: object) -> tuple[str, ...]:
        markets = read_words(value)
        for market in markets:
            name = parse_pattern(market) if is_pattern(market) else parse_name(market)
            choose("venue", name.venue, adapters.names())
        return markets

    return {
        "subscribe": {"markets": read_markets, "channels": read_channels, "depth": read_count},
        "feed": {
            "book_levels": read_count,
            "book_intervals_ms": partial(_read_by_venue, adapters, lambda _, ms: read_count(ms)),
            "environments": partial(_read_by_venue, adapters, _read_environment),
            "endpoints": partial(_read_by_venue, adapters, _read_endpoint),
            "proxy": read_proxy,
            "message_bytes_max": read_bytes,
            "record": partial(read_path, folder),
            "rotate_bytes": read_bytes,
            "rotate_s": read_seconds,
            "lag_s_max": read_lag_bound,
            "user_agent": lambda value: parse_user_agent(read_text(value)),
            "busy_poll": read_switch,
        },
    }


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(FILE_BYTES_MAX + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or excerpt(error)
        raise UsageError(f"Cannot read the configuration ({cause}). Check the path.") from None
    if len(data) > FILE_BYTES_MAX:
        raise UsageError(f"A configuration is at most {FILE_BYTES_MAX:,} bytes. Check the path.")
    # JSON's detection of UTF-8, -16 and -32 works for any text that begins with ASCII. Bytes in
    # another encoding are harmless in a comment, and `read_text` refuses them in a value.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
    try:
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text))
    except (ValueError, RecursionError) as error:
        raise UsageError(
            f"This is not valid TOML: {excerpt(error)}. Text goes in straight quotes, "
            "and a path with backslashes in 'single' ones."
        ) from None


def _misplaced(layout: Mapping[str, Readers], section: str | None, key: str) -> str | None:
    """Say where an unknown key belongs, if it resembles a key of another section."""
    if key == "dashboard":
        return "Put 'dashboard' at the top of the file, before any section."
    homes = {known: name for name, keys in layout.items() for known in keys}
    near = difflib.get_close_matches(key, homes, n=1, cutoff=0.8)
    if near and homes[near[0]] != section:
        return f"Put {near[0]!r} under [{homes[near[0]]}]."
    return None


def _read_by_venue(
    adapters: Plugins[Venue], read: Callable[[Venue, object], object], value: object
) -> dict[str, object]:
    found = {}
    for key, entry in read_table(value).items():
        venue = adapters.get(choose("venue", key, adapters.names()))
        with within(venue.name):
            found[venue.name] = read(venue, entry)
    return found


def _read_environment(venue: Venue, value: object) -> str:
    return Addresses.of(venue, read_text(value), None).environment


def _read_endpoint(venue: Venue, value: object) -> str:
    return str(Addresses.of(venue, None, read_text(value)).endpoint)
