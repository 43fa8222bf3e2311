"""What a venue declares: frozen values and plain functions, with no task, socket or retry."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import attrs
import msgspec

from venuekit.adapter.candles import Candles
from venuekit.adapter.limits import AddressLimits, Limits, Rate, Rates
from venuekit.adapter.messages import Message, Notice
from venuekit.adapter.request import Request as Request
from venuekit.adapter.supplements import Supplement
from venuekit.book.data import BookData, LevelFormat
from venuekit.book.layout import Layout
from venuekit.book.rules import Checksum, SequenceRule
from venuekit.book.template import parse_template
from venuekit.model.errors import AdapterError
from venuekit.model.events import CHANNELS, Channel
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import CANDLE_CHANNELS, interval_of
from venuekit.model.names import MarketName

PRODUCTION = "production"


@attrs.frozen(kw_only=True)
class Hosts:
    """One environment's addresses, without paths.

    `headers` go with every REST request, and `stream_headers` with every WebSocket handshake. Where
    environments differ in the stream's path, it goes in `stream`, and `Segment.path` is empty.
    """

    rest: str
    stream: str
    headers: Mapping[str, str] = attrs.field(factory=dict, hash=False)
    stream_headers: Mapping[str, str] = attrs.field(factory=dict, hash=False)


@attrs.frozen(kw_only=True, repr=False)
class Signed:
    """A signed request, sent in place of its `params`, byte for byte. `query` has no "?"."""

    query: str = ""
    headers: Mapping[str, str] = attrs.field(factory=dict, hash=False)
    body: bytes = b""


@attrs.frozen
class Rejection:
    """What a failed REST reply means. All requests to the venue stop for `pause_s`.

    `retry` marks a refusal that is not known to be final. Market data treats it as `unreachable`.
    """

    reason: Literal["unreachable", "blocked", "rate_limited", "refused"]
    detail: str
    pause_s: float = attrs.field(default=0, kw_only=True)
    retry: bool = attrs.field(default=False, kw_only=True)


@attrs.frozen(kw_only=True)
class Heartbeat:
    """How to ping: send `text`, or a WebSocket ping if it is None, every `every_s` seconds.

    With `only_when_idle`, the time counts from the last thing received. A connection on which
    nothing at all arrives within `reply_s` of a ping is given up.

    `every_s_min` is the least time between pings that the venue allows. With it, a connection that
    shows no other sign of being current is pinged sooner, and is trusted only while pongs keep up.
    `decode` must then give one `Pong` for each ping. Where the venue echoes an id, `numbered`
    writes a ping from its number, which counts from 1, and the `Pong` gives that number back.
    """

    text: str | None = None
    every_s: float = attrs.field(default=10, validator=attrs.validators.gt(0))
    only_when_idle: bool = False
    reply_s: float = attrs.field(default=5, validator=attrs.validators.gt(0))
    every_s_min: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.gt(0))
    )
    numbered: Callable[[int], str] | None = None


@attrs.frozen(kw_only=True)
class Timing:
    """Which of a venue's times show how far behind its stream is.

    Attributes:
        channels: Those whose `venue_ns` is when the message was sent, or shortly before. Snapshots,
            messages that change nothing and a subscription's first quote or ticker never count.
        clock: An unsigned request for the venue's time, which `decode_clock` reads as Unix ns. It
            tells a clock that is set differently from a stream that is behind.
        clock_resolution_s: The unit to which that time is rounded down.
        catch_up_s: How far in the past a new book starts, if the venue then catches up at once.
    """

    channels: tuple[Channel, ...]
    clock: Request
    decode_clock: Callable[[bytes], int]
    clock_resolution_s: float = 0.001
    catch_up_s: float = 0


@attrs.frozen
class Pace:
    """The venue sends a message at least this often, whether or not anything has changed.

    For a ticker that is made of several streams, `field` names the field of `TickerData` that the
    periodic one sets.
    """

    every_s: float = attrs.field(validator=attrs.validators.gt(0))
    field: str | None = attrs.field(default=None, kw_only=True)


@attrs.frozen(kw_only=True)
class RestSnapshots:
    """How to fetch a book of a given depth over REST, where the stream has no snapshots.

    `probe_limit` is the depth of a cheap request that tells a quiet book from a dead subscription.
    """

    request: Callable[[Instrument, int], Request]
    decode: Callable[[Instrument, bytes], BookData]
    probe_limit: int = 20


@attrs.frozen(kw_only=True)
class Books:
    """How a segment's books are checked: by `sequence`, by `checksum`, or by both.

    Where books have no ids of their own, there are two more ways. With `numbered_frames` the venue
    counts the frames of a connection, `decode` gives each a `FrameNumber`, and a hole withdraws all
    its books. With `whole`, every message is the whole book, and an older one is dropped.

    `depths` are those that the venue's stream or REST snapshot offers, in order of preference.
    The first with at least `book_levels` levels is used. Leave them out if the
    stream always has the whole book. With `trim`, levels pushed out of that depth get no delete
    from the venue. With `auctions`, the venue's own book can be crossed for a while.

    `possible_windows` are for a venue that cuts its books to one of these depths, and may or may
    not delete what is pushed out. A side that outgrows the smallest that holds its snapshot is cut,
    and no price beyond the cut is believed until the next snapshot.

    `intervals_ms` are the speeds that the venue offers, fastest first, or the speed of each depth
    where one follows from the other.

    `templates` are an older form of `Segment.layouts`: the usual update, byte for byte, with holes
    such as `<bids>`. They stop fitting when the venue adds or moves a key.

    A subscription that is silent for `quiet_s_max` is probed, and a busy book much sooner.
    """

    sequence: SequenceRule | None = None
    checksum: Checksum | None = None
    levels: LevelFormat = LevelFormat()
    depths: tuple[int, ...] = ()
    snapshots: RestSnapshots | None = None
    trim: bool = False
    auctions: bool = False
    intervals_ms: Sequence[int] | Mapping[int, int] = attrs.field(default=(), hash=False)
    templates: tuple[str, ...] = ()
    quiet_s_max: float = 60
    numbered_frames: bool = False
    whole: bool = False
    possible_windows: tuple[int, ...] = ()

    @property
    def survives_unreadable(self) -> bool:
        """Whether the next message shows, or mends, the loss of one that could not be read."""
        return self.sequence is not None or self.numbered_frames or self.whole

    def choose(self, levels: int, interval_ms: int) -> tuple[int | None, int | None] | None:
        """The depth and the speed to ask for, or None if no depth gives that many levels.

        It is the slowest speed that is within `interval_ms`, or else the fastest.
        """
        depths: list[int | None] = [depth for depth in self.depths if depth >= levels]
        if self.depths and not depths:
            return None
        offers: dict[int, int | None]
        if isinstance(self.intervals_ms, Mapping):
            offers = {self.intervals_ms[depth]: depth for depth in reversed(depths) if depth}
        else:
            offers = dict.fromkeys(self.intervals_ms, (depths or [None])[0])
        if not offers:
            return (depths or [None])[0], None
        chosen = max((ms for ms in offers if ms <= interval_ms), default=min(offers))
        return offers[chosen], chosen

    def __attrs_post_init__(self) -> None:
        for template in self.templates:
            parse_template(template)
        if isinstance(self.intervals_ms, Mapping) and set(self.intervals_ms) != set(self.depths):
            raise AdapterError("`intervals_ms` by depth must have one entry for each of `depths`.")
        if not (self.sequence or self.checksum or self.numbered_frames or self.whole):
            raise AdapterError(
                "Books needs a sequence rule or a checksum, or nothing is verified. Where a book "
                "has neither, declare `numbered_frames` or `whole`."
            )
        if self.whole and (self.sequence or self.templates):
            raise AdapterError("`whole` books have no updates for a sequence rule or a template.")
        if self.numbered_frames and self.templates:
            raise AdapterError("A template cannot read a frame's number. Declare a Layout instead.")
        if self.snapshots is not None and self.sequence is None:
            raise AdapterError("A REST snapshot cannot join a stream without a sequence rule.")
        if (self.snapshots is not None or self.trim) and not self.depths:
            raise AdapterError("Books with REST snapshots or `trim` must declare their depths.")
        if self.possible_windows and (self.trim or not self.depths):
            raise AdapterError("Books with `possible_windows` need `depths`, and cannot `trim`.")


@attrs.frozen
class Interest:
    """One channel of one market. A book's `depth` and `interval_ms` come from `Books`.

    `depth_min` is set where the user would accept fewer levels than `depth`, down to that many.
    """

    instrument: Instrument
    channel: Channel
    depth: int | None = None
    interval_ms: int | None = None
    depth_min: int | None = attrs.field(default=None, eq=False)

    @property
    def interval(self) -> str | None:
        """The "1m" of the channel "candles:1m". It is None for any other kind of channel."""
        return interval_of(self.channel)


@attrs.frozen(kw_only=True)
class Notices:
    """How a segment's stream announces halts and maintenance. A failure here harms no data.

    Attributes:
        decode: Reads a frame in which `Segment.decode` found a ticker, an Interruption, a snapshot
            with no levels, or nothing.
        topics: What a connection must subscribe to, to hear the notices that concern an interest.
            They do not count towards `topics_per_connection`, so leave room for them.
    """

    decode: Callable[[bytes], Iterable[Notice]]
    topics: Callable[[Interest], Iterable[str]] = lambda interest: ()


@attrs.frozen(kw_only=True)
class SystemStatus:
    """An unsigned request that tells which halts of a segment, or of its pairs, are in force.

    It is made during such a halt. With `every_s` it is also made that often, and when a market
    goes quiet. Segments with the same `limit` share it.
    """

    request: Request
    decode: Callable[[bytes], Iterable[Notice]]
    every_s: float | None = None
    limit: Rate = Rate(3, 3)


@attrs.frozen(kw_only=True)
class Admission:
    """What a request made before connecting grants.

    `url` replaces the stream's address and `greeting` is sent first. Each of `secrets` is blanked
    out of recordings, logs and errors.
    """

    url: str | None = attrs.field(default=None, repr=False)
    greeting: tuple[str, ...] = attrs.field(default=(), repr=False)
    secrets: tuple[str, ...] = attrs.field(default=(), repr=False)


@attrs.frozen(kw_only=True)
class BeforeConnect:
    """A REST request to make before each connect, for a token or an address."""

    request: Request
    decode: Callable[[bytes], Admission]


@attrs.frozen(kw_only=True)
class Segment:
    """A part of a venue that has its own connections and its own symbols.

    Attributes:
        name: None where the venue has only one segment.
        environments: Addresses by name; "production" is the default.
        path: The stream's path, or one for each channel. Channels share connections only if
            their paths are equal, and a `#label`, which is never sent, can make them differ.
            The key "candles" stands for every interval that has no key of its own.
        channels: Those that it offers, apart from candles. "liquidations" must be listed.
        candles: Its candles, if it has any.
        listings: The requests whose replies could hold the named market, or all markets if
            given None. Empty if this segment cannot have it.
        decode_instruments: Reads one reply, and gives a Request for each further page. A row
            that it cannot read is left out. It may raise VenueUnavailable, to say why not.
        lists_all: Whether a market that has gone from its list is taken to be delisted.
        topics: The venue's names for what to subscribe to. They should be made of words that the
            messages themselves contain, since that is how an unreadable frame is traced to its
            subscription. What follows a `?` is exempt. Markets may share a topic for trades or
            for liquidations, if it is their only one on that channel.
        request_group: Topics share a request only if this returns the same value for them.
        subscribe: The text of a request, from its id and topics. So is `unsubscribe`.
        decode: Reads one frame. It gives nothing for a message of no interest, and raises for
            one that it cannot read.
        greeting: Sent first on every connection.
        unwrap: Makes a binary frame ready for `decode`. It must raise before it has made more
            bytes than its second argument, as `gunzip` does.
        diagnose: Sees the status and body of every REST reply, and of a refused WebSocket
            handshake. None leaves the judgement to the HTTP status.
        lines: Whether it also speaks one message a line, at a `tcp://` or `unix://` endpoint.
        timing: Which of its times measure lag. Without it, only pings do.
        pace: Returns the Pace of a subscription that the venue sends at a fixed interval.
        positive_prices: Whether every price is above zero. Any other is then withheld from
            consumers, and a trade of size 0 is dropped as a placeholder.
        why_unserved: Returns the reason if the venue does not serve a channel on a market.
            Such a subscription ends as `refused`, and is never sent.
        notices: How its stream announces halts. Without it, they are found from its list.
        system_status: How to ask whether it is in maintenance.
        stamp: Puts the time, given in Unix ns, into each text just before it is sent.
        layouts: Its usual messages, which are then read in compiled code and not by `decode`.
        state: A class whose fields all have defaults, such as a `msgspec.Struct`. Each connection
            has one instance, which `decode` and `unsubscribe` take as a last argument and `decode`
            may change. `unsubscribe` returns None while it lacks what an acknowledgement will give.
        supplements: The polls and shared streams that complete an instrument's ticker.
        funding_interval_s: The period of every perpetual's funding rate, where it never varies.
    """

    name: str | None = None
    environments: Mapping[str, Hosts] = attrs.field(hash=False)
    path: str | Mapping[Any, str] = attrs.field(hash=False)
    channels: tuple[Channel, ...] = CHANNELS
    listings: Callable[[MarketName | None], Iterable[Request]]
    decode_instruments: Callable[[Request, bytes], Iterable[Instrument | Request]]
    lists_all: bool = True
    topics: Callable[[Interest], Sequence[str]]
    request_group: Callable[[str], Hashable] | None = None
    subscribe: Callable[[int, Sequence[str]], str]
    unsubscribe: Callable[..., str | None]
    decode: Callable[..., Sequence[Message]]
    books: Books
    heartbeat: Heartbeat = Heartbeat(only_when_idle=True)
    limits: Limits = Limits()
    greeting: tuple[str, ...] = ()
    before_connect: BeforeConnect | None = None
    unwrap: Callable[[bytes, int], bytes] | None = None
    diagnose: Callable[[int, bytes], Rejection | None] | None = None
    lines: bool = False
    timing: Timing | None = None
    pace: Callable[[Interest], Pace | None] | None = None
    positive_prices: bool = False
    why_unserved: Callable[[Interest], str | None] | None = None
    notices: Notices | None = None
    system_status: SystemStatus | None = None
    layouts: tuple[Layout, ...] = ()
    stamp: Callable[[str, int], str] | None = None
    state: type | None = None
    supplements: Callable[[Instrument], Iterable[Supplement]] | None = None
    funding_interval_s: int | None = None
    # What `layouts` were declared with. `attrs.evolve` carries it over to a changed copy.
    _declared: tuple[tuple[Layout, ...], object, Books] | None = attrs.field(
        default=None, repr=False, eq=False
    )
    candles: Candles | None = None

    @property
    def all_channels(self) -> tuple[Channel, ...]:
        """Its `channels`, and one for each interval of its `candles`."""
        intervals = self.candles.intervals if self.candles else ()
        named = (channel for channel in self.channels if not interval_of(channel))
        return (*named, *(CANDLE_CHANNELS[interval] for interval in intervals))

    def path_of(self, channel: Channel) -> str:
        if isinstance(self.path, str):
            return self.path
        return self.path[channel if channel in self.path else channel.partition(":")[0]]

    def __attrs_post_init__(self) -> None:
        self._drop_outdated_layouts()
        if self.lines and self.heartbeat.text is None:
            raise AdapterError("Lines have no ping frame, so their Heartbeat needs a `text`.")
        for layout in self.layouts:
            if layout.has("frame_number") != self.books.numbered_frames:
                raise AdapterError(
                    f"A {layout.channel} layout must have <frame_number>, under no optional key, "
                    "if the books declare `numbered_frames`, and only then."
                )
            if layout.channel == "book" and self.books.whole:
                raise AdapterError("A layout reads only updates, and `whole` books have none.")
        if self.state is not None:
            _check_state(self.state)

    def supplements_of(self, interest: Interest) -> tuple[Supplement, ...]:
        if self.supplements is None or interest.channel != "ticker":
            return ()
        return tuple(self.supplements(interest.instrument))

    def _drop_outdated_layouts(self) -> None:
        """A layout stands in for one `decode`, so a copy that has another must not be bypassed.

        Books that are checked by ids alone are the exception, as they are with `templates`.
        """
        layouts, decode, books = self._declared or (None, None, None)
        if self.layouts is layouts and self.decode is not decode:
            keeps_books = self.books is books and self.books.checksum is None
            kept = (each for each in self.layouts if keeps_books and each.channel == "book")
            object.__setattr__(self, "layouts", tuple(kept))
        object.__setattr__(self, "_declared", (self.layouts, self.decode, self.books))


def wrap_decode(segment: Segment, decode: Callable[..., Sequence[Message]]) -> Segment:
    """A copy with a `decode` that gives the same messages, so that the layouts still hold."""
    return attrs.evolve(segment, decode=decode, declared=None)


def _check_state(kind: type) -> None:
    try:
        msgspec.json.decode(msgspec.json.encode(kind()), type=kind)
    except Exception as error:
        raise AdapterError(
            "`state` must be a msgspec Struct, a dataclass or an attrs class whose fields all have "
            f"defaults and can be written as JSON ({type(error).__name__}: {error})."
        ) from None


@attrs.frozen(kw_only=True)
class Venue:
    """An adapter. Publish it in the entry-point group `venuekit.venues`, under its `name`.

    `accounts` says where its `Accounts` value is, as "module:NAME". `poll_limit` is how many
    requests the polls of all its tickers may make, within `rest_limit`.
    """

    name: str
    segments: tuple[Segment, ...]
    rest_limit: Rates = Rate(5, 1)
    accounts: str | None = None
    address_limits: AddressLimits = AddressLimits()
    poll_limit: Rate = Rate(2, 1)

    def __attrs_post_init__(self) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_-]*", self.name):
            raise AdapterError(f"A venue's name is a lower-case word, not {self.name!r}.")
        if not self.segments or len({s.name for s in self.segments}) < len(self.segments):
            raise AdapterError(f"{self.name} needs at least one segment, each with its own name.")
        if any(PRODUCTION not in segment.environments for segment in self.segments):
            raise AdapterError(f"Each segment of {self.name} needs a {PRODUCTION!r} environment.")
