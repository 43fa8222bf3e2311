"""What `Gateway.health` gives."""

import attrs


@attrs.frozen(kw_only=True)
class ClientHealth:
    """`behind` counts its subscriptions that wait for a snapshot in place of their backlog."""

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
    """`upstream` counts the channels held for clients. The last four are totals since the start."""

    clients: tuple[ClientHealth, ...]
    subscriptions: tuple[SubscriptionHealth, ...]
    upstream: int
    deliveries: int
    conflations: int
    dismissals: int
    refusals: int
