"""What the built-in simulators of accounts share."""

from venuekit.testing.accounts import TrueFill, TrueOrder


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
