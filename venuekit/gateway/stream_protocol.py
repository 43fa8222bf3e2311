"""The stream protocol's requests: `{"method":"SUBSCRIBE","params":[...],"id":1}`."""

from contextlib import suppress
from typing import TypeAlias

from venuekit.gateway.fanout import ClientSubscription, SubscriptionKey
from venuekit.gateway.limits import Refusal
from venuekit.gateway.messages import Request, expect, id_of, pick
from venuekit.gateway.session import ClientSession
from venuekit.gateway.streams import STREAMS
from venuekit.model.errors import excerpt

_INVALID_REQUEST = 2
_Name: TypeAlias = tuple[str, str]  # A stream's prefix and symbol.


async def handle(session: ClientSession, request: Request, deadline_s: float) -> None:
    """Apply a request to all of its streams, or raise Refusal and apply it to none."""
    method = pick("method", request.get("method"), ("subscribe", "unsubscribe"), "UNKNOWN_TYPE")
    params = expect("`params`", request.get("params"), list)
    names = [*dict.fromkeys(_split(expect("Each of `params`", name, str)) for name in params)]
    if method == "unsubscribe":
        await _unsubscribe(session, names, deadline_s)
        session.send({"result": None, "id": id_of(request)})
        return
    session.check_limit({*names})
    keys = [await _read(session, k, deadline_s) for k in names if k not in session.subscriptions]
    await session.context.forwarding.listen_to(keys, deadline_s)
    made: list[ClientSubscription] = []
    try:
        for key in keys:
            made.append(session.prepare(key))
    except Refusal:
        for subscription in made:
            session.abandon(subscription)
        raise
    session.send({"result": None, "id": id_of(request)})
    session.begin(made)


def refuse(session: ClientSession, request: Request, refusal: Refusal) -> None:
    session.send({"error": {"code": _INVALID_REQUEST, "msg": str(refusal)}, "id": id_of(request)})


def _split(name: str) -> _Name:
    prefix, _, symbol = name.strip().partition(".")
    if prefix.lower() not in STREAMS or not symbol:
        raise Refusal(
            "INVALID_CHANNEL",
            f"{excerpt(name, 60)!r} is not a stream. Write depth., trade. or ticker. and then "
            "the symbol, as in trade.BTC_USDT.",
        )
    return prefix, symbol


async def _read(session: ClientSession, name: _Name, deadline_s: float) -> SubscriptionKey:
    prefix, symbol = name
    if key := session.context.forwarding.key(prefix, symbol):
        return key
    market = await session.context.symbols.resolve(symbol, deadline_s)
    return SubscriptionKey(STREAMS[prefix.lower()], prefix, symbol, market)


async def _unsubscribe(session: ClientSession, names: list[_Name], deadline_s: float) -> None:
    """End these streams, and ignore any that the client does not have."""
    if len(names) > (most := session.context.limits.subscriptions_max):
        raise Refusal("BATCH_LIMIT", f"A request names at most {most} streams. Send several.")
    for name in names:
        if name in session.subscriptions:
            session.unsubscribe(name)
            continue
        with suppress(Refusal):  # The client may have spelled it differently before.
            key = await _read(session, name, deadline_s)
            for held in session.names_of(key.group_type, key.market):
                session.unsubscribe(held)
