"""What the built-in simulators share.

It is apart from the adapters' helpers, so that one mistake cannot be on both sides of a test.
"""

import re

from venuekit.testing.accounts import TrueFill, TrueOrder

# When every simulated future and option expires: 2035-12-28 08:00 UTC.
EXPIRY_NS = 2_082_441_600 * 10**9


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
