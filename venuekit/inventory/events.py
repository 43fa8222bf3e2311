"""The events and the errors of an inventory.

`size` is in the venue's own unit. `quantity`, `net` and `gross` are in the asset.
"""

from collections.abc import Mapping
from decimal import Decimal
from typing import Literal, TypeAlias

import attrs

from venuekit.adapter.account_data import FillCause, OrderState
from venuekit.model.errors import VenuekitError
from venuekit.model.events import Side

DataSource: TypeAlias = Literal["stream", "rest"]
LimitRule: TypeAlias = Literal["max_net", "max_gross"]
RefusalRule: TypeAlias = (
    LimitRule | Literal["invalid", "uncertain", "no_price", "no_limit", "not_covered", "halted"]
)


@attrs.frozen(kw_only=True)
class Fill:
    """One of the account's trades, sent once. `source` is "rest" if the stream missed it."""

    account: str
    market: str
    id: str
    order_id: str
    client_order_id: str
    side: Side
    size: Decimal
    price: Decimal
    fee: Decimal | None
    fee_asset: str | None
    cause: FillCause
    source: DataSource
    venue_ns: int


@attrs.frozen(kw_only=True)
class Order:
    """An order as it now stands. It is "ended" if it is gone and the venue did not say how."""

    account: str
    market: str
    id: str
    client_order_id: str
    side: Side
    state: OrderState
    size: Decimal | None
    filled: Decimal
    price: Decimal | None
    reduce_only: bool
    venue_ns: int


@attrs.frozen(kw_only=True)
class Leg:
    """One side of a hedged position, or the whole of a one-way one. A short is negative."""

    name: str
    size: Decimal
    entry_price: Decimal | None


@attrs.frozen(kw_only=True)
class Position:
    """What one account holds in one market. A spot holding's `market` is "venue:ASSET".

    `quantity` is None for an inverse contract with no price. `netted` is false for an option.
    Profits are in the settlement asset, before fees; `realised` counts from the inventory's start.
    """

    account: str
    market: str
    asset: str
    size: Decimal
    quantity: Decimal | None
    legs: tuple[Leg, ...]
    mark_price: Decimal | None
    realised: Decimal
    unrealised: Decimal | None
    netted: bool
    certain: bool
    source: DataSource
    venue_ns: int | None


@attrs.frozen(kw_only=True)
class Balance:
    """What an account's segment owns of an asset, whether or not it counts as a position."""

    account: str
    segment: str | None
    asset: str
    total: Decimal
    available: Decimal | None


@attrs.frozen(kw_only=True)
class Exposure:
    """An asset over all accounts. Unless `certain`, the figures are only the last known."""

    asset: str
    net: Decimal
    gross: Decimal
    certain: bool
    reason: str | None
    detail: str | None
    accounts: Mapping[str, Decimal] = attrs.field(hash=False)
    max_net: Decimal | None
    max_gross: Decimal | None


@attrs.frozen(kw_only=True)
class Drift:
    """REST corrected a position's size. `hint` names a fill that equals the difference."""

    account: str
    market: str
    asset: str
    believed: Decimal
    actual: Decimal
    quantity: Decimal | None
    alert: bool
    hint: str | None


@attrs.frozen(kw_only=True)
class Breach:
    """A position has gone past a limit. A narrower limit sets `account` or `market`."""

    asset: str
    account: str | None
    market: str | None
    rule: LimitRule
    value: Decimal
    limit: Decimal


@attrs.frozen
class Halt:
    """The gate has halted new risk, or has resumed if `reason` is None."""

    reason: str | None


@attrs.frozen(kw_only=True)
class AccountStatus:
    """One segment of an account: whether it is known, how fresh it is, and what it covers.

    If only single positions are in doubt, `Inventory.accounts` names one of them in `market`.
    """

    account: str
    venue: str
    segment: str | None
    certain: bool
    reason: str | None
    detail: str | None
    streaming: bool
    covers: tuple[str, ...]
    omits: tuple[str, ...]
    fill_latency_s: float | None
    fill_latency_s_max: float | None
    confirmed_age_s: float | None
    clock_offset_s: float | None
    market: str | None = None


@attrs.frozen
class Missed:
    """The consumer fell behind, and `count` events that belong here were dropped."""

    count: int


InventoryEvent: TypeAlias = (
    Fill | Order | Position | Balance | Exposure | Drift | Breach | Halt | AccountStatus | Missed
)


class PositionUncertain(VenuekitError):
    """The position cannot be trusted just now, so there is no figure to give."""

    def __init__(self, what: str, reason: str, detail: str) -> None:
        super().__init__(f"{what} is uncertain ({reason}): {detail}")
        self.reason = reason
        self.detail = detail


class OrderRefused(VenuekitError):
    """The gate has refused an order. For a limit, `worst` is what the order could lead to."""

    def __init__(
        self,
        rule: RefusalRule,
        detail: str,
        worst: Decimal | None = None,
        limit: Decimal | None = None,
    ) -> None:
        super().__init__(f"{rule}: {detail}")
        self.rule = rule
        self.detail = detail
        self.worst = worst
        self.limit = limit
