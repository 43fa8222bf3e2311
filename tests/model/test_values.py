"""Instruments, events and errors as values."""

import decimal
import pickle
from decimal import Decimal

import attrs
import msgspec
import pytest

import venuekit
from venuekit import Book, Changes, Instrument, Level, UsageError
from venuekit.model.errors import excerpt
from venuekit.model.numbers import plain

ONE = Decimal(1)
LEVEL = Level(Decimal("9.5"), ONE)
SWAP = Instrument(
    venue="v", native="X", kind="perpetual", base="BTC", quote="USD",
    tick_size=ONE, lot_size=ONE, unit_size=Decimal("0.01"),
)  # fmt: skip
INVERSE = attrs.evolve(SWAP, unit_size=Decimal(100), unit_asset="USD")
EVENTS = [
    venuekit.BookUpdate("v:A-B", 1, True, LEVEL, None, Changes((LEVEL,)), None, None, 1, 2),
    venuekit.Trade("v:A-B", "7", ONE, ONE, "buy", 1, 2),
    venuekit.Quote("v:A-B", 1, LEVEL, None, 1, 2),
    venuekit.Ticker("v:A-B", ONE, *[None] * 11, 2),
    venuekit.Status("v:A-B", "book", "synchronizing", "gap", "why", 2),
    venuekit.Overrun("v:A-B", "trades", 3, 2),
    Book("v:A-B", 1, LEVEL, None, Changes((LEVEL,)), 1, 2),
]


def book(bid, ask):
    best = [price and Level(Decimal(price), ONE) for price in (bid, ask)]
    return Book("v:A-B", 1, *best, Changes(), None, 2)


def test_sizes_convert_exactly_whatever_the_users_precision():
    with decimal.localcontext(prec=2):
        assert SWAP.base_quantity(Decimal("123456789012345678")) == Decimal("1234567890123456.78")
        assert INVERSE.base_quantity(Decimal(-12), Decimal(64_000)) == Decimal("-0.01875")
        assert INVERSE.base_quantity(ONE, Decimal(300)) == Decimal("0." + "3" * 34)


@pytest.mark.parametrize("price", [None, "0", "-1", "NaN", "Infinity"])
def test_an_inverse_contract_needs_a_price(price):
    with pytest.raises(UsageError, match=r"counts size in USD\. Pass a price above zero"):
        INVERSE.base_quantity(ONE, price and Decimal(price))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"kind": "future"}, "needs expiry_ns"),
        ({"kind": "option", "expiry_ns": 1}, "needs strike and right"),
        ({"base": ""}, "lacks its native symbol, base or quote"),
        ({"tick_size": Decimal("NaN")}, "not a number"),
        ({"unit_size": Decimal(0)}, "unit_size of 0"),
    ],
)
def test_an_incomplete_instrument_is_refused(fields, message):
    whole = {name: value for name, value in attrs.asdict(SWAP).items() if name != "market"}
    with pytest.raises(ValueError, match=message):
        Instrument(**whole | fields)


def test_mid_and_spread_are_exact():
    with decimal.localcontext(prec=2):
        wide = book("1e-12", "1e13")
        assert wide.mid == Decimal("5000000000000.0000000000005")
        assert wide.spread == Decimal("9999999999999.999999999999")


@pytest.mark.parametrize("prices", [("1", None), (None, "1"), (None, None)])
def test_mid_and_spread_are_absent_with_an_empty_side(prices):
    assert (book(*prices).mid, book(*prices).spread) == (None, None)


@pytest.mark.parametrize("event", EVENTS, ids=lambda event: type(event).__name__)
def test_events_are_frozen_values_that_differ_by_all_but_the_local_clock(event):
    same = pickle.loads(pickle.dumps(msgspec.structs.replace(event, clock_s=5.0)))
    other = msgspec.structs.replace(event, recv_ns=3)
    assert (event == same, event != same, same.clock_s) == (True, False, 5.0)
    assert (event == other, event != other, event != "text") == (False, True, True)
    assert len({event, same, other}) == 2
    with pytest.raises(AttributeError):
        event.market = "v:C-D"


@pytest.mark.parametrize(
    "error",
    [
        venuekit.UnknownMarket("no such market", ["v:A-B"]),
        venuekit.VenueUnavailable("blocked", "451", 60),
        venuekit.BookNotSynchronized("v:A-B", "synchronizing", "gap", "follows 2, not 1"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_errors_cross_a_process_boundary_whole(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def test_numbers_are_written_plainly():
    texts = {"1e3": "1000", "1.500": "1.5", "1e-12": "0.000000000001", "-0.0": "0", "10.0": "10"}
    assert {text: plain(Decimal(text)) for text in texts} == texts


def test_a_strangers_text_becomes_one_short_harmless_line():
    assert excerpt(b"a\r\n b\x1b[2J\xff") == "a b\\x1b[2J\ufffd"
    assert excerpt("x" * 10**6, 5) == "xxxx…"
