"""The core alone, with no socket: `python -m tests.benchmarks.core`.

A message is decoded, checked, applied and handed as a BookUpdate to a sink that keeps it. The
ways of doing that take turns with `json.loads` on the same frames, and the best round of each
counts, since the work is the same every time and only the machine varies.
"""

import itertools
import json
import random
import time
from collections import deque
from decimal import Decimal

import attrs

import venuekit
from tests.benchmarks.server import Link
from tests.benchmarks.streams import Binance, Bybit, compact
from venuekit.adapter import Interest
from venuekit.adapter.discovery import find_venues
from venuekit.adapter.guard import guard_segment
from venuekit.book.data import LevelFormat
from venuekit.book.ladder import IMPLEMENTATION, Ladder
from venuekit.capture.records import Open
from venuekit.session.session import Session
from venuekit.session.topic import Timestamp, Topic

MESSAGES, BATCH, ROUNDS = 10_000, 100, 15
NOW = Timestamp(0, 0.0)


class Keeper:
    depth = None

    def __init__(self):
        self.events = deque(maxlen=BATCH)
        self.push = self.events.append


def open_session(stream, *, layouts):
    venue, _, segment_name = stream.source.partition("-")
    segments = {segment.name: segment for segment in find_venues().get(venue).segments}
    segment, keeper = segments[segment_name or "linear"], Keeper()
    if not layouts:
        segment = attrs.evolve(segment, layouts=())
    session = Session(Open(ns=0, conn=1, venue=venue), guard_segment(venue, segment))
    for symbol in stream.symbols:
        one = Decimal(1)
        instrument = venuekit.Instrument(
            venue=venue,
            native=symbol,
            kind="spot",
            base=symbol,
            quote="X",
            tick_size=one,
            lot_size=one,
        )
        topic = Topic(instrument.market, "book", instrument, NOW, lambda: None)
        topic.sinks = (keeper,)
        interest = Interest(instrument, "book", 1000 if venue == "binance" else 200)
        book = session.add(topic, interest, (), 200, NOW)
        if venue == "binance":
            session.receive_snapshot(book, "", compact(stream.snapshot).encode(), NOW)
    return session


def time_session(stream, batches, books, *, layouts):
    session = open_session(stream, layouts=layouts)
    began = time.process_time()
    for batch in batches:
        session.receive(batch, *NOW)
    spent = time.process_time() - began
    for topic in session.subscriptions:
        now = topic.current(200)
        assert [list(now.bids), list(now.asks)] == books[topic.instrument.native].best(200)
    return spent


def time_json(batches):
    began = time.process_time()
    for batch in batches:
        deque(map(json.loads, batch), maxlen=0)
    return time.process_time() - began


def against_json():
    print("| Stream | `json.loads` µs | By layout µs | Ratio | By `decode` µs | Ratio |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    link, topic = Link(None, "/stream", []), "btcusdt@depth@100ms"
    for stream in Bybit(), Binance("spot"), Binance("usdm"):
        messages = itertools.islice(stream.messages(), MESSAGES)
        texts = iter([stream.dress(compact(each), link, topic, 0).encode() for each in messages])
        batches = list(iter(lambda: list(itertools.islice(texts, BATCH)), []))  # noqa: B023
        books = dict(stream.replay(MESSAGES))
        rounds = [
            (
                time_json(batches),
                time_session(stream, batches, books, layouts=True),
                time_session(stream, batches, books, layouts=False),
            )
            for _ in range(ROUNDS)
        ]
        loads, *ours = (min(column) / MESSAGES * 1e6 for column in zip(*rounds, strict=True))
        cells = " | ".join(f"{each:.2f} | {each / loads:.2f}" for each in ours)
        print(f"| {stream.source} | {loads:.2f} | {cells} |")


def time_ladder(depth):
    """Ten levels an update, anywhere in the book; a third of them are deletes."""
    dice = random.Random(0)

    def side(sign, ticks, deletes):
        sizes = ("0" if dice.random() < deletes else f"{dice.uniform(0.1, 9):.3f}" for _ in ticks)
        pairs = zip(ticks, sizes, strict=True)
        return compact(
            [[f"{60_000 + sign * tick / 10:.1f}", size] for tick, size in pairs]
        ).encode()

    ticks = range(1, depth * 3 // 2)
    ladder = Ladder(LevelFormat())
    ladder.apply(*(side(sign, dice.sample(ticks, depth), 0) for sign in (-1, 1)))
    updates = [[side(s, dice.sample(ticks, 5), 1 / 3) for s in (-1, 1)] for _ in range(MESSAGES)]

    def one_round():
        began = time.process_time()
        for bids, asks in updates:
            ladder.apply(bids, asks)
        return time.process_time() - began

    return min(one_round() for _ in range(ROUNDS)) / MESSAGES * 1e6


def main():
    print(f"The {IMPLEMENTATION} ladder.\n")
    against_json()
    small, large = time_ladder(50), time_ladder(5000)
    print(f"\nAn update of 10 levels: {small:.2f} µs on 50 levels a side, {large:.2f} µs on 5,000")
    print(f"({large / small:.1f} times).")


if __name__ == "__main__":
    main()
