"""The channel protocol's requests: `{"id":...,"type":...,"channel":...,"data":{...}}`."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Literal

import attrs

from venuekit.gateway.channels import AllTickers, ChannelAudience, OneTicker, OrderBook, Trades
from venuekit.gateway.fanout import Data, Subscription, Wish, now_ms
from venuekit.gateway.holdings import position_name
from venuekit.gateway.limits import Refusal
from venuekit.gateway.member import Member
from venuekit.gateway.private import Balances, Orders, Positions, PrivateAudience
from venuekit.gateway.requests import Request, check_id, expect, id_of, pick
from venuekit.gateway.symbols import looking_up
from venuekit.gateway.tokens import OFF
from venuekit.model.errors import excerpt
from venuekit.model.log import log

DEPTH_DEFAULT = 20


@attrs.frozen
class Offer:
    audience: type[ChannelAudience]
    symbol: Literal["required", "optional", "none"]

    @property
    def private(self) -> bool:
        return issubclass(self.audience, PrivateAudience)


CHANNELS = {
    "orderbook": Offer(OrderBook, "required"),
    "trades": Offer(Trades, "required"),
    "ticker": Offer(OneTicker, "required"),
    "ticker_all": Offer(AllTickers, "none"),
    "orders": Offer(Orders, "optional"),
    "positions": Offer(Positions, "optional"),
    "balances": Offer(Balances, "none"),
}


async def handle(member: Member, request: Request, deadline_s: float) -> None:
    """Raises Refusal. A name that is not resolved by the deadline is refused."""
    check_id(request)
    kind = pick("type", request.get("type"), _HANDLERS, "UNKNOWN_TYPE")
    await _HANDLERS[kind](member, request, deadline_s)


def is_probe(request: Request) -> bool:
    """Whether it is a ping that measures lag, and so must not wait for earlier requests."""
    kind, data = request.get("type"), request.get("data")
    is_ping = isinstance(kind, str) and kind.strip().lower() == "ping"
    return is_ping and isinstance(data, dict) and data.get("lag") is True


def refuse(member: Member, request: Request, refusal: Refusal) -> None:
    kind, data = request.get("type"), request.get("data")
    if isinstance(kind, str) and kind.strip().lower() == "subscribe":
        symbol = _text(data.get("symbol")) if isinstance(data, dict) else None
        _reply(member, request, "subscribe_error", {"symbol": symbol, **_failure(refusal)})
    else:
        _reply(member, request, "error", _failure(refusal))


def _reply(member: Member, request: Request, kind: str, data: Data) -> None:
    message = {"id": id_of(request), "type": kind}
    if (channel := _text(request.get("channel"))) is not None:
        message["channel"] = channel
    member.send({**message, "timestamp": now_ms(), "data": data})


async def _subscribe(member: Member, request: Request, deadline_s: float) -> None:
    wish, kind = await _read_wish(member, request.get("channel"), _data(request), deadline_s)
    member.check_room({(wish.channel, wish.symbol)})
    subscription = member.prepare(wish, kind)
    _reply(member, request, "subscribed", _describe(subscription))
    member.begin([subscription])


async def _subscribe_batch(member: Member, request: Request, deadline_s: float) -> None:
    entries = expect("`data.subscriptions`", _data(request).get("subscriptions"), list)
    if len(entries) > (most := member.hub.limits.batch_max):
        raise Refusal("BATCH_LIMIT", f"A batch has at most {most} subscriptions. Send several.")
    wishes, failed = {}, []
    for entry in entries:
        try:
            fields = expect("Each of `subscriptions`", entry, dict)
            wish, kind = await _read_wish(member, fields.get("channel"), fields, deadline_s)
            wishes[wish.channel, wish.symbol] = wish, kind, entry
        except Refusal as refusal:
            failed.append(_failed(entry, refusal))
    made: dict[tuple[str, str | None], Subscription] = {}
    for key, (wish, kind, entry) in wishes.items():
        try:
            member.check_room({key, *made})
            made[key] = member.prepare(wish, kind)
        except Refusal as refusal:
            failed.append(_failed(entry, refusal))
    successful = [*map(_describe, made.values())]
    _reply(member, request, "subscribed_batch", {"successful": successful, "failed": failed})
    member.begin([*made.values()])


async def _unsubscribe(member: Member, request: Request, deadline_s: float) -> None:
    channel = pick("channel", request.get("channel"), CHANNELS, "INVALID_CHANNEL")
    symbol = _read_symbol(channel, _data(request))
    keys = [(channel, symbol)] if (channel, symbol) in member.subscriptions else []
    if not keys and symbol is not None:  # It may be spelled in another way this time.
        with suppress(Refusal):
            market = await _resolve(member, channel, symbol, deadline_s)
            held = member.subscriptions.items()
            keys = [k for k, s in held if k[0] == channel and s.audience.wish.market == market]
    if not keys:
        what = channel if symbol is None else f"{channel} of {excerpt(symbol, 60)!r}"
        raise Refusal("NOT_SUBSCRIBED", f"This connection has no {what}. See get_subscriptions.")
    for key in keys:
        member.unsubscribe(key)
    _reply(member, request, "unsubscribed", {"symbol": symbol})


async def _unsubscribe_all(member: Member, request: Request, _: float) -> None:
    ended = [*map(_describe, member.subscriptions.values())]
    member.unsubscribe_all()
    _reply(member, request, "unsubscribed", {"subscriptions": ended})


async def _get_subscriptions(member: Member, request: Request, _: float) -> None:
    held = [*map(_describe, member.subscriptions.values())]
    _reply(member, request, "subscriptions", {"subscriptions": held})


async def _get_symbols(member: Member, request: Request, _: float) -> None:
    rows, unavailable = await member.hub.symbols.describe()
    _reply(member, request, "symbols", {"symbols": rows, "unavailable": unavailable})


async def _auth(member: Member, request: Request, deadline_s: float) -> None:
    token = expect("`data.token`", _data(request).get("token"), str)
    if not (tokens := member.hub.tokens):
        raise Refusal("AUTH_FAILED", OFF)
    if not (accounts := await tokens.accounts_of(token, member.peer.rsplit(":", 1)[0], deadline_s)):
        member.wrong_tokens += 1
        log(logging.WARNING, "gateway client %s gave a wrong token", member.peer)
        raise Refusal("AUTH_FAILED", "That is not one of this gateway's tokens.")
    if member.accounts and member.accounts != accounts:
        raise Refusal("AUTH_FAILED", "This connection has another token's accounts. Open another.")
    member.accounts = accounts
    _reply(member, request, "authenticated", {"accounts": sorted(accounts)})


async def _ping(member: Member, request: Request, _: float) -> None:
    member.bring_up_to_date()
    data: Data = {}
    if is_probe(request):
        data["lags"] = [
            {"channel": channel, "symbol": symbol, "lag_ms": round(lag_s * 1000)}
            for (channel, symbol), subscription in member.subscriptions.items()
            if (lag_s := subscription.audience.lag_s()) is not None
        ]
    _reply(member, request, "pong", data)


_HANDLERS: dict[str, Callable[[Member, Request, float], Awaitable[None]]] = {
    "subscribe": _subscribe,
    "subscribe_batch": _subscribe_batch,
    "unsubscribe": _unsubscribe,
    "unsubscribe_all": _unsubscribe_all,
    "get_subscriptions": _get_subscriptions,
    "get_symbols": _get_symbols,
    "auth": _auth,
    "ping": _ping,
}


async def _read_wish(
    member: Member, name: object, fields: Request, deadline_s: float
) -> tuple[Wish, type[ChannelAudience]]:
    channel = pick("channel", name, CHANNELS, "INVALID_CHANNEL")
    offer = CHANNELS[channel]
    if offer.private and not member.accounts:
        remedy = "Send that first, with a token." if member.hub.tokens else OFF
        raise Refusal("AUTH_REQUIRED", f"{channel} needs `auth`. {remedy}")
    symbol = _read_symbol(channel, fields)
    depth = _read_depth(fields, member.hub.limits.depth_max) if channel == "orderbook" else None
    market = None if symbol is None else await _resolve(member, channel, symbol, deadline_s)
    accounts = member.accounts if offer.private else frozenset()
    return Wish(channel, symbol, market, depth, accounts), offer.audience


async def _resolve(member: Member, channel: str, symbol: str, deadline_s: float) -> str:
    """An account's market need not be served, or published."""
    symbols, holdings = member.hub.symbols, member.hub.upstream.holdings
    if holdings is None or not CHANNELS[channel].private:
        return await symbols.resolve(symbol, deadline_s)
    with looking_up(deadline_s):
        found = await holdings.find(symbol, member.accounts, symbols.default_venue)
    return position_name(found) if channel == "positions" else found.market


def _read_symbol(channel: str, fields: Request) -> str | None:
    need, symbol = CHANNELS[channel].symbol, fields.get("symbol")
    if need == "none" or (need == "optional" and symbol is None):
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


def _describe(subscription: Subscription) -> Data:
    wish = subscription.audience.wish
    depth = {} if wish.depth is None else {"depth": wish.depth}
    names = {"channel": wish.channel, "symbol": wish.symbol}
    return {**names, **depth, "subscription_id": subscription.id}


def _failed(entry: object, refusal: Refusal) -> Data:
    fields = entry if isinstance(entry, dict) else {}
    return {name: _text(fields.get(name)) for name in ("channel", "symbol")} | _failure(refusal)


def _failure(refusal: Refusal) -> Data:
    return {"code": refusal.code, "message": str(refusal)}


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None
