"""A layout must give what `decode` and its Python version give, on any frame and in any state."""

import itertools
import re
from datetime import UTC, datetime
from random import Random

import attrs
import msgspec
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

import venuekit
from tests.feed.support import altered, simulated
from tests.fuzz.layouts import (
    AMOUNTS,
    BUILT_IN,
    EVERY_FORM,
    OTHER_FORMS,
    START,
    START_MS,
    ChannelRig,
    compare,
    spell,
    usual_values,
)
from tests.fuzz.rig import Sink, bare
from tests.support import bytes_kept, capture, require
from venuekit import AdapterError, Status, Trade
from venuekit.adapter import Layout, Sides
from venuekit.adapter.discovery import find_venues
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.model.events import CHANNELS
from venuekit.model.fault import Fault
from venuekit.session.session import Session
from venuekit.session.topic import Timestamp

TRADES = BUILT_IN["okx-None-trades-2"]
NOT_BOOKS = [name for name, (_, _, layout) in BUILT_IN.items() if layout.channel != "book"]
NEWEST_CAPTURES = [
    *("binance-spot-btc-2024", "binance-usdm-demo-2026", "binance-usdm-mark-2026"),
    *("binance-coinm-2021", "bybit-2026", "bybit-tickers-2026", "okx-swap-2026"),
    *("okx-mark-funding-2026", "deribit-option-testnet-2026", "deribit-tickers-2026"),
    "kraken-2023",
]


@pytest.fixture(autouse=True, scope="module")
def _compiled():
    require(IMPLEMENTATION == "compiled", "the fast path is in the compiled ladder")


@pytest.mark.parametrize("name", NEWEST_CAPTURES)
async def test_real_traffic_takes_the_fast_path_and_means_the_same(name, monkeypatch):
    async def replayed(*venues):
        events = []
        async with (
            venuekit.open_replay(capture(name), venues=venues) as replay,
            replay.subscribe(channels=CHANNELS, handler=events.append),
        ):
            await replay.wait_finished()
        return events

    sessions, add = set(), Session.add
    monkeypatch.setattr(Session, "add", lambda s, *a, **k: sessions.add(s) or add(s, *a, **k))
    fitted = await replayed()
    # The first update after a snapshot is always decoded, and some of these are only seconds long.
    rate_max = 0.01 + 3 / len(fitted)
    if name == "binance-spot-btc-2024":  # Its book awaits a new snapshot that was never recorded.
        rate_max += 0.025
    if name == "okx-mark-funding-2026":  # Funding has no layout, and is over a quarter of it.
        rate_max += 0.25
    assert max(each.dispatcher.fast_path_miss_rate or 0 for each in sessions) < rate_max
    venue = find_venues().get(name.partition("-")[0])
    assert fitted == await replayed(attrs.evolve(venue, segments=(*map(bare, venue.segments),)))


async def test_health_tells_when_the_layouts_no_longer_fit(autojump_clock):
    async def miss_rate(*venues):
        async with (
            simulated("bybit:BTC-USDT", venues=venues) as (_, feed),
            feed.subscribe("bybit:BTC-USDT", channels=CHANNELS, handler=lambda event: None),
        ):
            await trio.sleep(20)
            [connection] = feed.health().connections
            return connection.fast_path_miss_rate

    def stale(layouts):
        return tuple(attrs.evolve(x, message={**x.message, "gone": "<any>"}) for x in layouts)

    assert await miss_rate() < 0.02
    assert await miss_rate(altered("bybit", layouts=stale)) == 1


@pytest.mark.parametrize("name", [name for name in EVERY_FORM if name != "kraken-None-book-0"])
def test_new_keys_any_order_and_spaces_still_fit(name):
    form = EVERY_FORM[name]
    rows = [usual_values(), usual_values(number=102) | {"side": "sell", "price": "101"}]
    assert all(compare(form, spell(form, rows, Random(seed))) for seed in range(4))


def test_an_object_may_have_more_keys_than_are_remembered():
    form = BUILT_IN["okx-None-trades-2"]
    frame = spell(form, [usual_values()], Random(0))
    many = b"{" + b"".join(b'"key%d":1,' % n for n in range(40))
    assert compare(form, frame.replace(b"{", many), frame)
    assert not compare(
        form, frame.replace(b"{", many + b'"px":"1",' * 2), frame.replace(b"{", many)
    )


ODD = ["0", "0.0", "-0", "-1", "1", "99.5", "100.50", "101", "1e2", "0e200", "1e100", "null"]
messages = st.tuples(
    st.sampled_from([1, 1, 1, 1, 0, 2, -1, -9]),  # How far the id moves.
    st.sampled_from([0, 0, 0, 0, 20, 700, 9000, -20_000]),  # How late it is, in ms.
    st.integers(1, 3),  # How many trades it has.
    st.just({}) | st.dictionaries(st.sampled_from(AMOUNTS), st.sampled_from([*ODD, ..., ...])),
)
steps = st.sampled_from(["withhold", "resume", "lose", "probe", "accept", "standby", "hand over"])


@settings(max_examples=500)
@given(
    st.sampled_from(NOT_BOOKS),
    st.lists(st.tuples(st.sampled_from([0, 10, 1500]), messages | messages | steps), max_size=12),
)
def test_any_run_of_messages_and_steps_means_the_same_as_by_decode(name, script):
    _, segment, layout = form = BUILT_IN[name]

    def play(segment):
        rigs, number, elapsed_ms = [ChannelRig(segment, layout.channel)], 100, 1000
        for wait_ms, action in script:
            elapsed_ms += wait_ms
            now = Timestamp(START.ns + elapsed_ms * 10**6, elapsed_ms / 1000)
            if action == "standby" and len(rigs) == 1:
                rigs.append(ChannelRig(segment, layout.channel, rigs[0].topic))
            elif action == "hand over" and len(rigs) == 2:
                rigs.pop(0).session.close(Fault("closed", "as planned"), now)
            elif action in ("withhold", "resume", "lose", "probe", "accept"):
                rigs[0].subscription.step(action, Fault("silent", "as planned"), now)
            elif not isinstance(action, str):
                move, late_ms, count, odd = action
                first, ms = number + move, START_MS + elapsed_ms - late_ms
                rows = [usual_values(ms, first + n) | odd for n in range(count)]
                frame = spell(form, rows, Random(elapsed_ms))
                number = max(first + count - 1 if "Ellipsis" in repr(layout) else first, 20)
                for rig in rigs[::-1]:
                    rig.now = now
                    rig.receive(frame)
            yield [rig.outcome() for rig in rigs]

    for fitted, decoded in zip(play(segment), play(bare(segment)), strict=True):
        assert fitted == decoded


PIECES = [b"", b"\xff", b"\0", b"\\u0031", b"9" * 19, b"null", b'"p":1,', b"[" * 17]
PIECES += [bytes([each]) for each in b'01259"",,:[]{}..-e @Z']


@settings(max_examples=1000)
@given(st.sampled_from([*BUILT_IN, *OTHER_FORMS, *OTHER_FORMS]), st.randoms(use_true_random=True))
def test_a_mutated_frame_is_read_as_by_the_python_version(name, dice):
    form = EVERY_FORM[name]
    whole = spell(form, [usual_values(), usual_values(number=102)], dice)
    frame = bytearray(whole)
    # Half of them in a number, since most other changes only break the JSON or rename a key.
    digits = [found.start() for found in re.finditer(rb"\d", frame)]
    for _ in range(dice.randint(1, 2)):
        at = dice.choice(dice.choice([digits, range(len(frame))]))
        frame[at : at + dice.randrange(2)] = dice.choice(PIECES)
    compare(form, bytes(frame), whole)


@given(st.datetimes(datetime(2000, 1, 1), datetime(2099, 12, 31)), st.text("04599", max_size=9))
def test_a_time_in_microseconds_is_rounded_as_msgspec_rounds_it(moment, fraction):
    _, segment, layout = form = OTHER_FORMS["form-9"]
    text = f'"{moment:%Y-%m-%dT%H:%M:%S}{"." * bool(fraction)}{fraction}Z"'
    rig = ChannelRig(attrs.evolve(segment, layouts=(layout,), timing=None), "trades")
    rig.receive(spell(form, [usual_values() | {"rfc3339_us": text}], Random(0)))
    since_1970 = msgspec.json.decode(text, type=datetime) - datetime.fromtimestamp(0, UTC)
    assert rig.events[0].venue_ns == since_1970 // since_1970.resolution * 1000


def test_numbers_keep_their_digits_however_many_are_remembered():
    rig = ChannelRig(TRADES[1], "trades")
    sizes = [f"{n % 700 + 1}.{'0' * (n % 19 + 1)}" for n in range(3000)]
    rows = [usual_values(number=n + 1) | {"size": size} for n, size in enumerate(sizes)]
    rig.receive(spell(TRADES, rows, Random(0)), spell(TRADES, rows[-1000:], Random(0)))
    assert ([str(trade.size) for trade in rig.events], rig.decoded) == (sizes, 0)


@pytest.mark.parametrize(
    ("interrupt", "expected"),
    [
        (lambda rig: rig.session.remove(rig.topic, START), ["1"]),
        (lambda rig: rig.session.close(Fault("closed", ""), START), ["1", "closed"]),
        (lambda rig: rig.subscription.step("stall", None, START), ["1", "stalled", "2", "3"]),
        (
            lambda rig: rig.receive(trades(*range(1, 40, 2))[:-1]),
            ["1", "unreadable", None, "2", "3"],
        ),
    ],
)
def test_a_handler_may_do_anything_between_the_trades_of_a_frame(interrupt, expected):
    rig, handler = ChannelRig(TRADES[1], "trades"), Sink(None)
    handler.push = lambda event: type(event) is Trade and event.id == "1" and interrupt(rig)
    rig.topic.sinks += (handler,)
    rig.receive(trades(1, 2, 3))
    assert [each.reason if type(each) is Status else each.id for each in rig.events] == expected


def trades(*numbers):
    return spell(TRADES, [usual_values(number=number) for number in numbers], Random(0))


def test_a_hole_and_a_repeat_within_a_frame_are_found():
    rig = ChannelRig(TRADES[1], "trades")
    rig.receive(trades(1, 2, 2, 5), trades(5, 6))
    seen = [each.reason if type(each) is Status else each.id for each in rig.events]
    assert (seen, rig.decoded) == (["1", "2", "gap", None, "5", "6"], 0)


@pytest.mark.parametrize("name", [name for name in NOT_BOOKS if name.startswith("deribit")])
def test_each_channel_frees_all_that_it_allocates(name):
    _, segment, layout = form = BUILT_IN[name]
    rig, count = ChannelRig(segment, layout.channel), 2048
    frame = spell(
        form, [usual_values(number=123456) | {"size": "7.7", "bid_size": "7.7"}], Random(0)
    )
    numbers = itertools.count(100_000)

    def work():
        for number in itertools.islice(numbers, count):
            rig.receive(frame.replace(b"123456", b"%d" % number).replace(b"7.7", b"%d" % number))
            assert str(number) in repr(rig.events.pop())

    # Even the smallest object, lost once a frame, would be more.
    assert bytes_kept(work) < count * 16
    assert rig.decoded == 0


TRADE = {"s": "<symbol>", "i": "<id>", "p": "<price>", "q": "<size>", "m": Sides(buy=0, sell=1)}
BOOK = {"s": "<symbol>", "b": "<bids>", "a": "<asks>"}


@pytest.mark.parametrize(
    ("channel", "message", "complaint"),
    [
        ("trade", TRADE, "one of these channels: book, trades"),
        ("trades", '{"s":"<symbol>"}', "as a dict or a list"),
        ("trades", TRADE | {"p": "<px>"}, "has <px>, and its holes are price, size"),
        ("trades", TRADE | {"b": "<bids>"}, "has <bids>, and its holes are"),
        ("trades", TRADE | {"p": "<any>"}, "must have <price>"),
        ("trades", TRADE | {"p": 1, "x?": {"p": "<price>"}}, "<price>, under no optional key"),
        ("trades", TRADE | {"m": "<side>"}, r"with Sides\(buy="),
        ("trades", TRADE | {"m": Sides(buy="B", sell="B")}, "two different names"),
        ("trades", TRADE | {"x": "<size>"}, "<size> only once"),
        ("trades", TRADE | {"t": "<ms>", "T": "<ns>"}, "only one of s, ms"),
        ("trades", TRADE | {"t": "at <ms>"}, "within a string"),
        ("trades", TRADE | {"t": "<text><symbol>"}, "with text between them"),
        ("trades", TRADE | {"t": 1.5}, "has 1.5 where a string"),
        ("trades", TRADE | {"t": "é"}, "only ASCII"),
        ("trades", TRADE | {1: 1}, "not a string"),
        ("trades", TRADE | {"s?": 1}, "each of them once"),
        ("trades", {"n": "<number>", "rows": [TRADE, ...]}, "<number> in its row"),
        ("trades", {"x": [1, ...], "rows": [TRADE, ...]}, "only in one array"),
        ("book", BOOK | {"a": "<any>"}, "must have <bids> and <asks>"),
        ("ticker", {"rows": [{"s": "<symbol>"}, ...]}, "only in a book or in trades"),
    ],
)
def test_a_bad_layout_is_refused_when_it_is_declared(channel, message, complaint):
    with pytest.raises(AdapterError, match=complaint):
        Layout(channel, message)
