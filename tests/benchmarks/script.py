"""What one trial sends, and what a client must have made of it."""

import functools
import gzip
import itertools
import json
from decimal import Decimal

from wsproto.frame_protocol import FrameProtocol

from tests.benchmarks.streams import compact

COMPARED_LEVELS = 200
# A sum of floats is off by far less than this, and one wrong digit by more.
FLOAT_ERROR_MAX = Decimal("1e-11")


class TrialError(Exception):
    pass


def as_decimals(value):
    return list(map(as_decimals, value)) if isinstance(value, list | tuple) else Decimal(str(value))


class Script:
    """The first messages of a stream. `stages` has the name and message count of each stage."""

    def __init__(self, stream, stages):
        self._stream = stream
        self.routes, self.texts = [], []
        # For each stage: its messages, where each channel ends, its events, and their sums.
        self.spans, self.ends, self._counts, self._sums = {}, {}, {}, {}
        books = stream.opening_books()
        followed = stream.follow(books)
        for name, count in stages:
            self.spans[name] = slice(len(self.texts), len(self.texts) + count)
            ends = self.ends[name] = {}
            counts = self._counts[name] = dict.fromkeys(("book", "quotes", "trades"), 0)
            sums = self._sums[name] = {"quotes": [0, 0], "trades": [0, 0]}
            for message, (channel, symbol, values, _) in itertools.islice(followed, count):
                if channel == "book":
                    counts[channel] += 1
                    self._last_symbol = symbol
                elif channel:
                    counts[channel] += len(values)
                    for pair in values:
                        for at, number in enumerate(pair):
                            sums[channel][at] += Decimal(number)
                if channel:
                    ends[channel] = counts[channel] if channel == "trades" else len(self.texts)
                self.routes.append((channel, symbol))
                self.texts.append(compact(message))
        self.books = {symbol: book.best(COMPARED_LEVELS) for symbol, book in books.items()}

    def frames(self, routes):
        """Each message's link and frame. `routes` takes a channel and symbol to link and topic."""
        framer = FrameProtocol(client=False, extensions=[])
        numbers = {link: itertools.count(link.replies) for link, _ in routes.values()}
        for route, text in zip(self.routes, self.texts, strict=True):
            # A heartbeat belongs to no market, and goes with the first message.
            link, topic = routes.get(route) or routes[self.routes[0]]
            dressed = self._stream.dress(text, link, topic, next(numbers[link]))
            yield link, framer.send_data(dressed)

    def check_stage(self, name, report, *, exact):
        """The consumer must have had every event, and read every trade and quote rightly."""
        if report["seen"] != self._counts[name]:
            raise TrialError(f"its consumer saw {report['seen']}, not {self._counts[name]}")
        for channel, wanted in self._sums[name].items():
            for want, got in zip(wanted, as_decimals(report["sums"][channel]), strict=True):
                if abs(got - want) > (0 if exact else want * FLOAT_ERROR_MAX):
                    raise TrialError(f"the {channel} that it read add up to {got}, not {want}")

    def check_books(self, report):
        for symbol, sides in self.books.items():
            held = report["books"][symbol]
            for name, side, levels in zip(("bids", "asks"), sides, held, strict=True):
                levels = map(tuple, as_decimals(levels[:COMPARED_LEVELS]))
                for rank, (want, got) in enumerate(itertools.zip_longest(side, levels), 1):
                    if got != want:
                        raise TrialError(
                            f"level {rank} of the {symbol} {name} is {got}, not {want}"
                        )
        if self.books:
            depth, sides = self._stream.depth, self.books[self._last_symbol]
            best = as_decimals([side[:depth] if depth else side[0][0] for side in sides])
            if as_decimals(report["last_read"]) != best:
                raise TrialError(f"the consumer last read {report['last_read']}, not {best}")

    def check_recording(self, path):
        with gzip.open(path, "rt", encoding="utf-8") as lines:
            recorded = [r["text"] for r in map(json.loads, lines) if r.get("type") == "recv"]
        # Channels may be on different connections, so only each one's own order is fixed.
        unread = {channel: iter(recorded) for channel, _ in self.routes}
        for index, ((channel, _), sent) in enumerate(zip(self.routes, self.texts, strict=True)):
            # Other messages lie between, and one may have gained a wrapper or a number.
            tail = sent.rpartition('"sequence_num":null')[2]
            if not any(tail in text for text in unread[channel]):
                raise TrialError(f"its recording lacks message {index}")


@functools.cache
def script_of(stream, stages):
    return Script(stream, stages)
