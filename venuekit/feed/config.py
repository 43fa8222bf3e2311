"""The configuration file. It is a stored format: keys may be added, and none may change.

Every key is in a section, and a section is named for the call that takes its keys. Unknown ones
are refused, since a misspelt `environments` that was passed over would mean the production venue.
"""

import difflib
import json
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import attrs

from venuekit.adapter.discovery import Plugins, find_venues
from venuekit.adapter.venue import Venue
from venuekit.feed.addresses import Addresses
from venuekit.feed.live import Settings
from venuekit.feed.options import choose, choose_channels
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.events import Channel
from venuekit.model.names import parse_name
from venuekit.wire.dial import parse_address, parse_user_agent

FILE_BYTES_MAX = 2**20
POSITION_SECTIONS = ("accounts", "limits", "inventory")

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_BYTES = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9}
_BYTES |= {"kib": 2**10, "mib": 2**20, "gib": 2**30}
_OFF = ("off", "none", "false", "no", "inf")
_AMOUNT = re.compile(r"(\+?(?:\d[\d_]{0,30}\.?\d{0,30}|\.\d{1,30})(?:e[-+]?\d\d?)?)\s*([a-z]*)")

Layout: TypeAlias = Mapping[str, Mapping[str, Callable[[object], object]]]


@attrs.frozen(kw_only=True)
class Config:
    """What to subscribe to, and in `feed_options` the arguments of `open_feed`."""

    markets: tuple[str, ...] = ()
    channels: tuple[Channel, ...] = ("book",)
    depth: int | None = None
    # A proxy's address may hold a password.
    _feed: Mapping[str, Any] = attrs.field(factory=dict, repr=False, hash=False)
    # The tables that `open_inventory` reads and checks, and the file that they came from.
    _positions: Mapping[str, object] = attrs.field(factory=dict, repr=False, hash=False)
    # Likewise the table that `venuekit gateway` reads.
    _gateway: object = attrs.field(factory=dict, repr=False, hash=False)
    _source: str = attrs.field(default="", repr=False, eq=False)
    _folder: Path = attrs.field(factory=Path, repr=False, eq=False)

    @property
    def feed_options(self) -> dict[str, Any]:
        """For `open_feed(**config.feed_options)`. `book_levels` is raised to hold `depth`."""
        options = dict(self._feed)
        if self.depth and self.depth > options.get("book_levels", Settings().book_levels):
            options["book_levels"] = self.depth
        if options.get("lag_s_max") == math.inf:
            options["lag_s_max"] = None
        return options


def load_config(path: str | os.PathLike[str], *, venues: Iterable[Venue] = ()) -> Config:
    """Read a TOML file. Paths in it are relative to its own folder.

    `venues` are adapters that no entry point names; they are passed on in `feed_options`.
    Raises UsageError, which names the file and the key.
    """
    path, venues = Path(path).expanduser(), tuple(venues)
    layout = _layout(path.absolute().parent, find_venues(venues))
    with within(excerpt(path)):
        document = read_table(_parse(path))
        positions = {name: document.pop(name) for name in POSITION_SECTIONS if name in document}
        gateway = document.pop("gateway", {})
        sections = _read_sections(document, layout)
    feed = sections["feed"] | ({"venues": venues} if venues else {})
    return Config(
        **sections["subscribe"],
        feed=feed,
        positions=positions,
        gateway=gateway,
        source=excerpt(path),
        folder=path.absolute().parent,
    )


def has_accounts(config: Config) -> bool:
    return bool(config._positions.get("accounts"))


def override(config: Config, **given: Any) -> Config:
    """A copy with other values, by the keys of the file. None changes nothing; tables merge."""
    given = {key: value for key, value in given.items() if value is not None}
    own = {key: given.pop(key) for key in ("markets", "channels", "depth") if key in given}
    for key, value in given.items():
        if isinstance(value, dict):
            given[key] = config._feed.get(key, {}) | value
    return attrs.evolve(config, **own, feed={**config._feed, **given})


def _layout(folder: Path, adapters: Plugins[Venue]) -> Layout:
    def read_markets(value: object) -> tuple[str, ...]:
        markets = read_words(value)
        for market in markets:
            choose("venue", parse_name(market).venue, adapters.names())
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
        },
    }


# The file and its keys.


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(FILE_BYTES_MAX + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or excerpt(error)
        raise UsageError(f"Cannot read the configuration ({cause}). Check the path.") from None
    if len(data) > FILE_BYTES_MAX:
        raise UsageError(f"A configuration is at most {FILE_BYTES_MAX:,} bytes. Check the path.")
    # JSON's way of telling UTF-8, -16 and -32 apart suits any text that begins in ASCII. Bytes
    # of another encoding do no harm in a comment, and `read_text` refuses them in a value.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
    try:
        return tomllib.loads(re.sub(r"\r+\n?", "\n", text))
    except (ValueError, RecursionError) as error:
        raise UsageError(
            f"This is not valid TOML: {excerpt(error)}. Text goes in straight quotes, "
            "and a path with backslashes in 'single' ones."
        ) from None


def _read_sections(document: object, layout: Layout) -> dict[str, dict[str, Any]]:
    sections: dict[str, dict[str, Any]] = {name: {} for name in layout}
    for name, table in read_table(document).items():
        if name not in layout:
            remedy = _home(name, layout) or suggest(name, [*layout, "gateway", *POSITION_SECTIONS])
            raise UsageError(f"There is no section or top-level key {name!r}. {remedy}")
        with within(f"[{name}]"):
            entries = read_table(table)
        for key, value in entries.items():
            if key not in layout[name]:
                remedy = _home(key, layout, but=name) or suggest(key, layout[name])
                raise UsageError(f"[{name}] has no key {key!r}. {remedy}")
            with within(f"{name}.{key}"):
                sections[name][key] = layout[name][key](value)
    return sections


def _home(key: str, layout: Layout, but: str | None = None) -> str | None:
    """Where a key belongs, if it looks like one of another section."""
    homes = {known: name for name, keys in layout.items() for known in keys}
    near = difflib.get_close_matches(key, homes, n=1, cutoff=0.8)
    return f"Put {near[0]!r} under [{homes[near[0]]}]." if near and homes[near[0]] != but else None


def read_table(value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise expected("a table of keys", value)
    table: dict[str, object] = {}
    for spelling, entry in value.items():
        if (key := re.sub("[- ]", "_", excerpt(spelling, 60).lower())) in table:
            raise UsageError(f"{key!r} is there twice, in different spellings. Keep one.")
        table[key] = entry
    return table


def _read_by_venue(
    adapters: Plugins[Venue], read: Callable[[Venue, object], object], value: object
) -> dict[str, object]:
    found = {}
    for key, entry in read_table(value).items():
        venue = adapters.get(choose("venue", key, adapters.names()))
        with within(venue.name):
            found[venue.name] = read(venue, entry)
    return found


# Values. The command line reads its flags with the same functions.


def read_words(value: object) -> tuple[str, ...]:
    """A list of names, or names with commas between them."""
    entries = value if isinstance(value, list | tuple) else [value]
    words = (word.strip() for entry in entries for word in re.split("[,\n]", read_text(entry)))
    return tuple(word for word in words if word)


def read_channels(value: object) -> tuple[Channel, ...]:
    return choose_channels(read_words(value))


def read_count(value: object) -> int:
    return int(_read_amount(value, {"": 1}, "a whole number above 0", whole=True))


def read_bytes(value: object) -> int:
    what = "a whole number of bytes above 0, or a size such as '500MB'"
    return int(_read_amount(value, _BYTES, what, whole=True))


def read_seconds(value: object) -> float:
    what = "a number of seconds above 0, or a time such as '15m' or '1h'"
    return float(_read_amount(value, _SECONDS, what, whole=False))


def read_lag_bound(value: object) -> float:
    """A bound that is turned off is infinite, because to `override` None means "not given"."""
    if str(value).strip().lower() in _OFF:
        return math.inf
    what = "a number of seconds above 0, or 'off'"
    return float(_read_amount(value, _SECONDS, what, whole=False))


def read_proxy(value: object) -> str:
    if text := read_text(value):
        parse_address(text, "The proxy", ("http", "https"))
    return text


def _read_environment(venue: Venue, value: object) -> str:
    return Addresses.of(venue, read_text(value), None).environment


def _read_endpoint(venue: Venue, value: object) -> str:
    text = read_text(value)
    return str(Addresses.of(venue, None, text).endpoint)


def read_path(folder: Path, value: object) -> Path:
    text = read_text(value)
    if not text or not text.isprintable():
        raise UsageError("Expected a file's name. One with backslashes goes in 'single' quotes.")
    return folder / os.path.expanduser(text)


def read_text(value: object) -> str:
    if not isinstance(value, str):
        raise expected("text in quotes", value)
    if "\N{REPLACEMENT CHARACTER}" in value:
        raise UsageError("The text is in an unknown encoding. Save the file as UTF-8.")
    return value.strip()


def _read_amount(value: object, units: Mapping[str, int], what: str, *, whole: bool) -> Decimal:
    match = _AMOUNT.fullmatch(str(value).strip().lower())
    if match and match[2] in units:
        amount = Decimal(match[1]) * units[match[2]]
        if 0 < amount < 2**53 and not (whole and amount % 1):
            return amount
    raise expected(what, value)


def expected(what: str, value: object) -> UsageError:
    if isinstance(value, list | dict):
        found = "a list" if isinstance(value, list) else "a table"
    else:  # An address that is under the wrong key may hold a password.
        found = "an address" if "@" in str(value) else excerpt(repr(value), 60)
    return UsageError(f"Expected {what}, not {found}.")
