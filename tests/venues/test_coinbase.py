"""Coinbase: its real traffic, its oddities, and the whole feed against its simulator."""

import gzip
import json
from datetime import datetime
from decimal import Decimal
from functools import cache

import attrs
import msgspec
import pytest
import trio

import venuekit
from tests.faults.support import BACK, watching
from tests.feed.support import Follower, only, replayed, states, write_records
from tests.gateway.support import Book, served
from tests.simulator.clients import connect
from tests.support import capture, records, shared
from tests.venues.support import decode, level, parse, verdict
from venuekit import BookUpdate, Status, Ticker, Trade
from venuekit.adapter import Accepted, FrameNumber, Refused, Request, TickerData
from venuekit.adapter.venue import wrap_decode
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.testing import open_simulator
from venues.coinbase.market import COINBASE
from venues.coinbase.simulator import SIMULATED

(SEGMENT,) = COINBASE.segments
BTC, ETH = MARKETS = "coinbase:BTC-USD", "coinbase:ETH-USD"
CAPTURE = "new-venues/coinbase-spot-2026"
PRODUCT = {
    "product_id": "ABC-USD",
    "product_type": "SPOT",
    "base_currency_id": "ABC",
    "quote_currency_id": "USD",
    "price_increment": "0.01",
    "base_increment": "0.1",
    "status": "online",
}


def message(channel, *events, number=7):
    envelope = {"channel": channel, "timestamp": "1970-01-01T00:00:01.5Z", "sequence_num": number}
    return {**envelope, "events": events}


def ns(text):
    whole, _, fraction = text.removesuffix("Z").partition(".")
    whole_s = int(datetime.fromisoformat(f"{whole}+00:00").timestamp())
    return whole_s * 10**9 + int(fraction.ljust(9, "0"))


@cache
def real_messages():
    return [json.loads(each["text"]) for each in records(CAPTURE) if each.get("type") == "recv"]


def real_events(channel):
    return [(m, e) for m in real_messages() if m["channel"] == channel for e in m["events"]]


@cache
def real_replay():
    return trio.run(replayed, capture(CAPTURE))


# Real traffic


def test_real_books_are_what_a_plain_reading_gives():
    events, books = real_replay(), {}
    assert [each for each in only(events, Status) if each.reason] == []
    updates, followers = only(events, BookUpdate), {market: Follower() for market in MARKETS}
    for update, (frame, event) in zip(updates, real_events("l2_data"), strict=True):
        assert (update.sequence, update.venue_ns) == (frame["sequence_num"], ns(frame["timestamp"]))
        followers[update.market].take(update)
        for row in event["updates"]:
            side = books.setdefault((f"coinbase:{event['product_id']}", row["side"]), {})
            side[Decimal(row["price_level"])] = Decimal(row["new_quantity"])
    expected = json.loads(shared("new-venues/expected.json").read_text())
    (expected,) = (each for name, each in expected.items() if name.startswith("coinbase"))
    for market in MARKETS:
        plain = ({p: s for p, s in books[market, side].items() if s} for side in ("bid", "offer"))
        assert followers[market].sides == tuple(plain)
        last, wanted = only(updates, BookUpdate, market)[-1], expected[market]
        assert (last.bid, last.ask) == (level(*wanted["bid"]), level(*wanted["ask"]))
        assert last.sequence == wanted["sequence"]


def test_real_trades_come_oldest_first_with_the_takers_side():
    rows = [row for _, event in real_events("market_trades") for row in event["trades"][::-1]]
    trades = only(real_replay(), Trade)
    assert [(t.market, t.id, (t.price, t.size), t.venue_ns) for t in trades] == [
        (f"coinbase:{r['product_id']}", r["trade_id"], level(r["price"], r["size"]), ns(r["time"]))
        for r in rows
    ]
    # The book is the judge of the side: a taker buys above the bid, and sells below the ask.
    books, judged = {}, []
    for event in real_replay():
        if isinstance(event, BookUpdate):
            books[event.market] = event
        elif isinstance(event, Trade) and (book := books.get(event.market)):
            judged.append(
                (event.side == "buy") == (event.price * 2 > book.bid.price + book.ask.price)
            )
    assert sum(judged) > 0.8 * len(judged) > 50


def test_real_tickers_are_what_a_plain_reading_gives():
    rows = [(frame, row) for frame, event in real_events("ticker") for row in event["tickers"]]
    for ticker, (frame, row) in zip(only(real_replay(), Ticker), rows, strict=True):
        figures = [Decimal(row[k]) for k in ("price", "high_24_h", "low_24_h", "volume_24_h")]
        assert [ticker.last_price, ticker.high_24h, ticker.low_24h, ticker.volume_24h] == figures
        assert ticker.bid == level(row["best_bid"], row["best_bid_quantity"])
        assert ticker.ask == level(row["best_ask"], row["best_ask_quantity"])
        assert ticker.venue_ns == ns(frame["timestamp"])


@pytest.mark.skipif(IMPLEMENTATION != "compiled", reason="needs the compiled modules")
async def test_real_updates_take_the_fast_path():
    decoded = []

    def spy(frame):
        decoded.append(frame[:200])
        return SEGMENT.decode(frame)

    venue = attrs.evolve(COINBASE, segments=(wrap_decode(SEGMENT, spy),))
    async with (
        venuekit.open_replay(capture(CAPTURE), venues=[venue]) as replay,
        replay.subscribe(channels=SEGMENT.channels) as stream,
    ):
        assert [event async for event in stream]
    # The first update after each snapshot is a join, which is left to `decode`.
    assert sum(b'"update"' in each and b"candles" not in each for each in decoded) == len(MARKETS)
    assert not any(b'"channel":"heartbeats"' in each for each in decoded)


@pytest.mark.parametrize("channel", ["l2_data", "heartbeats"])
async def test_a_real_message_removed_withdraws_every_book_of_its_connection(channel, tmp_path):
    # The hole shows in the message after it, which is of this channel.
    lost = next(m for m in real_messages()[200:] if m["channel"] == channel)["sequence_num"] - 1
    kept = [r for r in records(CAPTURE) if f'"sequence_num":{lost},' not in r.get("text", "")[:99]]
    events = await replayed(write_records(tmp_path / "cut.jsonl", kept))
    for market in MARKETS:
        assert states(events, market)[1:3] == [BACK, ("synchronizing", "gap")]
    assert max(update.sequence for update in only(events, BookUpdate)) < lost


def test_the_real_list_is_read_without_its_aliases():
    body = gzip.decompress(shared("new-venues/instruments/coinbase-spot-2026.json.gz").read_bytes())
    rows = [row for row in json.loads(body)["products"] if not row["alias"]]
    listed = list(SEGMENT.decode_instruments(Request("/list"), body))
    assert len({each.market for each in listed}) == len(listed) == 520
    for each, row in zip(listed, rows, strict=True):
        assert (each.native, each.market) == (row["product_id"], f"coinbase:{row['product_id']}")
        assert (each.tick_size, each.lot_size) == level(
            row["price_increment"], row["base_increment"]
        )
        assert each.state == {"online": "trading", "delisted": "ended"}[row["status"]]


# Made-up messages


@pytest.mark.parametrize(
    ("change", "state"),
    [
        *(({flag: True}, "trading") for flag in ("limit_only", "post_only")),
        *(({flag: True}, "halted") for flag in ("cancel_only", "trading_disabled", "auction_mode")),
        ({"status": "never seen"}, "halted"),
    ],
)
def test_a_products_flags_decide_its_state(change, state):
    assert [each.state for each in parse(SEGMENT, {"products": [PRODUCT | change]})] == [state]


def test_a_list_leaves_out_a_bad_row_and_goes_on_to_its_next_page():
    rows = [PRODUCT | {"price_increment": ""}, PRODUCT]
    page = {"products": rows, "pagination": {"has_next": True, "next_cursor": "c"}}
    listed, request = parse(SEGMENT, page)
    assert (listed.market, request.params["cursor"]) == ("coinbase:ABC-USD", "c")
    with pytest.raises(ValueError, match="no cursor"):
        parse(SEGMENT, page | {"pagination": {"has_next": True}})


def test_only_known_errors_are_final():
    assert not SEGMENT.diagnose(400, b'{"error":"INVALID_ARGUMENT","message":"bad"}').retry
    assert SEGMENT.diagnose(400, b'{"error":"NEW"}').retry
    assert verdict(SEGMENT, 429, {"error": "NEW"}) is None
    assert decode(SEGMENT, {"type": "error", "message": "no"}) == [Refused(None, "no", retry=True)]


def test_a_channel_that_we_do_not_read_still_gives_its_number():
    assert decode(SEGMENT, message("new", {"trades": 1})) == [FrameNumber(7)]


def test_an_answer_accepts_the_topics_of_earlier_requests_too():
    held = {"level2": ["A-B"], "ticker": ["C-D"], "heartbeats": ["heartbeats"]}
    accepted = [Accepted(None, (topic,)) for topic in ("l2_data:A-B", "ticker:C-D")]
    assert decode(SEGMENT, message("subscriptions", {"subscriptions": held}))[1:] == accepted


def test_a_ticker_may_have_an_empty_side():
    row = {"product_id": "A-B", "price": "0", "best_bid": "", "best_bid_quantity": ""}
    _, ticker = decode(SEGMENT, message("ticker", {"tickers": [row]}))
    assert type(ticker) is TickerData
    assert (ticker.last_price, ticker.bid_price, ticker.venue_ns) == (None, None, 1_500_000_000)


@pytest.mark.parametrize(
    "key", ["channel", "sequence_num", "events", "type", "product_id", "updates"]
)
def test_an_update_that_lacks_anything_is_unreadable(key):
    event = {"type": "update", "product_id": "A-B", "updates": []}
    frame = message("l2_data", event)
    assert len(decode(SEGMENT, frame)) == 2
    del (event if key in event else frame)[key]
    with pytest.raises((ValueError, msgspec.DecodeError)):
        decode(SEGMENT, frame)


# The simulated venue


async def test_a_lost_update_withdraws_the_books_of_that_connection_alone(autojump_clock):
    markets = [f"coinbase:SIM{number}-USD" for number in range(1, 33)]
    async with watching(*markets, extra=32, rate=1) as scene:
        assert len(scene.connects(BTC)) == 2
        scene.sim.lose_update(markets[0])
        await trio.sleep(8)
        assert [scene.states(market) for market in markets] == [
            *[[("synchronizing", "gap"), BACK]] * 30,
            *[[]] * 2,
        ]
        await scene.assert_level(*markets)


async def test_the_snapshot_of_trades_makes_up_for_a_reconnect(autojump_clock):
    async with watching(BTC, channels=["trades"], lossless=True) as scene:
        await trio.sleep(5)
        scene.sim.outage("coinbase", for_s=3)
        await trio.sleep(20)
        await scene.assert_level(BTC, channels=["trades"])
        assert len(scene.connects(BTC)) > 1


async def test_a_delisted_product_is_found_though_its_error_names_nothing(autojump_clock):
    async with watching(*MARKETS, rate=0.5) as scene:
        scene.sim.amend(BTC, state="ended")
        scene.sim.disconnect("coinbase")
        await trio.sleep(120)
        assert scene.states(BTC)[-1] == ("ended", "delisted")
        await scene.assert_level(ETH)


async def test_a_status_notice_halts_and_only_the_list_resumes(autojump_clock):
    def announce(status):
        event = {"type": "update", "products": [{"id": "BTC-USD", "status": status}]}
        clients[0].send(message("status", event, number=None))

    clients, socket = [], attrs.evolve(SIMULATED.sockets["/"], greet=lambda x: clients.append(x))
    async with watching(
        *MARKETS, simulated=[attrs.evolve(SIMULATED, sockets={"/": socket})]
    ) as scene:
        await trio.sleep(2)
        assert any('"status"' in each.text for each in scene.sim.requests("coinbase"))
        for status in ("offline", "online"):
            announce(status)
            await trio.sleep(1)
            assert scene.states() == scene.states(BTC) == [("synchronizing", "halted")]
        await trio.sleep(90)
        assert scene.states(BTC)[-1] == BACK


async def test_the_simulator_keeps_coinbases_habits(autojump_clock):
    async def ask(channel, *products):
        await socket.send({"type": "subscribe", "channel": channel, "product_ids": products})
        return json.loads(await socket.text())

    async with (
        open_simulator(SIMULATED, in_memory=True, extra_markets=31) as sim,
        connect(sim, "coinbase", "/") as socket,
    ):
        sim.pause()
        assert await ask("ticker", "NO-USD") == {"type": "error", "message": "failure to subscribe"}
        snapshot, answer = await ask("level2", "BTC-USD"), json.loads(await socket.text())
        assert (snapshot["sequence_num"], snapshot["events"][0]["type"]) == (0, "snapshot")
        assert answer["events"] == [{"subscriptions": {"level2": ["BTC-USD"]}}]
        refusal = await ask("level2", *(f"SIM{number}-USD" for number in range(1, 31)))
        assert "too many L2 streams" in refusal["message"]
        answers = [await ask("heartbeats") for _ in range(6)]
        assert [each.get("sequence_num") for each in answers] == [2, 3, 4, 5, 6, None]
        assert len(sim.violations) == 2


async def test_a_gateways_client_hears_of_a_hole_and_ends_on_the_true_book(autojump_clock):
    async with served("coinbase") as world:
        peer, book = await world.connect(), Book()
        await peer.subscribe("orderbook", BTC, depth=20)
        await trio.sleep(2)
        world.sim.lose_update(BTC)
        await trio.sleep(5)
        world.sim.pause()
        await trio.sleep(2)
        for each in peer.drain():
            book.take(each)
        true = world.sim.book(BTC, depth=20)
    assert (book.levels(), "gap" in book.reasons) == ((true.bids, true.asks), True)


async def test_a_sharded_feed_ends_on_the_true_books():
    with trio.fail_after(120):
        async with (
            open_simulator("coinbase") as sim,
            venuekit.open_sharded_feed(*MARKETS, depth=10, endpoints=sim.endpoints) as feed,
        ):
            await feed.wait_synchronized()
            await feed.wait_changed()
            sim.pause()
            for market in MARKETS:
                true = sim.book(market, depth=10)
                while ((book := feed.book(market)).bids, book.asks) != (true.bids, true.asks):
                    await feed.wait_changed()
