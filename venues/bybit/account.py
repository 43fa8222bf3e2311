"""Bybit v5 unified accounts: one stream and one ledger for spot, linear, inverse and options.

`BTCUSDT` is both a spot and a linear symbol, so every row keeps its category.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from typing import Any, Literal
from urllib.parse import quote

import msgspec
from msgspec import Raw, Struct

from venuekit import FillCause, Instrument, Side
from venuekit.adapter import (
    Accepted,
    Pong,
    Rate,
    Refused,
    Request,
    decimal_or_none,
    ms_to_ns,
    read_error,
)
from venuekit.adapter.accounts import (
    AccountData,
    AccountMessage,
    Accounts,
    AccountSegment,
    AccountStream,
    BalanceData,
    BySequence,
    Denial,
    DenialCause,
    Doubt,
    FillData,
    History,
    LoggedIn,
    OrderData,
    PositionData,
    Query,
    Signed,
    Signer,
)

from .._adapters import EXACT, NS_PER_MS, T, convert_rows, read_lenient
from .market import BYBIT
from .replies import PagedReply, RestOutcome

_WINDOW_MS = "5000"
_HISTORY_SPAN_MS = 7 * 86_400_000


# Signing: https://bybit-exchange.github.io/docs/v5/guide


def _sign(signer: Signer, request: Request) -> Signed:
    # Reported: a cursor comes already escaped, and must go back as it came.
    query = "&".join(
        f"{name}={quote(str(value), safe='%' if name == 'cursor' else '')}"
        for name, value in request.params.items()
    )
    time_ms = str(signer.time_ns // NS_PER_MS)
    headers = {
        "X-BAPI-API-KEY": signer.key,
        "X-BAPI-TIMESTAMP": time_ms,
        "X-BAPI-RECV-WINDOW": _WINDOW_MS,
        "X-BAPI-SIGN": signer.sign(time_ms + signer.key + _WINDOW_MS + query),
    }
    return Signed(query=query, headers=headers)


def _login(signer: Signer) -> str:
    # Reported: the documented margin of one second often fails.
    expiry_ms = signer.time_ns // NS_PER_MS + 10_000
    args = [signer.key, expiry_ms, signer.sign(f"GET/realtime{expiry_ms}")]
    return msgspec.json.encode({"op": "auth", "args": args}).decode()


_DENIALS: dict[int, DenialCause] = {
    10002: "clock",
    10003: "key",
    10004: "key",
    33004: "key",
    10005: "permission",
    10010: "permission",
}


def _deny(status: int, body: bytes) -> Denial | None:
    if status == 401:
        return Denial("key", "HTTP 401")
    if status != 200 or not (outcome := read_error(body, RestOutcome)):
        return None
    cause = _DENIALS.get(outcome.ret_code)
    detail = f"{outcome.ret_msg.rstrip('.')}, code {outcome.ret_code}"
    return Denial(cause, detail) if cause else None


class _Time(Struct):
    time: int | None = None


def _decode_reply_time(body: bytes) -> int | None:
    return ms_to_ns(read_lenient(body, _Time).time)


# Rows. Those of the stream have a category of their own, and those of REST share the reply's.


class _Execution(Struct, rename="camel"):
    symbol: str
    exec_id: str
    exec_type: str
    exec_time: int
    side: str = ""
    exec_qty: str = ""
    exec_price: str = ""
    exec_fee: str = ""
    fee_currency: str = ""
    order_id: str = ""
    order_link_id: str = ""
    closed_size: str = ""
    create_type: str = ""
    seq: int | None = None
    category: str = ""


class _Position(Struct, rename="camel"):
    symbol: str
    position_idx: Literal[0, 1, 2]
    side: Literal["Buy", "Sell", "", "None"]
    size: Decimal
    seq: int
    updated_time: str = ""
    entry_price: str = ""
    avg_price: str = ""
    mark_price: str = ""
    category: str = ""


class _Order(Struct, rename="camel"):
    symbol: str
    order_id: str
    side: Literal["Buy", "Sell"]
    order_status: str
    qty: Decimal
    cum_exec_qty: str
    updated_time: int
    order_link_id: str = ""
    order_type: str = ""
    market_unit: str = ""
    price: str = ""
    reduce_only: bool = False
    category: str = ""


class _Coin(Struct, rename="camel"):
    coin: str
    wallet_balance: Decimal
    locked: str = ""
    spot_borrow: str = ""


class _Wallet(Struct):
    coin: list[_Coin]


_SIDES: dict[str, Side] = {"Buy": "buy", "Sell": "sell"}
_CAUSES: dict[str, FillCause] = {
    "Trade": "trade",
    "BlockTrade": "trade",
    "MovePosition": "trade",
    "FutureSpread": "trade",
    "BustTrade": "liquidation",
    "AdlTrade": "adl",
    "Delivery": "delivery",
}
_ENDINGS: dict[str, Literal["filled", "cancelled", "rejected"]] = {
    "Filled": "filled",
    "Cancelled": "cancelled",
    "Deactivated": "cancelled",
    "PartiallyFilledCanceled": "cancelled",
    "Rejected": "rejected",
}


def _number(text: str) -> Decimal:
    return Decimal(text or 0)


def _fill(category: str, row: _Execution) -> Iterator[AccountData]:
    venue_ns = row.exec_time * NS_PER_MS
    if row.exec_type == "Funding":  # Reported: it has a side and a size, and moves nothing.
        return
    if row.exec_type not in _CAUSES:
        yield Doubt(f"{row.symbol} had an execution of type {row.exec_type}", venue_ns)
        return
    # Inferred: an execution names no leg, but in hedge mode a buy that closes is the short's.
    is_long = (row.side == "Buy") != bool(_number(row.closed_size))
    yield FillData(
        segment=row.category or category,
        symbol=row.symbol,
        id=row.exec_id,
        order_id=row.order_id,
        client_order_id=row.order_link_id,
        side=_SIDES[row.side],
        size=Decimal(row.exec_qty),
        price=Decimal(row.exec_price),
        venue_ns=venue_ns,
        sequence=row.seq,
        legs=("net", "long" if is_long else "short"),
        fee=decimal_or_none(row.exec_fee),
        fee_asset=row.fee_currency or None,
        cause="liquidation" if row.create_type == "CreateByLiq" else _CAUSES[row.exec_type],
    )


def _position(category: str, row: _Position) -> Iterator[AccountData]:
    if row.size < 0 or (row.size and row.side not in _SIDES):
        raise ValueError(f"a position cannot be {row.side!r} {row.size}")
    yield PositionData(
        segment=row.category or category,
        symbol=row.symbol,
        leg=("net", "long", "short")[row.position_idx],
        size=row.size.copy_negate() if row.side == "Sell" else row.size,
        entry_price=_number(row.entry_price or row.avg_price) or None,
        mark_price=_number(row.mark_price) or None,
        sequence=row.seq,
        venue_ns=ms_to_ns(row.updated_time),
    )


def _order(category: str, row: _Order) -> Iterator[AccountData]:
    category = row.category or category
    # Documented: a spot market order may count the quote coin, and a buy does by default.
    unit = row.market_unit or ("quoteCoin" if row.side == "Buy" else "baseCoin")
    in_quote = category == "spot" and row.order_type == "Market" and unit == "quoteCoin"
    yield OrderData(
        segment=category,
        symbol=row.symbol,
        id=row.order_id,
        client_order_id=row.order_link_id,
        side=_SIDES[row.side],
        # Any other status keeps its reservation until REST no longer lists the order.
        state=_ENDINGS.get(row.order_status, "open"),
        size=None if in_quote else row.qty,
        filled=_number(row.cum_exec_qty),
        price=_number(row.price) or None,
        reduce_only=row.reduce_only,
        venue_ns=row.updated_time * NS_PER_MS,
    )


def _balances(venue_ns: int | None, wallet: _Wallet) -> Iterator[AccountData]:
    for coin in wallet.coin:
        # Documented: the wallet's balance includes what is borrowed.
        total = EXACT.subtract(coin.wallet_balance, _number(coin.spot_borrow))
        available = EXACT.subtract(coin.wallet_balance, _number(coin.locked))
        yield BalanceData(asset=coin.coin, total=total, available=available, venue_ns=venue_ns)


_OPTION = re.compile(r"(\w+)-(\d{1,2})([A-Z]{3})(\d\d)-([\d.]+)-([CP])(?:-(\w+))?")
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]


def _identify(category: str | None, symbol: str) -> Instrument | None:
    """Define an option from its symbol, so that an account needs no list of them."""
    if category != "option" or not (match := _OPTION.fullmatch(symbol)):
        return None
    base, day, month, year, strike, right, settle = match.groups()
    expiry = datetime(2000 + int(year), _MONTHS.index(month) + 1, int(day), 8, tzinfo=UTC)
    return Instrument(
        venue="bybit",
        segment=category,
        native=symbol,
        kind="option",
        base=base,
        quote=settle or "USDC",
        settle=settle or "USDC",
        tick_size=Decimal(0),
        lot_size=Decimal(0),
        expiry_ns=int(expiry.timestamp()) * 10**9,
        strike=Decimal(strike),
        right="call" if right == "C" else "put",
    )


# The stream


class _Frame(Struct):
    topic: str = ""
    data: Raw = Raw()
    time_ms: int = msgspec.field(name="creationTime", default=0)
    op: str = ""
    success: bool = False
    ret_msg: str | None = None
    req_id: str | int | None = None


def _decode_time(frame: bytes) -> int | None:
    return read_lenient(frame, _Frame).time_ms * NS_PER_MS or None


def _decode(frame: bytes) -> Iterable[AccountMessage]:
    head = read_lenient(frame, _Frame)
    detail = head.ret_msg or "no reason given"
    match head.topic or head.op:
        case "execution":
            return convert_rows(head.data, list[_Execution], partial(_fill, ""))
        case "position":
            return convert_rows(head.data, list[_Position], partial(_position, ""))
        case "order":
            return convert_rows(head.data, list[_Order], partial(_order, ""))
        case "wallet":
            venue_ns = ms_to_ns(head.time_ms)
            return convert_rows(head.data, list[_Wallet], partial(_balances, venue_ns))
        case "ping" | "pong":
            echo = str(head.req_id)
            return [Pong(int(echo) if echo.isdecimal() else None)]
        case "auth" if head.success:
            return [LoggedIn()]
        case "auth":
            # Reported: this is the wording for an expiry that has passed.
            return [Denial("clock" if detail == "Params Error" else "key", detail)]
        case "subscribe":
            return [Accepted(None) if head.success else Refused(None, detail)]
        case "":
            raise ValueError("a message with neither topic nor op")
    return []


# REST


def _query(
    path: str, shape: type[T], convert: Callable[[str, T], Iterable[AccountData]], **params: Any
) -> Query:
    def decode(request: Request, body: bytes) -> Iterator[AccountData | Query]:
        page = read_lenient(body, PagedReply[shape]).result  # type: ignore[valid-type]
        for row in page.rows:
            yield from convert(str(request.params.get("category")), row)
        if page.next_page_cursor and page.rows:
            params = {**request.params, "cursor": page.next_page_cursor}
            yield Query(Request(request.path, params), decode)

    return Query(Request(path, params), decode)


_orders = partial(_query, "/v5/order/realtime", _Order, _order, limit=50)
_positions = partial(_query, "/v5/position/list", _Position, _position, limit=200)
_executions = partial(_query, "/v5/execution/list", _Execution, _fill, limit=100)
_wallets = partial(_query, "/v5/account/wallet-balance", _Wallet, lambda _, x: _balances(None, x))

# Documented: linear lists must name a settlement coin.
_DERIVATIVES = (
    {"category": "linear", "settleCoin": "USDT"},
    {"category": "linear", "settleCoin": "USDC"},
    {"category": "inverse"},
    {"category": "option"},
)


def _fills(history: History) -> Iterator[Query]:
    scopes = [{"category": category} for category in ("spot", "linear", "inverse")]
    # Documented: options are listed one base coin at a time.
    coins = {"BTC", *(each.base for each in history.instruments if each.kind == "option")}
    scopes += [{"category": "option", "baseCoin": coin} for coin in sorted(coins)]
    # Documented: with no end, a list runs for seven days from its start.
    starts = range(history.since_ns // NS_PER_MS, history.now_ns // NS_PER_MS, _HISTORY_SPAN_MS)
    return (_executions(**scope, startTime=start) for start in starts for scope in scopes)


def _find_order(instrument: Instrument, client_order_id: str) -> Query:
    return _orders(category=instrument.segment, orderLinkId=client_order_id)


_MARKETS = BYBIT.segments[0]
assert _MARKETS.timing is not None
_ADDRESSES = {
    name: f"{hosts.stream}/v5/private" for name, hosts in _MARKETS.environments.items()
} | {"demo": "wss://stream-demo.bybit.com/v5/private"}

ACCOUNTS = Accounts(
    private_keys=("rsa",),
    segments=(
        AccountSegment(
            markets=("linear", "inverse", "spot", "option"),
            identified=("option",),
            kinds=("perpetual", "future", "option", "spot"),
            omits=("the funding wallet", "Earn products", "sub-accounts"),
            clock=_MARKETS.timing.clock,
            decode_clock=_MARKETS.timing.decode_clock,
            decode_reply_time=_decode_reply_time,
            sign=_sign,
            deny=_deny,
            stream=AccountStream(
                addresses=_ADDRESSES,
                decode=_decode,
                login=_login,
                subscribe=('{"op":"subscribe","args":["execution","order","position","wallet"]}',),
                acknowledgements=1,
                heartbeat=_MARKETS.heartbeat,
                decode_time=_decode_time,
            ),
            # Documented: `seq` ties executions to position rows, within one symbol.
            rule=BySequence(),
            orders=[_orders(**scope) for scope in (*_DERIVATIVES, {"category": "spot"})],
            positions=[_positions(**scope) for scope in _DERIVATIVES],
            balances=[_wallets(accountType="UNIFIED")],
            fills=_fills,
            find_order=_find_order,
            identify=_identify,
            rate=Rate(50, 1),
        ),
    ),
)
