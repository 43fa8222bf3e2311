"""The channel protocol's requests: `{"id":...,"type":...,"channel":...,"data":{...}}`."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from venuekit.gateway.channels import (
    AllTickersGroup,
    BookGroup,
    ChannelGroup,
    TickerGroup,
    TradesGroup,
)
from venuekit.gateway.fanout import ClientSubscription, Data, SubscriptionKey, now_ms
from venuekit.gateway.inventory_mirror import position_name
from venuekit.gateway.limits import Refusal
from venuekit.gateway.private import BalancesGroup, OrdersGroup, PositionsGroup, PrivateGroup
from venuekit.gateway.requests import Request, expect, id_of, pick
from venuekit.gateway.session import ClientSession
from venuekit.gateway.symbols import refusing_failed_lookups
from venuekit.gateway.tokens import NO_TOKENS
from venuekit.model.errors import excerpt
from venuekit.model.log import log

DEPTH_DEFAULT = 20
CHANNELS: dict[str, type[ChannelGroup]] = {
    "orderbook": BookGroup,
    "trades": TradesGroup,
    "ticker": TickerGroup,
    "ticker_all": AllTickersGroup,
    "orders": OrdersGroup,
    "positions": PositionsGroup,
    "balances": BalancesGroup,
}
_SYMBOL_OPTIONAL, _SYMBOL_IGNORED = ("orders", "positions"), ("ticker_all", "balances")


async def handle(session: ClientSession, request: Request, deadline_s: float) -> None:
    """Answer a request. Raises Refusal, also if a symbol is not resolved by the deadline."""
    kind = pick("type", request.get("type"), _HANDLERS, "UNKNOWN_TYPE")
    await _HANDLERS[kind](session, request, deadline_s)


def is_probe(request: Request) -> bool:
    """Return whether this is a ping that measures lag, which must not wait for earlier requests."""
    data = request.get("data")
    return _is_type(request, "ping") and isinstance(data, dict) and data.get("lag") is True


def _is_type(request: Request, kind: str) -> bool:
    return (_text(request.get("type")) or "").strip().lower() == kind


def refuse(session: ClientSession, request: Request, refusal: Refusal) -> None:
    if _is_type(request, "subscribe"):
        data = request.get("data")
        symbol = _text(data.get("symbol")) if isinstance(data, dict) else None
        _reply(session, request, "subscribe_error", {"symbol": symbol, **_failure(refusal)})
    else:
        _reply(session, request, "error", _failure(refusal))


def _reply(session: ClientSession, request: Request, kind: str, data: Data) -> None:
    message = {"id": id_of(request), "type": kind}
    if (channel := _text(request.get("channel"))) is not None:
        message["channel"] = channel
    session.send({**message, "timestamp": now_ms(), "data": data})


async def _subscribe(session: ClientSession, request: Request, deadline_s: float) -> None:
    key, kind = await _read_subscription(
        session, request.get("channel"), _data(request), deadline_s
    )
    session.check_limit({(key.channel, key.symbol)})
    subscription = session.prepare(key, kind)
    _reply(session, request, "subscribed", _describe(subscription))
    session.begin([subscription])


async def _subscribe_batch(session: ClientSession, request: Request, deadline_s: float) -> None:
    entries = expect("`data.subscriptions`", _data(request).get("subscriptions"), list)
    if len(entries) > (most := session.context.limits.batch_max):
        raise Refusal("BATCH_LIMIT", f"A batch has at most {most} subscriptions. Send several.")
    keys, failed = {}, []
    for entry in entries:
        try:
            fields = expect("Each of `subscriptions`", entry, dict)
            key, kind = await _read_subscription(session, fields.get("channel"), fields, deadline_s)
            keys[key.channel, key.symbol] = key, kind, entry
        except Refusal as refusal:
            failed.append(_failed(entry, refusal))
    made: dict[tuple[str, str | None], ClientSubscription] = {}
    for name, (key, kind, entry) in keys.items():
        try:
            session.check_limit({name, *made})
            made[name] = session.prepare(key, kind)
        except Refusal as refusal:
            failed.append(_failed(entry, refusal))
    successful = [*map(_describe, made.values())]
    _reply(session, request, "subscribed_batch", {"successful": successful, "failed": failed})
    session.begin([*made.values()])


async def _unsubscribe(session: ClientSession, request: Request, deadline_s: float) -> None:
    channel = pick("channel", request.get("channel"), CHANNELS, "INVALID_CHANNEL")
    symbol = _read_symbol(channel, _data(request))
    names = [(channel, symbol)] if (channel, symbol) in session.subscriptions else []
    if not names and symbol is not None:  # The client may have spelled it differently before.
        with suppress(Refusal):
            market = await _resolve(session, channel, symbol, deadline_s)
            held = session.subscriptions.items()
            names = [k for k, s in held if k[0] == channel and s.group.key.market == market]
    if not names:
        what = channel if symbol is None else f"{channel} of {excerpt(symbol, 60)!r}"
        raise Refusal("NOT_SUBSCRIBED", f"This connection has no {what}. See get_subscriptions.")
    for name in names:
        session.unsubscribe(name)
    _reply(session, request, "unsubscribed", {"symbol": symbol})


async def _unsubscribe_all(session: ClientSession, request: Request, _: float) -> None:
    ended = [*map(_describe, session.subscriptions.values())]
    session.unsubscribe_all()
    _reply(session, request, "unsubscribed", {"subscriptions": ended})


async def _get_subscriptions(session: ClientSession, request: Request, _: float) -> None:
    held = [*map(_describe, session.subscriptions.values())]
    _reply(session, request, "subscriptions", {"subscriptions": held})


async def _get_symbols(session: ClientSession, request: Request, _: float) -> None:
    rows, unavailable = await session.context.symbols.describe()
    _reply(session, request, "symbols", {"symbols": rows, "unavailable": unavailable})


async def _auth(session: ClientSession, request: Request, deadline_s: float) -> None:
    token = expect("`data.token`", _data(request).get("token"), str)
    if not (tokens := session.context.tokens):
        raise Refusal("AUTH_FAILED", NO_TOKENS)
    if not (
        accounts := await tokens.accounts_of(token, session.peer.rsplit(":", 1)[0], deadline_s)
    ):
        session.wrong_tokens += 1
        log(logging.WARNING, "gateway client %s gave a wrong token", session.peer)
        raise Refusal("AUTH_FAILED", "That is not one of this gateway's tokens.")
    if session.accounts and session.accounts != accounts:
        raise Refusal("AUTH_FAILED", "This connection has another token's accounts. Open another.")
    session.accounts = accounts
    _reply(session, request, "authenticated", {"accounts": sorted(accounts)})


async def _ping(session: ClientSession, request: Request, _: float) -> None:
    session.queue_pending()
    data: Data = {}
    if is_probe(request):
        data["lags"] = [
            {"channel": channel, "symbol": symbol, "lag_ms": round(lag_s * 1000)}
            for (channel, symbol), subscription in session.subscriptions.items()
            if (lag_s := subscription.group.lag_s()) is not None
        ]
    _reply(session, request, "pong", data)


_HANDLERS: dict[str, Callable[[ClientSession, Request, float], Awaitable[None]]] = {
    "subscribe": _subscribe,
    "subscribe_batch": _subscribe_batch,
    "unsubscribe": _unsubscribe,
    "unsubscribe_all": _unsubscribe_all,
    "get_subscriptions": _get_subscriptions,
    "get_symbols": _get_symbols,
    "auth": _auth,
    "ping": _ping,
}


async def _read_subscription(
    session: ClientSession, name: object, fields: Request, deadline_s: float
) -> tuple[SubscriptionKey, type[ChannelGroup]]:
    channel = pick("channel", name, CHANNELS, "INVALID_CHANNEL")
    is_private = issubclass(CHANNELS[channel], PrivateGroup)
    if is_private and not session.accounts:
        remedy = "Send that first, with a token." if session.context.tokens else NO_TOKENS
        raise Refusal("AUTH_REQUIRED", f"{channel} needs `auth`. {remedy}")
    symbol = _read_symbol(channel, fields)
    depth = (
        _read_depth(fields, session.context.limits.depth_max) if channel == "orderbook" else None
    )
    market = None if symbol is None else await _resolve(session, channel, symbol, deadline_s)
    accounts = session.accounts if is_private else frozenset()
    return SubscriptionKey(channel, symbol, market, depth, accounts), CHANNELS[channel]


async def _resolve(session: ClientSession, channel: str, symbol: str, deadline_s: float) -> str:
    """Return a symbol's market. On a private channel it need not be served or published."""
    symbols, holdings = session.context.symbols, session.context.upstream.holdings
    if holdings is None or not issubclass(CHANNELS[channel], PrivateGroup):
        return await symbols.resolve(symbol, deadline_s)
    with refusing_failed_lookups(deadline_s):
        found = await holdings.find(symbol, session.accounts, symbols.default_venue)
    return position_name(found) if channel == "positions" else found.market


def _read_symbol(channel: str, fields: Request) -> str | None:
    symbol = fields.get("symbol")
    if channel in _SYMBOL_IGNORED or (channel in _SYMBOL_OPTIONAL and symbol is None):
        return None
    return expect(f"The `symbol` of {channel}", symbol, str, "INVALID_SYMBOL")


def _read_depth(fields: Request, most: int) -> int:
    if (depth := fields.get("depth")) is None:
        return min(DEPTH_DEFAULT, most)
    text = str(depth).strip().removesuffix(".0") if isinstance(depth, str | int | float) else ""
    if not (len(text) < 10 and text.isdecimal() and 1 <= int(text) <= most):
        raise Refusal("INVALID_DEPTH", f"`depth` must be a whole number from 1 to {most}.")
    return int(text)


def _data(request: Request) -> Request:
    return {} if request.get("data") is None else expect("`data`", request["data"], dict)


def _describe(subscription: ClientSubscription) -> Data:
    key = subscription.group.key
    depth = {} if key.depth is None else {"depth": key.depth}
    names = {"channel": key.channel, "symbol": key.symbol}
    return {**names, **depth, "subscription_id": subscription.id}


def _failed(entry: object, refusal: Refusal) -> Data:
    fields = entry if isinstance(entry, dict) else {}
    return {name: _text(fields.get(name)) for name in ("channel", "symbol")} | _failure(refusal)


def _failure(refusal: Refusal) -> Data:
    return {"code": refusal.code, "message": str(refusal)}


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None
