"""The values that an account's decoders return for a frame or a REST reply.

`segment` and `symbol` are an instrument's `segment` and `native`. Sizes are in the venue's own
unit, the one that orders are placed in.
"""

from decimal import Decimal
from typing import Literal, TypeAlias

import attrs

from venuekit.adapter.messages import Control
from venuekit.model.events import Side
from venuekit.model.numbers import check_finite

OrderState: TypeAlias = Literal["open", "filled", "cancelled", "rejected", "ended"]
FillCause: TypeAlias = Literal["trade", "liquidation", "adl", "delivery"]
DenialCause: TypeAlias = Literal["key", "permission", "clock"]

NET = "net"


def _check(data: attrs.AttrsInstance) -> None:
    for value in attrs.astuple(data, recurse=False):
        if isinstance(value, Decimal):
            check_finite(value)
    if getattr(data, "side", "buy") not in ("buy", "sell"):
        raise ValueError("a side is 'buy' or 'sell'")


@attrs.frozen(kw_only=True)
class FillData:
    """A trade that changes a position or a spot holding. Funding and the like are not fills.

    `id` and `order_id` must be the same on the stream and over REST. If the venue does not name
    the leg, `legs` lists the candidates. `fee` is positive when paid.
    """

    segment: str | None = None
    symbol: str
    id: str
    order_id: str = ""
    client_order_id: str = ""
    side: Side
    size: Decimal
    price: Decimal
    venue_ns: int
    sequence: int | None = None
    legs: tuple[str, ...] = (NET,)
    fee: Decimal | None = None
    fee_asset: str | None = None
    cause: FillCause = "trade"

    def __attrs_post_init__(self) -> None:
        _check(self)
        if self.size <= 0 or self.price < 0 or not (self.id and self.legs):
            raise ValueError(f"{self.size} at {self.price} with id {self.id!r} is not a fill")


@attrs.frozen(kw_only=True)
class PositionData:
    """A position report: the whole size of one leg, negative if short.

    `leg` is "net" in one-way mode, "long" or "short" in hedge mode, and any other name for what
    the venue keeps apart, such as "isolated net". `sequence` and `venue_ns` are those of its last
    change, never of the reply or the push.
    """

    segment: str | None = None
    symbol: str
    leg: str = NET
    size: Decimal
    entry_price: Decimal | None = None
    mark_price: Decimal | None = None
    sequence: int | None = None
    venue_ns: int | None = None

    def __attrs_post_init__(self) -> None:
        _check(self)


@attrs.frozen(kw_only=True)
class OrderData:
    """An order as it now stands. One that waits for a trigger is open.

    `size` is None if it was given in the quote currency. `venue_ns` is its last change.
    """

    segment: str | None = None
    symbol: str
    id: str
    client_order_id: str = ""
    side: Side
    state: OrderState
    size: Decimal | None
    filled: Decimal
    price: Decimal | None = None
    reduce_only: bool = False
    venue_ns: int

    def __attrs_post_init__(self) -> None:
        _check(self)
        if self.filled < 0 or (self.size or 0) < 0 or not self.id:
            raise ValueError(f"order {self.id!r} cannot have filled {self.filled} of {self.size}")


@attrs.frozen(kw_only=True)
class BalanceData:
    """A balance: all that is owned of an asset, locked or not, less what is borrowed.

    The balance includes every fill up to `venue_ns`. Leave that out if no such time is known.
    """

    asset: str
    total: Decimal
    available: Decimal | None = None
    venue_ns: int | None = None

    def __attrs_post_init__(self) -> None:
        _check(self)


@attrs.frozen
class Doubt:
    """A sign that a position may have changed in a way that only a REST snapshot can show.

    Give `venue_ns` if the same record will also appear in the venue's fill history.
    """

    detail: str
    venue_ns: int | None = None


@attrs.frozen
class LoggedIn:
    """The login, or its renewal, succeeded. `token` is handed to `AccountStream.renew`."""

    token: str = attrs.field(default="", repr=False, kw_only=True)
    expires_s: float | None = attrs.field(default=None, kw_only=True)
    secrets: tuple[str, ...] = attrs.field(default=(), repr=False, kw_only=True)


@attrs.frozen
class Denial:
    """The venue will not serve these credentials. `detail` is its own wording and code."""

    cause: DenialCause
    detail: str


@attrs.frozen
class Expired:
    """The stream has stopped, although its socket may stay open."""

    detail: str


AccountData: TypeAlias = FillData | PositionData | OrderData | BalanceData | Doubt
AccountMessage: TypeAlias = AccountData | LoggedIn | Denial | Expired | Control
