"""The records of capture format 1. docs/recording.md describes them."""

from decimal import Decimal
from typing import Any, Literal, TypeAlias

import attrs
import msgspec

from venuekit.book.sync import SavedBook
from venuekit.model.events import Channel, Reason, State
from venuekit.model.instruments import Instrument, InstrumentState
from venuekit.model.names import Kind, Right
from venuekit.model.numbers import plain

FORMAT, VERSION = "venuekit-capture", 1

Step: TypeAlias = Literal[
    "accept", "confirm", "probe", "lose", "no_snapshot", "stall", "resume", "withhold"
]


class Header(msgspec.Struct, omit_defaults=True):
    """The parts of one rotated recording share `recording`, and count from 1 in `part`.

    A part with `has_end` is whole only if it has an `End` record.
    """

    format: str
    version: int
    recording: str | None = None
    part: int | None = None
    has_end: bool = False


# Unknown fields are forbidden only to send a line down the reader's slow, forgiving path.
class _Record(msgspec.Struct, tag_field="type", omit_defaults=True, forbid_unknown_fields=True):
    pass


class InstrumentRecord(_Record, tag="instrument", kw_only=True):
    market: str
    native: str
    segment: str | None = None
    kind: Kind
    base: str
    quote: str
    settle: str | None = None
    tick_size: Decimal
    lot_size: Decimal
    unit_size: Decimal
    unit_asset: str
    min_size: Decimal | None = None
    max_size: Decimal | None = None
    expiry_ns: int | None = None
    strike: Decimal | None = None
    right: Right | None = None
    state: InstrumentState = "trading"
    extra: dict[str, Any] = {}
    price_digits: int | None = None
    tick_size_max: Decimal | None = None

    @classmethod
    def of(cls, instrument: Instrument) -> "InstrumentRecord":
        fields = attrs.asdict(instrument, filter=attrs.filters.exclude("venue"))
        # As text, since msgspec would write 0.00000001 with an exponent.
        spelt: dict[str, Any] = {
            name: plain(v) for name, v in fields.items() if isinstance(v, Decimal)
        }
        return cls(**fields | spelt)

    def instrument(self) -> Instrument:
        return Instrument(venue=self.market.partition(":")[0], **msgspec.structs.asdict(self))


class Open(_Record, tag="open", kw_only=True):
    """`frame_number` and `state` are how far the connection had come when a later part began."""

    ns: int
    conn: int
    venue: str
    segment: str | None = None
    url: str | None = None
    frame_number: int | None = None
    state: Any = None


class Subscribe(_Record, tag="subscribe"):
    """`standby` marks a second subscription, which takes over when the first one ends.

    With `backfills`, the candles that it misses follow in `candles` records.
    """

    ns: int
    conn: int
    market: str
    channel: str
    depth: int | None = None
    book_levels: int | None = None
    standby: bool = False
    backfills: bool = False


class Unsubscribe(_Record, tag="unsubscribe"):
    ns: int
    conn: int
    market: str
    channel: str
    depth: int | None = None


class Send(_Record, tag="send"):
    ns: int
    conn: int
    text: str | None = None
    base64: bytes | None = None


class Recv(_Record, tag="recv", gc=False):
    ns: int
    conn: int
    text: str | None = None
    base64: bytes | None = None

    def __post_init__(self) -> None:
        if self.text is None and self.base64 is None:
            raise ValueError("it has neither `text` nor `base64`")


class Http(_Record, tag="http", kw_only=True):
    ns: int
    conn: int | None = None
    venue: str
    segment: str | None = None
    market: str | None = None
    url: str
    status: int
    text: str


class CandlesRecord(_Record, tag="candles"):
    """The venue's history of the candles from `start_ns` up to `end_ns`, or `why` there is none."""

    ns: int
    conn: int
    market: str
    channel: Channel
    start_ns: int
    end_ns: int
    url: str | None = None
    text: str | None = None
    why: str | None = None


class Close(_Record, tag="close"):
    """`reason` is free text, and `cause` the reason of the statuses that follow."""

    ns: int
    conn: int
    reason: str | None = None
    cause: Reason = "closed"


class StatusRecord(_Record, tag="status"):
    """A change of state that no connection's messages caused."""

    ns: int
    market: str
    channel: Channel
    state: State
    reason: Reason | None = None
    detail: str | None = None


class StepRecord(_Record, tag="step"):
    """Something that the live run's timers and requests did to one subscription."""

    ns: int
    conn: int
    market: str
    channel: Channel
    step: Step
    reason: Reason | None = None
    detail: str | None = None


class FiguresRecord(_Record, tag="figures"):
    """Fields of a ticker that a poll has changed, or that have lapsed to None."""

    ns: int
    conn: int
    market: str
    ticker: dict[str, str | int | None]


class Checkpoint(_Record, tag="checkpoint"):
    """All that one subscription knows: a book, or a ticker's fields, or recent trade ids."""

    ns: int
    conn: int
    market: str
    channel: Channel
    trusted: bool = False
    reason: Reason | None = None
    detail: str | None = None
    book: SavedBook | None = None
    ticker: dict[str, str | int | None] | None = None
    trade_ids: list[str] | None = None
    trade_number: int | None = None
    # The time of each field of a ticker, the id and time of a quote, the time of a whole book,
    # or how many equal trades with no id have come at the latest time.
    newest: dict[str, int] | None = None
    # The fields of the last quote or ticker.
    latest: dict[str, Any] | None = None
    # How far the candles have closed, and those that have come since.
    candles: dict[str, Any] | None = None


class Begin(_Record, tag="begin"):
    """Ends the records with which a later part repeats the state that it starts from."""

    ns: int


class End(_Record, tag="end"):
    """The last record of a part. Without it, a cut between two lines would go unnoticed."""

    ns: int


class Cut(_Record, tag="cut"):
    """Stands for records that were lost from the end of a file. The reader adds it."""


Record: TypeAlias = (
    InstrumentRecord
    | Open
    | Subscribe
    | Unsubscribe
    | Send
    | Recv
    | Http
    | CandlesRecord
    | Close
    | StatusRecord
    | StepRecord
    | FiguresRecord
    | Checkpoint
    | Begin
    | End
    | Cut
)
