"""Talking to an adapter in plain values."""

import json
from decimal import Decimal

import msgspec

from venuekit import Instrument, Level
from venuekit.adapter import BookData, Interest, MarketName, Request
from venues.binance.market import BINANCE
from venues.bybit.market import BYBIT
from venues.deribit.market import DERIBIT
from venues.okx.market import OKX

SEGMENTS = {
    (venue.name, segment.name): segment
    for venue in (BINANCE, BYBIT, DERIBIT, OKX)
    for segment in venue.segments
}
MS = 1_000_000

encode = msgspec.json.Encoder(decimal_format="number").encode


def loads(text):
    return json.loads(text, parse_float=Decimal)


def with_levels_read(message):
    if not isinstance(message, BookData):
        return message
    bids, asks = loads(bytes(message.bids)), loads(bytes(message.asks))
    return msgspec.structs.replace(message, bids=bids, asks=asks)


def decode(segment, frame):
    """The messages in a frame, which is bytes or a value to write as JSON."""
    frame = frame if isinstance(frame, bytes) else encode(frame)
    return [with_levels_read(message) for message in segment.decode(frame)]


def parse(segment, reply):
    return list(segment.decode_instruments(Request("/list"), encode(reply)))


def verdict(segment, status, reply):
    rejection = segment.diagnose(status, reply if isinstance(reply, bytes) else encode(reply))
    return rejection and (rejection.reason, rejection.pause_s)


def level(price, size):
    return Level(Decimal(price), Decimal(size))


def decimals(**texts):
    return {field: None if text is None else Decimal(text) for field, text in texts.items()}


def instrument(native, kind="spot"):
    one = Decimal(1)
    names = {"venue": "v", "market": "v:A-B", "base": "A", "quote": "B"}
    return Instrument(native=native, kind=kind, tick_size=one, lot_size=one, **names)


def topics(segment, native, kind="spot"):
    """The topics of the book, trades, quotes and ticker, in that order."""
    depth = next(iter(segment.books.depths), None)
    return [
        topic
        for channel in ("book", "trades", "quotes", "ticker")
        for topic in segment.topics(
            Interest(instrument(native, kind), channel, depth if channel == "book" else None)
        )
    ]


def name(kind, quote):
    return MarketName(venue="v", kind=kind, base="ABC", quote=quote)
