"""Levels that name their side, by a word or by the sign of their size, in both ladders."""

import json
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from venuekit.adapter import LevelFormat
from venuekit.book import ladder, ladder_py

NAMED = LevelFormat("p", "q", side="s", side_names=("bid", "offer"))
NUMBERED = LevelFormat(0, 1, side=2, side_names=("1", "-1"))
SIGNED = LevelFormat(0, 2, count=1, signed=True)
each_ladder = pytest.mark.parametrize("kind", [ladder.Ladder, ladder_py.Ladder])


def sides(*texts):
    return tuple(tuple(tuple(map(Decimal, x.split())) for x in text) for text in texts)


@each_ladder
@pytest.mark.parametrize(
    ("form", "levels"),
    [
        (NAMED, '[{"s":"offer","p":"9.6","q":"4"},{"t":1,"p":"9.5","q":"12","s":"bid"}]'),
        (NUMBERED, '[["9.6","4",-1],["9.5","12","1"]]'),
        (SIGNED, "[[9.6,1,-4],[9.5,2,12],[9.4,1,3],[9.4,0,1],[9.7,0,-1]]"),
    ],
)
def test_each_level_goes_to_its_own_side(kind, form, levels):
    book, copy = kind(form), kind(form)
    book.apply(levels.encode(), b"[]")
    copy.load(*book.dump())
    assert book.top(5) == copy.top(5) == sides(["9.5 12"], ["9.6 4"])


@each_ladder
@pytest.mark.parametrize(
    ("form", "level"),
    [
        (NAMED, '{"p":"1","q":"1"}'),
        (NAMED, '{"p":"1","q":"1","s":"ask"}'),
        (NAMED, '{"p":"1","q":"1","s":"bid","s":"offer"}'),
        (NAMED, '{"p":"1","q":"-1","s":"offer"}'),
        (SIGNED, "[1,1,0]"),
        (SIGNED, "[1,-1,1]"),
        (SIGNED, "[1,null,1]"),
    ],
)
def test_a_level_whose_side_or_count_is_unclear_is_refused(kind, form, level):
    with pytest.raises(ValueError, match="cannot hold"):
        kind(form).apply(f"[{level}]".encode(), b"[]")


VALUES = st.sampled_from(
    [0, 1, -1, 2.5, -7e-7, "-0", "1", "-1.00000000000000000001", "bid", "offer", None, True, []]
)


@given(
    st.sampled_from([NAMED, NUMBERED, SIGNED]),
    st.lists(st.tuples(st.sampled_from([0, 1, 2.5]), VALUES, VALUES), max_size=2),
    st.booleans(),
)
def test_both_ladders_agree(form, rows, positive):
    levels = json.dumps([dict(zip("pqs", x, strict=True)) if form is NAMED else x for x in rows])

    def outcome(kind):
        try:
            return kind(form, positive_prices=positive).apply(b"[]", levels.encode())
        except ValueError:
            return None

    assert outcome(ladder.Ladder) == outcome(ladder_py.Ladder)


@pytest.mark.parametrize(
    "fields", [{"side": 1}, {"side": "s"}, {"signed": True}, {"side_names": ("a", "a")}]
)
def test_a_format_that_contradicts_itself_is_refused(fields):
    with pytest.raises(ValueError, match="side"):
        LevelFormat(0, 1, **fields)
