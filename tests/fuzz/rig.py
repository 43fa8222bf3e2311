"""One book on a session with no socket, and frames for it spelled from a venue's own templates."""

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
from venuekit.book import chain, ladder_py
from venuekit.capture.records import Open
from venuekit.session import session
from venuekit.session.topic import Timestamp, Topic
from venues.binance.market import BINANCE
from venues.bybit.market import BYBIT
from venues.deribit.market import DERIBIT
from venues.okx.market import OKX

SYMBOL, DEPTH, SNAPSHOT_ID = "AB", 8, 100
NOW = Timestamp(1, 1.0)
# Each template of each segment.
FORMS = {
    f"{venue.name}-{segment.name}-{number}": (segment, template)
    for venue in (BINANCE, BYBIT, DERIBIT, OKX)
    for segment in venue.segments
    for number, template in enumerate(segment.books.templates)
}


def levels(books, pairs):
    """As the venue writes them. Only OKX's template has a checksum, and its levels two more."""
    if books.levels.price == 1:
        return "[" + ",".join(f'["change",{price},{size}]' for price, size in pairs) + "]"
    more = ["0", "1"] if "checksum" in "".join(books.templates) else []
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


@cache
def bare_books(books):
    return attrs.evolve(books, templates=())


def bare(segment):
    return attrs.evolve(segment, books=bare_books(segment.books))


@contextmanager
def on_the_python_version():
    before = chain.Ladder, session.FastPath
    chain.Ladder, session.FastPath = ladder_py.Ladder, ladder_py.FastPath
    try:
        yield
    finally:
        chain.Ladder, session.FastPath = before


class Sink:
    def __init__(self, depth):
        self.depth = depth
        self.events = []
        self.push = self.events.append


class Rig:
    """A synchronized book at SNAPSHOT_ID + 1, with bids from 99 and asks from 101.

    `decoded` counts the frames since then that no template took. Given a `topic`, it is a standby.
    """

    def __init__(self, form, *, templates=True, topic=None):
        segment, one = form[0], Decimal(1)

        def decode(frame):
            self.decoded += 1
            return segment.decode(frame)

        instrument = Instrument(
            venue="v", native=SYMBOL, kind="spot", base="A", quote="B", tick_size=one, lot_size=one
        )
        counted = attrs.evolve(segment if templates else bare(segment), decode=decode)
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
        counts = book.messages, book.heard_s, book.state, self.session.unreadable
        return events, book.snapshot(3), counts, book.sync.wants_snapshot


def three_ways(form, act):
    """Do `act` to a rig with templates, without, and on the Python version. Returns the first."""
    fitted, decoded = Rig(form), Rig(form, templates=False)
    act(fitted)
    act(decoded)
    with on_the_python_version():
        act(oracle := Rig(form))
    expected = oracle.outcome()
    assert decoded.outcome() == expected, "the compiled ladder differs from the Python version"
    assert fitted.outcome() == expected, "a template differs from `decode`"
    return fitted
