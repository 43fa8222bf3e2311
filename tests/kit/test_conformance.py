"""Every built-in adapter conforms, and adapters that are broken on purpose do not."""

import json
from collections.abc import Hashable
from itertools import count

import attrs
import pytest
from msgspec.structs import replace

from tests.feed.support import altered
from tests.fuzz.rig import FORMS
from tests.support import EXCHANGES
from venuekit import UsageError
from venuekit.adapter import (
    BookData,
    Consecutive,
    Heartbeat,
    IdRange,
    NamesPrevious,
    QuoteData,
    Rate,
    Reply,
    Sides,
    TradeData,
)
from venuekit.adapter.discovery import find_venues
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.testing.conformance import CHECKS, check_adapter
from venuekit.testing.running import installed

compiled = pytest.mark.skipif(IMPLEMENTATION != "compiled", reason="needs the compiled ladder")


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("venue", EXCHANGES)
def test_a_built_in_adapter_conforms(venue, check):
    check_adapter(venue, checks=check)


def with_fields(**fields):
    return lambda old: attrs.evolve(old, **fields)


def with_books(venue, **fields):
    return altered(venue, books=with_fields(**fields))


def misreading(venue, kind, change, *, layouts=False):
    """An adapter whose messages of one kind pass through `change(message, frame)`."""

    def decode(old):
        def misread(frame):
            changed = [change(m, frame) if isinstance(m, kind) else m for m in old(frame)]
            return [message for message in changed if message is not None]

        return misread

    return altered(venue, decode=decode, layouts=lambda old: old if layouts else ())


def with_layouts(venue, channel, swaps):
    def edit(value):
        if isinstance(value, dict):
            return {edit(key): edit(each) for key, each in value.items()}
        if isinstance(value, list):
            return [*map(edit, value)]
        return swaps.get(value, value) if isinstance(value, Hashable) else value

    def edit_all(layouts):
        return tuple(
            attrs.evolve(x, message=edit(x.message)) if x.channel == channel else x for x in layouts
        )

    return altered(venue, layouts=edit_all)


def with_template(venue, old, new):
    books = with_fields(templates=(FORMS[venue][1].replace(old, new),))
    return altered(venue, books=books, layouts=lambda old: ())


def with_instruments(venue, change):
    def decode(old):
        return lambda *reply: [change(r) if hasattr(r, "market") else r for r in old(*reply)]

    return altered(venue, decode_instruments=decode)


def on_seq(book, frame):
    return replace(book, sequence=json.loads(frame)["data"]["seq"])


def numbered(trade, _, numbers=count()):  # noqa: B008
    return replace(trade, venue_ns=trade.venue_ns + next(numbers))


class DropsIdsThatFall(NamesPrevious):
    def follow(self, last_id, update):
        return "skip" if update.sequence < last_id else super().follow(last_id, update)


class TrustsAnyNewerId(Consecutive):
    def follow(self, last_id, update):
        return "apply" if update.sequence > last_id else "skip"

    join = follow


BINANCE = find_venues().get("binance")
SPOT, USDM, COINM = BINANCE.segments
USDM_AS_SPOT = attrs.evolve(USDM.books, sequence=IdRange())
KRAKEN_CHECKSUM = find_venues().get("kraken").segments[0].books.checksum
BROKEN = {
    "USD-M with spot's rule": (
        attrs.evolve(BINANCE, segments=(SPOT, attrs.evolve(USDM, books=USDM_AS_SPOT), COINM)),
        "truth",
        r"binance:BTC-USDT-\w+ book became synchronizing \(gap.*sequence rule",
    ),
    "Bybit chained on seq": (misreading("bybit", BookData, on_seq), "truth", "never had"),
    "OKX dropping ids that fall": (
        with_books("okx", sequence=DropsIdsThatFall()),
        "oddities",
        "started its ids again.*gap",
    ),
    "a rule that sees no gap": (
        with_books("bybit", sequence=TrustsAnyNewerId()),
        "faults",
        "After a lost update.*wrong while synchronized",
    ),
    "Kraken without its window": (with_books("kraken", trim=False), "oddities", "checksum"),
    "a checksum with its sides swapped": (
        with_books(
            "kraken",
            checksum=attrs.evolve(
                KRAKEN_CHECKSUM, compute=lambda i, b, a: KRAKEN_CHECKSUM.compute(i, a, b)
            ),
        ),
        "truth",
        "Compare `Checksum.compute`",
    ),
    "the maker's side": (
        misreading("okx", TradeData, lambda trade, _: replace(trade, side="buy")),
        "truth",
        "Some venues name the maker's side",
    ),
    "trades that are skipped": (
        misreading("okx", TradeData, lambda trade, _: trade if int(trade.id) % 3 else None),
        "truth",
        "trades were lost",
    ),
    "trades with no numbers that are skipped": (
        misreading(
            "okx", TradeData, lambda t, _: replace(t, number=None) if int(t.id) % 3 else None
        ),
        "truth",
        "trades were lost before",
    ),
    "milliseconds for nanoseconds": (
        misreading("deribit", BookData, lambda b, _: replace(b, venue_ns=b.venue_ns // 10**6)),
        "truth",
        "Convert the venue's time",
    ),
    "a quote upside down": (
        misreading("deribit", QuoteData, lambda q, _: replace(q, bid=q.ask, ask=q.bid)),
        "truth",
        "a quote has bid",
    ),
    "a wrong lot": (
        with_instruments("okx", lambda each: attrs.evolve(each, lot_size=each.lot_size * 10)),
        "instruments",
        "the lot_size",
    ),
    "too rare a heartbeat": (
        altered("okx", heartbeat=lambda _: Heartbeat(text="ping", every_s=45)),
        "quiet",
        "broke a rule",
    ),
    "a test request that is not answered": (
        misreading("deribit", Reply, lambda *_: None),
        "quiet",
        "broke a rule",
    ),
    "requests without pacing": (
        altered("binance", limits=with_fields(requests=Rate(1000, 1), topics_per_request=5)),
        "busy",
        "broke a rule.*messages",
    ),
    "a decoder with a memory": (
        misreading("okx", TradeData, numbered),
        "replay",
        "depend on its frame, and",
    ),
    "a wrong decode behind right layouts": (
        misreading(
            "okx",
            BookData,
            lambda b, _: b if b.snapshot else replace(b, asks=b"[]"),
            layouts=True,
        ),
        "templates",
        "With no layouts",
    ),
}
SIDES = Sides(buy="buy", sell="sell")
BROKEN_TEMPLATES = {
    "another time than decode's": (
        with_template("deribit", "<ms>", "<digits>"),
        "templates",
        "venue_ns=.*must mean the same",
    ),
    "sides swapped": (
        with_template("okx", '<asks>,"bids":<bids>', '<bids>,"bids":<asks>'),
        "templates",
        "With its layouts and templates",
    ),
    "fitting nothing": (with_template("okx", '"action"', '"verb"'), "templates", "untested"),
    "a layout with another time than decode's": (
        with_layouts("binance", "trades", {"<ms>": "<any>"}),
        "templates",
        "a Trade of .* venue_ns=.*must mean the same",
    ),
    "a layout with its sides swapped": (
        with_layouts("kraken", "trades", {SIDES: Sides(buy="sell", sell="buy")}),
        "templates",
        "With its layouts",
    ),
    "a layout with a misspelt key": (
        with_layouts("deribit", "quotes", {"best_ask_amount": "best_ask_size"}),
        "templates",
        "fits a quotes layout .* message.params.data.best_ask_size is missing",
    ),
}


@pytest.mark.parametrize(
    ("adapter", "check", "complaint"),
    [pytest.param(*case, id=name) for name, case in BROKEN.items()]
    + [pytest.param(*case, id=name, marks=compiled) for name, case in BROKEN_TEMPLATES.items()],
)
def test_a_broken_adapter_is_caught(adapter, check, complaint):
    with pytest.raises(AssertionError, match=rf"\[{check}\] .*{complaint}"):
        check_adapter(adapter, checks=check)


def test_each_failed_check_gets_a_paragraph():
    with pytest.raises(AssertionError) as caught:
        check_adapter(BROKEN["the maker's side"][0], checks=["instruments", " Truth", "oddities"])
    heads = [paragraph.split()[0] for paragraph in str(caught.value).split("\n\n")]
    assert heads == ["The", "[truth]", "[oddities]"]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["okx"], {"checks": "truht"}, "Did you mean 'truth'"),
        (["okx"], {"checks": []}, "at least one check"),
        (["okx", installed().get("bybit")], {}, "the same name"),
        ([installed().get("okx")], {}, "takes a Venue"),
    ],
)
def test_a_mistake_in_the_call_is_named(arguments, options, message):
    with pytest.raises(UsageError, match=message):
        check_adapter(*arguments, **options)


async def test_it_cannot_run_inside_trio():
    with pytest.raises(UsageError, match="plain `def`"):
        check_adapter("okx")


@pytest.mark.parametrize("check", ["connections", "parts"])
def test_channel_ids_in_a_global_are_caught(check):
    shared = find_venues().get("bitfinex").segments[0].state()
    careless = altered(
        "bitfinex",
        state=lambda old: None,
        decode=lambda old: lambda frame: old(frame, shared),
        unsubscribe=lambda old: lambda *request: old(*request, shared),
    )
    with pytest.raises(AssertionError, match=rf"\[{check}\].*`state`, and no global"):
        check_adapter(careless, checks=check)


def test_times_that_hide_lag_are_caught():
    untimed = misreading("okx", BookData, lambda book, _: replace(book, venue_ns=None))
    books_alone = attrs.evolve(untimed.segments[0], channels=("book",))
    with pytest.raises(AssertionError, match=r"s late, the book of .* was still synchronized"):
        check_adapter(attrs.evolve(untimed, segments=(books_alone,)), checks="lag")
