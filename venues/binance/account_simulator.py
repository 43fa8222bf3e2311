"""The accounts of the simulated Binance: signatures, listen keys, streams and signed lists.

An account's balances are its spot wallet. It has no collateral and no conditional orders.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import attrs
import msgspec

from venuekit.testing import Call, Client, Frame, Response, plain, read_json, whole_number
from venuekit.testing.accounts import (
    Change,
    SimulatedAccount,
    TrueFill,
    TrueOrder,
    TruePosition,
    find_account,
)

from .._simulators import order_of

Row = dict[str, object]
Answer = Callable[[str, SimulatedAccount, Call], Response]

_HOUR_MS = 3_600_000
_LEGS = {"net": "BOTH", "long": "LONG", "short": "SHORT"}
_FORCED = {
    "liquidation": "autoclose-1",
    "adl": "adl_autoclose",
    "delivery": "settlement_autoclose-1",
}
_DENIALS = {
    "key": (401, -2014, "API-key format invalid."),
    "permission": (401, -2015, "Invalid API-key, IP, or permissions for action."),
    "clock": (400, -1021, "Timestamp for this request is outside of the recvWindow."),
    "signature": (400, -1022, "Signature for this request is not valid."),
}


def _error(status: int, code: int, text: str) -> Response:
    return Response({"code": code, "msg": text}, status=status)


def _deny(
    account: SimulatedAccount, params: Mapping[str, object], text: str, now_ms: int
) -> Response | None:
    signature = str(params.get("signature"))
    if re.fullmatch("[0-9A-F]{64}", signature):  # The case of hex is ignored, and not of base64.
        signature = signature.lower()
    ahead_ms = whole_number(params.get("timestamp"), 0) - now_ms
    if not -whole_number(params.get("recvWindow"), 5000) <= ahead_ms < 1000:
        return _error(*_DENIALS["clock"])
    if not account.has_signed(text, signature):
        return _error(*_DENIALS["signature"])
    return _error(*_DENIALS[account.denial]) if account.denial else None


def _status(order: TrueOrder) -> str:
    endings = {"filled": "FILLED", "cancelled": "CANCELED"}
    return endings.get(order.state) or ("PARTIALLY_FILLED" if order.filled else "NEW")


def _is_trade(fill: TrueFill) -> bool:
    """Of funding, and of a kind that we do not know, there is only an `ACCOUNT_UPDATE`."""
    return fill.order is not None or fill.kind in _FORCED


def _order_of(fill: TrueFill) -> TrueOrder:
    return fill.order or order_of(fill, _FORCED[fill.kind])


def _name(order: TrueOrder) -> str:
    return order.client_order_id or f"web_{order.id}"


# The streams


def _report(order: TrueOrder, fill: TrueFill | None) -> Row:
    spot, cancelled = order.instrument.kind == "spot", order.state == "cancelled"
    row: Row = {"s": order.instrument.native, "c": _name(order), "S": order.side.upper()}
    row |= {"o": "LIMIT", "q": plain(order.size), "p": plain(order.price), "X": _status(order)}
    row |= {"i": order.id, "z": plain(order.filled), "T": order.time_ms}
    if fill is None:
        row |= {"x": _status(order), "l": "0", "L": "0", "t": -1 if spot else 0}
    else:
        row |= {"x": "CALCULATED" if fill.kind == "liquidation" else "TRADE", "t": fill.sequence}
        row |= {"l": plain(fill.size), "L": plain(fill.price), "n": "0", "N": "BNB"}
    if not spot:
        return row | {"ps": _LEGS[order.leg], "R": order.reduce_only}
    return row | ({"c": f"cancel_{order.id}", "C": _name(order)} if cancelled else {"C": ""})


def _push_futures(segment: str, change: Change) -> Iterator[Row]:
    if change.instrument is None or change.instrument.segment != segment:
        return
    fill, times = change.fill, {"E": change.time_ms, "T": change.time_ms}
    if order := _order_of(fill) if fill and _is_trade(fill) else change.order:
        report = _report(order, fill)
        yield {"e": "ORDER_TRADE_UPDATE", **times, "o": report}
        if fill and fill.order and segment == "usdm":
            yield {"e": "TRADE_LITE", **times, **{key: report[key] for key in "sqpcSLlti"}}
    if fill is not None:
        legs = [
            {"s": x.instrument.native, "pa": plain(x.size), "ep": plain(x.entry_price)}
            | {"mt": "cross", "ps": _LEGS[x.leg]}
            for x in filter(None, [change.position])
        ]
        reason = {"funding": "FUNDING_FEE", "unknown": "ADJUSTMENT"}.get(fill.kind, "ORDER")
        yield {"e": "ACCOUNT_UPDATE", **times, "a": {"m": reason, "B": [], "P": legs}}


def _spot_event(client: Client, name: str, fields: Row) -> Frame:
    return {"subscriptionId": 0, "event": {"e": name, "E": client.time_ms, **fields}}


def _push_spot(client: Client, change: Change) -> Iterator[Frame]:
    if change.order and change.order.instrument.kind == "spot":
        yield _spot_event(client, "executionReport", _report(change.order, change.fill))
    if change.balances:
        totals = [{"a": x.asset, "f": plain(x.total), "l": "0"} for x in change.balances]
        yield _spot_event(client, "outboundAccountPosition", {"u": change.time_ms, "B": totals})


class _Command(msgspec.Struct):
    id: int | str | None = None
    method: str = ""
    params: dict[str, str | int] = {}


def _subscribe(client: Client, command: _Command) -> Response | None:
    params = command.params
    if command.method != "userDataStream.subscribe.signature":
        return _error(400, -1020, "This operation is not supported.")
    if (account := find_account(client, params.get("apiKey"))) is None:
        return _error(*_DENIALS["key"])
    text = "&".join(f"{name}={params[name]}" for name in sorted(params) if name != "signature")
    if refusal := _deny(account, params, text, client.time_ms):
        return refusal
    if client.state.get(account.key):
        return _error(400, -2035, "User Data Stream subscription already active.")

    def expire() -> None:
        client.state[account.key] = False
        client.send(_spot_event(client, "eventStreamTerminated", {}))

    client.state[account.key] = True
    account.listen(client, partial(_push_spot, client), expire)
    return None


def receive_spot(client: Client, text: str) -> None:
    command = read_json(text, _Command) or _Command()
    if refusal := _subscribe(client, command):
        client.send({"id": command.id, "status": refusal.status, "error": refusal.body})
    else:
        client.send({"id": command.id, "status": 200, "result": {"subscriptionId": 0}})


def warn_spot(client: Client) -> None:
    client.send({"event": {"e": "serverShutdown", "E": client.time_ms}})


@attrs.define
class _ListenKey:
    text: str
    segment: str
    account: SimulatedAccount
    expiry_ms: int = 0


def _live_keys(caller: Call | Client, segment: str) -> list[_ListenKey]:
    keys = caller.venue_state.get("listen keys", {}).values()
    return [key for key in keys if key.segment == segment and key.expiry_ms > caller.time_ms]


def greet_futures(segment: str, client: Client) -> None:
    """A key that is dead, or another segment's, leaves the socket open and silent."""
    text = client.params.get("listenKey") or client.path.rpartition("/")[2]
    for key in _live_keys(client, segment):
        if key.text == text:
            _listen(client, key)


def _listen(client: Client, key: _ListenKey) -> None:
    def is_wanted(event: Row) -> bool:
        """USD-M sends only the events that the address names."""
        return key.segment != "usdm" or event["e"] in client.params.get("events", "").split("/")

    def push(change: Change) -> Iterator[Frame]:
        if key.expiry_ms > client.time_ms:
            yield from filter(is_wanted, _push_futures(key.segment, change))

    def expire() -> None:
        key.expiry_ms = 0
        client.cancel_timer("listen key")
        notice: Row = {"e": "listenKeyExpired", "E": str(client.time_ms), "listenKey": key.text}
        if is_wanted(notice):
            client.send(notice)

    def watch() -> None:
        if (left_ms := key.expiry_ms - client.time_ms) > 0:
            client.set_timer("listen key", left_ms / 1000, watch)
        else:
            expire()

    key.account.listen(client, push, expire)
    watch()


# REST


def _keep_key(segment: str, account: SimulatedAccount, call: Call) -> Response:
    key = next((each for each in _live_keys(call, segment) if each.account is account), None)
    if key is None and call.method == "POST":
        text = hashlib.sha256(f"{account.secret} {segment} {call.time_ms}".encode()).hexdigest()
        key = _ListenKey(text, segment, account)
        call.venue_state.setdefault("listen keys", {})[account.key, segment] = key
    if key is None:
        return _error(400, -1125, "This listenKey does not exist.")
    key.expiry_ms = 0 if call.method == "DELETE" else call.time_ms + _HOUR_MS
    return Response({} if call.method == "DELETE" else {"listenKey": key.text})


def _authorized(answer: Answer, segment: str, call: Call) -> Response:
    if (account := find_account(call, call.headers.get("x-mbx-apikey"))) is None:
        return _error(*_DENIALS["key"])
    if answer is not _keep_key:
        text = call.target.partition("?")[2].rpartition("&signature=")[0]
        if refusal := _deny(account, call.params, text, call.time_ms):
            return refusal
    elif account.denial in ("key", "permission"):  # A listen key has no signature and no time.
        return _error(*_DENIALS[account.denial])
    return answer(segment, account, call)


def _order(order: TrueOrder) -> Row:
    row: Row = {"symbol": order.instrument.native, "orderId": order.id, "type": "LIMIT"}
    row |= {"clientOrderId": _name(order), "side": order.side.upper(), "status": _status(order)}
    row |= {"price": plain(order.price), "origQty": plain(order.size)}
    row |= {"executedQty": plain(order.filled), "updateTime": order.time_ms}
    if order.instrument.kind == "spot":
        return row
    return row | {"positionSide": _LEGS[order.leg], "reduceOnly": order.reduce_only}


def _orders(segment: str, account: SimulatedAccount, call: Call) -> list[TrueOrder]:
    return [
        order
        for order in account.orders.values()
        if order.instrument.segment == segment
        and call.params.get("symbol") in (None, order.instrument.native)
    ]


def _list_orders(segment: str, account: SimulatedAccount, call: Call) -> Response:
    return Response([_order(x) for x in _orders(segment, account, call) if x.state == "open"])


def _find_order(segment: str, account: SimulatedAccount, call: Call) -> Response:
    for order in reversed(_orders(segment, account, call)):
        if _name(order) == call.params.get("origClientOrderId"):
            return Response(_order(order))
    return _error(400, -2013, "Order does not exist.")


def _trade(fill: TrueFill) -> Row:
    row: Row = {"symbol": fill.instrument.native, "id": fill.sequence, "time": fill.time_ms}
    row |= {"orderId": _order_of(fill).id, "price": plain(fill.price), "qty": plain(fill.size)}
    row |= {"commission": "0", "commissionAsset": "BNB"}
    if fill.instrument.kind == "spot":
        return row | {"isBuyer": fill.side == "buy"}
    return row | {"side": fill.side.upper(), "positionSide": _LEGS[fill.leg]}


def _list_trades(segment: str, account: SimulatedAccount, call: Call) -> Response:
    params, span_ms = call.params, (24 if segment == "spot" else 7 * 24) * _HOUR_MS
    end_ms = whole_number(params.get("endTime"), call.time_ms)
    start_ms = whole_number(params.get("startTime"), 0 if "fromId" in params else end_ms - span_ms)
    if "symbol" not in params:
        return _error(400, -1102, "Mandatory parameter 'symbol' was not sent.")
    if "fromId" in params and params.keys() & {"startTime", "endTime"}:
        return _error(400, -1128, "Combination of optional parameters invalid.")
    if "fromId" not in params and end_ms - start_ms > span_ms:
        return _error(400, -1127, "Lookup interval is too big.")
    fills = [
        fill
        for fill in filter(_is_trade, account.fills)
        if (fill.instrument.segment, fill.instrument.native) == (segment, params["symbol"])
        and start_ms <= fill.time_ms <= end_ms
        and fill.sequence >= whole_number(params.get("fromId"), 0)
    ]
    return Response([*map(_trade, fills[: min(whole_number(params.get("limit"), 500), 1000)])])


def _position(leg: TruePosition) -> Row:
    row: Row = {"symbol": leg.instrument.native, "positionSide": _LEGS[leg.leg]}
    row |= {"positionAmt": plain(leg.size), "entryPrice": plain(leg.entry_price)}
    return row | {"updateTime": leg.time_ms}


def _legs(segment: str, account: SimulatedAccount, call: Call) -> list[TruePosition]:
    """USD-M lists what is open. COIN-M adds every other leg, with no time."""
    legs = [each for each in account.read_positions(call) if each.instrument.segment == segment]
    if segment == "usdm":
        return legs
    held = {(each.instrument.native, each.leg) for each in legs}
    return legs + [
        TruePosition(instrument=instrument, leg=leg)
        for instrument in call.instruments(segment)
        for leg in (_LEGS if account.hedged else ["net"])
        if (instrument.native, leg) not in held
    ]


def _list_positions(segment: str, account: SimulatedAccount, call: Call) -> Response:
    trading = {each.native for each in call.instruments(segment) if each.state == "trading"}
    return Response(
        [
            _position(leg)
            | {"markPrice": plain(account.mark_price(leg.instrument)) if leg.size else "0"}
            for leg in _legs(segment, account, call)
            if segment == "usdm" or leg.instrument.native in trading
        ]
    )


def _show_account(segment: str, account: SimulatedAccount, call: Call) -> Response:
    if segment == "coinm":
        positions = [*map(_position, _legs(segment, account, call))]
        return Response({"assets": [], "positions": positions})
    balances = [
        {"asset": each.asset, "free": plain(each.total), "locked": "0"}
        for each in account.read_balances(call)
        if each.total or call.params.get("omitZeroBalances") != "true"
    ]
    time_ms = max((each.time_ms for each in account.balances.values()), default=0)
    return Response({"accountType": "SPOT", "updateTime": time_ms, "balances": balances})


def _list_nothing(segment: str, account: SimulatedAccount, call: Call) -> Response:
    return Response([])


_ROUTES: dict[str, dict[str, tuple[int, Answer]]] = {
    "spot": {
        "/api/v3/openOrders": (80, _list_orders),
        "/api/v3/order": (4, _find_order),
        "/api/v3/myTrades": (20, _list_trades),
        "/api/v3/account": (20, _show_account),
    },
    "usdm": {"/fapi/v3/positionRisk": (5, _list_positions), "/fapi/v3/balance": (5, _list_nothing)},
    "coinm": {
        "/dapi/v1/positionRisk": (1, _list_positions),
        "/dapi/v1/account": (5, _show_account),
    },
}
_FUTURES_ROUTES: dict[str, tuple[int, Answer]] = {
    "listenKey": (1, _keep_key),
    "openOrders": (40, _list_orders),
    "openAlgoOrders": (40, _list_nothing),
    "order": (1, _find_order),
    "userTrades": (5, _list_trades),
}


def routes() -> Iterator[tuple[str, str, int, Callable[[Call], Response]]]:
    """Each path with its segment, its weight when no symbol is named, and its answer."""
    for segment, own in _ROUTES.items():
        root = {"usdm": "/fapi/v1", "coinm": "/dapi/v1"}.get(segment)
        named = {f"{root}/{name}": route for name, route in _FUTURES_ROUTES.items() if root}
        for path, (weight, answer) in (own | named).items():
            yield path, segment, weight, partial(_authorized, answer, segment)
