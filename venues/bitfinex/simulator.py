"""A simulated Bitfinex: spot and perpetuals, over WebSocket v2.

Topics are shared by connections, and channel ids are not. So a topic writes its name and its
payload, and `_stamp` makes that an array with the connection's id and sequence number.
"""

import zlib
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from itertools import count

import attrs
import msgspec

from venuekit.testing import (
    BookMessage,
    BookTopic,
    Call,
    Client,
    Frame,
    Listing,
    Quota,
    Response,
    Rules,
    SimulatedMarket,
    SimulatedVenue,
    Socket,
    Summary,
    TickerTopic,
    Topic,
    TradeTopic,
    TrueTrade,
    define_instrument,
    plain,
    read_json,
)

from .candle_simulator import candle_topic, history

_SEQ_ALL, _OB_CHECKSUM = 65536, 131072
_LENGTHS = ("1", "25", "100", "250")
_CHANNELS_MAX = 25
_CHECKSUM_EVERY_MS = 2500
_HEARTBEAT_S = 15
_RULES = Rules(connects=Quota("connection attempts", 20, 60, ban_s=60), idle_s_max=60)


def _listing(pair: str, base: str, quote: str, price: str, size: str) -> Listing:
    kind = "perpetual" if pair.endswith("F0") else "spot"
    instrument = define_instrument("bitfinex", f"t{pair}", kind, base, quote, "1e-8", "1e-8")
    instrument = attrs.evolve(instrument, price_digits=5)
    return Listing(instrument, price=price, size=size, levels=120)


def _number(value: Decimal) -> str:
    """As JavaScript writes it, with an exponent below a millionth."""
    text = plain(value)
    return f"{Decimal(text):e}" if 0 < value.copy_abs() < Decimal("1e-6") else text


def _row(*values: Decimal | int | None) -> str:
    texts = ("null" if each is None else _number(Decimal(each)) for each in values)
    return f"[{','.join(texts)}]"


def _data(name: str, payload: str) -> str:
    return f"{name}|{payload}"


def _stamp(client: Client, text: str) -> str:
    if text.startswith("{"):
        return text
    name, _, payload = text.partition("|")
    number = f",{next(client.state['numbers'])}" if client.state["flags"] & _SEQ_ALL else ""
    return f"[{client.state['ids'][name]},{payload}{number}]"


def _book(name: str, book: BookMessage) -> Frame:
    rows = [
        _row(price, 1, size.copy_sign(sign)) if size else _row(price, 0, sign)
        for sign, side in ((1, book.bids), (-1, book.asks))
        for price, size in side
    ]
    return _data(name, f"[{','.join(rows)}]" if book.previous is None else rows[0])


def _checksum(book: BookMessage) -> int:
    numbers: list[Decimal] = []
    for index in range(25):
        for price, size in book.bids[index : index + 1]:
            numbers += price, size
        for price, size in book.asks[index : index + 1]:
            numbers += price, size.copy_negate()
    crc = zlib.crc32(":".join(map(_number, numbers)).encode())
    return int.from_bytes(crc.to_bytes(4), signed=True)


class _Book(BookTopic):
    """A book with a checksum every few seconds, but only while it changes."""

    def __init__(self, name: str, market: SimulatedMarket, depth: int, checksums: bool) -> None:
        super().__init__(name, market, partial(_book, name), depth=depth, one_level=True)
        self._checked_depth = min(depth, 25) if checksums else 0
        self._checked_ms = market.time_ms()

    def news(self, *, crossed: bool = False) -> Sequence[Frame]:
        frames, now_ms = super().news(crossed=crossed), self.market.time_ms()
        is_due = abs(now_ms - self._checked_ms) >= _CHECKSUM_EVERY_MS
        if not (frames and is_due and self._checked_depth):
            return frames
        self._checked_ms = now_ms
        checksum = _checksum(self.market.snapshot(self._checked_depth))
        return [*frames, _data(self.name, f'"cs",{checksum}')]


def _trade(trade: TrueTrade) -> str:
    amount = trade.size if trade.side == "buy" else trade.size.copy_negate()
    return _row(int(trade.id), trade.time_ms, amount, trade.price)


class _Trades(TradeTopic):
    """Earlier trades first, newest first. Then each new one, as "te" and again as "tu"."""

    def __init__(self, name: str, market: SimulatedMarket) -> None:
        def new(trades: Sequence[TrueTrade]) -> Frame:
            return _data(name, f'"te",{_trade(trades[0])}')

        def earlier(trades: Sequence[TrueTrade]) -> Frame:
            return _data(name, f"[{','.join(map(_trade, reversed(trades)))}]")

        super().__init__(name, market, new, batch_max=1, replay=30, write_replay=earlier)

    def news(self) -> Sequence[Frame]:
        frames = super().news()
        return [*frames, *(str(frame).replace('"te"', '"tu"') for frame in frames)]


def _ticker(name: str, market: SimulatedMarket, now: Summary, *_: object) -> Frame:
    book = market.snapshot(25)
    bid_sum, ask_sum = (sum(size for _, size in side) for side in (book.bids, book.asks))
    best = now.bid.price, bid_sum, now.ask.price, ask_sum
    day = now.last.price, now.base_volume, now.high, now.low
    return _data(name, _row(*best, now.last.price - now.open, now.change, *day, None))


def _status(name: str, now: Summary, *_: object) -> Frame:
    places: dict[int, Decimal | int] = {0: now.time_ms, 2: now.last.price, 3: now.open}
    places |= {7: now.next_funding_ms, 8: Decimal("0.00003"), 11: now.funding_rate}
    places |= {14: now.mark, 17: now.open_interest}
    return _data(name, _row(*map(places.get, range(23))))


class _Command(msgspec.Struct, rename="camel"):
    event: str
    channel: str = ""
    symbol: str = ""
    key: str = ""
    prec: str = "P0"
    len: str | int = "25"
    chan_id: int | None = None
    flags: int = 0
    cid: int | None = None


def _topic(client: Client, command: _Command) -> Topic | None:
    if command.channel == "candles":
        return candle_topic(client, command.key, _data)
    symbol = command.key.removeprefix("deriv:") if command.channel == "status" else command.symbol
    if (market := client.market(symbol)) is None:
        return None
    name = f"{command.channel} {market.instrument.native}"
    if command.channel == "book" and command.prec == "P0" and str(command.len) in _LENGTHS:
        checksums = bool(client.state["flags"] & _OB_CHECKSUM)
        return _Book(f"{name} {command.len} {checksums}", market, int(command.len), checksums)
    if command.channel == "trades":
        return _Trades(name, market)
    if command.channel == "ticker":
        write = partial(_ticker, name, market)
        return TickerTopic(name, market, lambda now: {"id": now.sequence}, write, interval_s=5)
    if command.channel == "status" and market.instrument.kind == "perpetual":
        write = partial(_status, name)
        return TickerTopic(name, market, lambda now: {}, write, interval_s=1, idle_s=1)
    return None


def _receive(client: Client, text: str) -> None:
    if (command := read_json(text, _Command)) is None:
        return
    echo = read_json(text, dict[str, object]) or {}

    def reply(event: str, **fields: object) -> None:
        client.send({**echo, "event": event, **fields})

    if command.event == "ping":
        reply("pong", ts=client.time_ms)
    elif command.event == "conf":
        client.state["flags"] = command.flags
        reply("conf", status="OK")
    elif command.event == "subscribe":
        _subscribe(client, command, reply)
    elif command.event == "unsubscribe":
        ids: dict[str, int] = client.state["ids"]
        if name := next((name for name in ids if ids[name] == command.chan_id), None):
            client.unsubscribe(name)
            del ids[name]
            reply("unsubscribed", status="OK")
        else:
            reply("error", code=10400, msg="unsubscribe: invalid")
    else:
        reply("error", code=10000, msg="unknown event")


def _subscribe(client: Client, command: _Command, reply: Callable[..., None]) -> None:
    is_status, ids = command.channel == "status", client.state["ids"]
    if (topic := _topic(client, command)) is None:
        if not is_status:
            reply("error", code=10300, msg="symbol: invalid")
    elif topic.name in ids:
        reply("error", code=10301, msg="subscribe: dup")
    elif len(ids) >= _CHANNELS_MAX:
        client.breach(f"more than {_CHANNELS_MAX} channels")
        reply("error", code=10305, msg="subscribe: limit")
    else:
        ids[topic.name] = next(client.state["channel_ids"])
        pair = {} if command.key else {"pair": command.symbol[1:]}
        reply("subscribed", chanId=ids[topic.name], **pair)
        client.subscribe(topic)


def _greet(client: Client) -> None:
    # Every connection uses the same ids, which is the hardest case for a client.
    client.state |= {"flags": 0, "ids": {}, "numbers": count(1), "channel_ids": count(17)}
    platform = {"status": int(not client.in_maintenance)}
    client.send({"event": "info", "version": 2, "serverId": "simulated", "platform": platform})
    client.set_timer("heartbeat", _HEARTBEAT_S, partial(_beat, client))


def _beat(client: Client) -> None:
    for name in [*client.topics]:
        client.send(_data(name, '"hb"'))
    client.set_timer("heartbeat", _HEARTBEAT_S, partial(_beat, client))


def _warn(client: Client) -> None:
    client.send({"event": "info", "code": 20051, "msg": "Stopping. Please try to reconnect"})


def _announce_maintenance(client: Client) -> None:
    code, text = (20060, "began") if client.in_maintenance else (20061, "ended")
    client.send({"event": "info", "code": code, "msg": f"Maintenance {text}"})


def _conf(call: Call) -> Response:
    if call.spend(Quota("requests for configuration", 10, 60, ban_s=60)):
        return Response({"error": "ERR_RATE_LIMIT"}, status=429)
    kinds = {"pub:list:pair:exchange": "spot", "pub:list:pair:futures": "perpetual"}
    labels = call.path.rpartition("/")[2].split(",")
    if not kinds.keys() >= set(labels):
        return Response(["error", 10020, "key: invalid"], status=500)
    listed = call.instruments()
    return Response([[x.native[1:] for x in listed if x.kind == kinds[key]] for key in labels])


def _platform_status(call: Call) -> Response:
    if call.spend(Quota("requests for the status", 10, 60, ban_s=60)):
        return Response({"error": "ERR_RATE_LIMIT"}, status=429)
    return Response([int(not call.in_maintenance)])


SIMULATED = SimulatedVenue(
    name="bitfinex",
    listings=(
        _listing("BTCUSD", "BTC", "USD", "65000", "0.3"),
        _listing("ETHUSD", "ETH", "USD", "2500", "4"),
        _listing("BTCUST", "BTC", "USDT", "65000", "0.3"),
        _listing("BTCF0:USTF0", "BTC", "USDT", "65000", "0.3"),
        _listing("ETHF0:USTF0", "ETH", "USDT", "2500", "4"),
        _listing("IOTBTC", "IOTA", "BTC", "0.000005", "0.0000004"),
    ),
    extra_listings=lambda base: [_listing(f"{base}:USD", base, "USD", "150", "20")],
    has_system_status=True,
    rest={
        "/v2/candles/*/hist": history,
        "/v2/conf/*": _conf,
        "/v2/platform/status": _platform_status,
    },
    sockets={
        "/ws/2": Socket(
            receive=_receive,
            rules=_RULES,
            greet=_greet,
            warn=_warn,
            announce_maintenance=_announce_maintenance,
            stamp=_stamp,
        )
    },
)
