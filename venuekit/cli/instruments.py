"""`venuekit instruments`"""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import click
import trio
from rich.cells import cell_len, set_cell_size

from venuekit.cli import flags
from venuekit.cli.json_lines import line
from venuekit.cli.output import Output
from venuekit.cli.running import run
from venuekit.feed.live import open_feed
from venuekit.model.catalog import Catalog, unknown
from venuekit.model.errors import VenuekitError, VenueUnavailable, excerpt
from venuekit.model.instruments import Instrument
from venuekit.model.names import TypedName, fold, parse_name
from venuekit.model.numbers import plain
from venuekit.model.patterns import is_pattern, no_match, parse_pattern
from venuekit.wire.tasks import first_error

_FIELDS = (
    *("market", "native", "kind", "base", "quote", "settle", "tick_size", "lot_size"),
    *("unit_size", "unit_asset", "min_size", "max_size", "expiry_ns", "strike", "right", "state"),
    *("price_digits", "tick_size_max"),
)
_HEADINGS = ("market", "symbol", "tick", "lot", "unit", "state")


@click.command()
@click.argument("venue")
@click.argument("words", nargs=-1, metavar="[TEXT]")
@flags.connecting
@flags.with_output
def instruments(output: Output, /, venue: str, words: tuple[str, ...], **given: Any) -> None:
    """List a venue's markets.

    With TEXT, list only the markets that have all of its words in their name, symbol or kind.
    Case and separators are ignored. A pattern, such as '*-USDT-PERP', lists those that fit it.
    """
    options = flags.configure(**given).feed_options
    options |= {"record": None, "rotate_bytes": None, "rotate_s": None}
    venue, _, rest = venue.partition(":")
    venue, text = venue.strip().lower(), " ".join([rest, *words]).strip()
    symbol = text.lower().removeprefix(f"{venue}:")
    pattern = parse_pattern(f"{venue}:{symbol}") if is_pattern(text) else None

    async def job(stop: trio.CancelScope) -> None:
        async with open_feed(**options) as feed:
            with stop:
                listed = await feed.instruments(venue)
            if stop.cancelled_caught:
                raise click.Abort
        wanted = [_squeeze(_symbol(venue, word)) for word in text.split() if not pattern]
        fitting = filter(pattern.fits, listed) if pattern else listed
        if found := [each for each in fitting if _matches(each, wanted)]:
            rows = map(_json, found) if output.as_json else _table(found, output.out.encoding)
            output.out.put(rows)
        elif pattern:
            output.tell(str(no_match(pattern, listed, venue, "Leave it out to list them all.")))
        else:
            name, remedy = TypedName(venue, fold(text), None), "Try less text."
            output.tell(str(unknown(name, [Catalog(listed)], venue, remedy)))

    try:
        run(job, output)
    except* VenueUnavailable as errors:
        raise VenuekitError(
            f"Cannot list the instruments of {venue} ({first_error(errors)}). "
            "Try again, or by another route with --proxy, --environment or --endpoint."
        ) from errors


def _symbol(venue: str, word: str) -> str:
    """Strip the venue, and turn ccxt's BTC/USDT:USDT into BTC-USDT-PERP."""
    word = word.lower().removeprefix(f"{venue}:")
    return parse_name(f"{venue}:{word}").symbol if ":" in word else word


def _squeeze(text: str) -> str:
    return re.sub(r"[-/_\s]", "", text).casefold()


def _matches(instrument: Instrument, words: list[str]) -> bool:
    spellings = (instrument.market.partition(":")[2], instrument.native, instrument.kind)
    text = " ".join(map(_squeeze, spellings))
    return all(word in text for word in words)


def _json(instrument: Instrument) -> bytes:
    fields = {"type": "instrument"} | {name: getattr(instrument, name) for name in _FIELDS}
    return line({k: plain(v) if isinstance(v, Decimal) else v for k, v in fields.items()})


def _table(found: list[Instrument], encoding: str) -> Iterator[bytes]:
    # A rich table would take seconds for thousands of options, and its wrapping would defeat grep.
    rows = [_HEADINGS, *map(_cells, found)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        text = "  ".join(map(set_cell_size, row, widths)).rstrip()
        yield f"{text}\n".encode(encoding, "backslashreplace")


def _cells(each: Instrument) -> tuple[str, ...]:
    unit = f"{plain(each.unit_size)} {each.unit_asset}"
    tick = f"{each.price_digits} digits" if each.price_digits else plain(each.tick_size)
    cells = (each.market, each.native, tick, plain(each.lot_size), unit)
    return (*map(excerpt, cells), each.state)
