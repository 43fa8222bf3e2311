"""The names that a venue's adapter is written with. No I/O."""

from venuekit.adapter.gunzip import gunzip
from venuekit.adapter.messages import (
    Accepted,
    Closing,
    Message,
    Pong,
    QuoteData,
    Refused,
    Reply,
    StatusData,
    TickerData,
    TradeData,
)
from venuekit.adapter.rows import read_rows
from venuekit.adapter.venue import (
    Admission,
    BeforeConnect,
    Books,
    Heartbeat,
    Hosts,
    Interest,
    Limits,
    Rate,
    Rejection,
    Request,
    RestSnapshots,
    Segment,
    Venue,
)
from venuekit.book.data import BookData, LevelFormat
from venuekit.book.rules import (
    Checksum,
    Consecutive,
    IdRange,
    NamesPrevious,
    SequenceRule,
    Verdict,
)
from venuekit.model.names import MarketName

__all__ = [
    "Accepted",
    "Admission",
    "BeforeConnect",
    "BookData",
    "Books",
    "Checksum",
    "Closing",
    "Consecutive",
    "Heartbeat",
    "Hosts",
    "IdRange",
    "Interest",
    "LevelFormat",
    "Limits",
    "MarketName",
    "Message",
    "NamesPrevious",
    "Pong",
    "QuoteData",
    "Rate",
    "Refused",
    "Rejection",
    "Reply",
    "Request",
    "RestSnapshots",
    "Segment",
    "SequenceRule",
    "StatusData",
    "TickerData",
    "TradeData",
    "Venue",
    "Verdict",
    "gunzip",
    "read_rows",
]
