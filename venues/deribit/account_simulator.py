"""The accounts of the simulated Deribit: signatures, tokens, user channels and private queries."""

import hmac
import re
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

from venuekit import Instrument
from venuekit.testing import Call, Client, Frame, Quota
from venuekit.testing.accounts import (
    Change,
    SimulatedAccount,
    TrueBalance,
    TrueFill,
    TrueOrder,
    TruePosition,
    find_account,
)

from .simulator_rpc import CURRENCIES, RpcFailure, bad_param, notice, numbers

Row = dict[str, object]

_CHANGES, _PORTFOLIO = "user.changes.any.any.raw", "user.portfolio.any"
_TOKEN_S = 900
_SIGNATURE_MS = 60_000
_DAY_MS = 86_400_000
# Funding and deliveries are no trades, and ADL has no mark of its own.
_TRADED = ("trade", "liquidation", "adl")


def _authenticate(caller: Call | Client, parts: Mapping[str, Any], data: str) -> SimulatedAccount:
    account, stamp, nonce = find_account(caller, parts.get("id")), parts.get("ts"), parts["nonce"]
    if account is None or account.denial == "key":
        raise RpcFailure(13004, "invalid_credentials")
    if abs(_integer(parts, "ts", 0) - caller.time_ms) > _SIGNATURE_MS or account.denial == "clock":
        # The venue documents no answer to this, so the reason is a guess.
        raise RpcFailure(13009, "unauthorized", reason="invalid timestamp")
    text = f"{stamp}\n{nonce}\n{data}".encode()
    signature = hmac.new(account.secret.encode(), text, "sha256").hexdigest()
    used: dict[str, int] = caller.venue_state.setdefault("signatures", {})
    while used and used[oldest := next(iter(used))] < caller.time_ms - 2 * _SIGNATURE_MS:
        del used[oldest]
    if parts.get("sig") != signature or signature in used:
        raise RpcFailure(13009, "unauthorized", reason="invalid signature")
    used[signature] = caller.time_ms
    return account


def _integer(params: Mapping[str, Any], name: str, default: int) -> int:
    # An id may have its currency in front.
    if not (digits := re.fullmatch(r"(?:\w+-)?([0-9]{1,15})", str(params.get(name, default)))):
        raise bad_param(name)
    return int(digits[1])


def _currency(instrument: Instrument) -> str:
    return instrument.settle or instrument.quote


def _id(instrument: Instrument, number: int) -> str:
    return f"{_currency(instrument)}-{number}".removeprefix("BTC-")


def _trade(fill: TrueFill) -> Row:
    row: Row = {
        "trade_id": _id(fill.instrument, fill.sequence),
        "trade_seq": fill.sequence,
        "timestamp": fill.time_ms,
        "instrument_name": fill.instrument.native,
        "order_id": fill.order and _id(fill.instrument, fill.order.id),
        "direction": fill.side,
        "liquidity": "M" if fill.order else "T",
        "fee_currency": _currency(fill.instrument),
        **numbers(amount=fill.size, price=fill.price, fee=Decimal(0)),
    }
    if fill.order and fill.order.client_order_id:
        row["label"] = fill.order.client_order_id
    return row | {"liquidation": "T"} if fill.kind == "liquidation" else row


def _order(order: TrueOrder) -> Row:
    return {
        "order_id": _id(order.instrument, order.id),
        "order_state": order.state,
        "order_type": "limit",
        "label": order.client_order_id,
        "instrument_name": order.instrument.native,
        "direction": order.side,
        "reduce_only": order.reduce_only,
        "last_update_timestamp": order.time_ms,
        **numbers(amount=order.size, filled_amount=order.filled, price=order.price),
    }


def _position(account: SimulatedAccount, leg: TruePosition) -> Row:
    instrument, mark = leg.instrument, account.mark_price(leg.instrument)
    if instrument.kind == "option":
        sizes = numbers(size=leg.size)
    elif instrument.inverse:
        sizes = numbers(size=leg.size, size_currency=round(leg.size / mark, 9))
    else:
        sizes = numbers(size=leg.size * mark, size_currency=leg.size)
    return {
        "instrument_name": instrument.native,
        "kind": "option" if instrument.kind == "option" else "future",
        "direction": "buy" if leg.size > 0 else "sell" if leg.size else "zero",
        **sizes,
        **numbers(average_price=leg.entry_price, mark_price=mark),
    }


def _summary(balance: TrueBalance) -> Row:
    figures = numbers(balance=balance.total, equity=balance.total, available_funds=balance.total)
    return {"currency": balance.asset, **figures}


# The stream


def _push(account: SimulatedAccount, channels: set[str], change: Change) -> Iterator[Frame]:
    fill, order, position = change.fill, change.order, change.position
    rows = {
        "trades": [_trade(fill)] if fill and fill.kind in _TRADED else [],
        "positions": [_position(account, position)] if position else [],
        "orders": [_order(order)] if order else [],
    }
    if change.instrument and any(rows.values()) and _CHANGES in channels:
        yield notice(_CHANGES, {"instrument_name": change.instrument.native, **rows})
    if _PORTFOLIO in channels:
        yield from (notice(_PORTFOLIO, _summary(balance)) for balance in change.balances)


def _lapse(client: Client) -> None:
    """The socket stays open, and says nothing of it."""
    client.state.pop("refresh_token", None)
    client.state.get("channels", set()).clear()


def log_in(client: Client, params: Mapping[str, Any]) -> Row:
    if params.get("grant_type") == "client_signature":
        names = {"id": "client_id", "ts": "timestamp", "nonce": "nonce", "sig": "signature"}
        parts = {short: params.get(name, "") for short, name in names.items()}
        client.state["account"] = _authenticate(client, parts, params.get("data", ""))
    elif params.get("grant_type") != "refresh_token":
        raise bad_param("grant_type")
    elif (
        "refresh_token" not in client.state
        or params.get("refresh_token") != client.state["refresh_token"]
        or client.state["account"].denial == "key"
    ):
        raise RpcFailure(13004, "invalid_credentials")
    access, refresh = (f"{kind}.{client.dice.getrandbits(96):x}" for kind in ("access", "refresh"))
    client.state["refresh_token"] = refresh
    client.set_timer("token", _TOKEN_S, partial(_lapse, client))
    return {
        "access_token": access,
        "refresh_token": refresh,
        "expires_in": _TOKEN_S,
        "scope": "account:read connection mainaccount trade:read",
        "token_type": "bearer",
    }


def subscribe(client: Client, names: list[str]) -> list[str]:
    if "refresh_token" not in client.state:
        raise RpcFailure(13009, "unauthorized")
    account: SimulatedAccount = client.state["account"]
    if "channels" not in client.state:
        push = partial(_push, account, client.state.setdefault("channels", set()))
        account.listen(client, push, partial(_lapse, client))
    allowed = () if account.denial == "permission" else (_CHANGES, _PORTFOLIO)
    accepted = [name for name in names if name in allowed]
    client.state["channels"].update(accepted)
    return accepted


# REST


def _signed(answer: Callable[[SimulatedAccount, Call], object], call: Call) -> object:
    scheme, _, text = call.headers.get("authorization", "").partition(" ")
    if scheme != "deri-hmac-sha256":
        raise RpcFailure(10000, "authorization_required")
    parts = {"nonce": "", **dict(re.findall(r"(\w+)=([^,\s]*)", text))}
    data = f"{call.method}\n{call.target}\n{call.body.decode(errors='replace')}\n"
    account = _authenticate(call, parts, data)
    if call.spend(Quota(f"requests of {account.name}", 100, 5)):
        raise RpcFailure(10028, "too_many_requests")
    if account.denial == "permission":
        raise RpcFailure(13021, "forbidden")
    return answer(account, call)


def _wanted(call: Call, *others: str) -> str:
    if (currency := call.params.get("currency", "")) not in (*CURRENCIES, *others):
        raise bad_param("currency")
    return currency


def _list_positions(account: SimulatedAccount, call: Call) -> object:
    currency, legs = _wanted(call, "any"), account.read_positions(call)
    return [_position(account, x) for x in legs if currency in ("any", _currency(x.instrument))]


def _list_orders(account: SimulatedAccount, call: Call) -> object:
    return [_order(order) for order in account.orders.values() if order.state == "open"]


def _find_orders(account: SimulatedAccount, call: Call) -> object:
    wanted, orders = (_wanted(call), call.params.get("label")), account.orders.values()
    return [_order(x) for x in orders if (_currency(x.instrument), x.client_order_id) == wanted]


def _list_balances(account: SimulatedAccount, call: Call) -> object:
    return {"summaries": [_summary(each) for each in account.read_balances(call)]}


def _page(call: Call, fills: list[TrueFill], start: str) -> object:
    first, since_ms = _integer(call.params, start, 0), _integer(call.params, "start_timestamp", 0)
    archived, count = call.params.get("historical") == "true", _integer(call.params, "count", 10)
    if not 1 <= count <= 1000:
        raise bad_param("count")
    fills = [
        fill
        for fill in (fills if call.params.get("sorting") == "asc" else reversed(fills))
        if fill.kind in _TRADED
        and fill.sequence >= first
        and fill.time_ms >= since_ms
        and (call.time_ms - fill.time_ms > _DAY_MS) == archived
    ]
    return {"trades": [*map(_trade, fills[:count])], "has_more": len(fills) > count}


def _trades_by_currency(account: SimulatedAccount, call: Call) -> object:
    currency = _wanted(call)
    fills = [x for x in account.fills if _currency(x.instrument) == currency]
    return _page(call, fills, "start_id")


def _trades_by_instrument(account: SimulatedAccount, call: Call) -> object:
    name = call.params.get("instrument_name")
    return _page(call, [x for x in account.fills if x.instrument.native == name], "start_seq")


ANSWERS: dict[str, Callable[[Call], object]] = {
    "private/get_positions": partial(_signed, _list_positions),
    "private/get_open_orders": partial(_signed, _list_orders),
    "private/get_order_state_by_label": partial(_signed, _find_orders),
    "private/get_account_summaries": partial(_signed, _list_balances),
    "private/get_user_trades_by_currency": partial(_signed, _trades_by_currency),
    "private/get_user_trades_by_instrument": partial(_signed, _trades_by_instrument),
}
