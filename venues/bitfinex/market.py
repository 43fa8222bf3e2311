"""Bitfinex market data, spot and perpetual, over WebSocket v2.

Data is an array that starts with a channel id, which an acknowledgement gives for that connection
alone. Books have no ids or times. They are checked by a number that counts every array of the
connection, and by a CRC32 that comes in a message of its own.
"""

import re
import zlib
from collections.abc import Sequence
from decimal import Decimal
from itertools import zip_longest

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, Level, Side
from venuekit.adapter import (
    Accepted,
    AddressLimits,
    BookData,
    Books,
    Checksum,
    ChecksumData,
    Closing,
    FrameNumber,
    Heartbeat,
    Hosts,
    Interest,
    Interruption,
    LevelFormat,
    Limits,
    Message,
    Pace,
    Pong,
    Rate,
    Refused,
    Rejection,
    Segment,
    TickerData,
    TradeData,
    Venue,
    ms_to_ns,
    read_error,
    write_json,
)

from .candles import CANDLES, candle_key, decode_candles
from .instruments import decode_instruments, listings
from .notices import IN_MAINTENANCE, MAINTENANCE_BEGINS, MAINTENANCE_ENDS, NOTICES, SYSTEM_STATUS

# The flags of `conf`.
_NUMBERS, _CHECKSUMS = 65536, 131072
# The codes of errors, and of `info`.
_BAD_PARAMETER, _BAD_SUBSCRIPTION, _DUPLICATE, _TOO_FAST = 10020, 10300, 10301, 11010
_NOT_SUBSCRIBED = (10400, 10401)
_RESTARTING = 20051
_STATUS_KEY = "deriv:"


class _Channel(Struct):
    name: str
    symbol: str
    depth: int | None = None
    has_snapshot: bool = False

    @property
    def topic(self) -> str:
        return f"{self.name} {self.symbol}" + (f"?{self.depth}" if self.depth else "")


class _Connection(Struct):
    """What the acknowledgements on one connection have said."""

    flags: int = _NUMBERS | _CHECKSUMS
    channels: dict[int, _Channel] = {}

    def id_of(self, topic: str) -> int | None:
        return next((key for key, each in self.channels.items() if each.topic == topic), None)


# Requests. A topic is `channel symbol`, and then `?depth` for a book. For candles, a key
# takes the place of the symbol.


def _topics(interest: Interest) -> list[str]:
    if interest.interval:
        return [f"candles {candle_key(interest.interval, interest.instrument.native)}"]
    names: list[str] = [interest.channel]
    if _has_status(interest):
        names.append("status")
    return [_Channel(name, interest.instrument.native, interest.depth).topic for name in names]


def _has_status(interest: Interest) -> bool:
    return interest.channel == "ticker" and interest.instrument.kind == "perpetual"


def _pace(interest: Interest) -> Pace | None:
    # Reported: a perpetual's status is sent each second, and changes every third.
    return Pace(3, field="mark_price") if _has_status(interest) else None


def _subscribe(request_id: int, topics: Sequence[str]) -> str:
    (topic,) = topics
    name, _, rest = topic.partition(" ")
    symbol, _, depth = rest.partition("?")
    key = {"status": _STATUS_KEY + symbol, "candles": symbol}.get(name)
    fields = {"key": key} if key else {"symbol": symbol}
    if depth:
        fields |= {"prec": "P0", "freq": "F0", "len": depth}
    return write_json({"event": "subscribe", "channel": name, **fields, "subId": str(request_id)})


def _unsubscribe(request_id: int, topics: Sequence[str], connection: _Connection) -> str | None:
    (topic,) = topics
    if (channel_id := connection.id_of(topic)) is None:
        return None
    return write_json({"event": "unsubscribe", "chanId": channel_id})


def _ping(number: int) -> str:
    return write_json({"event": "ping", "cid": number})


# Data. Documented: any array may grow at its end.


class _Array(Struct, array_like=True, gc=False):
    channel_id: int
    second: Raw
    third: Raw = Raw()
    fourth: Raw = Raw()


class _Trade(Struct, array_like=True, gc=False):
    id: int
    time_ms: int
    amount: Decimal
    price: Decimal


class _Ticker(Struct, array_like=True, gc=False):
    bid: Raw
    bid_size: Raw
    ask: Raw
    ask_size: Raw
    change: Raw
    relative_change: Raw
    last: Decimal | None
    volume: Decimal | None
    high: Decimal | None
    low: Decimal | None


_read_array = msgspec.json.Decoder(_Array).decode
_read_integer = msgspec.json.Decoder(int).decode
_read_text = msgspec.json.Decoder(str).decode
_read_trade = msgspec.json.Decoder(_Trade).decode
_read_trades = msgspec.json.Decoder(list[_Trade]).decode
_read_ticker = msgspec.json.Decoder(_Ticker).decode
_read_items = msgspec.json.Decoder(list[Raw]).decode
_read_decimal = msgspec.json.Decoder(Decimal | None).decode
_read_time = msgspec.json.Decoder(int | None).decode
_is_object = re.compile(rb"\s*\{").match
_is_list_of_rows = re.compile(rb"\[\s*[\[\]]").match


def _decode(frame: bytes, connection: _Connection) -> list[Message]:
    if _is_object(frame):
        return _control(_read_event(frame), connection)
    array = _read_array(frame)
    # The number follows the payload, which a word may come before or, in a heartbeat, replace.
    word, payload, number = None, bytes(array.second), array.third
    if payload.startswith(b'"') and (word := _read_text(payload)) != "hb":
        payload, number = bytes(array.third), array.fourth
    messages: list[Message] = []
    if connection.flags & _NUMBERS:
        messages.append(FrameNumber(_read_integer(number)))
    elif not connection.flags & _CHECKSUMS:
        raise ValueError("the venue has turned on neither sequence numbers nor checksums")
    # Observed: a heartbeat can come before its channel's acknowledgement.
    channel = connection.channels.get(array.channel_id)
    return messages if channel is None else [*messages, *_data(channel, word, payload)]


def _data(channel: _Channel, word: str | None, payload: bytes) -> list[Message]:
    match channel.name, word:
        case "book", None:
            return _book(channel, payload)
        case "book", "cs" if channel.has_snapshot:
            return [ChecksumData(channel.symbol, _read_integer(payload))]
        case "trades", None:  # Earlier trades, newest first.
            return [_trade(channel.symbol, each) for each in reversed(_read_trades(payload))]
        case "trades", "te":  # Each comes again as "tu".
            return [_trade(channel.symbol, _read_trade(payload))]
        case "ticker", None:
            return [_ticker(channel.symbol, _read_ticker(payload))]
        case "candles", None:
            rows = payload if _is_list_of_rows(payload) else b"[%s]" % payload
            return [*decode_candles(channel.symbol, rows)]
        case "status", None:
            return [_status(channel.symbol, _read_items(payload))]
    return []


def _book(channel: _Channel, payload: bytes) -> list[Message]:
    if _is_list_of_rows(payload):
        channel.has_snapshot = True
        return [BookData(channel.symbol, payload, b"[]", snapshot=True, depth=channel.depth)]
    if not channel.has_snapshot:  # It must not be applied to the book of an earlier channel.
        return []
    return [BookData(channel.symbol, b"[%s]" % payload, b"[]", depth=channel.depth)]


def _trade(symbol: str, trade: _Trade) -> TradeData:
    side: Side = "sell" if trade.amount.is_signed() else "buy"
    size, venue_ns = trade.amount.copy_abs(), ms_to_ns(trade.time_ms)
    return TradeData(symbol, str(trade.id), trade.price, size, side, venue_ns)


def _ticker(symbol: str, row: _Ticker) -> TickerData:
    # Observed: its sizes are sums over 25 levels, so it has no best bid or ask to give.
    return TickerData(
        symbol,
        last_price=row.last or None,
        high_24h=row.high or None,
        low_24h=row.low or None,
        volume_24h=row.volume,
    )


def _status(symbol: str, items: list[Raw]) -> TickerData:
    # Reported: the mark price is the index itself.
    mark = _read_decimal(items[14]) or None
    return TickerData(
        symbol,
        ms_to_ns(_read_time(items[0])),
        mark_price=mark,
        index_price=mark,
        funding_rate=_read_decimal(items[11]),
        next_funding_ns=ms_to_ns(_read_time(items[7])),
        open_interest=_read_decimal(items[17]),
    )


# Control messages


class _Event(Struct, rename={"channel_id": "chanId", "request_id": "subId", "depth": "len"}):
    event: str
    channel: str | None = None
    channel_id: int | None = None
    request_id: str | int | None = None
    symbol: str | None = None
    key: str = ""
    prec: str = "P0"
    depth: int | str | None = None
    flags: int | None = None
    status: str | None = None
    cid: int | None = None
    code: int | None = None
    msg: str = ""

    def describe_channel(self) -> _Channel:
        symbol = self.symbol or self.key.removeprefix(_STATUS_KEY)
        # A book of merged prices or of single orders is another kind, which is never read.
        name = (self.channel or "") + ("" if self.prec == "P0" else self.prec)
        return _Channel(name, symbol, int(self.depth or 25) if name == "book" else None)


_read_event = msgspec.json.Decoder(_Event).decode


def _control(event: _Event, connection: _Connection) -> list[Message]:
    match event.event:
        case "pong":
            return [Pong(event.cid)]
        case "subscribed" if event.channel_id is not None:
            channel = event.describe_channel()
            connection.channels.pop(connection.id_of(channel.topic) or -1, None)
            connection.channels[event.channel_id] = channel
            return [Accepted(None, [channel.topic])]
        case "unsubscribed" if event.channel_id is not None:
            connection.channels.pop(event.channel_id, None)
        case "conf" if event.status == "OK" and event.flags is not None:
            connection.flags = event.flags
        case "error" if event.code not in _NOT_SUBSCRIBED:
            return _refusal(event, connection)
        case "info" if event.code == _RESTARTING:
            return [Closing(event.msg or "the server is about to restart")]
        case "info" if event.code == MAINTENANCE_BEGINS:
            return [Interruption(IN_MAINTENANCE, "halted", resumes=True)]
        case "info" if event.code == MAINTENANCE_ENDS:
            return [Interruption("the venue's maintenance has just ended", "halted")]
    return []


def _refusal(event: _Event, connection: _Connection) -> list[Message]:
    request_id = int(text) if (text := str(event.request_id)).isdecimal() else None
    topics = [event.describe_channel().topic] if event.symbol or event.key else []
    is_final = event.code == _BAD_SUBSCRIPTION and bool(topics)
    refusal = Refused(request_id, f"{event.msg} ({event.code})", topics, retry=not is_final)
    if event.code == _DUPLICATE and topics and connection.id_of(topics[0]) is None:
        # Without its id the channel can be neither read nor ended.
        return [refusal, Closing(f"{topics[0]} is subscribed to, and was never acknowledged")]
    return [refusal]


# The checksum


def _checksum(instrument: Instrument, bids: Sequence[Level], asks: Sequence[Level]) -> int:
    # Documented: the sides alternate, and an ask's size is negative. Observed: when one side runs
    # out, the other goes on alone.
    words = [
        f"{_spell(level.price)}:{sign}{_spell(level.size)}"
        for pair in zip_longest(bids, asks)
        for sign, level in zip(("", "-"), pair, strict=True)
        if level is not None
    ]
    crc = zlib.crc32(":".join(words).encode())
    return crc - 2**32 if crc >= 2**31 else crc


def _spell(number: Decimal) -> str:
    """As JavaScript writes it. A book's numbers have no trailing zeros."""
    return f"{number:e}" if number.adjusted() < -6 else f"{number:f}"


# REST errors


def _diagnose(status: int, body: bytes) -> Rejection | None:
    error = read_error(body, tuple[str, int, str])
    too_fast = (read_error(body, dict[str, str]) or {}).get("error") == "ERR_RATE_LIMIT"
    if too_fast or (error and error[1] == _TOO_FAST):
        # Documented: the address is then blocked for a minute.
        return Rejection("rate_limited", "too many requests", pause_s=60)
    # Reported: a bad parameter comes under HTTP 500.
    if error and error[:2] == ("error", _BAD_PARAMETER):
        return Rejection("refused", f"{error[2]} ({error[1]})")
    return None


# The declaration

BITFINEX = Venue(
    name="bitfinex",
    segments=(
        Segment(
            environments={
                "production": Hosts(
                    rest="https://api-pub.bitfinex.com", stream="wss://api-pub.bitfinex.com"
                )
            },
            path="/ws/2",
            channels=("book", "trades", "ticker"),
            candles=CANDLES,
            listings=listings,
            decode_instruments=decode_instruments,
            diagnose=_diagnose,
            state=_Connection,
            greeting=(write_json({"event": "conf", "flags": _NUMBERS | _CHECKSUMS}),),
            topics=_topics,
            subscribe=_subscribe,
            unsubscribe=_unsubscribe,
            decode=_decode,
            books=Books(
                numbered_frames=True,
                checksum=Checksum(levels=25, compute=_checksum, separate=True),
                levels=LevelFormat(price=0, size=2, count=1, signed=True),
                depths=(25, 100, 250),
            ),
            # There is no `timing`: books carry no time, and no request gives the server's.
            heartbeat=Heartbeat(text=_ping(0), every_s=15, every_s_min=1, numbered=_ping),
            pace=_pace,
            positive_prices=True,
            funding_interval_s=8 * 3600,
            notices=NOTICES,
            system_status=SYSTEM_STATUS,
            # Documented: one channel a request, and 25 a connection. The rate is our own choice.
            limits=Limits(
                topics_per_request=1,
                topics_per_connection=25,
                books_per_connection=25,
                requests=Rate(20, 1),
            ),
        ),
    ),
    # Documented: 10 to 90 a minute, by endpoint.
    rest_limit=Rate(10, 60),
    address_limits=AddressLimits(connects=Rate(20, 60)),
)
