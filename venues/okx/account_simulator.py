"""The accounts of the simulated OKX: signatures, the private stream and the signed lists.

Every position is cross-margined, and there are no stop orders and no timed pushes.
"""

import base64
import hmac
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import partial
from typing import Literal

import msgspec

from venuekit import Instrument
from venuekit.testing import Call, Client, Frame, Quota, Response, plain, read_json, whole_number
from venuekit.testing.accounts import (
    Change,
    SimulatedAccount,
    TrueBalance,
    TrueFill,
    TrueOrder,
    TruePosition,
    find_account,
)

from .._simulators import order_of

Row = dict[str, object]

TYPES = {"spot": "SPOT", "perpetual": "SWAP", "future": "FUTURES", "option": "OPTION"}

_WINDOW_MS = 30_000
_DAY_MS = 86_400_000
_PAGE_ROWS = 100
_CHANNELS = ("orders", "positions", "account")
# For a buy, and for a sale.
_SUBTYPES = {
    "trade": (1, 2),
    "liquidation": (102, 103),
    "adl": (127, 128),
    "delivery": (113, 112),
    "unknown": (998, 999),
}
# The manual has forced orders pushed, and the guide says that they are not. Here some are.
_CATEGORIES = {"trade": "normal", "liquidation": "partial_liquidation", "delivery": "delivery"}


def error(code: str, text: str, status: int = 200) -> Response:
    return Response({"code": code, "data": [], "msg": text}, status=status)


def success(data: Iterable[object]) -> Response:
    return Response({"code": "0", "data": [*data], "msg": ""})


def _is_signed(account: SimulatedAccount, text: str, signature: str) -> bool:
    digest = hmac.digest(account.secret.encode(), text.encode(), "sha256")
    return signature == base64.b64encode(digest).decode()


def _name(instrument: Instrument) -> Row:
    return {"instType": TYPES[instrument.kind], "instId": instrument.native}


def _order(order: TrueOrder, fill: TrueFill | None = None) -> Row:
    spot = order.instrument.kind == "spot"
    state = {"open": "partially_filled" if order.filled else "live", "cancelled": "canceled"}
    row = _name(order.instrument) | {
        "ordId": str(order.id),
        "clOrdId": order.client_order_id,
        "side": order.side,
        "posSide": "" if spot else order.leg,
        "tdMode": "cash" if spot else "cross",
        "ordType": "limit",
        "px": plain(order.price),
        "sz": plain(order.size),
        "accFillSz": plain(order.filled),
        "reduceOnly": "true" if order.reduce_only else "false",
        "state": state.get(order.state, order.state),
        "category": _CATEGORIES[fill.kind] if fill else "normal",
        "uTime": str(order.time_ms),
    }
    if fill is None:
        return row | {"tradeId": "", "fillSz": "0", "fillPx": "", "fillTime": "", "fillFee": "0"}
    trade_id = str(fill.sequence if fill.kind == "trade" else 0)
    return row | _match(fill) | {"tradeId": trade_id, "fillFee": "0", "fillFeeCcy": _fee_ccy(fill)}


def _match(fill: TrueFill) -> Row:
    return {"fillSz": plain(fill.size), "fillPx": plain(fill.price), "fillTime": str(fill.time_ms)}


def _fee_ccy(fill: TrueFill) -> str:
    return fill.instrument.settle or fill.instrument.base


def _fill(fill: TrueFill) -> Row:
    order = order_of(fill)
    return {
        **_name(fill.instrument),
        **_match(fill),
        "tradeId": str(fill.sequence if fill.kind == "trade" else -fill.sequence),
        "billId": str(fill.sequence),
        "ordId": str(order.id),
        "clOrdId": order.client_order_id,
        "subType": str(_SUBTYPES[fill.kind][fill.side == "sell"]),
        "side": fill.side,
        "posSide": fill.leg,
        "fee": "0",
        "feeCcy": _fee_ccy(fill),
        "ts": str(fill.time_ms),
    }


def _position(account: SimulatedAccount, leg: TruePosition) -> Row:
    return _name(leg.instrument) | {
        "mgnMode": "cross",
        "posSide": leg.leg,
        "pos": plain(leg.size if leg.leg == "net" else abs(leg.size)),
        "avgPx": plain(leg.entry_price) if leg.size else "",
        "markPx": plain(account.mark_price(leg.instrument)),
        "tradeId": str(leg.trade_sequence),
        "uTime": str(leg.time_ms),
    }


def _wallet(balances: Iterable[TrueBalance], time_ms: int) -> Row:
    details = [
        {"ccy": x.asset, "cashBal": plain(x.total), "availBal": plain(x.total)}
        | {"uTime": str(x.time_ms)}
        for x in balances
    ]
    return {"uTime": str(time_ms), "details": details}


def _whole_wallet(balances: Iterable[TrueBalance], time_ms: int) -> Row:
    return _wallet((each for each in balances if each.total), time_ms)


# The stream


def _pushed_position(account: SimulatedAccount, leg: TruePosition, time_ms: int) -> Row:
    return _position(account, leg) | {"pTime": str(time_ms)}


def _push(account: SimulatedAccount, args: dict[str, Row], change: Change) -> Iterator[Frame]:
    fill = change.fill if change.fill and change.fill.kind in _CATEGORIES else None
    order = order_of(fill) if fill else change.order
    rows = {
        "orders": order and _order(order, fill),
        "positions": change.position and _pushed_position(account, change.position, change.time_ms),
        "account": _wallet(change.balances, change.time_ms) if change.balances else None,
    }
    for channel, row in rows.items():
        if row and channel in args:
            kind = {} if channel == "orders" else {"eventType": "event_update"}
            yield {"arg": args[channel], **kind, "data": [row]}


class _Command(msgspec.Struct):
    op: Literal["login", "subscribe"]
    args: list[dict[str, str]]


def reply(client: Client, **fields: object) -> None:
    client.send({**fields, "connId": f"{client.number:08x}"})


def _log_in(client: Client, arg: dict[str, str]) -> tuple[str, str]:
    account, stamp = find_account(client, arg.get("apiKey")), arg.get("timestamp", "")
    if account is None or account.denial == "key":
        return "60005", "Invalid apiKey"
    if not re.fullmatch(r"[0-9]{1,10}(\.[0-9]{1,9})?", stamp):
        return "60004", "Invalid timestamp"
    if abs(float(stamp) * 1000 - client.time_ms) > _WINDOW_MS or account.denial == "clock":
        return "60006", "Timestamp request expired"
    if arg.get("passphrase") != account.passphrase:
        return "60024", "Wrong passphrase"
    if not _is_signed(account, f"{stamp}GET/users/self/verify", arg.get("sign", "")):
        return "60007", "Invalid sign"
    client.state["account"] = account
    return "0", ""


def _subscribe(client: Client, arg: dict[str, str]) -> None:
    if (account := client.state.get("account")) is None:
        return reply(client, event="error", code="60011", msg="Please log in")
    channel = arg.get("channel", "")
    if channel not in _CHANNELS or (channel != "account" and arg.get("instType") != "ANY"):
        return reply(client, event="error", code="60018", msg="Wrong URL or channel doesn't exist.")
    if "args" not in client.state:
        account.listen(client, partial(_push, account, client.state.setdefault("args", {})))
    echo = {name: arg[name] for name in ("channel", "instType") if name in arg}
    client.state["args"][channel] = echo | {"uid": "1"}
    reply(client, event="subscribe", arg=echo)
    reply(client, event="channel-conn-count", channel=channel, connCount="1")
    if channel != "orders":
        rows = [_pushed_position(account, leg, client.time_ms) for leg in account.positions]
        if channel == "account":
            rows = [_whole_wallet(account.balances.values(), client.time_ms)]
        page = {"eventType": "snapshot", "curPage": 1, "lastPage": True}
        client.send({"arg": client.state["args"][channel], **page, "data": rows})
    return None


def receive(client: Client, text: str) -> None:
    if text == "ping":
        return client.send("pong")
    if (command := read_json(text, _Command)) is None or not command.args:
        return reply(client, event="error", code="60012", msg=f"Illegal request: {text[:200]}")
    for arg in command.args:
        if command.op == "subscribe":
            _subscribe(client, arg)
        else:
            code, why = _log_in(client, arg)
            reply(client, event="login" if code == "0" else "error", code=code, msg=why)
    return None


# REST


def _signed(
    count: int, answer: Callable[[SimulatedAccount, Call], Response], call: Call
) -> Response:
    key, passphrase, stamp, signature = (
        call.headers.get(f"ok-access-{name}", "")
        for name in ("key", "passphrase", "timestamp", "sign")
    )
    if (account := find_account(call, key)) is None or account.denial == "key":
        return error("50111", "Invalid OK-ACCESS-KEY", 401)
    try:
        time_ms = datetime.strptime(stamp, "%Y-%m-%dT%H:%M:%S.%f%z").timestamp() * 1000
    except ValueError:
        return error("50112", "Invalid OK-ACCESS-TIMESTAMP", 401)
    if abs(time_ms - call.time_ms) > _WINDOW_MS or account.denial == "clock":
        return error("50102", "Timestamp request expired", 401)
    if passphrase != account.passphrase:
        return error("50105", "Request header OK-ACCESS-PASSPHRASE incorrect.", 401)
    if not _is_signed(account, stamp + call.method + call.target, signature):
        return error("50113", "Invalid Sign", 401)
    if account.denial == "permission":
        return error("50120", "API key doesn't have permission.")
    if call.spend(Quota(f"requests of {account.name} to {call.path}", count, 2)):
        return error("50011", "Too Many Requests", 429)
    return answer(account, call)


def _page(call: Call, rows: Iterable[Row], cursor: str) -> Response:
    """`rows` are the newest first."""
    after = whole_number(call.params.get("after"), 2**63)
    limit = whole_number(call.params.get("limit"), _PAGE_ROWS)
    older = [
        row
        for row in rows
        if int(str(row[cursor])) < after
        and all(call.params.get(name, row[name]) == row[name] for name in ("instType", "instId"))
    ]
    return success(older[: min(limit, _PAGE_ROWS)])


def _missing(name: str) -> Response:
    return error("50014", f"Parameter {name} can not be empty.", 400)


def _list_positions(account: SimulatedAccount, call: Call) -> Response:
    return success(_position(account, leg) for leg in account.read_positions(call))


def _list_balances(account: SimulatedAccount, call: Call) -> Response:
    return success([_whole_wallet(account.read_balances(call), call.time_ms)])


def _list_orders(account: SimulatedAccount, call: Call) -> Response:
    orders = (each for each in reversed(account.orders.values()) if each.state == "open")
    return _page(call, map(_order, orders), "ordId")


def _list_stop_orders(account: SimulatedAccount, call: Call) -> Response:
    return success([]) if "ordType" in call.params else _missing("ordType")


def _find_order(account: SimulatedAccount, call: Call) -> Response:
    wanted = call.params.get("instId"), call.params.get("clOrdId")
    for order in reversed(account.orders.values()):
        if (order.instrument.native, order.client_order_id) == wanted:
            return success([_order(order)])
    return error("51603", "Order does not exist")


def _list_fills(days: int, account: SimulatedAccount, call: Call) -> Response:
    if days > 3 and "instType" not in call.params:
        return _missing("instType")
    begin_ms = max(whole_number(call.params.get("begin"), 0), call.time_ms - days * _DAY_MS)
    end_ms = whole_number(call.params.get("end"), call.time_ms)
    fills = (
        fill
        for fill in reversed(account.fills)
        if begin_ms <= fill.time_ms <= end_ms and fill.kind != "funding"
    )
    return _page(call, map(_fill, fills), "billId")


ROUTES: dict[str, Callable[[Call], Response]] = {
    "/api/v5/account/positions": partial(_signed, 10, _list_positions),
    "/api/v5/account/balance": partial(_signed, 10, _list_balances),
    "/api/v5/trade/order": partial(_signed, 60, _find_order),
    "/api/v5/trade/orders-pending": partial(_signed, 60, _list_orders),
    "/api/v5/trade/orders-algo-pending": partial(_signed, 20, _list_stop_orders),
    "/api/v5/trade/fills": partial(_signed, 60, partial(_list_fills, 3)),
    "/api/v5/trade/fills-history": partial(_signed, 10, partial(_list_fills, 90)),
}
