"""The Gateway view's two tables, which one filter narrows together."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

import attrs

from venuekit.gateway.health import ClientHealth, GatewayHealth

NAMES_SHOWN = 5
TROUBLED = ("behind", "dismissed", "stopped")

Held: TypeAlias = tuple[str, str | None]
# A client, with those of its subscriptions that match.
Match: TypeAlias = tuple[ClientHealth, Sequence[Held]]


def match_clients(
    health: GatewayHealth, words: Sequence[str], matches: Callable[..., bool]
) -> list[Match]:
    """Select what each client holds, if every word fits either the client or the subscription."""

    @cache
    def fitting(rest: tuple[str, ...]) -> set[Held]:
        every = ((each.channel, each.market) for each in health.subscriptions)
        return {(channel, x) for channel, x in every if matches(rest, channel, x or "")}

    found: list[Match] = []
    for client in health.clients:
        rest = tuple(x for x in words if not matches([x], _label(client), client.state))
        if not rest:
            found.append((client, client.held))
        elif held := [*filter(fitting(rest).__contains__, client.held)]:
            found.append((client, held))
    # The sort is stable, so that healthy clients keep their places.
    return sorted(found, key=lambda x: -x[0].waiting_s - 1 if x[0].state in TROUBLED else 0)


def client_row(match: Match) -> dict[str, Any]:
    client, held = match
    return attrs.asdict(client, recurse=False) | {
        "label": _label(client),
        "held": [f"{market or 'all'} {channel}" for channel, market in held[:NAMES_SHOWN]],
        "held_total": len(held),
    }


def subscription_table(
    health: GatewayHealth, clients: Sequence[Match], rows_max: int
) -> dict[str, Any]:
    holders: dict[Held, list[ClientHealth]] = {}
    for client, held in clients:
        for each in held:
            holders.setdefault(each, []).append(client)
    wanted = [each for each in health.subscriptions if (each.channel, each.market) in holders]
    wanted.sort(key=lambda each: (-each.clients, each.market or "", each.channel))
    rows = []
    for subscription in wanted[:rows_max]:
        found = holders[subscription.channel, subscription.market]
        names = {"holders": [*map(_label, found[:NAMES_SHOWN])], "holders_total": len(found)}
        rows.append(attrs.asdict(subscription) | names)
    return {"subscriptions": rows, "subscriptions_total": len(wanted)}


def _label(client: ClientHealth) -> str:
    return f"unix#{client.number}" if client.peer == "unix" else client.peer
