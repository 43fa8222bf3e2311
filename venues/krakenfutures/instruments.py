"""Kraken Futures' instruments, which come on the stream.

A row gives no kind, contract size or expiry: only its symbol does. A linear and an inverse contract
can share base, quote and expiry, so the linear one is named as on OKX: `BTC-USDUM-PERP`.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any

import attrs
import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Instrument, InstrumentState, VenueUnavailable
from venuekit.adapter import MarketName, Request, read_rows, write_json

PATH = "/v2/public"
# The states, of a market or of the whole venue, in which some kind of new order is taken.
TAKING_ORDERS = ("online", "post_only", "limit_only", "reduce_only")

# Reported: the old API has negative precisions, such as -2 for a lot of 100.
Precision = Annotated[int, Meta(ge=-30, le=30)]

_SYMBOL = re.compile(r"(?:P[FI]_[^_]+|F[FI]_[^_]+_(?P<expiry>[0-9]{6}))")
_CODES = {"XBT": "BTC", "XDG": "DOGE"}
_STATES: dict[str, InstrumentState] = {
    **dict.fromkeys(TAKING_ORDERS, "trading"),
    "delisted": "ended",
}


class _Pair(Struct):
    symbol: str
    base: str
    quote: str
    status: Annotated[str, Meta(min_length=1)]
    price_increment: Decimal
    qty_increment: Decimal
    price_precision: Precision
    qty_precision: Precision
    qty_min: Decimal | None = None


class _Pairs(Struct):
    pairs: list[Raw]


class _Reply(Struct):
    channel: str | None = None
    type: str | None = None
    success: bool | None = None
    error: str | None = None
    data: Raw = Raw()


_read_reply = msgspec.json.Decoder(_Reply).decode


def is_inverse(symbol: str) -> bool:
    return symbol.startswith(("PI_", "FI_"))


def _is_list_or_refusal(frame: bytes) -> bool:
    """The venue's status and an acknowledgement come first."""
    reply = _read_reply(frame)
    return reply.success is False or (reply.channel, reply.type) == ("instrument", "snapshot")


_PARAMS = {"channel": "instrument", "asset_class": "derivatives"}
_LIST = Request(
    PATH,
    text=write_json({"method": "subscribe", "req_id": 1, "params": _PARAMS}),
    is_reply=_is_list_or_refusal,
)


def listings(name: MarketName | None) -> tuple[Request, ...]:
    return (_LIST,) if name is None or name.kind in ("perpetual", "future") else ()


def decode_instruments(request: Request, body: bytes) -> Iterator[Instrument]:
    if (reply := _read_reply(body)).success is False:
        raise VenueUnavailable("unreachable", f"the venue gave no list: {reply.error}")
    return read_rows(msgspec.json.decode(reply.data, type=_Pairs).pairs, _Pair, _instrument)


def _instrument(pair: _Pair) -> Instrument | None:
    # Options, and any further family, are left out, since the unit of their sizes is not known.
    if (match := _SYMBOL.fullmatch(pair.symbol)) is None:
        return None
    base, quote = (_CODES.get(code, code) for code in (pair.base, pair.quote))
    inverse, day = is_inverse(pair.symbol), match["expiry"]
    extra: Any = {"price_precision": pair.price_precision, "qty_precision": pair.qty_precision}
    instrument = Instrument(
        venue="krakenfutures",
        native=pair.symbol,
        kind="future" if day else "perpetual",
        base=base,
        quote="USDUM" if quote == "USD" and not inverse else quote,
        settle=base if inverse else "USD",
        tick_size=pair.price_increment,
        lot_size=pair.qty_increment,
        unit_asset=quote if inverse else base,
        min_size=pair.qty_min,
        expiry_ns=_expiry_ns(day, inverse) if day else None,
        state=_STATES.get(pair.status, "halted"),
        extra=extra,
    )
    return attrs.evolve(instrument, quote=quote)  # Only the name keeps the suffix.


def _expiry_ns(day: str, inverse: bool) -> int:
    """Reported: linear futures end at 08:00 UTC, and inverse ones at 16:00 in London."""
    midnight = datetime(2000 + int(day[:2]), int(day[2:4]), int(day[4:]), tzinfo=UTC)
    # Worked out here, since Windows has no time zones without a further package.
    in_summer = _last_sunday(midnight.year, 3) <= midnight < _last_sunday(midnight.year, 10)
    hour = 16 - in_summer if inverse else 8
    return (int(midnight.timestamp()) + hour * 3600) * 10**9


def _last_sunday(year: int, month: int) -> datetime:
    last = datetime(year, month, 31, tzinfo=UTC)
    return last - timedelta(days=last.isoweekday() % 7)
