"""The compiled reader of layouts against its Python version, and a rig for every channel.

An input is one byte that picks a layout, and then a frame.
"""

import json
import re
from datetime import UTC, datetime
from decimal import Decimal
from random import Random

import attrs

from tests.fuzz.rig import Sink, levels
from venuekit import BookUpdate, Changes, Greeks, Instrument, Level, Quote, Ticker, Trade
from venuekit.adapter import BookData, Interest, Layout, Sides
from venuekit.adapter.guard import guard_segment
from venuekit.adapter.venue import wrap_decode
from venuekit.book.ladder import FastPath
from venuekit.book.layout import TICKER_HOLES
from venuekit.capture.records import Open
from venuekit.model.events import CHANNELS
from venuekit.model.numbers import EXACT
from venuekit.session.evidence import LinkEvidence
from venuekit.session.freshness import Freshness
from venuekit.session.session import Session
from venuekit.session.topic import Timestamp, Topic
from venuekit.session.venue_clock import VenueClock
from venuekit.testing.layouts import Misfit, read_layout
from venues.binance.market import BINANCE
from venues.bybit.market import BYBIT
from venues.deribit.market import DERIBIT
from venues.kraken.market import KRAKEN
from venues.okx.market import OKX

GUIDES = ()  # The compiled code alone guides the search.
SYMBOL, START_MS = "A-B", 1_800_000_000_000
START = Timestamp(START_MS * 10**6, 0.0)
AMOUNTS = (*(hole for hole in TICKER_HOLES if hole != "next_funding_ms"), "price", "size")
# The holes whose numbers each venue puts in quotes.
QUOTED = {
    "binance": AMOUNTS,
    "bybit": (*AMOUNTS, "id", "next_funding_ms"),
    "okx": (*AMOUNTS, "ms", "next_funding_ms", "numbered_id", "count"),
    "deribit": ("id",),
    "kraken": (),
}
# Each layout of each segment, with the name of its venue.
BUILT_IN = {
    f"{venue.name}-{segment.name}-{layout.channel}-{number}": (venue.name, segment, layout)
    for venue in (BINANCE, BYBIT, DERIBIT, KRAKEN, OKX)
    for segment in venue.segments
    for number, layout in enumerate(segment.layouts)
}
_ROW = {"p": "<price>", "q": "<size>", "side": Sides(buy="bid", sell=10)}
_TIMES = ("<s>", "<us>", "<ns>", "<decimal_s>", "<decimal_ms>", "<rfc3339>", "<rfc3339_us>")
_OTHER_FORMS = (
    Layout("book", {"e": [{"s": "<symbol>", "u": "<sequence>", "rows": [_ROW, ...]}]}),
    Layout("book", {"s": "ob.<symbol>.<depth>", "u": "<sequence>", "b?": "<bids>", "a?": "<asks>"}),
    Layout(
        "trades",
        ["<symbol>", None, "<any>", "<ms>", [{"i": "<id>", **_ROW}, ...], [], "<rest>"],
        newest_first=True,
    ),
    *(Layout("trades", {"s": "<text>:<symbol>", "t": t, "i": "<id>", **_ROW}) for t in _TIMES),
)
OTHER_FORMS = {
    f"form-{number}": ("kraken", attrs.evolve(BYBIT.segments[0], positive_prices=False), layout)
    for number, layout in enumerate(_OTHER_FORMS)
}
EVERY_FORM = BUILT_IN | OTHER_FORMS


def usual_values(ms=START_MS, number=101):
    """A value for each hole, by its name."""
    moment = datetime.fromtimestamp(ms // 1000, UTC)
    text = f'"{moment:%Y-%m-%dT%H:%M:%S}.{ms % 1000:03}000Z"'
    return {
        **dict.fromkeys(AMOUNTS, "99.50"),
        **dict.fromkeys(("sequence", "first", "id", "numbered_id", "number"), number),
        "ask_price": "100.5",
        "previous": number - 1,
        "count": 1,
        "checksum": 0,
        "side": "buy",
        "symbol": SYMBOL,
        "lower_symbol": SYMBOL.lower(),
        "text": "x",
        "digits": 100,
        "s": ms // 1000,
        "ms": ms,
        "us": ms * 1000,
        "ns": ms * 10**6,
        "depth": 50,
        "decimal_s": f"{ms // 1000}.25",
        "decimal_ms": f"{ms}.4578",
        "next_funding_ms": ms,
        "rfc3339": text,
        "rfc3339_us": text,
        "bids": [(99.5, 2)],
        "asks": [],
    }


def spell(form, rows, dice):
    """A frame with the values of each of `rows`. Its keys are shuffled, and spaces and keys added.

    An optional key is left out if the value of its hole is `...`.
    """
    venue, segment, layout = form
    # Binance's decoder requires both volumes, and OKX's chooses between its two by the symbol.
    volumes = {"binance": {"v": "1", "q": "2"}, "okx": {"vol24h": "<volume_24h>"}}
    unused = volumes.get(venue, {}) if layout.channel == "ticker" else {}

    def join(opener, parts, closer):
        space = dice.choice(["", "", " ", "\r\n\t"])
        return f"{opener}{space}{f'{space},{space}'.join(parts)}{space}{closer}"

    def write(shape, values):
        if isinstance(shape, dict):
            shape = unused | shape | dice.choice([{}, {"new": (1, {"b": "2"})}])
            members = [
                f'"{key.removesuffix("?")}"{dice.choice([":", " : "])}{write(each, values)}'
                for key, each in shape.items()
                if each != "<absent>"
                and not (key[-1] == "?" and values.get(str(each)[1:-1]) is ...)
            ]
            return join("{", dice.sample(members, len(members)), "}")
        if isinstance(shape, list) and shape[1:] == [...]:
            return join("[", [write(shape[0], row) for row in rows], "]")
        if isinstance(shape, list):
            return join("[", [write(each, values) for each in shape], "]")
        if isinstance(shape, Sides):
            return json.dumps(getattr(shape, values["side"]))
        if isinstance(shape, set):
            return json.dumps(min(shape))
        if shape in ("<bids>", "<asks>"):
            pairs = values[shape[1:-1]]
            by_key = [{"price": price, "qty": size} for price, size in pairs]
            is_keyed = segment.books.levels.price == "price"
            return json.dumps(by_key) if is_keyed else levels(segment.books, pairs)
        if shape in ("<any>", "<rest>"):
            return '"0"'
        if isinstance(shape, str) and re.fullmatch(r"<(?!symbol)\w+>", shape):
            value = values[shape[1:-1]]
            is_quoted = shape[1:-1] in QUOTED[venue] and value != "null"
            return f'"{value}"' if is_quoted or value is ... else str(value)
        return re.sub(r"<(\w+)>", lambda hole: str(values[hole[1]]), json.dumps(shape))

    return write(layout.message, rows[0]).encode()


class ChannelRig:
    """One synchronized channel on a session with no socket, whose lag is judged as a live one's is.

    `decoded` counts the frames that the fast path left. Given a `topic`, it is a standby.
    """

    def __init__(self, segment, channel, topic=None):
        def decode(frame):
            self.decoded += 1
            return segment.decode(frame)

        self.decoded, self.now, one = 0, START, Decimal(1)
        instrument = Instrument(
            venue="v", native=SYMBOL, kind="spot", base="A", quote="B", tick_size=one, lot_size=one
        )
        guarded, clock = guard_segment("v", wrap_decode(segment, decode)), VenueClock()
        clock.baseline_s = -START_MS / 1000
        link = LinkEvidence(segment.heartbeat, 5, 0)
        freshness = Freshness(guarded, link, clock, 5, lambda *step: self.session.step(*step))
        self.session = Session(Open(ns=0, conn=1, venue="v"), guarded, freshness=freshness)
        self.topic = topic or Topic(instrument.market, channel, instrument, START, lambda: None)
        self.topic.sinks = self.topic.sinks or (Sink(None),)
        self.events = self.topic.sinks[0].events
        interest = Interest(instrument, channel, 50 if channel == "book" else None)
        pace = segment.pace and segment.pace(
            attrs.evolve(
                interest, instrument=attrs.evolve(instrument, kind="perpetual", settle="B")
            )
        )
        self.subscription = self.session.add(self.topic, interest, (SYMBOL,), 3, START, pace=pace)
        if channel != "book":
            self.subscription.step("accept", None, START)
        elif self.subscription.by_rest:
            self.subscription.offer(BookData(SYMBOL, b"[]", b"[]", 99, snapshot=True), START)
        else:
            self.subscription.receive(BookData(SYMBOL, b"[]", b"[]", 99, snapshot=True), *START)
        if channel == "book":
            self.subscription.receive(
                BookData(SYMBOL, b"[]", b"[]", 100, None, False, 99, 100), *START
            )
        self.events.clear()

    def receive(self, *frames):
        self.session.receive(frames, *self.now)

    def outcome(self):
        """All that can be seen, or that will matter later. A repr tells 1.0 from 1."""
        ours, topic = self.subscription, self.topic
        counts = ours.messages, ours.heard_s, ours.timed_ns, ours.timed_s, ours.confirmed_s
        saved = self.session.checkpoint(ours, self.now)
        return repr(self.events), counts, ours.state, ours.withheld, topic.latest, saved


def expected_events(layout, values, market):
    """What a frame means by the Python version, to a subscription that has seen nothing."""
    if layout.channel == "trades":
        rows = values["rows"][:: -1 if layout.newest_first else 1]
        firsts = {row["id"]: next(r for r in rows if r["id"] == row["id"]) for row in rows}
        fields = ("id", "price", "size", "side", "venue_ns")
        return [Trade(market, *map(row.get, fields), *START) for row in firsts.values()]
    if layout.channel == "book":
        if "rows" not in values:
            return [Changes(values.get("bids", ()), values.get("asks", ()))]
        sides = ([r for r in values["rows"] if r["side"] == side] for side in ("buy", "sell"))
        return [Changes(*(tuple(Level(r["price"], r["size"]) for r in side) for side in sides))]
    bid, ask = (
        Level(values[f"{side}_price"], size) if (size := values.get(f"{side}_size")) else None
        for side in ("bid", "ask")
    )
    if layout.channel == "quotes":
        return [Quote(market, values.get("sequence"), bid, ask, values.get("venue_ns"), *START)]
    names = set(Ticker.__struct_fields__) - {"market", "recv_ns", "clock_s"}
    fields = {name: values.get(name) for name in names}
    for name in ("mark_iv", "bid_iv", "ask_iv"):
        shift = -2 if layout.iv_in_percent else 0
        fields[name] = EXACT.scaleb(fields[name], shift) if fields[name] else None
    greeks = [values.get(name) for name in Greeks.__struct_fields__]
    fields["greeks"] = None if None in greeks[:4] else Greeks(*greeks)
    fields |= {name: fields[name] or None for name in fields if re.search("price|high|low", name)}
    return [Ticker(market, **fields | {"bid": bid, "ask": ask}, recv_ns=START.ns)]


def compare(form, frame, earlier=b""):
    """Require that both versions find that a frame fits, or both not, and read the same values.

    Returns whether the fast path took it. `earlier` is a frame that it may have seen before.
    """
    _, segment, layout = form
    books, positive = segment.books, segment.positive_prices
    try:
        values = read_layout(layout, frame, books.levels, positive)
    except Misfit:
        values = None
    targets = {channel: {} for channel in CHANNELS}
    compiled = FastPath(targets, None, books.levels, (), positive, layouts=[layout])
    # It learns the order of keys from the frames that it sees, which must change no answer.
    for each in (frame, frame, earlier, frame):
        assert compiled.fits(each) == (values is not None) or each is earlier
    if books.checksum and layout.channel == "book":
        return False
    rig = ChannelRig(attrs.evolve(segment, layouts=(layout,), decode=lambda _: ()), layout.channel)
    rig.receive(frame)
    if not rig.decoded and rig.topic.gaps == 0:
        events = [each.changes if type(each) is BookUpdate else each for each in rig.events]
        assert events == expected_events(layout, values, rig.topic.market)
    return not rig.decoded


def check(data):
    if data:
        index = data[0] % len(EVERY_FORM)
        compare([*EVERY_FORM.values()][index], data[1:], _USUAL[index][1:])


def seeds():
    for index, form in enumerate(EVERY_FORM.values()):
        rows = [usual_values(), usual_values(number=102) | {"side": "sell", "price": "1e3"}]
        yield bytes([index]) + spell(form, rows, Random(index))


_USUAL = list(seeds())
