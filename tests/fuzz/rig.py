"""One book on a session with no socket, and frames for it spelled from a template."""

import json
import re
from contextlib import contextmanager
from decimal import Decimal
from functools import cache

import attrs
from msgspec.structs import replace

from venuekit import Instrument, Status
from venuekit.adapter import BookData, Interest
from venuekit.adapter.guard import guard_segment
from venuekit.adapter.venue import wrap_decode
from venuekit.book import chain, ladder_py
from venuekit.capture.records import Open
from venuekit.session import dispatcher, session
from venuekit.session.topic import Timestamp, Topic
from venues.binance.market import BINANCE
from venues.bybit.market import BYBIT
from venues.deribit.market import DERIBIT
from venues.okx.market import OKX

SYMBOL, DEPTH, SNAPSHOT_ID = "AB", 8, 100
NOW = Timestamp(1, 1.0)
_BINANCE = '{"stream":"<lower_symbol>@depth@<digits>ms","data":{"e":"depthUpdate","E":<ms>,%s}}'
_DIFF = '"U":<first>,"u":<sequence>,%s"b":<bids>,"a":<asks>'
_BYBIT = (
    '{"topic":"orderbook.<depth>.<symbol>","type":"delta","ts":<ms>,"data":{"s":"<symbol>",'
    '"b":<bids>,"a":<asks>,"u":<sequence>,"seq":<digits>},"cts":<digits>}'
)
_DERIBIT = (
    '{"jsonrpc":"2.0","method":"subscription","params":{"channel":"book.<symbol>.100ms","data":{'
    '"timestamp":<ms>,"type":"change","change_id":<sequence>,"instrument_name":"<symbol>",'
    '"bids":<bids>,"asks":<asks>,"prev_change_id":<previous>}}}'
)
_OKX = (
    '{"arg":{"channel":"books","instId":"<symbol>"},"action":"update","data":[{"asks":<asks>,'
    '"bids":<bids>,"ts":"<ms>","checksum":0,"seqId":<sequence>,"prevSeqId":<previous>}]}'
)
# A segment, and its usual update as a template.
FORMS = {
    "binance-spot": (BINANCE.segments[0], _BINANCE % ('"s":"<symbol>",' + _DIFF % "")),
    "binance-usdm": (
        BINANCE.segments[1],
        _BINANCE % ('"s":"<symbol>","ps":"<text>",' + _DIFF % '"pu":<previous>,'),
    ),
    "bybit": (BYBIT.segments[0], _BYBIT),
    "deribit": (DERIBIT.segments[0], _DERIBIT),
    "okx": (OKX.segments[0], _OKX),
}


def levels(books, pairs):
    """As the venue writes them. Only OKX has auctions, and two more items in a level."""
    if books.levels.price == 1:
        return "[" + ",".join(f'["change",{price},{size}]' for price, size in pairs) + "]"
    more = ["0", "1"] if books.auctions else []
    return json.dumps([[str(p), str(s), *more] for p, s in pairs], separators=(",", ":"))


def update(form, sequence, bids=(), asks=()):
    segment, template = form
    return spell(segment.books, template, sequence, bids, asks)


def spell(books, template, sequence, bids, asks):
    values = {
        "symbol": SYMBOL,
        "lower_symbol": SYMBOL.lower(),
        "text": "ab",
        "depth": DEPTH,
        "digits": 100,
        "ms": 1_700_000_000_000,
        "sequence": sequence,
        "first": sequence,
        "previous": sequence - 1,
        "bids": bids,
        "asks": asks,
    }
    values |= {k: levels(books, v) for k, v in values.items() if isinstance(v, list | tuple)}
    return re.sub(r"<(\w+)>", lambda hole: str(values[hole[1]]), template).encode()


@cache
def opening(books, template):
    """A snapshot, and the update that joins it."""
    sides = (
        levels(books, [(100 + sign * step, 1) for step in range(1, DEPTH + 1)]).encode()
        for sign in (-1, 1)
    )
    snapshot = BookData(SYMBOL, *sides, SNAPSHOT_ID, snapshot=True)
    return snapshot, spell(books, template, SNAPSHOT_ID + 1, (), ())


def bare(segment, *templates):
    """The segment with no layouts, and with only these templates."""
    return attrs.evolve(segment, layouts=(), books=attrs.evolve(segment.books, templates=templates))


@contextmanager
def on_the_python_version():
    before = chain.Ladder, dispatcher.FastPath
    chain.Ladder, dispatcher.FastPath = ladder_py.Ladder, ladder_py.FastPath
    try:
        yield
    finally:
        chain.Ladder, dispatcher.FastPath = before


class Sink:
    def __init__(self, depth):
        self.depth = depth
        self.events = []
        self.push = self.events.append


class Rig:
    """A synchronized book at SNAPSHOT_ID + 1, with bids from 99 and asks from 101.

    `decoded` counts the frames since then that the fast path left. `by` says how they are read.
    Given a `topic`, it is a standby.
    """

    def __init__(self, form, *, by="layout", topic=None):
        segment, one = form[0], Decimal(1)

        def decode(frame):
            self.decoded += 1
            return segment.decode(frame)

        instrument = Instrument(
            venue="v", native=SYMBOL, kind="spot", base="A", quote="B", tick_size=one, lot_size=one
        )
        ways = {"layout": segment, "template": bare(*form), "decode": bare(segment)}
        counted = wrap_decode(ways[by], decode)
        self.decoded = 0
        self.session = session.Session(Open(ns=0, conn=1, venue="v"), guard_segment("v", counted))
        self.topic = topic or Topic(instrument.market, "book", instrument, NOW, lambda: None)
        self.sinks = self.topic.sinks = self.topic.sinks or (Sink(None), Sink(3))
        interest = Interest(instrument, "book", DEPTH)
        self.book = self.session.add(self.topic, interest, (SYMBOL,), 3, NOW)
        snapshot, first = opening(segment.books, form[1])
        if self.book.by_rest:
            self.book.offer(snapshot, NOW)
        else:
            self.book.receive(snapshot, *NOW)
        self.receive(first)
        assert self.book.trusted
        self.decoded = 0
        for sink in () if topic else self.sinks:
            del sink.events[:-1]

    def receive(self, *frames):
        self.session.receive(frames, 2, 2.0)

    def outcome(self):
        """All that can be seen, but for details, since the ladders quote bad levels differently."""
        events = [
            replace(event, detail=None) if type(event) is Status else event
            for sink in self.sinks
            for event in sink.events
        ]
        book = self.book
        counts = book.messages, book.heard_s, book.state, self.session.dispatcher.unreadable
        return events, book.snapshot(3), counts, book.sync.wants_snapshot


def every_way(form, act):
    """Do `act` to a rig of each kind, and to one on the Python version. Returns the first."""
    rigs = {by: Rig(form, by=by) for by in ("layout", "template", "decode")}
    with on_the_python_version():
        act(oracle := Rig(form))
    for by, rig in rigs.items():
        act(rig)
        assert rig.outcome() == oracle.outcome(), f"by {by}, it differs from the Python version"
    return rigs["layout"]
