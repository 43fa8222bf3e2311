"""What most simulated venues need. No adapter uses it, so no mistake is on both sides of a test."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any, cast

from venuekit.model.instruments import Instrument

# When every simulated future and option expires: 2035-12-28 08:00 UTC.
_EXPIRY_NS = 2_082_441_600 * 10**9


def define_instrument(
    venue: str, native: str, kind: str, base: str, quote: str, tick: str, lot: str, **fields: Any
) -> Instrument:
    """Make an instrument by the usual conventions, under which a USD contract is inverse.

    An option's `native` symbol ends in its strike and its right, as in `-70000-C`. `fields`
    are further fields of the instrument, and override those conventions.
    """
    inverse = quote == "USD" and kind != "spot"
    if kind == "option":
        *_, strike, right = native.split("-")
        fields |= {"strike": Decimal(strike), "right": "call" if right == "C" else "put"}
    usual: dict[str, Any] = {
        "settle": None if kind == "spot" else base if inverse else quote,
        "unit_asset": quote if inverse and kind != "option" else base,
        "expiry_ns": _EXPIRY_NS if kind in ("future", "option") else None,
    }
    return Instrument(
        venue=venue,
        native=native,
        kind=cast(Any, kind),
        base=base,
        quote=quote,
        tick_size=Decimal(tick),
        lot_size=Decimal(lot),
        **usual | fields,
    )


def whole_number(value: object, default: int, *, prefix: str = "") -> int:
    """Read a request's parameter, which may start with `prefix`. Anything else gives `default`."""
    text = str(value).removeprefix(prefix)
    return int(text) if re.fullmatch(r"[0-9]{1,19}", text) else default


def rfc3339(time_ms: int, decimals: int = 3) -> str:
    """Write a time as in "2030-01-01T00:00:00.250Z", padded with zeros to `decimals`."""
    whole_s, rest_ms = divmod(time_ms, 1000)
    fraction = f".{rest_ms:03}".ljust(decimals + 1, "0")[: decimals + 1].rstrip(".")
    return f"{datetime.fromtimestamp(whole_s, UTC):%Y-%m-%dT%H:%M:%S}{fraction}Z"
