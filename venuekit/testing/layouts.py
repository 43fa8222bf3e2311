"""The Python version of `book/_layout.pxi`: whether a frame fits a layout, and with what values.

Tests hold the compiled reader against it, and the conformance suite uses it to say why a frame does
not fit. A feed never does, since an adapter's own decoder is quicker.
"""

import json
import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, TypeAlias

from venuekit.book.data import LevelFormat
from venuekit.book.ladder_py import NESTING_MAX, Ladder
from venuekit.book.layout import TICKER_HOLES, Layout, Node, NodeKind, parse_layout
from venuekit.model.errors import excerpt

Values: TypeAlias = dict[str, Any]

_INTEGER = r"0|[1-9][0-9]{0,17}"
_UNIT_DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0, "next_funding_ms": 6}
_TIME_NS_MAX = 9 * 10**18
_RFC3339 = re.compile(r"(20\d\d)-(\d\d)-(\d\d)T(\d\d):(\d\d):(\d\d)(?:\.(\d{1,9}))?Z", re.ASCII)


class Misfit(Exception):
    """A frame does not fit a layout. `progress` is how many of the layout's values did."""

    progress = 0


class _Bare(str):
    """A JSON number, as it was written."""

    __slots__ = ()


# Objects come as tuples of pairs, so that a repeated key shows. `int` refuses NaN and Infinity.
_decode = json.JSONDecoder(
    parse_float=_Bare, parse_int=_Bare, parse_constant=int, object_pairs_hook=tuple
).decode


def read_layout(layout: Layout, frame: bytes, levels: LevelFormat, positive_prices: bool) -> Values:
    """Return a frame's values by hole, with any time as "venue_ns" and any trades as "rows".

    Raises Misfit, which names the first value that does not fit.
    """
    if b"\\" in frame:
        raise Misfit("it has an escape")
    try:
        message = _decode(frame.decode("latin-1"))
    except (ValueError, RecursionError):
        raise Misfit("it is not JSON") from None
    return _Reader(layout, levels, positive_prices).read(message)


class _Reader:
    def __init__(self, layout: Layout, levels: LevelFormat, positive_prices: bool) -> None:
        self._layout, self._levels, self._positive_prices = layout, levels, positive_prices
        self._symbols: set[str] = set()
        self._lower_symbol: str | None = None
        self._progress = 0

    def read(self, message: object) -> Values:
        values: Values = {}
        try:
            self._match(parse_layout(self._layout), message, "message", values)
            if self._layout.channel == "heartbeat":
                return values
            symbol, *others = self._symbols
            if others or self._lower_symbol not in (None, symbol.lower()):
                raise Misfit("it names two symbols")
            if self._layout.channel == "trades":
                rows = values["rows"] if "rows" in values else [self._checked(values, "message")]
                if not rows:
                    raise Misfit("it has no trade")
                values = {"rows": [{"venue_ns": values.get("venue_ns")} | row for row in rows]}
        except Misfit as misfit:
            misfit.progress = self._progress
            raise
        return values | {"symbol": symbol}

    def _match(self, node: Node, value: Any, path: str, into: Values) -> None:
        try:
            if node.kind is NodeKind.OBJECT:
                self._match_object(node, value, path, into)
            elif node.kind in (NodeKind.ARRAY, NodeKind.OPEN_ARRAY, NodeKind.ROWS):
                self._match_array(node, value, path, into)
            elif node.kind is NodeKind.TEXT:
                self._match_text(node, value, into)
            elif node.kind is NodeKind.CHOICE:
                index = [each.literal for each in node.children].index(_spell(value))
                if node.hole:
                    into[node.hole] = ("buy", "sell")[index]
            elif node.kind is NodeKind.HOLE:
                assert node.hole is not None
                into |= self._read_hole(node.hole, value)
            else:
                _require(node.kind is NodeKind.ANY and _nesting(value) <= NESTING_MAX)
        except ValueError:
            raise Misfit(f"{path} is {excerpt(_spell(value), 60)}") from None
        self._progress += 1

    def _match_object(self, node: Node, value: Any, path: str, into: Values) -> None:
        _require(type(value) is tuple)
        for child in node.children:
            key = child.key.decode()
            found = [member for name, member in value if name == key]
            if len(found) > 1 or not (found or child.optional):
                raise Misfit(f"{path}.{key} is {'repeated' if found else 'missing'}")
            if found:
                self._match(child, found[0], f"{path}.{key}", into)
        named = {child.key.decode() for child in node.children}
        _require(all(_nesting(each) <= NESTING_MAX for name, each in value if name not in named))

    def _match_array(self, node: Node, value: Any, path: str, into: Values) -> None:
        _require(type(value) is list)
        if node.kind is NodeKind.ROWS:
            into["rows"] = []
            for at, item in enumerate(value):
                row: Values = {}
                self._match(node.children[0], item, f"{path}[{at}]", row)
                into["rows"].append(self._checked(row, f"{path}[{at}]"))
            return
        rest = value[len(node.children) :]
        _require(len(value) >= len(node.children) and _nesting(rest) <= NESTING_MAX + 1)
        _require(node.kind is NodeKind.OPEN_ARRAY or not rest)
        for at, child in enumerate(node.children):
            self._match(child, value[at], f"{path}[{at}]", into)

    def _checked(self, row: Values, path: str) -> Values:
        no_trade = self._layout.channel == "trades" and not row["size"]
        if no_trade or row["size"] < 0 or (self._positive_prices and row["price"] <= 0):
            raise Misfit(f"{path} has the size {row['size']} at the price {row['price']}")
        return row

    def _match_text(self, node: Node, value: Any, into: Values) -> None:
        _require(type(value) is str and value.isascii())
        for at, piece in enumerate(node.children):
            if piece.hole is None:
                pattern = re.escape(piece.literal.decode())
            elif piece.hole in ("depth", "digits"):
                pattern = f"(?:{_INTEGER})(?![0-9])"
            else:
                stop = node.children[at + 1].literal[:1] if at + 1 < len(node.children) else b'"'
                pattern = f"[^{re.escape(stop.decode())}]*"
            if (found := re.match(pattern, value)) is None:
                raise ValueError
            value = value[found.end() :]
            if piece.hole == "symbol":
                self._symbols.add(found[0])
            elif piece.hole == "lower_symbol":
                self._lower_symbol = found[0]
            elif piece.hole == "depth":
                into["depth"] = int(found[0])
        _require(not value)

    def _read_hole(self, hole: str, value: Any) -> Values:
        if hole in ("bids", "asks"):
            ladder = Ladder(self._levels, positive_prices=self._positive_prices)
            return {hole: ladder.apply(_spell(value), b"[]").bids}
        if value is None and hole in TICKER_HOLES and hole != "next_funding_ms":
            _require(self._layout.clears_missing and self._layout.channel == "ticker")
            return {hole: None}
        _require(isinstance(value, str))
        if hole == "next_funding_ms":
            return {"next_funding_ns": _read_time(hole, value)}
        if hole in (*TICKER_HOLES, "price", "size"):
            return {hole: _read_amount(value)}
        if hole.removeprefix("decimal_") in _UNIT_DIGITS:
            return {"venue_ns": _read_time(hole, value)}
        if hole.startswith("rfc3339"):
            return {"venue_ns": _read_rfc3339(value, to_us=hole == "rfc3339_us")}
        if hole == "id" and type(value) is str:
            _require(value and value.isascii())
            return {"id": value}
        _require(re.fullmatch(_INTEGER, value.removeprefix("-") if hole == "checksum" else value))
        if hole == "numbered_id":
            return {"id": str(value), "number": int(value)}
        return {hole: str(value) if hole == "id" else int(value)}


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _nesting(value: object) -> int:
    if isinstance(value, tuple):
        value = [member for _, member in value]
    return 1 + max(map(_nesting, value), default=0) if isinstance(value, list) else 0


def _spell(value: Any) -> bytes:
    if type(value) is list:
        return b"[%s]" % b",".join(map(_spell, value))
    if type(value) is tuple:
        return b"{%s}" % b",".join(_spell(key) + b":" + _spell(each) for key, each in value)
    text = value if type(value) is _Bare else json.dumps(value, ensure_ascii=False)
    return text.encode("latin-1")


def _read_amount(text: str) -> Decimal:
    """Any number that a book could hold, as it was written. A zero must be a plain one."""
    Ladder(LevelFormat()).apply(b"[[%s,0]]" % _spell(text), b"[]")
    amount = Decimal(text)
    _require(amount or re.fullmatch(r"[0.]{1,64}", text))
    return amount


def _read_time(hole: str, text: str) -> int:
    digits = _UNIT_DIGITS[hole.removeprefix("decimal_")]
    fraction = rf"(\.[0-9]{{1,{digits}}})?" if hole.startswith("decimal_") else ""
    _require(re.fullmatch(f"[1-9][0-9]*{fraction}", text))
    whole, _, decimals = text.partition(".")
    time_ns = int(whole + decimals.ljust(digits, "0"))
    _require(time_ns < _TIME_NS_MAX)
    return time_ns


def _read_rfc3339(text: str, *, to_us: bool) -> int:
    if (found := _RFC3339.fullmatch(text)) is None:
        raise ValueError
    year, month, day, hour, minute, second = map(int, found.groups()[:6])
    moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    fraction_ns = int((found[7] or "").ljust(9, "0"))
    return int(moment.timestamp()) * 10**9 + (
        (fraction_ns + 500) // 1000 * 1000 if to_us else fraction_ns
    )
