"""The channel protocol's requests: `{"id":...,"type":...,"channel":...,"data":{...}}`."""

from contextlib import suppress

import attrs

from venuekit.feed.options import check_offered, choose_channel
from venuekit.gateway.channels import (
    AllTickersGroup,
    BookGroup,
    CandlesGroup,
    LiquidationsGroup,
    TickerGroup,
    TradesGroup,
)
from venuekit.gateway.fanout import ClientSubscription, FanoutGroup, SubscriptionKey
from venuekit.gateway.inventory_mirror import position_name
from venuekit.gateway.limits import Refusal
from venuekit.gateway.messages import Data, Request, expect, id_of, now_ms, pick
from venuekit.gateway.private import BalancesGroup, OrdersGroup, PositionsGroup, PrivateGroup
from venuekit.gateway.session import ClientSession
from venuekit.gateway.symbols import refusing_failed_lookups
from venuekit.gateway.tokens import NO_TOKENS
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.intervals import CANDLE_CHANNELS

DEPTH_DEFAULT = 20
CHANNELS: dict[str, type[FanoutGroup]] = {
    "orderbook": BookGroup,
    "trades": TradesGroup,
    "ticker": TickerGroup,
    "ticker_all": AllTickersGroup,
    "orders": OrdersGroup,
    "positions": PositionsGroup,
    "balances": BalancesGroup,
    "liquidations": LiquidationsGroup,
    **dict.fromkeys(CANDLE_CHANNELS.values(), CandlesGroup),
}
_SYMBOL_OPTIONAL, _SYMBOL_IGNORED = ("orders", "positions"), ("ticker_all", "balances")


async def handle(session: ClientSession, request: Request, deadline_s: float) -> None:
    """Answer a request. Raises Refusal, also if a symbol is not resolved by the deadline."""
    kind = pick("type", request.get("type"), _HANDLERS, "UNKNOWN_TYPE")
    await _HANDLERS[kind](_Handler(session, request, deadline_s))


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


@attrs.frozen
class _Handler:
    """Answers one request. It has a method for each `type` of request."""

    session: ClientSession
    request: Request
    deadline_s: float

    async def subscribe(self) -> None:
        key = await self._read_key(self.request.get("channel"), self._data())
        self.session.check_limit({key.name})
        subscription = self.session.prepare(key)
        self._reply("subscribed", _describe(subscription))
        self.session.begin([subscription])

    async def subscribe_batch(self) -> None:
        entries = expect("`data.subscriptions`", self._data().get("subscriptions"), list)
        if len(entries) > (most := self.session.context.limits.batch_max):
            raise Refusal("BATCH_LIMIT", f"A batch has at most {most} subscriptions. Send several.")
        keys, failed = {}, []
        for entry in entries:
            try:
                fields = expect("Each of `subscriptions`", entry, dict)
                key = await self._read_key(fields.get("channel"), fields)
                keys[key.name] = key, entry
            except Refusal as refusal:
                failed.append(_failed(entry, refusal))
        made: list[ClientSubscription] = []
        for key, entry in keys.values():
            try:
                self.session.check_limit({key.name, *(each.group.key.name for each in made)})
                made.append(self.session.prepare(key))
            except Refusal as refusal:
                failed.append(_failed(entry, refusal))
        self._reply("subscribed_batch", {"successful": [*map(_describe, made)], "failed": failed})
        self.session.begin(made)

    async def unsubscribe(self) -> None:
        channel = _read_channel(self.request.get("channel"))
        symbol = _read_symbol(channel, self._data())
        names = [(channel, symbol)] if (channel, symbol) in self.session.subscriptions else []
        if not names and symbol is not None:  # The client may have spelled it differently before.
            with suppress(Refusal):
                market = await self._resolve(channel, symbol)
                held = self.session.names_of(CHANNELS[channel], market)
                names = [name for name in held if name[0] == channel]
        if not names:
            what = channel if symbol is None else f"{channel} of {excerpt(symbol, 60)!r}"
            message = f"This connection has no {what}. See get_subscriptions."
            raise Refusal("NOT_SUBSCRIBED", message)
        for name in names:
            self.session.unsubscribe(name)
        self._reply("unsubscribed", {"symbol": symbol})

    async def unsubscribe_all(self) -> None:
        ended = [*map(_describe, self.session.subscriptions.values())]
        self.session.unsubscribe_all()
        self._reply("unsubscribed", {"subscriptions": ended})

    async def get_subscriptions(self) -> None:
        held = [*map(_describe, self.session.subscriptions.values())]
        self._reply("subscriptions", {"subscriptions": held})

    async def get_symbols(self) -> None:
        rows, unavailable = await self.session.context.symbols.describe()
        self._reply("symbols", {"symbols": rows, "unavailable": unavailable})

    async def auth(self) -> None:
        token = expect("`data.token`", self._data().get("token"), str)
        await self.session.authenticate(token, self.deadline_s)
        self._reply("authenticated", {"accounts": sorted(self.session.accounts)})

    async def ping(self) -> None:
        self.session.queue_pending()
        lags = (
            {"channel": channel, "symbol": symbol, "lag_ms": round(lag_s * 1000)}
            for (channel, symbol), subscription in self.session.subscriptions.items()
            if (lag_s := subscription.group.lag_s()) is not None
        )
        self._reply("pong", {"lags": list(lags)} if is_probe(self.request) else {})

    def _data(self) -> Request:
        data = self.request.get("data")
        return {} if data is None else expect("`data`", data, dict)

    def _reply(self, kind: str, data: Data) -> None:
        _reply(self.session, self.request, kind, data)

    async def _read_key(self, name: object, fields: Request) -> SubscriptionKey:
        channel = _read_channel(name)
        context, is_private = self.session.context, issubclass(CHANNELS[channel], PrivateGroup)
        if is_private and not self.session.accounts:
            remedy = "Send that first, with a token." if context.tokens else NO_TOKENS
            raise Refusal("AUTH_REQUIRED", f"{channel} needs `auth`. {remedy}")
        symbol = _read_symbol(channel, fields)
        depth = _read_depth(fields, context.limits.depth_max) if channel == "orderbook" else None
        market = None if symbol is None else await self._resolve(channel, symbol)
        if depth and market and (kept := context.upstream.view.shallow_levels(market)):
            _check_shallow(fields, depth, market, kept)
        accounts = self.session.accounts if is_private else frozenset()
        return SubscriptionKey(CHANNELS[channel], channel, symbol, market, depth, accounts)

    async def _resolve(self, channel: str, symbol: str) -> str:
        """Return a symbol's market. On a private channel it need not be served or published."""
        symbols, holdings = self.session.context.symbols, self.session.context.upstream.holdings
        if holdings is None or not issubclass(CHANNELS[channel], PrivateGroup):
            return await symbols.resolve(symbol, self.deadline_s)
        with refusing_failed_lookups(self.deadline_s):
            found = await holdings.find(symbol, self.session.accounts, symbols.default_venue)
        return position_name(found) if channel == "positions" else found.market


_HANDLERS = {
    "subscribe": _Handler.subscribe,
    "subscribe_batch": _Handler.subscribe_batch,
    "unsubscribe": _Handler.unsubscribe,
    "unsubscribe_all": _Handler.unsubscribe_all,
    "get_subscriptions": _Handler.get_subscriptions,
    "get_symbols": _Handler.get_symbols,
    "auth": _Handler.auth,
    "ping": _Handler.ping,
}


def _read_channel(name: object) -> str:
    if not (isinstance(name, str) and name.strip().lower().startswith("candles")):
        named = [each for each in CHANNELS if ":" not in each]
        return pick("channel", name, [*named, "candles:1m"], "INVALID_CHANNEL")
    try:
        check_offered("The gateway", channel := choose_channel(name))
    except UsageError as error:
        raise Refusal("INVALID_CHANNEL", str(error)) from None
    return channel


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


def _check_shallow(fields: Request, depth: int, market: str, kept: int) -> None:
    """A book with fewer levels serves a client that names no `depth`, or a lower `depth_min`."""
    needed = fields.get("depth_min", 0 if fields.get("depth") is None else depth)
    if not isinstance(needed, int) or min(needed, depth) > kept:
        raise Refusal(
            "INVALID_DEPTH",
            f"The gateway has {kept} levels of {market}. Lower `depth`, or leave it out.",
        )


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
