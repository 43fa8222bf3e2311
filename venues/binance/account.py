"""Binance accounts: USD-M, COIN-M and spot, each with its own stream and ledger.

Futures streams are opened with a listen key. Spot has none, and subscribes on the WebSocket API.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from urllib.parse import quote, urlencode

import attrs
import msgspec
from msgspec import Raw, Struct, field

from venuekit import Instrument
from venuekit.adapter import Closing, Heartbeat, MarketName, Refused, Request, ms_to_ns, read_error
from venuekit.adapter.accounts import (
    AccountData,
    AccountMessage,
    Accounts,
    AccountSegment,
    AccountStream,
    ByTime,
    Denial,
    DenialCause,
    Expired,
    History,
    ListenKey,
    LoggedIn,
    Query,
    Signed,
    Signer,
)

from .._adapters import NS_PER_MS, T, read_lenient
from . import account_rows as rows
from .instruments import REST_ROOTS, SegmentName
from .market import BINANCE

Reader = Callable[[SegmentName, T], Iterable[AccountData]]

_DAY_S = 86_400
_TRADES_MAX = 1000
_MARKETS = {segment.name: segment for segment in BINANCE.segments}
# Documented: a client may send five messages a second, pings included.
_HEARTBEAT = Heartbeat(only_when_idle=True, every_s_min=1)


# Signing: https://github.com/binance/binance-spot-api-docs/blob/master/rest-api.md


def _sign(signer: Signer, request: Request) -> Signed:
    headers = {"X-MBX-APIKEY": signer.key}
    if request.path.endswith("/listenKey"):  # Documented: it takes the key, and no signature.
        return Signed(headers=headers)
    query = urlencode(
        {**request.params, "recvWindow": 5000, "timestamp": signer.time_ns // NS_PER_MS}
    )
    return Signed(query=f"{query}&signature={quote(signer.sign(query), safe='')}", headers=headers)


def _login(signer: Signer) -> str:
    # Documented: here the parameters are signed in the order of their names, and unescaped.
    params = {"apiKey": signer.key, "timestamp": signer.time_ns // NS_PER_MS}
    params["signature"] = signer.sign("&".join(f"{k}={v}" for k, v in params.items()))
    request = {"id": "login", "method": "userDataStream.subscribe.signature", "params": params}
    return msgspec.json.encode(request).decode()


# -2015 is also the answer to a well-formed key that does not exist, as its wording says.
_DENIALS: dict[int, DenialCause] = {
    -1021: "clock",
    -1022: "key",
    -2008: "key",
    -2014: "key",
    -1002: "permission",
    -2015: "permission",
}


class _Error(Struct):
    code: int
    msg: str = ""

    def __str__(self) -> str:
        return f"{self.msg.rstrip('.')}, code {self.code}"

    def denial(self) -> Denial | None:
        return Denial(_DENIALS[self.code], str(self)) if self.code in _DENIALS else None


def _deny(status: int, body: bytes) -> Denial | None:
    if status not in (400, 401):
        return None
    if error := read_error(body, _Error, strict=False):
        return error.denial()
    return Denial("key", "HTTP 401") if status == 401 else None


class _Key(Struct, rename="camel"):
    listen_key: str


# The streams


class _Event(Struct):
    name: str = field(name="e")


class _Change(Struct):
    time_ms: int = field(name="T")
    order: Raw = field(name="o", default=Raw())
    account: Raw = field(name="a", default=Raw())


class _Holdings(Struct):
    time_ms: int = field(name="u")
    holdings: list[rows.PushedHolding] = field(name="B")


class _SpotFrame(Struct):
    event: Raw = Raw()
    status: int | None = None
    error: _Error | None = None


class _Sent(Struct):
    time_ms: int | None = field(name="E", default=None)
    event: "_Sent | None" = None


def _decode_time(frame: bytes) -> int | None:
    head = read_lenient(frame, _Sent)
    return ms_to_ns((head.event or head).time_ms)


# USD-M sends only the events that are named, so this must have all that are read below.
_EVENTS = "ORDER_TRADE_UPDATE/ACCOUNT_UPDATE/ALGO_UPDATE/listenKeyExpired"


def _decode_futures(segment: SegmentName, frame: bytes) -> Iterable[AccountMessage]:
    match read_lenient(frame, _Event).name:
        case "ORDER_TRADE_UPDATE":
            order = read_lenient(frame, _Change).order
            return rows.read_report(segment, read_lenient(order, rows.ExecutionReport))
        case "ACCOUNT_UPDATE":
            change = read_lenient(frame, _Change)
            update = read_lenient(change.account, rows.AccountUpdate)
            return rows.read_update(segment, update, change.time_ms)
        case "ALGO_UPDATE":
            change = read_lenient(frame, _Change)
            conditional = read_lenient(change.order, rows.ConditionalReport)
            conditional.update_time = change.time_ms
            return rows.read_conditional(segment, conditional)
        case "listenKeyExpired":
            return [Expired("its listen key has expired")]
    # Among the rest is TRADE_LITE, which repeats a fill without its leg.
    return []


def _decode_spot(frame: bytes) -> Iterable[AccountMessage]:
    head = read_lenient(frame, _SpotFrame)
    if head.error is not None:
        return [head.error.denial() or Refused(None, str(head.error))]
    if head.status == 200:  # The login is all that is ever asked.
        return [LoggedIn()]
    match read_lenient(head.event, _Event).name:
        case "executionReport":
            return rows.read_report("spot", read_lenient(head.event, rows.ExecutionReport))
        case "outboundAccountPosition":
            event = read_lenient(head.event, _Holdings)
            return [rows.read_holding(row, event.time_ms * NS_PER_MS) for row in event.holdings]
        case "eventStreamTerminated":
            return [Expired("its subscription was ended")]
        case "serverShutdown":
            return [Closing("the server is shutting down")]
    # Among the rest is `balanceUpdate`, a difference whose total comes in a message of its own.
    return []


def _futures_stream(segment: SegmentName, path: str, tail: str) -> AccountStream:
    """`tail` follows the path, and the listen key goes at its braces."""
    market = _MARKETS[segment]
    request = Request(f"{REST_ROOTS[segment]}/listenKey", method="POST")
    return AccountStream(
        addresses={name: hosts.stream + path for name, hosts in market.environments.items()},
        decode=partial(_decode_futures, segment),
        listen_key=ListenKey(
            request=request,
            decode=lambda body: read_lenient(body, _Key).listen_key,
            address=lambda address, key: address + tail.format(quote(key, safe="")),
            renew=lambda key: attrs.evolve(request, method="PUT"),
            # A key lasts an hour, but any process can end it, and a failed renewal shows that.
            renew_s=300,
        ),
        heartbeat=_HEARTBEAT,
        lifetime_s=_DAY_S,
        decode_time=_decode_time,
    )


_SPOT_STREAM = AccountStream(
    addresses={
        "production": "wss://ws-api.binance.com/ws-api/v3",
        "testnet": "wss://ws-api.testnet.binance.vision/ws-api/v3",
        "demo": "wss://demo-ws-api.binance.com/ws-api/v3",
    },
    decode=_decode_spot,
    login=_login,
    heartbeat=_HEARTBEAT,
    lifetime_s=_DAY_S,
    decode_time=_decode_time,
)


# REST


def _one(segment: SegmentName, request: Request, shape: type[T], read: Reader[T]) -> Query:
    return Query(request, lambda request, body: read(segment, read_lenient(body, shape)))


def _list(segment: SegmentName, path: str, weight: int, shape: type[T], read: Reader[T]) -> Query:
    """A list that comes whole, with no pages."""

    def decode(request: Request, body: bytes) -> Iterator[AccountData]:
        for row in read_lenient(body, list[Raw]):
            yield from read(segment, read_lenient(row, shape))

    return Query(Request(path, weight=weight), decode)


def _trades(segment: SegmentName, symbol: str, end_ms: int, **start: int) -> Query:
    def decode(request: Request, body: bytes) -> Iterator[AccountData | Query]:
        trades = read_lenient(body, list[rows.TradeRow])
        yield from (rows.read_trade(segment, trade) for trade in trades)
        if len(trades) >= _TRADES_MAX and max(trade.time for trade in trades) <= end_ms:
            # From the last id and not past it, since both sides of a self-trade have the same.
            yield _trades(segment, symbol, end_ms, fromId=max(trade.id for trade in trades))

    name, weight = ("myTrades", 20) if segment == "spot" else ("userTrades", 5)
    params: dict[str, str | int] = {"symbol": symbol, "limit": _TRADES_MAX, **start}
    return Query(Request(f"{REST_ROOTS[segment]}/{name}", params, weight=weight), decode)


def _fills(segment: SegmentName, history: History) -> Iterator[Query]:
    # Documented: a list is of one symbol, and of at most a day on spot and a week on futures.
    span_ms, now_ms = (1 if segment == "spot" else 7) * _DAY_S * 1000, history.now_ns // NS_PER_MS
    for start_ms in range(history.since_ns // NS_PER_MS, now_ms + 1, span_ms):
        end_ms = min(start_ms + span_ms - 1, now_ms)
        for instrument in history.instruments:
            yield _trades(segment, instrument.native, end_ms, startTime=start_ms, endTime=end_ms)


def _find_order(segment: SegmentName, instrument: Instrument, client_order_id: str) -> Query:
    params = {"symbol": instrument.native, "origClientOrderId": client_order_id}
    request = Request(f"{REST_ROOTS[segment]}/order", params, weight=4 if segment == "spot" else 1)
    return _one(segment, request, rows.OrderRow, rows.read_order)


_SYMBOL = re.compile(r"(\w+?)(USDT|USDC|FDUSD|USD1|USD|BTC|ETH|BNB|EUR|TRY)(?:_PERP|_(\d{6}))?")


def _identify(segment: str | None, symbol: str) -> MarketName | None:
    """Name the market to look up. A new listing's symbol may already exist in another segment."""
    if not (match := _SYMBOL.fullmatch(symbol)):
        return None
    base, quote_asset, day = match.groups()
    name = partial(MarketName, venue="binance", base=base, quote=quote_asset)
    if day:
        return name(kind="future", expiry=f"20{day}")
    return name(kind="spot" if segment == "spot" else "perpetual")


def _may_be_earn(asset: str) -> bool:
    # Reported: the spot wallet lists BTC in Flexible Earn as LDBTC. LDO is a coin, and its Earn
    # balance is LDLDO.
    return asset.startswith("LD") and asset not in ("LD", "LDO")


# The declaration


def _segment(name: SegmentName) -> partial[AccountSegment]:
    timing = _MARKETS[name].timing
    assert timing is not None
    return partial(
        AccountSegment,
        name=name,
        markets=(name,),
        clock=timing.clock,
        decode_clock=timing.decode_clock,
        sign=_sign,
        deny=_deny,
        # Documented: a position's row has no trade id and no sequence, only a time.
        rule=ByTime(),
        fills=partial(_fills, name),
        find_order=partial(_find_order, name),
        identify=_identify,
        # A snapshot weighs about 100. An IP address has 2,400 a minute for both futures segments,
        # and 6,000 for spot.
        poll_s=3 if name == "spot" else 6,
    )


def _futures(name: SegmentName) -> partial[AccountSegment]:
    root = REST_ROOTS[name]
    return partial(
        _segment(name),
        kinds=("perpetual", "future"),
        omits=("Portfolio Margin", "its collateral, which is listed and not netted"),
        # In this order, one that is triggered between the two requests is in both lists.
        orders=[
            _list(name, f"{root}/openAlgoOrders", 40, rows.Conditional, rows.read_conditional),
            _list(name, f"{root}/openOrders", 40, rows.OrderRow, rows.read_order),
        ],
    )


_COIN_ACCOUNT = Request("/dapi/v1/account", weight=5)
_SPOT_ACCOUNT = Request("/api/v3/account", {"omitZeroBalances": "true"}, weight=20)

ACCOUNTS = Accounts(
    private_keys=("ed25519", "rsa"),
    segments=(
        _futures("usdm")(
            # Reported: without `/private`, or without `events`, the socket opens and stays silent.
            stream=_futures_stream("usdm", "/private/ws", "?listenKey={}&events=" + _EVENTS),
            positions=[
                _list("usdm", "/fapi/v3/positionRisk", 5, rows.PositionRow, rows.read_position)
            ],
            balances=[_list("usdm", "/fapi/v3/balance", 5, rows.WalletRow, rows.read_wallet)],
        ),
        _futures("coinm")(
            stream=_futures_stream("coinm", "/ws", "/{}"),
            positions=[
                _list("coinm", "/dapi/v1/positionRisk", 1, rows.PositionRow, rows.read_position)
            ],
            balances=[_one("coinm", _COIN_ACCOUNT, rows.CoinAccount, rows.read_coin_account)],
        ),
        _segment("spot")(
            kinds=("spot",),
            omits=("margin accounts", "the funding wallet", "Earn products", "options"),
            may_be_receipt=_may_be_earn,
            stream=_SPOT_STREAM,
            orders=[_list("spot", "/api/v3/openOrders", 80, rows.OrderRow, rows.read_order)],
            positions=[],
            balances=[_one("spot", _SPOT_ACCOUNT, rows.SpotAccount, rows.read_spot_account)],
        ),
    ),
)
