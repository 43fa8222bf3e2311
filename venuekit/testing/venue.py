"""What a simulated venue declares: its listings, its rules and plain functions. No I/O."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

import attrs
import msgspec

from venuekit.model.instruments import Instrument
from venuekit.testing.listing import Listing
from venuekit.testing.quotas import Quota
from venuekit.testing.topics import Frame

if TYPE_CHECKING:
    from venuekit.testing.callers import Call, Client

Shape = TypeVar("Shape")


@attrs.frozen
class Response:
    """The answer to a REST request or a refused handshake. A str `body` is sent as HTML."""

    body: Frame
    status: int = attrs.field(default=200, kw_only=True)
    headers: Mapping[str, str] = attrs.field(factory=dict, kw_only=True, hash=False)


@attrs.frozen(kw_only=True)
class Rules:
    """What a WebSocket client is held to. Each breach is recorded, and ends the connection.

    Attributes:
        connects: Attempts, over the whole venue. One too many gets HTTP 429.
        connections_max: Open at once under these rules. One too many gets HTTP 429.
        messages: What one connection sends, counting its pings and pongs.
        message_bytes_max: A longer message closes the connection with code 1009.
        ping_every_s: The server sends ping frames, and wants each echoed in `pong_within_s`.
        idle_s_max: The longest that the server may go without anything to send, replies included.
            It then closes with `idle_code`.
        lifetime_s: The server closes at this age, which is no breach.
    """

    connects: Quota | None = None
    connections_max: float = math.inf
    messages: Quota | None = None
    message_bytes_max: int = 1 << 20
    ping_every_s: float = math.inf
    pong_within_s: float = math.inf
    idle_s_max: float = math.inf
    idle_code: int = 1000
    lifetime_s: float = math.inf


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
    """

    receive: Callable[["Client", str], None]
    rules: Rules = Rules()
    admit: Callable[["Call"], Response | None] | None = None
    greet: Callable[["Client"], None] | None = None
    warn: Callable[["Client"], None] | None = None
    wrap: Callable[[bytes], bytes] | None = None
    announce_market: Callable[["Client", Instrument], None] | None = None
    announce_maintenance: Callable[["Client"], None] | None = None


@attrs.frozen(kw_only=True)
class SimulatedVenue:
    """A simulated venue. Publish it in the entry-point group `venuekit.simulators`.

    `rest` and `sockets` are by path, and a path that ends in `/*` takes any last part.
    `extra_listings` lists a made-up asset once in each segment. A venue without `has_system_status`
    tells of maintenance by listing every market as halted.
    """

    name: str
    listings: tuple[Listing, ...] = attrs.field(converter=tuple[Listing, ...])
    rest: Mapping[str, Callable[["Call"], Response]] = attrs.field(hash=False)
    sockets: Mapping[str, Socket] = attrs.field(hash=False)
    extra_listings: Callable[[str], Iterable[Listing]] | None = None
    has_system_status: bool = False


def read_json(text: str | bytes, shape: type[Shape]) -> Shape | None:
    """Read a client's JSON as a `msgspec` type, or give None if it is not one."""
    try:
        return msgspec.json.decode(text, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def encode(frame: Frame) -> str | bytes:
    return frame if isinstance(frame, str | bytes) else msgspec.json.encode(frame).decode()
