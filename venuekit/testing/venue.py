"""What a simulated venue declares: its listings, its rules and plain functions. No I/O."""

from collections.abc import Callable, Iterable, Mapping

import attrs

from venuekit.model.instruments import Instrument
from venuekit.testing.callers import Call, Client
from venuekit.testing.limits import Rules
from venuekit.testing.listing import Listing
from venuekit.testing.messages import Response


@attrs.frozen(kw_only=True)
class Socket:
    """One WebSocket path.

    Attributes:
        receive: Handles one message from a client.
        admit: Sees the handshake, and may refuse it with a Response.
        greet: Runs once the connection is open.
        warn: Sends the venue's notice that it will soon close the connection.
        wrap: Turns each outgoing message into a binary frame, as `gzip.compress` does.
        announce_market: Sends the venue's notice that a market's definition or state has changed.
        announce_maintenance: Sends the venue's notice that maintenance has begun or ended.
        stamp: Finishes each outgoing text with what belongs to one connection, such as its count
            of messages or a channel id. An update that a fault then loses has used up its number.
    """

    receive: Callable[[Client, str], None]
    rules: Rules = Rules()
    admit: Callable[[Call], Response | None] | None = None
    greet: Callable[[Client], None] | None = None
    warn: Callable[[Client], None] | None = None
    wrap: Callable[[bytes], bytes] | None = None
    announce_market: Callable[[Client, Instrument], None] | None = None
    announce_maintenance: Callable[[Client], None] | None = None
    stamp: Callable[[Client, str], str] | None = None


@attrs.frozen(kw_only=True)
class SimulatedVenue:
    """A simulated venue. Publish it in the entry-point group `venuekit.simulators`.

    `rest` and `sockets` are by path, and one part of a path may be `*`, which takes any.
    `extra_listings` lists a made-up asset once in each segment. A venue without `has_system_status`
    reports maintenance by listing every market as halted.
    """

    name: str
    listings: tuple[Listing, ...] = attrs.field(converter=tuple[Listing, ...])
    rest: Mapping[str, Callable[[Call], Response]] = attrs.field(hash=False)
    sockets: Mapping[str, Socket] = attrs.field(hash=False)
    extra_listings: Callable[[str], Iterable[Listing]] | None = None
    has_system_status: bool = False
