"""Books with no ids of their own, trades with none, and the state of a connection."""

import json
from decimal import Decimal

import attrs
import msgspec
import pytest

from tests.feed.support import only, states
from venuekit import AdapterError, BookUpdate, Instrument, Trade
from venuekit.adapter import (
    BookData,
    Books,
    FrameNumber,
    Hosts,
    Interest,
    Interruption,
    Layout,
    LevelFormat,
    Segment,
    Sides,
    TradeData,
)
from venuekit.adapter.guard import guard_segment
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.capture.records import Open
from venuekit.model.fault import Fault
from venuekit.session.session import Session
from venuekit.session.topic import Timestamp, Topic

BACK, GAP = ("synchronized", None), ("synchronizing", "gap")
SIDED = LevelFormat(0, 1, side=2, side_names=("bid", "offer"))
NUMBERED, WHOLE = Books(numbered_frames=True, levels=SIDED), Books(whole=True, levels=SIDED)
ROW = ["<price>", "<size>", Sides(buy="bid", sell="offer")]
UPDATE = {"n": "<frame_number>", "update": [ROW, ...], "s": "<symbol>", "ms": "<ms>"}


def decode(frame):
    row = json.loads(frame)
    messages, venue_ns = [FrameNumber(row["n"])] if "n" in row else [], row["ms"] * 10**6
    for kind in row.keys() & {"snapshot", "update"}:
        levels, is_whole = json.dumps(row[kind]).encode(), kind == "snapshot"
        messages.append(BookData(row["s"], levels, b"[]", row.get("n"), venue_ns, is_whole))
    for price in row.get("trades", ()):
        messages.append(TradeData(row["s"], None, Decimal(price), Decimal(1), "buy", venue_ns))
    if "stop" in row:
        messages.append(Interruption("stop", channels=("book",), resumes=row["stop"]))
    return messages


def segment_of(books, **fields):
    return Segment(
        environments={"production": Hosts(rest="", stream="")},
        path="/",
        listings=list,
        decode_instruments=list,
        topics=lambda interest: [f"{interest.channel} {interest.instrument.native}"],
        subscribe=str,
        unsubscribe=str,
        decode=decode,
        books=books,
        **fields,
    )


class Rig:
    """The books of A and B and the trades of A, on as many connections as a test opens."""

    depth = None

    def __init__(self, segment):
        self.segment, self.events, self.topics = guard_segment("v", segment), [], []
        self.push, self.now = self.events.append, Timestamp(1, 0.0)
        for base, channel in (("A", "book"), ("B", "book"), ("A", "trades")):
            steps = {"tick_size": Decimal(1), "lot_size": Decimal(1)}
            market = Instrument(venue="v", native=base, kind="spot", base=base, quote="Q", **steps)
            self.topics.append(Topic(market.market, channel, market, self.now, lambda: None))
            self.topics[-1].sinks = (self,)

    def open(self, opened=None):
        session = Session(opened or Open(ns=1, conn=1, venue="v"), self.segment)
        for topic in self.topics:
            session.add(topic, Interest(topic.instrument, topic.channel), ("none",), 10, self.now)
        return session

    def close(self, session):
        session.close(Fault("closed", ""), self.now)

    def restarted(self, session):
        """Another rig and its session, built as a later part of a recording would build them."""
        opened, *rest = session.describe(self.now)
        rig = Rig(self.segment)
        copy = rig.open(opened)
        for subscription, saved in zip(copy.subscriptions.values(), rest[1::2], strict=True):
            copy.restore(subscription, saved, self.now)
        rig.events.clear()
        return rig, copy

    def bids(self):
        return [int(each.bid.price) for each in only(self.events, BookUpdate, "v:A-Q")]


def send(session, at_s=0, **row):
    frame = json.dumps({"s": "A", "ms": 1000} | row).encode()
    session.receive([frame], 1 + int(at_s * 10**9), at_s)


def bid(price):
    return [[price, 1, "bid"], [99, 1, "offer"]]


@pytest.fixture(params=[(), (Layout("book", UPDATE),)], ids=["decoded", "by layout"])
def numbered(request):
    rig = Rig(segment_of(NUMBERED, layouts=request.param))
    session = rig.open()
    send(session, n=1, snapshot=bid(1))
    send(session, n=2, snapshot=bid(1), s="B")
    send(session, n=3, update=bid(2))
    send(session, n=4, trades=[5])
    rig.events.clear()
    return rig, session


def test_every_frame_counts_whichever_path_reads_it(numbered):
    rig, session = numbered
    for number in (5, 6, 6, 7):
        send(session, n=number, update=bid(number))
    send(session, n=8)
    send(session, n=9, update=bid(9))
    assert rig.bids() == [each.sequence for each in rig.events] == [5, 6, 7, 9]
    is_compiled = rig.segment.layouts and IMPLEMENTATION == "compiled"
    miss_rate = session.dispatcher.fast_path_miss_rate
    assert miss_rate == (0.2 if is_compiled else 1)  # The first update joins.


@pytest.mark.parametrize("number", [6, 3])
def test_a_hole_withdraws_every_book_and_tells_the_trades(numbered, number):
    rig, session = numbered
    send(session, n=number, update=bid(7))
    assert (states(rig.events, "v:A-Q"), states(rig.events, "v:B-Q")) == ([GAP], [GAP])
    assert (states(rig.events, channel="trades"), rig.bids()) == ([GAP, BACK], [])
    send(session, n=number + 1, snapshot=bid(8))
    assert (states(rig.events, "v:A-Q"), rig.bids()) == ([GAP, BACK], [8])


def test_a_book_message_with_no_number_is_not_applied(numbered):
    rig, session = numbered
    send(session, update=bid(7))
    assert (states(rig.events, "v:A-Q"), rig.bids()) == ([("synchronizing", "unreadable")], [])


def test_a_checkpoint_keeps_the_count(numbered):
    rig, session = numbered[0].restarted(numbered[1])
    send(session, n=6, update=bid(7))
    assert (states(rig.events, "v:A-Q"), rig.bids()) == ([GAP], [])


def test_a_hole_on_the_next_connection_is_told_only_if_it_can_matter(numbered):
    rig, old = numbered
    new = rig.open()
    send(new, n=1, trades=[5])
    send(new, n=3, trades=[7])
    assert rig.events == []
    rig.close(old)
    assert states(rig.events, channel="trades") == [GAP, BACK]


@pytest.mark.parametrize("resumes", [False, True])
def test_an_interruption_concerns_every_market_of_its_channels(numbered, resumes):
    rig, session = numbered
    send(session, n=5, stop=resumes)
    assert (states(rig.events), states(rig.events, channel="trades")) == ([GAP, GAP], [])
    answered = [each.state.is_answered for each in session.subscriptions.values()]
    assert answered == [resumes, resumes, True]


def test_an_older_whole_book_never_replaces_a_newer():
    rig = Rig(segment_of(WHOLE))
    session = rig.open()
    for price, time_ms in ((1, 1000), (2, 3000), (3, 1500), (4, 2900), (5, 3000)):
        send(session, snapshot=bid(price), ms=time_ms)
    assert rig.bids() == [1, 2, 5]
    later, copy = rig.restarted(session)
    rig.close(session)
    for each in (copy, rig.open()):
        send(each, snapshot=bid(6), ms=2999)
        send(each, snapshot=bid(7), ms=3001)
    assert (later.bids(), rig.bids()) == ([7], [1, 2, 5, 7])


def test_a_successor_with_an_older_whole_book_waits_for_a_newer():
    rig = Rig(segment_of(WHOLE))
    old, new = rig.open(), rig.open()
    send(old, snapshot=bid(2), ms=2000)
    send(new, snapshot=bid(1), ms=1000)
    rig.close(old)
    assert states(rig.events, "v:A-Q")[-1] == ("synchronizing", "lagging")
    send(new, snapshot=bid(3), ms=3000)
    assert rig.bids() == [2, 3]


def test_whole_books_are_believed_after_the_venues_clock_has_stepped_back():
    rig = Rig(segment_of(WHOLE))
    session = rig.open()
    for at, time_ms in enumerate((9000, 1000, 1600, 2200, 2800)):
        send(session, at * 0.6, snapshot=bid(at + 1), ms=time_ms)
    assert (rig.bids(), states(rig.events, "v:A-Q")[-3:]) == ([1, 4, 5], [BACK, GAP, BACK])


def test_equal_trades_with_no_id_are_each_delivered_once():
    rig = Rig(segment_of(WHOLE))
    old, new = rig.open(), rig.open()
    for session in (old, new):
        send(session, trades=[5, 5, 6])
        send(session, trades=[5])
    later, copy = rig.restarted(old)
    for session in (copy, new):
        send(session, trades=[5])
    rig.close(old)
    ids = [each.id for each in only(rig.events, Trade)]
    assert len(set(ids)) == len(ids) == 5
    assert [each.id for each in later.events] == ids[-1:]


class NeedsAnArgument(msgspec.Struct):
    ids: dict[int, str]


@pytest.mark.parametrize(
    ("declare", "complaint"),
    [
        (lambda: segment_of(NUMBERED, state=NeedsAnArgument), "all have defaults"),
        (lambda: segment_of(NUMBERED, state=object), "as JSON"),
        (lambda: segment_of(WHOLE, layouts=(Layout("book", UPDATE),)), "only then"),
        (
            lambda: segment_of(NUMBERED, layouts=(Layout("book", UPDATE | {"n": "<digits>"}),)),
            "must have <frame_number>",
        ),
        (
            lambda: attrs.evolve(NUMBERED, templates=('["<symbol>",<sequence>,<bids>,<asks>]',)),
            "Layout instead",
        ),
    ],
)
def test_a_declaration_that_would_skip_a_check_is_refused(declare, complaint):
    with pytest.raises(AdapterError, match=complaint):
        declare()
