"""The limits that a venue declares."""

from typing import TypeAlias

import attrs

_positive_or_none = attrs.validators.optional(attrs.validators.gt(0))


@attrs.frozen
class Rate:
    """At most `count` in any `per_s` seconds. Declare the venue's figure: a margin is kept."""

    count: int = attrs.field(validator=attrs.validators.gt(0))
    per_s: float = attrs.field(validator=attrs.validators.gt(0))


# One rate, or several that all hold at once.
Rates: TypeAlias = Rate | tuple[Rate, ...]


def each_rate(rates: Rates) -> tuple[Rate, ...]:
    return (rates,) if isinstance(rates, Rate) else tuple(rates)


@attrs.frozen(kw_only=True)
class Limits:
    """What one segment allows. The defaults are cautious, and a tuple of rates all hold at once.

    `requests` counts subscribe and unsubscribe messages on one connection, and `connects` the
    attempts from this process. `rest` is for a segment that does not share `Venue.rest_limit`.
    A connection is replaced before it is `lifetime_s` old.
    """

    topics_per_request: int = 50
    request_bytes_max: int = 16_000
    topics_per_connection: int = 200
    books_per_connection: int = 200
    requests: Rates = Rate(5, 1)
    connects: Rates = Rate(2, 1)
    rest: Rates | None = None
    lifetime_s: float | None = None


@attrs.frozen(kw_only=True)
class AddressLimits:
    """What a venue allows one IP address, over all its segments and connections.

    Attributes:
        connects: Connection attempts.
        messages: Everything sent as text. Requests leave a quarter of it for pings.
        connections: How many may be open at once.
        topics: How many venue topics may be subscribed at once.
    """

    connects: Rates = ()
    messages: Rates = ()
    connections: int | None = attrs.field(default=None, validator=_positive_or_none)
    topics: int | None = attrs.field(default=None, validator=_positive_or_none)
