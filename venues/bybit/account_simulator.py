"""The accounts of the simulated Bybit: signatures, the private stream and the signed lists."""

from collections.abc import Callable, Iterator
from functools import partial

import msgspec

from venuekit import Instrument
from venuekit.testing import Call, Client, Frame, plain, read_json, whole_number
from venuekit.testing.accounts import (
    Change,
    SimulatedAccount,
    TrueBalance,
    TrueFill,
    TrueOrder,
    TruePosition,
    find_account,
)

Rows = list[dict[str, object]]

_TOPICS = ("execution", "order", "position", "wallet")
_WEEK_MS = 7 * 86_400_000
_INDICES = {"net": 0, "long": 1, "short": 2}
_TYPES = {
    "trade": "Trade",
    "liquidation": "BustTrade",
    "adl": "AdlTrade",
    "delivery": "Delivery",
    "funding": "Funding",
    "unknown": "UNKNOWN",
}
_DENIALS = {
    "key": (10003, "API key is invalid."),
    "permission": (10005, "Permission denied, please check your API key permissions."),
    "clock": (10002, "invalid request, please check your server timestamp or recv_window param"),
}


def _execution(fill: TrueFill) -> dict[str, object]:
    return {
        "symbol": fill.instrument.native,
        "execId": f"e-{fill.sequence}",
        "orderId": f"o-{fill.order.id}" if fill.order else f"forced-{fill.sequence}",
        "orderLinkId": fill.order.client_order_id if fill.order else "",
        "side": fill.side.title(),
        "execQty": plain(fill.size),
        "execPrice": plain(fill.price),
        "execFee": "0",
        "feeCurrency": fill.instrument.settle or fill.instrument.base,
        "execType": _TYPES[fill.kind],
        "execTime": str(fill.time_ms),
        "closedSize": "" if fill.instrument.kind == "spot" else plain(fill.closed),
        "seq": fill.sequence,
    }


def _order(order: TrueOrder) -> dict[str, object]:
    status = order.state.title()
    if order.state == "open":
        status = "PartiallyFilled" if order.filled else "New"
    return {
        "symbol": order.instrument.native,
        "orderId": f"o-{order.id}",
        "orderLinkId": order.client_order_id,
        "side": order.side.title(),
        "positionIdx": _INDICES[order.leg],
        "orderType": "Limit",
        "price": plain(order.price),
        "qty": plain(order.size),
        "cumExecQty": plain(order.filled),
        "reduceOnly": order.reduce_only,
        "orderStatus": status,
        "updatedTime": str(order.time_ms),
    }


def _position(account: SimulatedAccount, entry: str, leg: TruePosition) -> dict[str, object]:
    return {
        "symbol": leg.instrument.native,
        "positionIdx": _INDICES[leg.leg],
        "side": "Buy" if leg.size > 0 else "Sell" if leg.size else "",
        "size": plain(abs(leg.size)),
        entry: plain(leg.entry_price),
        "markPrice": plain(account.mark_price(leg.instrument)),
        "updatedTime": str(leg.time_ms),
        "seq": leg.sequence,
    }


def _wallet(balances: list[TrueBalance]) -> dict[str, object]:
    coins = [
        {"coin": each.asset, "walletBalance": plain(each.total), "locked": "0", "spotBorrow": "0"}
        for each in balances
    ]
    return {"accountType": "UNIFIED", "coin": coins}


# The stream


def _push(account: SimulatedAccount, topics: set[str], change: Change) -> Iterator[Frame]:
    rows = {
        "execution": change.fill and _execution(change.fill),
        "order": change.order and _order(change.order),
        "position": change.position and _position(account, "entryPrice", change.position),
        "wallet": _wallet([*change.balances]) if change.balances else None,
    }
    for topic, row in rows.items():
        if row and topic in topics:
            if change.instrument and topic != "wallet":
                row["category"] = change.instrument.segment
            yield {"id": "m", "topic": topic, "creationTime": change.time_ms, "data": [row]}


class _Command(msgspec.Struct):
    op: str = ""
    args: list[str | int] = []
    req_id: str | None = None


def _log_in(client: Client, args: list[str | int]) -> str:
    key, expiry, signature = [*args, "", "", ""][:3]
    account = find_account(client, key)
    if account is None or account.denial == "key":
        return "Invalid apikey"
    if not isinstance(expiry, int) or expiry <= client.time_ms or account.denial == "clock":
        return "Params Error"
    if not account.has_signed(f"GET/realtime{expiry}", signature):
        return "Invalid sign"
    client.state["account"] = account
    return ""


def _subscribe(client: Client, args: list[str | int]) -> str:
    if (account := client.state.get("account")) is None:
        return "Request not authorized"
    if not set(args) <= set(_TOPICS):
        return "error:handler not found"
    if "topics" not in client.state:
        account.listen(client, partial(_push, account, client.state.setdefault("topics", set())))
    client.state["topics"].update(args)
    return ""


def receive(client: Client, text: str) -> None:
    command = read_json(text, _Command) or _Command()
    name = {"conn_id": f"simulated-{client.number}"}
    if command.req_id is not None:
        name["req_id"] = command.req_id
    if command.op == "ping":
        return client.send({"op": "pong", "args": [str(client.time_ms)], **name})
    handler = {"auth": _log_in, "subscribe": _subscribe}.get(command.op)
    error = handler(client, command.args) if handler else "error:invalid op"
    return client.send({"success": not error, "ret_msg": error, "op": command.op, **name})


# REST. Each answer is a result, or an error's code and text.

Answer = dict[str, object] | tuple[int, str]


def _signed(answer: Callable[[SimulatedAccount, Call], Answer], call: Call) -> Answer:
    key, stamp, window, signature = (
        call.headers.get(f"x-bapi-{name}", "")
        for name in ("api-key", "timestamp", "recv-window", "sign")
    )
    if (account := find_account(call, key)) is None:
        return _DENIALS["key"]
    if not -whole_number(window, 5000) <= whole_number(stamp, 0) - call.time_ms < 1000:
        return _DENIALS["clock"]
    if not account.has_signed(
        text := stamp + key + window + call.target.partition("?")[2], signature
    ):
        # As the venue does, which puts the key in the error.
        return 10004, f"error sign! origin_string[{text}]"
    return _DENIALS[account.denial] if account.denial else answer(account, call)


def _fits(call: Call, instrument: Instrument) -> bool:
    wanted = {"category": instrument.segment, "symbol": instrument.native}
    wanted |= {"settleCoin": instrument.settle, "baseCoin": instrument.base}
    return all(call.params.get(name, value) == value for name, value in wanted.items())


def _page(call: Call, rows: Rows, usual: int, most: int, *needs: str) -> Answer:
    """`needs` are the filters of which a linear list must have one."""
    category = call.params.get("category")
    if category is None or (category == "linear" and needs and not call.params.keys() & needs):
        return 10001, "Missing some parameters that must be filled in"
    start = whole_number(call.params.get("cursor"), 0, prefix="at:")
    stop = start + min(whole_number(call.params.get("limit"), usual) or usual, most)
    cursor = f"at%3A{stop}" if stop < len(rows) else ""
    return {"category": category, "list": rows[start:stop], "nextPageCursor": cursor}


def _list_positions(account: SimulatedAccount, call: Call) -> Answer:
    legs = [each for each in account.read_positions(call) if _fits(call, each.instrument)]
    rows = [_position(account, "avgPrice", leg) for leg in legs]
    return _page(call, rows, 20, 200, "symbol", "settleCoin")


def _list_orders(account: SimulatedAccount, call: Call) -> Answer:
    wanted = call.params.get("orderLinkId")
    rows = [
        _order(order)
        for order in reversed(account.orders.values())
        if (order.client_order_id == wanted if wanted else order.state == "open")
        and _fits(call, order.instrument)
    ]
    return _page(call, rows, 20, 50, "symbol", "baseCoin", "settleCoin", "orderLinkId")


def _list_executions(account: SimulatedAccount, call: Call) -> Answer:
    start_ms = whole_number(call.params.get("startTime"), call.time_ms - _WEEK_MS)
    rows = [
        # Observed: spot's `seq` is a string here, and a number everywhere else.
        _execution(fill) | ({"seq": str(fill.sequence)} if fill.instrument.kind == "spot" else {})
        for fill in reversed(account.fills)
        if 0 <= fill.time_ms - start_ms <= _WEEK_MS and _fits(call, fill.instrument)
    ]
    return _page(call, rows, 50, 100)


def _list_balances(account: SimulatedAccount, call: Call) -> Answer:
    return {"list": [_wallet([each for each in account.read_balances(call) if each.total])]}


ANSWERS: dict[str, Callable[[Call], Answer]] = {
    "/v5/position/list": partial(_signed, _list_positions),
    "/v5/order/realtime": partial(_signed, _list_orders),
    "/v5/execution/list": partial(_signed, _list_executions),
    "/v5/account/wallet-balance": partial(_signed, _list_balances),
}
