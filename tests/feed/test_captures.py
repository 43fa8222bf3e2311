"""Real traffic, through the whole core."""

import bisect
import json
from decimal import Decimal

import pytest

import venuekit
from tests.feed.support import only, replayed, states, write_records
from tests.support import capture, records, shared
from venuekit import BookUpdate, Quote

NAMES = [
    "binance-spot-btc-2024",
    "binance-usdm-btc-2024",
    "binance-spot-2021",
    "binance-usdm-2021",
    "binance-coinm-2021",
    "bybit-2026",
    "bybit-spot-testnet-2026",
    "okx-swap-2026",
    "okx-spot-2026",
    "deribit-options-2021",
    "deribit-option-testnet-2026",
    "deribit-perpetual-2026",
]


def level(pair):
    return pair and tuple(map(Decimal, pair))


@pytest.mark.parametrize("name", NAMES)
async def test_each_capture_ends_on_the_expected_books(name):
    expected = json.loads(shared("expected.json").read_text())[name]
    events = []
    async with venuekit.open_replay(capture(name)) as replay:
        async with replay.subscribe(channels="book, trades, quotes, ticker", handler=events.append):
            await replay.wait_finished()
        for market, want in expected.items():
            book, last = replay.book(market), only(events, BookUpdate, market)[-1]
            wanted = (want["sequence"], level(want["bid"]), level(want["ask"]))
            assert (book.sequence, book.bid, book.ask) == wanted
            assert (last.sequence, last.bid, last.ask) == wanted
    assert {event.market for event in only(events, BookUpdate)} == expected.keys()
    assert {status.reason for status in only(events, venuekit.Status)} <= {None, "out_of_range"}


@pytest.mark.parametrize(
    ("name", "compared_min", "differing"),
    [
        ("binance-spot-btc-2024", 3400, 0),
        ("binance-usdm-btc-2024", 2280, 0),
        ("binance-spot-2021", 140, 0),
        ("binance-usdm-2021", 700, 0),
        ("binance-coinm-2021", 1788, 3),  # There `bookTicker` skips changes.
        ("okx-swap-2026", 24, 0),
        ("bybit-spot-testnet-2026", 18, 0),
    ],
)
async def test_books_agree_with_the_venues_own_best_prices(name, compared_min, differing, tmp_path):
    # With the REST snapshots first, no update hides inside the join.
    lines = sorted(records(name), key=lambda r: r.get("type") in ("recv", "send"))
    events = await replayed(write_records(tmp_path / "sorted.jsonl", lines))
    order = {}
    if name.startswith("bybit"):  # Its depths count `u` apart, and share only `seq`.
        frames = [json.loads(r["text"]) for r in records(name) if "orderbook." in r.get("text", "")]
        order = {f["data"]["u"]: f["data"]["seq"] for f in frames if "data" in f}
    verdicts = []
    for market in {event.market for event in events}:
        quotes = only(events, Quote, market)
        ids = [order.get(quote.sequence, quote.sequence) for quote in quotes]
        for update in only(events, BookUpdate, market):
            if at := bisect.bisect_right(ids, order.get(update.sequence, update.sequence)):
                verdicts.append(
                    (update.bid, update.ask) == (quotes[at - 1].bid, quotes[at - 1].ask)
                )
    assert len(verdicts) >= compared_min
    assert verdicts.count(False) == differing


async def test_a_best_price_beyond_the_snapshot_is_not_offered():
    name = "binance-spot-btc-2024"
    events = await replayed(capture(name), channels=["book"], depth=1000)
    assert states(events) == [
        ("synchronizing", None),
        ("synchronized", None),
        ("synchronizing", "out_of_range"),
        ("synchronized", None),
    ]
    snapshot = json.loads(next(r["text"] for r in records(name) if r.get("type") == "http"))
    lowest, updates = Decimal(snapshot["bids"][-1][0]), only(events, BookUpdate)
    assert min(update.bids[-1].price for update in updates) >= lowest
    ids = [
        json.loads(r["text"])["data"]["u"] for r in records(name) if "@depth" in r.get("text", "")
    ]
    assert len([u for u in ids if u >= updates[0].sequence]) - len(updates) == 22


@pytest.mark.parametrize(
    ("name", "market", "marker"),
    [
        ("binance-spot-2021", "binance:NKN-USDT", "nknusdt@depth"),
        ("binance-usdm-2021", "binance:SUSHI-USDT-PERP", "sushiusdt@depth"),
        ("binance-coinm-2021", "binance:XRP-USD-PERP", "xrpusd_perp@depth"),
        ("bybit-2026", "bybit:SOL-USDT-PERP", '"topic":"orderbook.200.SOLUSDT'),
        ("okx-swap-2026", "okx:BTC-USDT-PERP", '"action":"update"'),
        (
            "deribit-options-2021",
            "deribit:BTC-USD-20210924-8000-P",
            'book.BTC-24SEP21-8000-P.raw","d',
        ),
    ],
)
@pytest.mark.parametrize("harm", ["gap", "unreadable"])
async def test_a_lost_update_withdraws_that_book_alone(name, market, marker, harm, tmp_path):
    lines = records(name)
    places = [n for n, r in enumerate(lines) if r.get("type") == "recv" and marker in r["text"]]
    lost = places[len(places) // 2]
    if harm == "gap":
        del lines[lost]
    else:
        lines[lost]["text"] = lines[lost]["text"][:-9]
    whole, events = await replayed(capture(name)), []
    async with venuekit.open_replay(write_records(tmp_path / "cut.jsonl", lines)) as replay:
        async with replay.subscribe(handler=events.append):
            await replay.wait_finished()
        with pytest.raises(venuekit.BookNotSynchronized, match=harm):
            replay.book(market)
    assert states(events, market)[-2:] == [("synchronized", None), ("synchronizing", harm)]
    assert isinstance([e for e in events if e.market == market][-1], venuekit.Status)
    updates = only(events, BookUpdate, market)
    assert updates == only(whole, BookUpdate, market)[: len(updates)]
    others = [[u for u in only(run, BookUpdate) if u.market != market] for run in (events, whole)]
    assert others[0] == others[1]


async def test_a_new_snapshot_ends_a_gap(tmp_path):
    lines = records("okx-swap-2026")
    books = [r for r in lines if '"action"' in r.get("text", "")]
    lines.remove(books[10])
    events = await replayed(write_records(tmp_path / "again.jsonl", lines + books))
    assert states(events)[2:] == [("synchronizing", "gap"), ("synchronized", None)]
    assert [update.snapshot for update in only(events, BookUpdate)] == [
        *(True, *[False] * 9),
        *(True, *[False] * 24),
    ]
