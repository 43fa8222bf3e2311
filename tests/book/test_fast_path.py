"""The fast path must give what `decode` and the Python version give, and nothing else."""

import itertools
import json
import os
import re
import subprocess
import sys
from collections import Counter
from decimal import Decimal

import attrs
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.book.replays import digest
from tests.fuzz.rig import FORMS, NOW, SNAPSHOT_ID, Rig, Sink, bare, every_way, update
from tests.support import ROOT, bytes_kept, capture, require
from venuekit import AdapterError, BookUpdate, Changes, Status
from venuekit.adapter import BookData, Books, Consecutive
from venuekit.adapter.discovery import find_venues
from venuekit.adapter.venue import wrap_decode
from venuekit.book.ladder import IMPLEMENTATION, FastPath
from venuekit.model.fault import Fault
from venuekit.session.book_subscription import BookSubscription

NEXT = SNAPSHOT_ID + 2
BYBIT, OKX = FORMS["bybit"], FORMS["okx"]
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
CURRENT = [
    *("binance-spot-btc-2024", "binance-usdm-btc-2024", "binance-spot-2021", "binance-usdm-2021"),
    *("binance-coinm-2021", "bybit-2026", "bybit-spot-testnet-2026", "okx-swap-2026"),
    *("okx-spot-2026", "deribit-option-testnet-2026", "kraken-2023"),
]
# These are mostly snapshots.
CAPTURES = [*CURRENT, "deribit-options-2021", "deribit-perpetual-2026"]


@pytest.fixture(autouse=True, scope="module")
def _compiled():
    require(IMPLEMENTATION == "compiled", "the fast path is in the compiled ladder")


@pytest.fixture(scope="module")
def python_digests():
    """From another process, which works while this one replays the same files."""
    command = [sys.executable, "-m", "tests.book.replays", *map(capture, CAPTURES)]
    variables = os.environ | {"VENUEKIT_PURE_PYTHON": "1"}
    with subprocess.Popen(command, cwd=ROOT, env=variables, stdout=subprocess.PIPE) as process:
        digests = {}

        def read(name):
            while name not in digests:
                digests.update(json.loads(process.stdout.readline()))
            return digests[name]

        yield read
        process.kill()


def changed(name, change):
    venue = find_venues().get(name.partition("-")[0])
    return attrs.evolve(venue, segments=tuple(map(change, venue.segments)))


@pytest.mark.parametrize("name", CAPTURES)
def test_a_capture_gives_the_same_events_every_way(name, python_digests, monkeypatch):
    counts, receive = Counter(), BookSubscription.receive

    def counted(segment):
        def decode(frame):
            messages = segment.decode(frame)
            counts["decoded"] += sum(type(message) is BookData for message in messages)
            return messages

        return wrap_decode(segment, decode)

    def judged(*arguments):
        counts["judged"] += 1
        receive(*arguments)

    monkeypatch.setattr(BookSubscription, "receive", judged)
    fitted = trio.run(digest, capture(name), [changed(name, counted)])
    left = counts.copy()
    counts.clear()
    decoded = trio.run(digest, capture(name), [changed(name, lambda s: counted(bare(s)))])
    assert fitted == decoded == python_digests(capture(name).name)
    if name in CURRENT:
        # Only what needs the state machine is decoded: snapshots, joins, and a book near its edge.
        assert left["decoded"] == left["judged"] < counts["decoded"] / 2


@every_form
def test_the_next_update_needs_no_decoder(form):
    frames = update(form, NEXT, [(99.5, 2)]), update(form, NEXT + 1, [(99.5, 0)], [(100.5, 3)])
    rig = every_way(form, lambda rig: rig.receive(*frames))
    last = rig.sinks[1].events[-1]
    assert (rig.decoded, last.sequence, last.venue_ns) == (0, NEXT + 1, 1_700_000_000_000 * 10**6)
    assert (last.bids, last.ask) == (((99, 1), (98, 1), (97, 1)), (Decimal("100.5"), 3))


@every_form
def test_a_released_plugins_template_needs_no_decoder_either(form):
    rig = Rig(form, by="template")
    rig.receive(update(form, NEXT, [(99.5, 2)]))
    assert (rig.decoded, rig.sinks[0].events[-1].bid) == (0, (Decimal("99.5"), 2))


@every_form
@pytest.mark.parametrize(
    ("reason", "sequence", "bids"),
    [
        ("gap", NEXT + 1, []),
        ("crossed", NEXT, [(101, 1)]),
        ("unreadable", NEXT, [(99, -1)]),
        ("unreadable", NEXT, [(f"99.{1:033}", 1)]),
        ("unreadable", NEXT, [(0, 1)]),
        ("unreadable", NEXT, [(-99, 1)]),
        ("unreadable", NEXT, [(-99, 0)]),
    ],
)
def test_a_fault_is_reported_and_nothing_follows_it(form, reason, sequence, bids):
    frames = update(form, sequence, bids), update(form, sequence + 1, [(101, 0)])
    *_, before, last = every_way(form, lambda rig: rig.receive(*frames)).sinks[0].events
    assert (before.sequence, last.state, last.reason) == (NEXT - 1, "synchronizing", reason)


@every_form
def test_a_delete_of_price_zero_is_passed_over(form):
    frame = update(form, NEXT, [(0, 0), (99, 2)], [("0.00", 0)])
    rig = every_way(form, lambda rig: rig.receive(frame))
    assert (rig.sinks[0].events[-1].changes, rig.decoded) == (Changes(((99, 2),)), 0)


@every_form
def test_the_widest_level_needs_no_decoder(form):
    level = Decimal(f"99.{1:032}"), Decimal("9" * 26 + "." + "9" * 8)
    rig = every_way(form, lambda rig: rig.receive(update(form, NEXT, [level])))
    assert (rig.sinks[0].events[-1].bid, rig.decoded) == (level, 0)


@pytest.mark.parametrize("name", [name for name in FORMS if not name.startswith("okx")])
@pytest.mark.parametrize("other", ["AC", "A", "ABC"])
def test_an_update_is_refused_if_either_mention_of_its_symbol_is_another(name, other):
    segment, template = form = FORMS[name]
    first, last = re.finditer(r"<(lower_)?symbol>", template)
    for hole in (first, last):
        word = other.lower() if hole[1] else other
        wrong = segment, template[: hole.start()] + word + template[hole.end() :]
        rig = every_way(form, lambda rig, f=wrong: rig.receive(update(f, NEXT, [(99, 2)])))
        assert (rig.topic.status.reason, rig.decoded) == ("unreadable", 1)


@pytest.mark.parametrize(
    "asks",
    [
        '[["102","5","0","1],["103","0","0","1"],["104","0","0","1]]',
        '[["102","5","0",]]',
        '[["102","5",{"0"]]]',
        '[["102","5","\\ud800"]]',
        "[[0102,5]]",
        '[\0["102","5"]]',
    ],
)
def test_the_fast_path_takes_no_levels_that_are_not_json(asks):
    rig = every_way(OKX, lambda rig: rig.receive(update(OKX, NEXT, asks=asks)))
    assert (rig.session.dispatcher.unreadable, rig.book.trusted) == (1, False)


def test_a_book_near_its_edge_asks_for_a_snapshot_and_stops_beyond_it():
    form = FORMS["binance-spot"]
    frames = [update(form, NEXT + n, [(99 - n, 0), (80, 1)]) for n in range(8)]
    near = every_way(form, lambda rig: rig.receive(*frames[:7])).book
    assert (near.trusted, near.sync.wants_snapshot) == (True, True)
    assert every_way(form, lambda rig: rig.receive(*frames)).topic.status.reason == "out_of_range"


def test_a_stalled_book_delivers_nothing_until_it_resumes():
    def act(rig):
        rig.book.step("stall", None, NOW)
        rig.receive(update(BYBIT, NEXT, [(99, 5)]))
        rig.book.step("resume", None, NOW)
        rig.receive(update(BYBIT, NEXT + 1))

    rig = every_way(BYBIT, act)
    stalled, resumed, whole, last = rig.sinks[0].events[-4:]
    assert (stalled.reason, resumed.state, whole.snapshot) == ("stalled", "synchronized", True)
    assert (whole.bid, last.sequence, rig.decoded) == ((99, 5), NEXT + 1, 1)


def test_a_standby_is_silent_until_it_takes_over():
    def act(rig):
        standby = Rig(BYBIT, topic=rig.topic)
        standby.receive(update(BYBIT, NEXT, [(99, 5)]))
        rig.session.close(Fault("closed", "as planned"), NOW)
        rig.receive(update(BYBIT, NEXT))
        standby.receive(update(BYBIT, NEXT + 1))

    events = every_way(BYBIT, act).sinks[0].events
    seen = [(event.sequence, event.snapshot) for event in events[-3:]]
    assert seen == [(NEXT - 1, False), (NEXT, True), (NEXT + 1, False)]


def interrupted(interrupt):
    """The events of a later sink, when the first calls `interrupt` on the first of two updates."""

    def act(rig):
        def push(event):
            if type(event) is BookUpdate and event.sequence == NEXT:
                interrupt(rig)

        handler = Sink(None)
        handler.push = push
        rig.topic.sinks = (handler, *rig.sinks)
        rig.sinks[0].events.clear()
        try:
            rig.receive(update(BYBIT, NEXT, [(99, 5)]), update(BYBIT, NEXT + 1))
        except ZeroDivisionError:
            rig.receive(update(BYBIT, NEXT + 1))

    events = every_way(BYBIT, act).sinks[0].events
    return [event.reason if type(event) is Status else event.sequence for event in events]


def test_a_handler_may_do_anything_in_the_middle_of_a_batch():
    assert interrupted(lambda rig: rig.book.step("lose", Fault("requested", ""), NOW)) == [
        "requested"
    ]
    assert interrupted(lambda rig: rig.book.step("stall", None, NOW)) == ["stalled"]
    assert interrupted(lambda rig: rig.session.close(Fault("closed", ""), NOW)) == ["closed"]
    assert interrupted(lambda rig: rig.session.remove(rig.topic, NOW)) == []
    assert interrupted(lambda rig: 1 / 0) == [NEXT + 1]


@pytest.mark.parametrize("sign", ["", "-"])
@pytest.mark.parametrize("last", [0, 60, 10**18 - 5], ids=lambda last: f"from {last}")
def test_prices_that_differ_only_in_their_last_digits_stay_apart(sign, last):
    # The compiled number splits before its last 18 digits, and the last run here crosses that.
    prices = sorted(Decimal(f"{sign}{10**33 + last + n}e-31") for n in range(-5 if last else 0, 10))
    bids, asks = prices[:5], prices[5:]
    wipe = [[(100 + side * step, 0) for step in range(1, 9)] for side in (-1, 1)]
    sides = ([(price, 1) for price in side[::2] + side[1::2]] for side in (bids, asks))
    frames = [
        update(BYBIT, NEXT, *wipe),
        update(BYBIT, NEXT + 1, [(-1000, 1)], [(1000, 1)]),
        update(BYBIT, NEXT + 2, *sides),
        update(BYBIT, NEXT + 3, [(bids[-2], 0)], [(asks[1], 0)]),
        update(BYBIT, NEXT + 4, [(asks[0], 1)]),
    ]
    signed = attrs.evolve(BYBIT[0], positive_prices=False), BYBIT[1]
    rig = every_way(signed, lambda rig: rig.receive(*frames))
    *_, book, crossed = rig.sinks[1].events
    assert [level.price for level in book.bids] == [bids[-1], bids[-3], bids[-4]]
    assert [level.price for level in book.asks] == [asks[0], asks[2], asks[3]]
    assert (crossed.reason, rig.decoded) == ("crossed", 1)


PIECES = [b"", b"\xff", b"\0", b"\\u0031", b"9" * 19, *(bytes([c]) for c in b'0159"\\,:[]{}.-e @')]
sides = st.lists(st.tuples(st.integers(90, 110), st.sampled_from([0, 1, 2.5])), max_size=3)


@settings(max_examples=400)
@given(st.sampled_from(list(FORMS)), sides, sides, st.randoms(use_true_random=True))
def test_a_mutated_frame_means_the_same_every_way(name, bids, asks, dice):
    form = FORMS[name]
    frame = bytearray(update(form, NEXT, [b for b in bids if b[0] < 102], asks))
    # Half of them in the levels, since a change to the fixed text only makes a template decline.
    start = dice.choice([0, max(frame.find(b"[["), 0)])
    for _ in range(dice.randint(1, 2)):
        at = dice.randrange(start, start + 40 if start else len(frame))
        frame[at : at + dice.randrange(2)] = dice.choice(PIECES)
    every_way(form, lambda rig: rig.receive(bytes(frame), update(form, NEXT + 1, [(99, 7)])))


@every_form
@pytest.mark.parametrize("hole", ["sequence", "previous", "first", "ms", "depth", "digits"])
def test_odd_numbers_in_the_envelope_mean_the_same(form, hole):
    segment, template = form
    for odd in (0, 1, -1, f"0{NEXT}", f"{NEXT}.0", 10**13, 10**18 - 1, 2**64 + NEXT, ""):
        frame = update((segment, template.replace(f"<{hole}>", str(odd))), NEXT, [(99, 2)])
        every_way(form, lambda rig, frame=frame: rig.receive(frame, update(form, NEXT + 1)))


@pytest.mark.parametrize("by", ["layout", "template", "decode"])
def test_the_fast_path_frees_all_that_it_allocates(by):
    rig, books, count = Rig(OKX, by=by), OKX[0].books, 1000
    targets, layouts = {"book": {"other": None}}, OKX[0].layouts[:1]
    frames = iter(
        [update(OKX, NEXT + n, [(99.5, n % 3)], [(101, n + 1)]) for n in range(4 * count)]
    )

    def work():
        for frame in itertools.islice(frames, count):
            rig.receive(frame)
            assert [sink.events.pop().changes.bids for sink in rig.sinks]
            path = FastPath(targets, books.sequence, books.levels, OKX[1:], layouts=layouts)
            assert (path.run([frame], 0, NOW), path.fits(frame)) == (0, True)

    # Even the smallest object, lost once a frame, would be more.
    assert bytes_kept(work) < count * 16


GOOD = '{"s":"<symbol>","b":<bids>,"a":<asks>,"u":<sequence>}'


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (GOOD.replace("<bids>", "<bid>"), "has <bid>. The holes are: symbol, bids"),
        (GOOD.replace("<asks>", "[]"), "must have <asks> once"),
        (GOOD.replace("}", ',"v":<sequence>}'), "must have <sequence> once"),
        (GOOD.replace("}", ',"t":<ms>,"T":<ms>}'), "must have <ms> once"),
        (GOOD.replace("<symbol>", "<lower_symbol>"), "must have <symbol> once"),
        (GOOD.replace("<symbol>", "<symbol><text>"), "text around each hole"),
        ("<digits>" + GOOD, "text around each hole"),
        (GOOD[:-1], "whole message"),
        (GOOD + "\n", "whole message"),
        ("", "must have <symbol> once"),
    ],
)
def test_a_bad_template_is_refused_when_it_is_declared(template, message):
    with pytest.raises(AdapterError, match=message):
        Books(sequence=Consecutive(), templates=(GOOD, template))


@settings(max_examples=300)
@given(
    st.lists(
        st.binary(max_size=4)
        | st.sampled_from([b"\x81\x00", b"\x81\x02ab", b"\x81\x7d" + bytes(125), b"\x81\x7f"])
        | st.sampled_from([b"\x81\x7e", b"\x81\x7e\x00\x01a", b"\x81\x7e\x01\x80" + bytes(384)])
    ).map(b"".join),
    st.integers(0, 4),
    st.integers(0, 4),
)
def test_the_compiled_cut_equals_its_python_version(wire, at, short):
    from venuekit.wire import _cut, frames

    wire, ours, theirs = wire[: len(wire) - short], [], []
    assert _cut.cut_usual(wire, at, ours) == frames.cut_usual(wire, at, theirs)
    assert ours == theirs
