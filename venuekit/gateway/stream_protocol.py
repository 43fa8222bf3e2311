"""The stream protocol's requests: `{"method":"SUBSCRIBE","params":[...],"id":1}`."""

from contextlib import suppress

from venuekit.gateway.channels import ChannelAudience
from venuekit.gateway.fanout import Subscription, Wish
from venuekit.gateway.forwarding import ForwardedStream
from venuekit.gateway.limits import Refusal
from venuekit.gateway.member import Member
from venuekit.gateway.requests import Request, check_id, expect, id_of, pick
from venuekit.gateway.streams import STREAMS
from venuekit.model.errors import excerpt

_INVALID_REQUEST = 2


async def handle(member: Member, request: Request, deadline_s: float) -> None:
    """Every name counts, or none does. Raises Refusal."""
    check_id(request)
    method = pick("method", request.get("method"), ("subscribe", "unsubscribe"), "UNKNOWN_TYPE")
    params = expect("`params`", request.get("params"), list)
    keys = [*dict.fromkeys(_split(expect("Each of `params`", name, str)) for name in params)]
    if method == "unsubscribe":
        await _unsubscribe(member, keys, deadline_s)
        member.send({"result": None, "id": id_of(request)})
        return
    member.check_room({*keys})
    wishes = [await _read(member, *k, deadline_s) for k in keys if k not in member.subscriptions]
    await member.hub.forwarding.get_ready(wishes, deadline_s)
    made: list[Subscription] = []
    try:
        for wish, kind in wishes:
            made.append(member.prepare(wish, kind))
    except Refusal:
        for subscription in made:
            member.abandon(subscription)
        raise
    member.send({"result": None, "id": id_of(request)})
    member.begin(made)


def refuse(member: Member, request: Request, refusal: Refusal) -> None:
    member.send({"error": {"code": _INVALID_REQUEST, "msg": str(refusal)}, "id": id_of(request)})


def _split(name: str) -> tuple[str, str]:
    prefix, _, symbol = name.strip().partition(".")
    if prefix.lower() not in STREAMS or not symbol:
        raise Refusal(
            "INVALID_CHANNEL",
            f"{excerpt(name, 60)!r} is not a stream. Write depth., trade. or ticker. and then "
            "the symbol, as in trade.BTC_USDT.",
        )
    return prefix, symbol


async def _read(
    member: Member, prefix: str, symbol: str, deadline_s: float
) -> tuple[Wish, type[ChannelAudience]]:
    if wish := member.hub.forwarding.wish(prefix, symbol):
        return wish, ForwardedStream
    market = await member.hub.symbols.resolve(symbol, deadline_s)
    return Wish(prefix, symbol, market), STREAMS[prefix.lower()]


async def _unsubscribe(member: Member, keys: list[tuple[str, str]], deadline_s: float) -> None:
    """A stream that is not held is no error."""
    if len(keys) > (most := member.hub.limits.subscriptions_max):
        raise Refusal("BATCH_LIMIT", f"A request names at most {most} streams. Send several.")
    for key in keys:
        if key in member.subscriptions:
            member.unsubscribe(key)
            continue
        with suppress(Refusal):  # It may be spelled in another way this time.
            wish, kind = await _read(member, *key, deadline_s)
            for held, subscription in list(member.subscriptions.items()):
                audience = subscription.audience
                if type(audience) is kind and audience.wish.market == wish.market:
                    member.unsubscribe(held)
