"""Hyperliquid's instrument lists: the main perpetuals, those of further exchanges, and spot.

Every read is a POST to one path, so a reply is told by its shape. A further exchange gives its
collateral as the index of a spot token. Its list therefore takes three steps: the names of the
exchanges, the names of the tokens, and then a page for each exchange.
"""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Annotated

import attrs
import msgspec
from msgspec import Meta, Raw, Struct

from venuekit import Instrument
from venuekit.adapter import MarketName, Request, decimal_step, read_rows, write_json

# Documented: a price has five significant digits, and this many decimals less those of the size.
# Any whole number is allowed too.
_PRICE_DIGITS, _PERPETUAL_DECIMALS, _SPOT_DECIMALS = 5, 6, 8
# With more exchanges than this, a page for each would use up the minute's weight.
_EXCHANGE_PAGES_MAX = 20


@attrs.frozen(kw_only=True)
class _Query(Request):
    """A request for a list, with what the earlier steps have found. That is not sent."""

    exchanges: Sequence[str] = attrs.field(default=(), eq=False)
    tokens: Mapping[int, str] = attrs.field(factory=dict, eq=False, repr=False)


def _query(kind: str, **fields: str) -> _Query:
    return _Query("/info", weight=20, method="POST", body=write_json({"type": kind, **fields}))


_MAIN, _FURTHER, _SPOT = _query("meta"), _query("perpDexs"), _query("spotMeta")

_Name = Annotated[str, Meta(min_length=1)]
_Decimals = Annotated[int, Meta(ge=0, le=30)]


class _List(Struct, rename="camel"):
    universe: list[Raw]
    tokens: list[Raw] | None = None
    collateral_token: int = 0


class _Exchange(Struct):
    name: _Name


class _Perpetual(Struct, rename="camel"):
    name: _Name
    sz_decimals: _Decimals
    is_delisted: bool = False


class _Token(Struct, rename="camel"):
    index: int
    name: _Name
    sz_decimals: _Decimals


class _Pair(Struct):
    name: _Name
    tokens: tuple[int, int]


def listings(name: MarketName | None) -> tuple[Request, ...]:
    if name is None:
        return _MAIN, _FURTHER, _SPOT
    if name.kind == "perpetual":
        return (_MAIN, _FURTHER) if name.quote == "USDC" else (_FURTHER,)
    return (_SPOT,) if name.kind == "spot" else ()


def decode_instruments(request: Request, body: bytes) -> Iterator[Instrument | Request]:
    query = request if isinstance(request, _Query) else _MAIN
    if body.lstrip().startswith(b"{"):
        yield from _read_list(query, body)
        return
    first, *rest = msgspec.json.decode(body, type=Annotated[list[Raw], Meta(min_length=1)])
    if bytes(first) == b"null":  # It stands for the main exchange in the list of exchanges.
        if names := [*read_rows(rest, _Exchange, lambda row: row.name)]:
            yield attrs.evolve(_SPOT, exchanges=names)
        return
    # The lists of all the exchanges, or one list and then an array of its markets' prices.
    for each in (first, *(each for each in rest if bytes(each).startswith(b"{"))):
        yield from _read_list(query, bytes(each))


def _read_list(query: _Query, body: bytes) -> Iterator[Instrument | Request]:
    listed = msgspec.json.decode(body, type=_List)
    if listed.tokens is None:
        convert = partial(_perpetual, {0: "USDC", **query.tokens}, listed.collateral_token)
        yield from read_rows(listed.universe, _Perpetual, convert)
        return
    # Indexes have holes, so a token is never found by its position.
    tokens = dict(read_rows(listed.tokens, _Token, lambda token: (token.index, token)))
    if not query.exchanges:
        yield from read_rows(listed.universe, _Pair, partial(_pair, tokens))
        return
    names = {index: token.name for index, token in tokens.items()}
    if len(query.exchanges) > _EXCHANGE_PAGES_MAX:
        yield attrs.evolve(_query("allPerpMetas"), tokens=names)
        return
    for exchange in query.exchanges:
        yield attrs.evolve(_query("meta", dex=exchange), tokens=names, optional=True)


def _perpetual(tokens: Mapping[int, str], collateral: int, row: _Perpetual) -> Instrument:
    # The exchange stays in the base, since `abc:GOLD` and `xyz:GOLD` need not be the same thing.
    base, quote = row.name.replace(":", "").upper(), tokens[collateral].upper()
    return Instrument(
        venue="hyperliquid",
        native=row.name,
        kind="perpetual",
        base=base,
        quote=quote,
        settle=quote,
        tick_size=decimal_step(max(_PERPETUAL_DECIMALS - row.sz_decimals, 0)),
        lot_size=decimal_step(row.sz_decimals),
        state="ended" if row.is_delisted else "trading",
        price_digits=_PRICE_DIGITS,
        tick_size_max=Decimal(1),
    )


def _pair(tokens: Mapping[int, _Token], row: _Pair) -> Instrument:
    base, quote = (tokens[index] for index in row.tokens)
    return Instrument(
        venue="hyperliquid",
        native=row.name,
        kind="spot",
        base=base.name.upper(),
        quote=quote.name.upper(),
        tick_size=decimal_step(max(_SPOT_DECIMALS - base.sz_decimals, 0)),
        lot_size=decimal_step(base.sz_decimals),
        price_digits=_PRICE_DIGITS,
        tick_size_max=Decimal(1),
    )
