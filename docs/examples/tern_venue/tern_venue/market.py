"""Tern wants a new token for each connection, sends gzip frames, and abbreviates ids."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from urllib.parse import urlencode

import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument, Side
from venuekit.adapter import (
    Accepted,
    Admission,
    BeforeConnect,
    BookData,
    Books,
    Heartbeat,
    Hosts,
    Interest,
    Limits,
    MarketName,
    Message,
    Pong,
    Rate,
    Refused,
    Request,
    Segment,
    TradeData,
    Venue,
    Verdict,
    gunzip,
    read_rows,
)

SHORT_IDS = 65_536
NS_PER_MS = 1_000_000


class Pair(Struct):
    symbol: str
    base: str
    quote: str
    tick: Decimal
    lot: Decimal


def listings(name: MarketName | None) -> list[Request]:
    return [Request("/pairs")] if name is None or name.kind == "spot" else []


def decode_instruments(request: Request, body: bytes) -> Iterator[Instrument]:
    return read_rows(msgspec.json.decode(body, type=list[Raw]), Pair, instrument)


def instrument(pair: Pair) -> Instrument:
    return Instrument(
        venue="tern",
        native=pair.symbol,
        kind="spot",
        base=pair.base,
        quote=pair.quote,
        tick_size=pair.tick,
        lot_size=pair.lot,
    )


class Grant(Struct):
    address: str
    token: str


def admit(body: bytes) -> Admission:
    grant = msgspec.json.decode(body, type=Grant)
    query = urlencode({"token": grant.token})
    return Admission(url=f"{grant.address}?{query}", secrets=(grant.token,))


def topics(interest: Interest) -> list[str]:
    return [f"{interest.channel}:{interest.instrument.native}"]


def request(op: str, request_id: int, topics: Sequence[str]) -> str:
    return msgspec.json.encode({"op": op, "id": request_id, "topics": topics}).decode()


class Frame(Struct):
    type: str | None = None


class Book(Struct):
    symbol: str
    n: int
    ms: int
    bids: Raw
    asks: Raw
    after: int | None


class Trade(Struct):
    symbol: str
    id: str
    price: Decimal
    size: Decimal
    taker: Side
    ms: int


class Answer(Struct):
    id: int | None = None
    topics: list[str] = []
    why: str = ""


def decode(frame: bytes) -> list[Message]:
    read = partial(msgspec.json.decode, frame)
    match read(type=Frame).type:
        case "book":
            b = read(type=Book)
            ns, whole = b.ms * NS_PER_MS, b.after is None
            return [BookData(b.symbol, b.bids, b.asks, b.n, ns, snapshot=whole, previous=b.after)]
        case "trades":
            t = read(type=Trade)
            return [TradeData(t.symbol, t.id, t.price, t.size, t.taker, t.ms * NS_PER_MS)]
        case "subscribed":
            return [Accepted(read(type=Answer).id)]
        case "error":
            answer = read(type=Answer)
            return [Refused(answer.id, answer.why, answer.topics)]
        case "pong":
            return [Pong()]
    return []


class ShortPrevious:
    """Ids jump, and each update names the one before it by its low 16 bits."""

    def follow(self, last_id: int, update: BookData) -> Verdict:
        if update.sequence == last_id:
            return "skip"
        return "apply" if update.previous == last_id % SHORT_IDS else "gap"

    join = follow


TERN = Venue(
    name="tern",
    segments=(
        Segment(
            environments={
                "production": Hosts(rest="https://tern.invalid", stream="wss://tern.invalid")
            },
            path="/stream",
            channels=("book", "trades"),
            listings=listings,
            decode_instruments=decode_instruments,
            before_connect=BeforeConnect(request=Request("/token", method="POST"), decode=admit),
            topics=topics,
            subscribe=partial(request, "subscribe"),
            unsubscribe=partial(request, "unsubscribe"),
            unwrap=gunzip,
            decode=decode,
            books=Books(sequence=ShortPrevious()),
            heartbeat=Heartbeat(text='{"op":"ping"}', every_s=10),
            limits=Limits(topics_per_request=20, requests=Rate(4, 1)),
        ),
    ),
    rest_limit=Rate(10, 1),
)
