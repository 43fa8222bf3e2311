"""Layouts: where a venue's usual messages keep their values, so that compiled code can read them.

A layout is checked when it is declared, and becomes a tree of `Node`s. `_layout.pxi` matches frames
against that tree, and `venuekit/testing/layouts.py` is its Python version.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from enum import IntEnum
from typing import Literal, NamedTuple

import attrs

from venuekit.model.errors import AdapterError
from venuekit.model.events import Channel

ITEMS_MAX = 60
DEPTH_MAX = 16

# In the order of `TickerData`.
TICKER_HOLES = (
    *("last_price", "bid_price", "bid_size", "ask_price", "ask_size", "mark_price", "index_price"),
    *("funding_rate", "next_funding_ms", "open_interest", "high_24h", "low_24h", "volume_24h"),
    *("underlying_price", "mark_iv", "bid_iv", "ask_iv", "delta", "gamma", "vega", "theta", "rho"),
)
TIME_HOLES = ("s", "ms", "us", "ns", "decimal_s", "decimal_ms", "rfc3339", "rfc3339_us")
# In the order of the compiled reader's enum.
HOLES = (
    *TICKER_HOLES,
    *("price", "size", "sequence", "previous", "first", "depth", "checksum", "number", "count"),
    *("frame_number", "digits", *TIME_HOLES, "id", "numbered_id", "side", "bids", "asks"),
    *("symbol", "lower_symbol", "text"),
)
_IN_TEXT = ("symbol", "lower_symbol", "text", "digits", "depth")
_REPEATABLE = ("symbol", "digits", "text")
_EVERYWHERE = ("symbol", "lower_symbol", "text", "digits", "frame_number", *TIME_HOLES)
_LEVEL = ("price", "size", "side")
_QUOTE = ("bid_price", "bid_size", "ask_price", "ask_size")
_HOLES_OF = {
    "book": ("bids", "asks", *_LEVEL, "sequence", "previous", "first", "depth", "checksum"),
    "trades": (*_LEVEL, "id", "numbered_id", "number", "count"),
    "quotes": (*_QUOTE, "sequence"),
    "ticker": TICKER_HOLES,
    "heartbeat": (),
}
# In the order of the compiled reader's enum.
CHANNELS = tuple(_HOLES_OF)
# Holes that fill the same value, of which a layout has one at most.
_SAME_VALUE = (TIME_HOLES, ("id", "numbered_id"), ("number", "numbered_id"))


class NodeKind(IntEnum):
    """What a node matches. In the order of the compiled reader's enum."""

    OBJECT = 0
    ARRAY = 1  # One item for each child.
    OPEN_ARRAY = 2  # The same, and then any further items.
    ROWS = 3  # Any number of items, each like the only child.
    TEXT = 4  # A string that is made of its children, which are literals and holes.
    CHOICE = 5  # Any one of its children, which are literals.
    LITERAL = 6
    HOLE = 7
    ANY = 8
    ABSENT = 9


class Node(NamedTuple):
    """One value of a layout. `key` and `optional` concern its place in an object."""

    kind: NodeKind
    hole: str | None = None
    literal: bytes = b""
    children: tuple["Node", ...] = ()
    key: bytes = b""
    optional: bool = False


@attrs.frozen(kw_only=True)
class Sides:
    """In a `Layout`, the two values by which a venue names a side. In a book, `buy` is a bid."""

    buy: str | int | bool
    sell: str | int | bool


@attrs.frozen
class Layout:
    """An optional shortcut: the usual message of a channel, described by the names of its fields.

    A frame that fits is read in compiled code, without `decode`, and must mean what `decode` would
    make of it. Any other frame goes to `decode`, so a stale layout costs only speed.

    Attributes:
        channel: Or "heartbeat", for a frame that holds nothing of use but its `<frame_number>`.
        message: The message as Python values, with holes such as "<price>". Keys may come in any
            order, and those that are not named are ignored. The manual lists the forms and holes.
        newest_first: Whether a message lists its trades from the newest to the oldest.
        clears_missing: Whether a ticker's field that is null, or whose optional key is missing,
            becomes None. Otherwise a missing one keeps its value.
        iv_in_percent: Whether a ticker's implied volatilities are in percent, and not fractions.
    """

    channel: Channel | Literal["heartbeat"]
    message: Mapping[str, object] | Sequence[object] = attrs.field(hash=False)
    newest_first: bool = attrs.field(default=False, kw_only=True)
    clears_missing: bool = attrs.field(default=False, kw_only=True)
    iv_in_percent: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        try:
            if self.channel not in _HOLES_OF:
                raise ValueError(f"must be for one of these channels: {', '.join(_HOLES_OF)}")
            if not isinstance(self.message, Mapping | list | tuple):
                raise ValueError("must describe its message as a dict or a list")
            _check_holes(self.channel, parse_layout(self))
        except ValueError as error:
            raise AdapterError(f"A {self.channel} layout {error}: {self.message!r}") from None

    def has(self, hole: str) -> bool:
        """Whether every frame that fits has this hole."""
        return any(use.hole == hole and not use.optional for use in _uses(parse_layout(self)))


def parse_layout(layout: Layout) -> Node:
    """The tree of values that a frame is matched against."""
    return _parse(layout.message, DEPTH_MAX)


def _parse(value: object, depth: int) -> Node:
    if not depth:
        raise ValueError(f"may nest only {DEPTH_MAX} deep")
    if isinstance(value, Mapping):
        members = tuple(_parse_member(key, each, depth - 1) for key, each in value.items())
        if len({member.key for member in members}) < len(members) or len(members) > ITEMS_MAX:
            raise ValueError(f"may name up to {ITEMS_MAX} keys of an object, each of them once")
        return Node(NodeKind.OBJECT, children=members)
    if isinstance(value, list | tuple):
        kind, items = NodeKind.ARRAY, value
        if len(value) == 2 and value[1] is ...:
            kind, items = NodeKind.ROWS, value[:1]
        elif value and value[-1] == "<rest>":
            kind, items = NodeKind.OPEN_ARRAY, value[:-1]
        return Node(kind, children=tuple(_parse(item, depth - 1) for item in items))
    if isinstance(value, Sides):
        if _literal(value.buy) == _literal(value.sell):
            raise ValueError("must have two different names in its Sides")
        return Node(NodeKind.CHOICE, "side", children=(_literal(value.buy), _literal(value.sell)))
    if isinstance(value, Set):
        return Node(NodeKind.CHOICE, children=tuple(sorted(map(_literal, value))))
    if isinstance(value, str) and "<" in value:
        return _parse_holes(value)
    return Node(NodeKind.CHOICE, children=(_literal(value),))


def _parse_member(key: object, value: object, depth: int) -> Node:
    if not isinstance(key, str):
        raise ValueError(f"has the key {key!r}, which is not a string")
    node = Node(NodeKind.ABSENT) if value == "<absent>" else _parse(value, depth)
    optional = key.endswith("?") or node.kind is NodeKind.ABSENT
    return node._replace(key=_plain_text(key.removesuffix("?")), optional=optional)


def _parse_holes(text: str) -> Node:
    if text == "<any>":
        return Node(NodeKind.ANY)
    pieces = re.split(r"<(\w*)>", text)
    literals, holes = pieces[::2], pieces[1::2]
    if holes and not any(literals) and len(holes) == 1 and holes[0] not in _IN_TEXT[:3]:
        if holes[0] == "side":
            raise ValueError("names a side with Sides(buy=..., sell=...), and not with <side>")
        return Node(NodeKind.HOLE, holes[0])
    if not (set(holes) <= set(_IN_TEXT) and all(literals[1:-1])):
        names = ", ".join(f"<{hole}>" for hole in _IN_TEXT)
        raise ValueError(f"may have only {names} within a string, with text between them")
    parts = (
        Node(NodeKind.HOLE, piece) if at % 2 else Node(NodeKind.LITERAL, literal=_plain_text(piece))
        for at, piece in enumerate(pieces)
        if piece
    )
    return Node(NodeKind.TEXT, children=tuple(parts))


def _literal(value: object) -> Node:
    if isinstance(value, str):
        return Node(NodeKind.LITERAL, literal=b'"%s"' % _plain_text(value))
    if value is None or isinstance(value, int):
        return Node(NodeKind.LITERAL, literal=json.dumps(value).encode())
    raise ValueError(f"has {value!r} where a string, an integer, a boolean or None must be")


def _plain_text(text: str) -> bytes:
    if json.dumps(text) != f'"{text}"':
        raise ValueError(f"has {text!r}, but may have only ASCII text that needs no escape")
    return text.encode()


class _Use(NamedTuple):
    """A hole, or the rows themselves as "...", and where in the message it stands."""

    hole: str
    in_row: bool
    optional: bool


def _uses(node: Node, in_row: bool = False, optional: bool = False) -> Iterator[_Use]:
    optional |= node.optional
    if node.kind is NodeKind.ROWS:
        yield _Use("...", in_row, optional)
    elif node.hole is not None:
        yield _Use(node.hole, in_row, optional)
    for child in node.children:
        yield from _uses(child, in_row or node.kind is NodeKind.ROWS, optional)


def _check_holes(channel: str, root: Node) -> None:
    uses = list(_uses(root))
    counts = Counter(use.hole for use in uses)
    allowed = (*_HOLES_OF[channel], *_EVERYWHERE)
    has_rows = counts.pop("...", 0)
    if has_rows > (channel in ("book", "trades")):
        raise ValueError("may repeat a row only in a book or in trades, and only in one array")
    for hole, count in counts.items():
        if hole not in allowed:
            raise ValueError(f"has <{hole}>, and its holes are {', '.join(allowed)}")
        if count > 1 and hole not in _REPEATABLE:
            raise ValueError(f"may have <{hole}> only once")
    for group in _SAME_VALUE:
        if sum(counts[hole] for hole in group) > 1:
            raise ValueError(f"may have only one of {', '.join(group)}")
    required = {"book": _LEVEL if has_rows else (), "quotes": _QUOTE, "ticker": ()}.get(
        channel, (*_LEVEL, "numbered_id" if counts["numbered_id"] else "id")
    )
    for hole in ("frame_number",) if channel == "heartbeat" else ("symbol", *required):
        if not any(use.hole == hole and not use.optional for use in uses):
            raise ValueError(f"must have <{hole}>, under no optional key")
    if channel == "book":
        needed = set(_LEVEL) if has_rows else {"bids", "asks"}
        if counts.keys() & {"bids", "asks", *_LEVEL} != needed:
            raise ValueError("must have <bids> and <asks>, or else rows of price, size and side")
    of_row = _LEVEL if channel == "book" else _HOLES_OF["trades"]
    either = _REPEATABLE if channel == "book" else (*_REPEATABLE, *TIME_HOLES)
    for use in uses if has_rows else ():
        if use.hole not in either and use.in_row != (use.hole in of_row):
            raise ValueError(f"must have <{use.hole}> {'outside' if use.in_row else 'in'} its row")
