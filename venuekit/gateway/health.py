"""The values that `Gateway.health` returns."""

import attrs


@attrs.frozen(kw_only=True)
class ClientHealth:
    """One client. `behind` counts subscriptions that lost their backlog and await a snapshot."""

    peer: str
    protocol: str | None
    subscriptions: int
    queued_bytes: int
    behind: int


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
