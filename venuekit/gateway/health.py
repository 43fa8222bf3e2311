"""The values that `Gateway.health` returns."""

from typing import Literal, TypeAlias

import attrs

ClientState: TypeAlias = Literal["keeping_up", "behind", "stopped", "dismissed", "closing"]


@attrs.frozen(kw_only=True)
class ClientHealth:
    """One client. `behind` counts subscriptions that lost their backlog and await a snapshot.

    `number` counts connections from 1, which tells apart those of a Unix socket. `waiting_s` is how
    long it has left something unread, and `held` has the channel and market of each subscription.
    """

    peer: str
    protocol: str | None
    subscriptions: int
    queued_bytes: int
    behind: int
    number: int = 0
    state: ClientState = "keeping_up"
    waiting_s: float = 0.0
    held: tuple[tuple[str, str | None], ...] = ()


@attrs.frozen(kw_only=True)
class SubscriptionHealth:
    channel: str
    market: str | None
    clients: int


@attrs.frozen(kw_only=True)
class GatewayHealth:
    """A gateway's state. `upstream` counts feed channels, and the last four fields are totals."""

    clients: tuple[ClientHealth, ...]
    subscriptions: tuple[SubscriptionHealth, ...]
    upstream: int
    deliveries: int
    conflations: int
    dismissals: int
    refusals: int
