"""Deribit accounts: one stream and one ledger for futures, options and spot.

A position row has no sequence and no time, so size comes from rows alone. One `user.changes`
message holds trades together with the row that they led to, which is all that orders the two.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from functools import partial
from typing import Literal
from urllib.parse import quote, urlencode

import attrs
import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, Side
from venuekit.adapter import Accepted, Heartbeat, Pong, Rate, Refused, Request, read_error
from venuekit.adapter.accounts import (
    AccountData,
    AccountMessage,
    Accounts,
    AccountSegment,
    AccountStream,
    BalanceData,
    Denial,
    FillData,
    History,
    LoggedIn,
    OrderData,
    PositionData,
    Query,
    RowsOnly,
    Signed,
    Signer,
)

from .._adapters import NS_PER_MS, T, read_result
from .market import DERIBIT, RpcError, RpcOutcome, rpc_call
from .notices import PushParams

# A ping's id is its number plus the last of these.
_LOGIN_ID, _SUBSCRIBE_ID, _TEST_ID = 1, 2, 3
# `user.trades` and `user.orders` would only repeat the first, without its rows.
_CHANNELS = ("user.changes.any.any.raw", "user.portfolio.any")
# Documented: a plain query searches the last 24 hours. The hour left is a margin.
_RECENT_MS = 23 * 3_600_000


class _Sent(Struct, rename="camel"):
    us_out: int | None = None


def _decode_time(message: bytes) -> int | None:
    # Documented: a reply says when it left, over HTTP and on the stream. A notification does not.
    return (msgspec.json.decode(message, type=_Sent).us_out or 0) * 1000 or None


# Signing: https://docs.deribit.com/articles/authentication


def _digest(signer: Signer, data: str) -> str:
    return signer.sign(f"{signer.time_ns // NS_PER_MS}\n{signer.nonce}\n{data}")


def _sign(signer: Signer, request: Request) -> Signed:
    query = urlencode(request.params, quote_via=quote)
    target = f"{request.path}?{query}" if query else request.path
    signature = _digest(signer, f"{request.method}\n{target}\n\n")
    parts = f"id={signer.key},ts={signer.time_ns // NS_PER_MS},nonce={signer.nonce},sig={signature}"
    return Signed(query=query, headers={"Authorization": f"deri-hmac-sha256 {parts}"})


def _login(signer: Signer) -> str:
    return rpc_call(
        _LOGIN_ID,
        "public/auth",
        grant_type="client_signature",
        client_id=signer.key,
        timestamp=signer.time_ns // NS_PER_MS,
        nonce=signer.nonce,
        data="",
        signature=_digest(signer, ""),
    )


def _renew(signer: Signer, token: str) -> str:
    return rpc_call(_LOGIN_ID, "public/auth", grant_type="refresh_token", refresh_token=token)


def _denial(error: RpcError) -> Denial | None:
    if error.code in (13021, 13403):
        return Denial("permission", str(error))
    if error.code not in (10000, 13004, 13009):
        return None
    # Inferred: a stale timestamp has no code of its own, so only the particulars can tell.
    particulars = str(error.data).lower()
    if "timestamp" in particulars:
        return Denial("clock", str(error))
    return Denial("permission" if "scope" in particulars else "key", str(error))


def _deny(status: int, body: bytes) -> Denial | None:
    if (outcome := read_error(body, RpcOutcome)) and outcome.error:
        return _denial(outcome.error)
    return Denial("key", "HTTP 401") if status == 401 else None


# Rows, which are the same on the stream and over REST


class _Trade(Struct):
    instrument_name: str
    trade_id: str
    trade_seq: int
    timestamp: int
    direction: Side
    amount: Decimal
    price: Decimal
    order_id: str | None = None
    label: str | None = None
    fee: Decimal | None = None
    fee_currency: str | None = None
    liquidity: str | None = None
    liquidation: str | None = None


class _Position(Struct):
    instrument_name: str
    kind: str
    direction: Literal["buy", "sell", "zero"]
    size: Decimal
    size_currency: Decimal | None = None
    average_price: Decimal | None = None
    mark_price: Decimal | None = None


class _Order(Struct):
    instrument_name: str
    order_id: str
    order_state: str
    direction: Side
    amount: Decimal
    last_update_timestamp: int
    filled_amount: Decimal | None = None
    price: Raw = Raw(b"null")
    label: str | None = None
    reduce_only: bool = False
    trigger_order_id: str | None = None


class _Summary(Struct):
    currency: str
    balance: Decimal
    available_funds: Decimal | None = None


# As in BTC-FS-25DEC26_PERP: a strategy's code stands where any other name has its expiry.
_COMBO = re.compile(r"[^-]+-[A-Z][A-Z0-9]*-\d.*")
# A leg of a bracket has an id such as OTO-7 or ETH-OTO-7 until its first order fills.
_PLACEHOLDER = re.compile(r"(?:\w+-)?OTO-\w+")
# Any other state keeps its reservation until REST no longer lists the order. That includes
# "triggered", since the order that it places may not have been shown yet.
_ENDINGS: dict[str, Literal["filled", "cancelled", "rejected"]] = {
    "filled": "filled",
    "cancelled": "cancelled",
    "rejected": "rejected",
}


def _fills(trades: Iterable[_Trade]) -> Iterator[FillData]:
    for trade in trades:
        if _COMBO.fullmatch(trade.instrument_name):  # Reported: its legs are trades too.
            continue
        # Documented: `liquidation` names the side that was liquidated, which may be the other.
        liquidated = trade.liquidity and trade.liquidity in (trade.liquidation or "")
        yield FillData(
            symbol=trade.instrument_name,
            id=trade.trade_id,
            order_id=trade.order_id or "",
            client_order_id=trade.label or "",
            side=trade.direction,
            size=trade.amount,
            price=trade.price,
            venue_ns=trade.timestamp * NS_PER_MS,
            sequence=trade.trade_seq,
            fee=trade.fee,
            fee_asset=trade.fee_currency,
            cause="liquidation" if liquidated else "trade",
        )


def _positions(rows: Iterable[_Position], venue_ns: int | None = None) -> Iterator[PositionData]:
    for row in rows:
        # Documented: a linear future, such as BTC_USDC-PERPETUAL, is traded in its coin, while
        # its `size` is in the quote currency and moves with the price.
        linear = row.kind == "future" and "_" in row.instrument_name.partition("-")[0]
        size = row.size_currency if linear and (row.size or row.size_currency) else row.size
        if (
            size is None
            or (row.size and not size)
            or (size and row.direction == "zero")
            or (size < 0 and row.direction == "buy")
        ):
            raise ValueError(f"{row.instrument_name} cannot be {row.direction!r} {size}")
        yield PositionData(
            symbol=row.instrument_name,
            size=size.copy_negate() if size > 0 and row.direction == "sell" else size,
            entry_price=row.average_price or None,
            mark_price=row.mark_price or None,
            venue_ns=venue_ns,
        )


def _orders(rows: Iterable[_Order]) -> Iterator[OrderData]:
    for row in rows:
        if _COMBO.fullmatch(row.instrument_name):
            continue
        price = bytes(row.price)
        # An order that waits for its trigger has no `filled_amount`.
        implied = row.amount if row.order_state == "filled" else Decimal(0)
        order = OrderData(
            symbol=row.instrument_name,
            id=row.order_id,
            client_order_id=row.label or "",
            side=row.direction,
            state=_ENDINGS.get(row.order_state, "open"),
            size=row.amount,
            filled=implied if row.filled_amount is None else row.filled_amount,
            price=None if price in (b"null", b'"market_price"') else _read_price(price),
            reduce_only=row.reduce_only,
            venue_ns=row.last_update_timestamp * NS_PER_MS,
        )
        successor = row.trigger_order_id if row.order_state == "triggered" else None
        if successor and successor != row.order_id and _PLACEHOLDER.fullmatch(row.order_id):
            # Reported: it then shows its whole amount as filled, although nothing has traded. Its
            # successor's own row may come later, so it takes over the reservation.
            yield attrs.evolve(order, id=successor, filled=Decimal(0))
            order = attrs.evolve(order, state="ended", filled=Decimal(0))
        yield order


_read_price = msgspec.json.Decoder(Decimal).decode


def _balance(row: _Summary) -> BalanceData:
    # Not `equity`, which takes in the value of options and moves with every price.
    return BalanceData(asset=row.currency.upper(), total=row.balance, available=row.available_funds)


# The stream


class _Frame(RpcOutcome):
    id: int | str | None = None
    method: str | None = None
    params: PushParams = msgspec.field(default_factory=PushParams)


class _Changes(Struct):
    trades: list[_Trade] = []
    positions: list[_Position] = []
    orders: list[_Order] = []


class _Grant(Struct):
    access_token: str
    refresh_token: str
    expires_in: float


def _changes(changes: _Changes) -> Iterator[AccountData]:
    yield from (fills := list(_fills(changes.trades)))
    for row in changes.positions:
        # Inferred: a row is the state after the trades that it comes with.
        times = (fill.venue_ns for fill in fills if fill.symbol == row.instrument_name)
        yield from _positions([row], max(times, default=None))
    yield from _orders(changes.orders)


def _ping(number: int) -> str:
    return rpc_call(_TEST_ID + number, "public/test")


def _decode(frame: bytes) -> Iterable[AccountMessage]:
    head = msgspec.json.decode(frame, type=_Frame)
    if head.error is not None:
        return [_denial(head.error) or Refused(None, str(head.error))]
    if head.params.channel.startswith("user.changes."):
        return list(_changes(msgspec.json.decode(head.params.data, type=_Changes)))
    if head.params.channel.startswith("user.portfolio."):
        return [_balance(msgspec.json.decode(head.params.data, type=_Summary))]
    if isinstance(head.id, int) and head.id >= _TEST_ID:
        return [Pong(head.id - _TEST_ID or None)]
    if head.id == _LOGIN_ID:
        grant = read_result(frame, _Grant)
        secrets = (grant.access_token,)
        return [LoggedIn(token=grant.refresh_token, expires_s=grant.expires_in, secrets=secrets)]
    if head.id == _SUBSCRIBE_ID:
        # Documented: the result lists the channels accepted, so a refusal need be no error.
        accepted = {name.lower() for name in read_result(frame, list[str])}
        missing = " and ".join(name for name in _CHANNELS if name not in accepted)
        return [Denial("permission", f"it left out {missing}") if missing else Accepted(None)]
    if head.method is None or (head.method == "subscription" and not head.params.channel):
        raise ValueError("a message that is neither a notification nor an answer to ours")
    return []


# REST


class _Summaries(Struct):
    summaries: list[_Summary]


class _Page(Struct):
    trades: list[_Trade]
    has_more: bool


def _request(method: str, **params: str | int) -> Request:
    # Documented: these spend the account's own credits, and nothing of the address's.
    return Request(f"/api/v2/private/{method}", params, weight=0)


def _query(
    method: str, shape: type[T], convert: Callable[[T], Iterable[AccountData]], **params: str
) -> Query:
    return Query(_request(method, **params), lambda _, body: convert(read_result(body, shape)))


def _trades(method: str, **params: str | int) -> Query:
    return Query(_request(method, **params), partial(_decode_trades, method))


def _decode_trades(method: str, request: Request, body: bytes) -> Iterator[AccountData | Query]:
    page = read_result(body, _Page)
    yield from _fills(page.trades)
    if page.has_more:
        # Documented: both starts are inclusive. The ledger drops the trade that comes twice.
        last, params = page.trades[-1], dict(request.params)
        params.pop("start_timestamp", None)
        params |= (
            {"start_id": last.trade_id} if "currency" in params else {"start_seq": last.trade_seq}
        )
        if params == request.params:
            raise ValueError(f"the pages of trades do not get past {last.trade_id}")
        yield _trades(method, **params)


def _history(history: History) -> Iterator[Query]:
    since_ms = history.since_ns // NS_PER_MS
    # Documented: there is no "any" here, and a linear contract is under its settlement currency.
    currencies = {"BTC", "ETH", "USDC", "USDT"}
    currencies.update(each.settle for each in history.instruments if each.settle)
    scopes = [("currency", {"currency": name}) for name in sorted(currencies)]
    # It is not documented which currency a spot pair is under.
    scopes += [
        ("instrument", {"instrument_name": each.native})
        for each in history.instruments
        if each.kind == "spot"
    ]
    # Documented: the archive lacks the newest trades, so a long gap needs both lists.
    is_long = history.now_ns // NS_PER_MS - since_ms > _RECENT_MS
    for archive in ({}, {"historical": "true"}) if is_long else ({},):
        for by, scope in scopes:
            method, params = f"get_user_trades_by_{by}", scope | archive
            yield _trades(method, **params, start_timestamp=since_ms, sorting="asc", count=1000)


def _find_order(instrument: Instrument, label: str) -> Query:
    currency = instrument.settle or instrument.quote
    return _query("get_order_state_by_label", list[_Order], _orders, currency=currency, label=label)


(_MARKETS,) = DERIBIT.segments
assert _MARKETS.timing is not None

ACCOUNTS = Accounts(
    private_keys=(),
    segments=(
        AccountSegment(
            kinds=("perpetual", "future", "option", "spot"),
            omits=(
                "other subaccounts",
                "open combo orders",
                "open orders placed through Starbase",
                "isolated positions",
            ),
            clock=_MARKETS.timing.clock,
            decode_clock=_MARKETS.timing.decode_clock,
            decode_reply_time=_decode_time,
            sign=_sign,
            deny=_deny,
            stream=AccountStream(
                addresses={
                    name: f"{hosts.stream}/ws/api/v2"
                    for name, hosts in _MARKETS.environments.items()
                },
                decode=_decode,
                login=_login,
                renew=_renew,
                subscribe=(rpc_call(_SUBSCRIBE_ID, "private/subscribe", channels=_CHANNELS),),
                acknowledgements=1,
                heartbeat=Heartbeat(
                    text=_ping(0), only_when_idle=True, every_s_min=1, numbered=_ping
                ),
                decode_time=_decode_time,
            ),
            rule=RowsOnly(),
            orders=[_query("get_open_orders", list[_Order], _orders)],
            positions=[_query("get_positions", list[_Position], _positions, currency="any")],
            balances=[
                _query("get_account_summaries", _Summaries, lambda x: map(_balance, x.summaries))
            ],
            fills=_history,
            find_order=_find_order,
            # Half of the documented 20. The user's own program draws on the same credits, and
            # running out of them ends its session.
            rate=Rate(10, 1),
        ),
    ),
)
