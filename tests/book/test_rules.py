"""The state machine passes every built-in rule, and catches rules that are broken on purpose."""

import json
import re
import subprocess
import sys
import zlib
from decimal import Decimal

import hypothesis
import pytest
from hypothesis import strategies as st

from tests.support import ROOT
from venuekit import Instrument, UsageError
from venuekit.adapter import Checksum, Consecutive, IdRange, NamesPrevious
from venuekit.book.sync import BookSync
from venuekit.testing import strategies
from venuekit.testing.strategies import (
    Ids,
    check_checksum,
    check_sequence_rule,
    consecutive_histories,
    histories,
    id_range_histories,
    names_previous_histories,
    numbers,
    spellings,
)

EXAMPLES = 60
PAGE = (ROOT / "docs" / "testing-rules.md").read_text(encoding="utf-8")
INSTRUMENT = Instrument(
    venue="v", native="X", kind="spot", base="A", quote="B",
    tick_size=Decimal(1), lot_size=Decimal(1),
)  # fmt: skip

RANGES = id_range_histories(), "rest"
JUMPING_RANGES = names_previous_histories(snapshots="rest"), "rest"
UP_AND_DOWN = names_previous_histories(), "stream"
COUNTER = consecutive_histories(), "stream"
JUMPING_COUNTER = histories(lambda draw, last: Ids(last + draw(st.integers(1, 9)))), "stream"

WRONG = "says that it is synchronized, and is wrong"
NEEDLESS = "no fault made the book ask for another snapshot"
# A rule that refuses good updates can be caught in several ways, and any may come first.
TOO_STRICT = f"{NEEDLESS}|never joined|was skipped|did not recover"


def check(rule, venue, **options):
    check_sequence_rule(rule, venue[0], snapshots=venue[1], **options)


def crc(instrument, bids, asks):
    return zlib.crc32(repr((instrument.native, bids, asks)).encode())


@pytest.fixture
def no_shrinking():
    """Shrinking takes seconds, and adds nothing to the fact that a rule was caught."""
    before = hypothesis.settings.get_current_profile_name()
    hypothesis.settings.register_profile("unshrunk", phases=[hypothesis.Phase.generate])
    hypothesis.settings.load_profile("unshrunk")
    yield
    hypothesis.settings.load_profile(before)


@pytest.mark.parametrize(
    ("rule", "venue"),
    [
        pytest.param(IdRange(), RANGES, id="id range"),
        pytest.param(NamesPrevious(), JUMPING_RANGES, id="names previous, by REST"),
        pytest.param(NamesPrevious(), UP_AND_DOWN, id="names previous, in the stream"),
        pytest.param(Consecutive(), COUNTER, id="consecutive"),
    ],
)
def test_each_rule_holds_the_promise(rule, venue, rule_seed):
    check(rule, venue, examples=EXAMPLES, seed=rule_seed)


@pytest.mark.parametrize("depth", [4, 8])
def test_a_checksum_alone_holds_the_promise(depth, rule_seed):
    checksum = Checksum(levels=4, compute=crc)
    check_checksum(checksum, INSTRUMENT, depth=depth, examples=EXAMPLES // 2, seed=rule_seed)


class Rule:
    def __init__(self, follow, join=None):
        self.follow, self.join = follow, join or follow


def drops_ids_that_fall(last_id, update):
    return "skip" if update.sequence < last_id else NamesPrevious().follow(last_id, update)


def allows_one_missing_id(last_id, update):
    return "apply" if update.first == last_id + 2 else IdRange().follow(last_id, update)


def skips_one_id_too_many(last_id, update):
    return "skip" if update.sequence == last_id + 1 else IdRange().follow(last_id, update)


def takes_lower_ids_for_a_restart(last_id, update):
    return "apply" if update.sequence < last_id else Consecutive().follow(last_id, update)


def never_sees_a_gap(last_id, update):
    return "apply" if update.previous == last_id else "skip"


BROKEN = {
    "always apply": (Rule(lambda *_: "apply"), COUNTER, WRONG),
    "always skip": (Rule(lambda *_: "skip"), COUNTER, TOO_STRICT),
    "USD-M under spot's rule": (IdRange(), JUMPING_RANGES, TOO_STRICT),
    "USD-M with spot's join": (
        Rule(NamesPrevious().follow, IdRange().join),
        JUMPING_RANGES,
        TOO_STRICT,
    ),
    "Bybit chained on an id that jumps": (Consecutive(), JUMPING_COUNTER, TOO_STRICT),
    "OKX dropping ids that fall": (Rule(drops_ids_that_fall), UP_AND_DOWN, TOO_STRICT),
    "off by one, too lax": (Rule(allows_one_missing_id), RANGES, WRONG),
    "off by one, at the join": (Rule(IdRange().follow, skips_one_id_too_many), RANGES, TOO_STRICT),
    "lower ids as a restart": (Rule(takes_lower_ids_for_a_restart), COUNTER, WRONG),
    "no verdict": (Rule(lambda *_: None), COUNTER, r"join\(\) gave None"),
}


@pytest.mark.usefixtures("no_shrinking")
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_rule_is_caught(name):
    rule, venue, complaint = BROKEN[name]
    with pytest.raises(AssertionError, match=complaint):
        check(rule, venue)


@pytest.mark.usefixtures("no_shrinking")
@pytest.mark.parametrize(
    ("follow", "complaint"),
    [(never_sees_a_gap, "did not recover"), (drops_ids_that_fall, TOO_STRICT)],
)
def test_a_book_that_freezes_is_caught(monkeypatch, follow, complaint):
    # The book's own doubt of skips would rescue it.
    monkeypatch.setattr("venuekit.book.chain.Chain._check_skip", lambda *_: None)
    with pytest.raises(AssertionError, match=complaint):
        check(Rule(follow), UP_AND_DOWN)


@pytest.mark.usefixtures("no_shrinking")
def test_a_checksum_that_overlooks_sizes_is_caught():
    def of_prices(instrument, *sides):
        return crc(instrument, *([level.price for level in side] for side in sides))

    with pytest.raises(AssertionError, match=WRONG):
        check_checksum(Checksum(levels=4, compute=of_prices), INSTRUMENT, depth=4)


@pytest.mark.usefixtures("no_shrinking")
def test_changes_that_are_not_published_are_caught(monkeypatch):
    receive = BookSync.receive
    monkeypatch.setattr(BookSync, "receive", lambda *args: receive(*args) is True or None)
    with pytest.raises(AssertionError, match="A follower of what was published"):
        check(Consecutive(), COUNTER)


@pytest.mark.usefixtures("no_shrinking")
def test_the_same_seed_tells_the_same_story():
    def story(**options):
        with pytest.raises(AssertionError, match="FAULT") as caught:
            check(*BROKEN["always apply"][:2], **options)
        return str(caught.value)

    assert story() == story() != story(seed=1)


@pytest.mark.usefixtures("no_shrinking")
@pytest.mark.parametrize(
    ("rule", "venue", "message"),
    [
        (IdRange, RANGES, "an instance with join"),
        (IdRange(), (id_range_histories, "rest"), "must be a strategy"),
        (IdRange(), (RANGES[0], "rset"), "Did you mean 'rest'"),
        (IdRange(), (st.just([Ids(1), Ids(2)]), " REST "), "at least 6 Ids"),
        (IdRange(), (histories(lambda draw, last: last + 1), "rest"), "must return Ids"),
    ],
)
def test_a_mistaken_call_is_told_the_remedy(rule, venue, message):
    with pytest.raises(UsageError, match=message):
        check(rule, venue)


def test_only_the_strategies_need_hypothesis_and_they_name_the_extra():
    code = "import sys; sys.modules['hypothesis'] = None; import venuekit.testing; print('fine');"
    code += "import venuekit.testing.strategies"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "fine\n"
    assert done.stderr.endswith("pip install 'venuekit[testing]'\n")


@hypothesis.given(st.data())
def test_numbers_keep_their_range_in_every_spelling(data):
    value = data.draw(numbers())
    assert Decimal("1e-12") <= value < Decimal("1e14")
    assert len(value.as_tuple().digits) <= 18
    assert Decimal(json.loads(data.draw(spellings(value)), parse_float=str)) == value


def example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    return names


def test_the_manuals_example_passes(monkeypatch):
    monkeypatch.setitem(check_sequence_rule.__kwdefaults__, "examples", 30)
    example()["test_my_rule"]()


def test_the_manuals_failure_is_short():
    names = example()
    names["NumberedLevels"].join = names["NumberedLevels"].follow
    with pytest.raises(AssertionError, match=TOO_STRICT) as caught:
        names["test_my_rule"]()
    story = str(caught.value).splitlines()
    assert len(story) < 15
    assert any(re.search(r"join\(\d+, update \d+\) = gap", line) for line in story)


def test_the_manual_lists_exactly_the_public_names():
    assert sorted(re.findall(r"^\| `(\w+)\(", PAGE, re.MULTILINE)) == sorted(strategies.__all__)
