"""What the built-in simulators share.

It is apart from the adapters' helpers, so that one mistake cannot be on both sides of a test.
"""

import re
from decimal import Decimal
from typing import Any, cast

from venuekit import Instrument
from venuekit.testing.accounts import TrueFill, TrueOrder

# When every simulated future and option expires: 2035-12-28 08:00 UTC.
_EXPIRY_NS = 2_082_441_600 * 10**9


def define_instrument(
    venue: str, native: str, kind: str, base: str, quote: str, tick: str, lot: str, **fields: Any
) -> Instrument:
    """Make an instrument by the usual conventions, under which a USD contract is inverse.

    An option's `native` symbol ends in its strike and its right, as in `-70000-C`.
    """
    inverse = quote == "USD" and kind != "spot"
    if kind == "option":
        *_, strike, right = native.split("-")
        fields |= {"strike": Decimal(strike), "right": "call" if right == "C" else "put"}
    return Instrument(
        venue=venue,
        native=native,
        kind=cast(Any, kind),
        base=base,
        quote=quote,
        settle=None if kind == "spot" else base if inverse else quote,
        tick_size=Decimal(tick),
        lot_size=Decimal(lot),
        unit_asset=quote if inverse and kind != "option" else base,
        expiry_ns=_EXPIRY_NS if kind in ("future", "option") else None,
        **fields,
    )


def whole_number(value: object, default: int, *, prefix: str = "") -> int:
    """Read a request's parameter, which may start with `prefix`. Anything else gives `default`."""
    text = str(value).removeprefix(prefix)
    return int(text) if re.fullmatch(r"[0-9]{1,19}", text) else default


def order_of(fill: TrueFill, forced_client_order_id: str = "") -> TrueOrder:
    """Return a fill's order. For a forced fill, that is an order that the venue placed itself."""
    return fill.order or TrueOrder(
        instrument=fill.instrument,
        id=fill.sequence,
        client_order_id=forced_client_order_id,
        side=fill.side,
        leg=fill.leg,
        size=fill.size,
        price=fill.price,
        reduce_only=False,
        filled=fill.size,
        state="filled",
        time_ms=fill.time_ms,
    )
