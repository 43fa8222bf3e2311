"""The compiled ladder, its Python version and a naive dict must agree."""

import decimal
import importlib
import importlib.util
import json
import pickle
import sys
from decimal import Decimal
from random import Random

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import bytes_kept, require
from venuekit import BookUpdate, Changes, Level
from venuekit.adapter import LevelFormat
from venuekit.book import ladder_py
from venuekit.book.data import LEVELS_MAX
from venuekit.model.numbers import EXACT
from venuekit.testing.strategies import numbers, spellings

PAIRS = LevelFormat()
# Each with ways to write a level: other fields hold what a careless parser would trip on.
FORMATS = {
    PAIRS: ["[{p},{s}]", ' [ {p} ,\r\n\t{s} , "0", 3 ] ', '[{p},{s},[1,{{"a":"]\\""}}],null]'],
    LevelFormat(2, 1): ['["new",{s},{p}]', '[ "a,b\\\\" , {s} , {p} , true]'],
    LevelFormat("price", "qty"): [
        '{{"price":{p},"qty":{s}}}',
        '{{ "qty" : {s} , "prices":"x", "in":{{"price":[1,2]}},\n"price": {p} }}',
    ],
}
# The compiled ladder changes its method at 2,048 levels in a message.
BIG = 2048


def compiled():
    require(importlib.util.find_spec("venuekit.book._ladder"), "the compiled ladder is not built")
    return importlib.import_module("venuekit.book._ladder")


@pytest.fixture(params=["compiled", "ladder_py"], scope="module")
def module(request):
    return compiled() if request.param == "compiled" else ladder_py


def raw(*levels):
    return json.dumps(levels).encode()


def played(side, changes):
    side = side | dict(changes)
    return {price: size for price, size in side.items() if size}


def best_first(bids, asks):
    return tuple(sorted(bids.items(), reverse=True)), tuple(sorted(asks.items()))


class Naive:
    def __init__(self, window, low_water):
        self.window, self.low_water = window or None, low_water
        self.sides, self.edges = ((), ()), (None, None)

    def apply(self, bids, asks):
        lowest, highest = self.edges
        bids = [(price, size) for price, size in bids if lowest is None or price >= lowest]
        asks = [(price, size) for price, size in asks if highest is None or price <= highest]
        bids, asks = best_first(*map(played, map(dict, self.sides), (bids, asks)))
        self.sides = bids[: self.window], asks[: self.window]

    def check(self, ladder):
        bids, asks = self.sides
        assert ladder.top(LEVELS_MAX) == self.sides
        assert ladder.top(2) == (bids[:2], asks[:2])
        assert ladder.copy() == Changes(bids, asks)
        assert (ladder.bid, ladder.ask) == (bids[0] if bids else None, asks[0] if asks else None)
        known = [len(s) for s, edge in zip(self.sides, self.edges, strict=True) if edge is not None]
        assert ladder.crossed == bool(bids and asks and bids[0][0] >= asks[0][0])
        assert ladder.near_edge == any(count < self.low_water for count in known)
        assert ladder.out_of_range == (0 in known)
        assert ladder.alarm == (ladder.crossed or ladder.near_edge)


def run(form, window, limit, messages):
    """Each message is, for bids and asks, the levels and their text."""
    modules, naive = (compiled(), ladder_py), Naive(window, low_water=2)
    ladders = [module.Ladder(form, window, 2) for module in modules]
    delivered, follower = [], ({}, {})
    for (bids, bids_text), (asks, asks_text) in messages:
        naive.apply(bids, asks)
        delivered.append([ladder.apply(msgspec.Raw(bids_text), asks_text) for ladder in ladders])
        if limit and len(delivered) == 1:
            naive.edges = tuple(s[-1][0] if len(s) >= limit else None for s in naive.sides)
            for ladder in ladders:
                assert ladder.full_edges(limit) == naive.edges
                ladder.bound(*naive.edges)
        for ladder in ladders:
            naive.check(ladder)
        # A repr tells 1.0 from 1, which equality does not.
        assert repr(ladders[0].top(LEVELS_MAX)) == repr(ladders[1].top(LEVELS_MAX))

    # Read only now, so that changes which leaned on the ladder would show it.
    for ours, theirs in delivered:
        assert repr(ours) == repr(theirs)
        assert modules[0].count_levels(ours) == ladder_py.count_levels(theirs)
        follower = tuple(map(played, follower, (ours.bids, ours.asks)))
    assert best_first(*follower) == naive.sides

    net = best_first(
        {price: size for _, part in delivered for price, size in part.bids},
        {price: size for _, part in delivered for price, size in part.asks},
    )
    assert ladders[0].dump() == ladders[1].dump()
    for module, parts in zip(modules, zip(*delivered, strict=True), strict=True):
        assert module.merge(parts, True) == Changes(*net)
        assert module.merge(parts, False) == Changes(*naive.sides)
        loaded = module.Ladder(form, window, 2)
        loaded.load(*ladders[0].dump())
        loaded.bound(*naive.edges)
        naive.check(loaded)


@st.composite
def spelled(draw, values):
    value = draw(values)
    return value, draw(spellings(value))


@st.composite
def wide_numbers(draw):
    """Of up to 34 digits. Many share their first 16, and many have long runs of zeros."""
    head = draw(st.sampled_from(["1" + "0" * 15, "9" * 16]) | st.integers(1, 10**16 - 1))
    tail = draw(st.text("0019", min_size=1, max_size=18) | st.integers(0, 10**18 - 1))
    digits = f"{head}{tail}"
    return Decimal(f"{digits}e{draw(st.sampled_from([-20, -1, 0, 15, 16, 40])) - len(digits) + 1}")


POSITIVE = numbers() | wide_numbers()
SIGNED = POSITIVE | POSITIVE.map(Decimal.copy_negate) | st.just(Decimal(0))


@settings(max_examples=100)
@given(
    form=st.sampled_from(list(FORMATS)),
    window=st.sampled_from([0, 0, 1, 3]),
    limit=st.sampled_from([0, 1, 3]),
    prices=st.lists(spelled(SIGNED), min_size=3, max_size=8),
    sizes=st.lists(spelled(POSITIVE), min_size=1, max_size=3),
    dice=st.randoms(use_true_random=True),
)
def test_both_ladders_equal_a_naive_book(form, window, limit, prices, sizes, dice):
    prices = prices + [(price, f'"{price:f}"') for price, _ in prices]
    sizes = [*sizes, *sizes, (0, "0"), (0, '"0.00"'), (0, "-0e3")]

    def side():
        picks = [(dice.choice(prices), dice.choice(sizes)) for _ in range(dice.randrange(7))]
        rows = (dice.choice(FORMATS[form]).format(p=p[1], s=s[1]) for p, s in picks)
        text = dice.choice(["[{}]", " [\n{} ] "]).format(",".join(rows))
        return [(p[0], s[0]) for p, s in picks], text.encode()

    run(form, window, limit, [(side(), side()) for _ in range(8)])


@pytest.mark.parametrize(("window", "limit"), [(0, 0), (300, 200)])
def test_big_messages_give_the_same_book_as_small_ones(window, limit):
    dice = Random(1)

    def side(count):
        rows = [(f"{dice.randrange(-100, 900) / 4}", dice.randrange(3)) for _ in range(count)]
        return [tuple(map(Decimal, row)) for row in rows], raw(*rows)

    counts = [BIG, 5, BIG - 1, BIG, 5, 4 * BIG if limit else BIG + 1]
    run(PAIRS, window, limit, [(side(count), side(count)) for count in counts])


@pytest.mark.parametrize("step", ["1", "1e-17"], ids=["apart", "sharing heads"])
def test_a_side_that_fills_and_drains_keeps_its_order_among_the_holes(step):
    dice = Random(2)

    def side(deletes):
        prices = (1 + dice.randrange(150) * Decimal(step) for _ in range(dice.randrange(25)))
        rows = [(price, Decimal(dice.random() > deletes)) for price in prices]
        return rows, raw(*([str(price), str(size)] for price, size in rows))

    tides = ([0.1] * 20 + [0.95] * 30) * 2
    run(PAIRS, 0, 0, [(side(deletes), side(deletes)) for deletes in tides])


@settings(max_examples=150)
@given(spelled(SIGNED))
def test_every_spelling_is_held_exactly_and_read_plainly(module, number):
    value, text = number
    ladder = module.Ladder(PAIRS)
    ladder.apply(f"[[{text},1]]".encode(), b"[]")
    assert ladder.bid.price == value
    assert str(ladder.bid.price) == str(Decimal(f"{value.normalize(EXACT):f}"))


@pytest.mark.parametrize(
    "text",
    [
        *("1e-12", "1e13", "1e-99", "9.99999999999999999e99", "-1.23456789012345678e-99", "0e500"),
        *("999999999999999999", "0." + "0" * 30 + "123456789012345678", "1" + "0" * 40, "007.50"),
        *(
            "9" * 34,
            f"-1.{1:033}e-99",
            f"9.{'9' * 33}e99",
            f"1{1:016}",
            f"1{1:016}000",
            f"1.{1:016}",
        ),
    ],
)
def test_the_ends_of_the_range_survive_dump_and_load(module, text):
    ladder, loaded = module.Ladder(PAIRS), module.Ladder(PAIRS)
    ladder.apply(b"[]", raw([text, "1"]))
    loaded.load(*ladder.dump())
    assert ladder.ask == loaded.ask == (Decimal(text), 1)


BAD_NUMBERS = [
    *("1" * 35, f'"1.{1:034}"', "1e100", "1e-100", "1e99999999999"),
    *('"NaN"', "NaN", '"Infinity"', "-Infinity", "null", "true", '""', '"-"', "[1]", "{}"),
    *('"\\u0031"', '"1\\u002e5"', "01", "-01", "00.5"),
    *('"1."', '".5"', '"+1"', '"1e"', '" 1"', '"1 "', '"1_0"', '"1,5"', '"1.2.3"', '"\u0661"'),
]
# In a field that is passed over. A lost quote or bracket there could swallow the next level.
BAD_FIELDS = [
    *("", "x", "nul", "NaN", "01", "1.", "1e", "-", "1 2", '"a""b"', "[1}", "[1,]", "{1:2}"),
    *('{"a"}', '"\\x"', '"\\u12"', '"\n"', "\x001", '"0],["3","4","0"', "[" * 17 + "]" * 17),
]
BAD_SIDES = [
    *(f"[[1,2,{field}]]" for field in BAD_FIELDS),
    *(f"[[{number},1]]" for number in BAD_NUMBERS),
    *(f"[[1,{number}]]" for number in [*BAD_NUMBERS, "-1", '"-1e-12"']),
    *("null", "{}", '"[]"', "1", "", "[null]", "[1,2]", '["12"]', "[[]]", "[[1]]", '[{"0":1}]'),
    *("[", "[[1,2]", "[[1,2],]", "[[1,2][3,4]]", "[[1,2]]]", '[[1,"2]]', "[" * 5000),
]


def test_what_cannot_be_held_is_refused_on_either_side(module):
    for text in BAD_SIDES:
        for sides in [(text.encode(), b"[]"), (b"[]", text.encode())]:
            with pytest.raises(ValueError, match="up to 34 significant digits"):
                module.Ladder(PAIRS).apply(*sides)


@pytest.mark.parametrize(
    "field", [b"[" * 16 + b"]" * 16, b'"\xff\\ud800\\/"', b"-0.5E+7", b'{"a":{},"a":false}']
)
def test_any_json_in_another_field_is_passed_over(module, field):
    assert module.Ladder(PAIRS).apply(b"[[1,2,%s]]" % field, b"[]").bids == ((1, 2),)


@settings(max_examples=100)
@given(st.lists(st.tuples(SIGNED, POSITIVE | st.just(Decimal(0))), max_size=3), st.booleans())
def test_where_prices_are_positive_no_other_is_held_or_passed_on(module, levels, as_bids):
    ladder, text = module.Ladder(PAIRS, 0, 1, True), raw(*([f"{p:f}", f"{s:f}"] for p, s in levels))
    sides = (text, b"[]") if as_bids else (b"[]", text)
    if any(price < 0 or (price == 0 and size) for price, size in levels):
        for take in (ladder.apply, ladder.load):
            with pytest.raises(ValueError, match="a price above zero"):
                take(*sides)
    else:
        changes = ladder.apply(*sides)
        assert [*changes.bids, *changes.asks] == [level for level in levels if level[0]]


@pytest.mark.parametrize("edge", ["NaN", "Infinity", "1e100"])
def test_an_edge_that_cannot_be_held_is_refused(module, edge):
    with pytest.raises(ValueError, match="cannot hold"):
        module.Ladder(PAIRS).bound(None, Decimal(edge))


@pytest.mark.parametrize(
    "text",
    [
        *(b'[{"price":1}]', b'[{"Price":1,"qty":1}]', b"[{}]", b"[[1,1]]"),
        *(b'[{"pr\\u0069ce":1,"qty":1}]', b'[{"price":1,"price":2,"qty":1}]'),
    ],
)
def test_a_level_without_each_of_its_keys_once_is_refused(module, text):
    with pytest.raises(ValueError, match="needs a price and a size"):
        module.Ladder(LevelFormat("price", "qty")).apply(text, b"[]")


def test_a_side_has_a_limit():
    ladder = compiled().Ladder(PAIRS)
    ladder.apply(raw(*([price, 1] for price in range(LEVELS_MAX))), b"[]")
    with pytest.raises(ValueError, match="limit of 250,000 levels"):
        ladder.apply(raw([-1, 1]), b"[]")


def test_the_python_version_has_the_limit_too(monkeypatch):
    monkeypatch.setattr(ladder_py, "LEVELS_MAX", 2)
    with pytest.raises(ValueError, match="more than the limit"):
        ladder_py.Ladder(PAIRS).apply(raw([1, 1], [2, 1], [3, 1]), b"[]")


@pytest.mark.parametrize("places", [(0, 0), (0, "qty"), (-1, 0), ("p", "p")])
def test_a_level_format_needs_two_places_of_one_kind(places):
    with pytest.raises(ValueError, match="positions"):
        LevelFormat(*places)


def test_what_was_delivered_never_changes(module):
    ladder, message = module.Ladder(PAIRS), bytearray(raw([9, 1], [8, 2]))
    changes = ladder.apply(message, raw([10, 3]))
    bid, top, whole = ladder.bid, ladder.top(5), ladder.copy()
    message[:] = raw([7, 7], [7, 7])
    ladder.apply(raw([9, 5], [8, 0]), raw([10, 0]))
    assert ladder.bid == (9, 5)
    del ladder
    assert bid == (9, 1)
    assert changes == whole == Changes(*top) == Changes(((9, 1), (8, 2)), ((10, 3),))
    with pytest.raises(AttributeError):
        changes.bids = ()


def test_the_users_decimal_context_changes_nothing(module):
    low, high = "1234567.12345678901", "1234567.12345678902"

    def observe():
        ladder = module.Ladder(PAIRS)
        changes = ladder.apply(raw([low, high], ["1e-12", "1e13"]), raw([high, low]))
        ladder.bound(*ladder.full_edges(1))
        merged = module.merge([changes, ladder.apply(raw([low, low]), b"[]")], True)
        return changes.bids, merged.bids, ladder.top(5), ladder.dump(), ladder.crossed

    with decimal.localcontext(prec=2, capitals=0, traps=list(decimal.getcontext().traps)):
        lowered = observe()
    assert repr(lowered) == repr(observe())
    assert lowered[0][0] == (Decimal(low), Decimal(high))


def test_events_pickle_and_compare_across_implementations(module):
    ladder = module.Ladder(PAIRS)
    changes = ladder.apply(raw(["9.50", "2"]), b"[]")
    bid = Level(Decimal("9.5"), Decimal(2))
    event = BookUpdate("v:A-B", 1, False, ladder.bid, None, changes, None, None, 1, 2)
    same = BookUpdate("v:A-B", 1, False, bid, None, Changes((bid,)), None, None, 1, 2)
    assert isinstance(changes, Changes)
    assert pickle.loads(pickle.dumps(event)) == event == same
    assert same == event
    assert hash(event) == hash(same)
    assert event != msgspec.structs.replace(same, changes=Changes())


@pytest.mark.parametrize("count", [1, BIG], ids=["small", "big"])
@pytest.mark.parametrize("level", [[9, 0], [9, 2], [10, 1]], ids=["deleted", "resized", "cut"])
def test_the_compiled_ladder_lets_go_of_a_level(level, count):
    ladder = compiled().Ladder(PAIRS, 1)
    ladder.apply(raw([9, 1]), b"[]")
    bid, unshared = ladder.bid, object()
    ladder.apply(raw(*[level] * count), b"[]")
    assert ladder.bid != bid
    assert sys.getrefcount(bid) == sys.getrefcount(unshared)


def test_the_compiled_ladder_frees_all_that_it_allocates():
    module, levels = compiled(), raw(*([price, 1] for price in range(20)))

    def churn(times):
        for _ in range(times):
            ladder = module.Ladder(PAIRS, 10)
            parts = [ladder.apply(levels, levels), ladder.copy()]
            ladder.top(10)
            ladder.bound(*ladder.full_edges(5))
            ladder.load(*ladder.dump())
            assert module.merge(parts, True).bids
            with pytest.raises(ValueError, match="cannot hold"):
                ladder.apply(levels, b"[[1,1],[2,null]]")

    # Even the smallest object, lost once a round, would be more.
    assert bytes_kept(lambda: churn(300)) < 300 * 16
