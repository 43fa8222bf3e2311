"""The benchmark plays a valid history, and notices a wrong result. Nothing here is timed."""

import gzip
import itertools
import json
from decimal import Decimal

import pytest

from tests.benchmarks.__main__ import CLIENTS, group_trials, plan_trials
from tests.benchmarks.coinbase import Coinbase
from tests.benchmarks.report import Results
from tests.benchmarks.rows import Row
from tests.benchmarks.script import Script, TrialError
from tests.benchmarks.streams import KNOWN_LEVELS_MIN, Binance, Bybit, in_2026_form, received
from tests.benchmarks.trial import split_stages
from tests.support import records


def test_bybit_ids_rise_by_one_from_lap_to_lap():
    stream = Bybit()
    messages = list(itertools.islice(stream.messages(), 3 * len(stream.lap)))
    assert len(stream.symbols) == 4
    for symbol in stream.symbols:
        own = [message for message in messages if message["data"]["s"] == symbol]
        ids = [message["data"]["u"] for message in own]
        assert own[0]["type"] == "snapshot"
        assert ids == list(range(ids[0], ids[0] + len(ids)))


@pytest.mark.parametrize("segment", ["spot", "usdm"])
def test_a_binance_lap_chains_and_leads_back_to_the_snapshot(segment):
    stream = Binance(segment)
    updates = list(itertools.islice(stream.messages(), 3 * len(stream.lap)))
    assert updates[0]["U"] <= stream.snapshot["lastUpdateId"] < updates[0]["u"]
    for before, after in itertools.pairwise(updates):
        assert after.get("pu", after["U"] - 1) == before["u"] < after["U"] <= after["u"]

    start = [
        [(Decimal(price), Decimal(size)) for price, size in stream.snapshot[side]]
        for side in ("bids", "asks")
    ]
    lowest, highest = start[0][-1][0], start[1][-1][0]
    for _, book in stream.replay(len(stream.lap)):
        bids, asks = book.sides.values()
        assert max(bids) < min(asks)
        assert sum(map(lowest.__le__, bids)) >= KNOWN_LEVELS_MIN
        assert sum(map(highest.__ge__, asks)) >= KNOWN_LEVELS_MIN
    assert book.best(None) == start


def test_no_lap_of_trades_repeats_an_id_or_a_price():
    stream = Bybit("trades")
    messages = stream.messages()
    laps = [
        [trade for each in itertools.islice(messages, len(stream.lap)) for trade in each["data"]]
        for _ in range(3)
    ]
    assert laps[0][0]["p"] == stream.lap[0]["data"][0]["p"]
    assert len({trade["i"] for lap in laps for trade in lap}) == 3 * len(laps[0])
    for earlier, later in itertools.combinations(laps, 2):
        assert not {(t["s"], t["p"]) for t in earlier} & {(t["s"], t["p"]) for t in later}
        assert all(one["v"] != other["v"] for one, other in zip(earlier, later, strict=True))


def test_usdm_messages_have_the_keys_of_2026_in_their_order():
    today = {tuple(each["data"]) for each in received(records("binance-usdm-demo-2026"))}
    old = [each["data"] for each in received(records("binance-usdm-btc-2024")[:100])]
    assert {tuple(in_2026_form(data)) for data in old if data["e"] != "trade"} == today


def test_coinbase_trade_ids_run_on_and_a_lap_leads_back_to_the_snapshots():
    stream, books, ids = Coinbase(), {}, {symbol: [] for symbol in Coinbase.symbols}
    followed = stream.follow(books)
    assert all(content.snapshot for _, content in itertools.islice(followed, 2))
    start = {symbol: dict(book.sides["b"] | book.sides["a"]) for symbol, book in books.items()}
    for lap in range(2):
        for message, content in itertools.islice(followed, len(stream.lap)):
            for trade in reversed(message["events"][0].get("trades", [])):
                ids[content.symbol].append(int(trade["trade_id"]))
        end = {symbol: book.sides["b"] | book.sides["a"] for symbol, book in books.items()}
        assert (end == start) == (lap == 0)
        assert all(end[symbol].keys() == start[symbol].keys() for symbol in start)
    for own in ids.values():
        assert own == list(range(own[0], own[0] + len(own)))


@pytest.mark.parametrize("depth", [None, 10])
def test_a_client_that_ends_on_a_wrong_book_fails(depth):
    stream = Bybit(depth=depth)
    script = Script(stream, [("burst", 500)])
    last_symbol, _ = list(stream.replay(500))[-1]
    books = script.books
    last_read = [side[:depth] if depth else side[0][0] for side in books[last_symbol]]
    script.check_books({"books": books, "last_read": last_read})

    bids, asks = books["SOLUSDT"]
    short = books | {"SOLUSDT": [bids, asks[:-1]]}
    with pytest.raises(TrialError, match="level 200 of the SOLUSDT asks"):
        script.check_books({"books": short, "last_read": last_read})
    with pytest.raises(TrialError, match="last read"):
        script.check_books({"books": books, "last_read": last_read[::-1]})


def test_a_client_that_loses_or_misreads_a_trade_fails():
    stream = Bybit("trades")
    script = Script(stream, [("burst", len(stream.lap))])
    trades = [trade for message in stream.lap for trade in message["data"]]
    prices, sizes = (sum(Decimal(trade[key]) for trade in trades) for key in "pv")

    def check(count, sizes):
        seen = {"book": 0, "quotes": 0, "trades": count}
        sums = {"quotes": [0, 0], "trades": [prices, sizes]}
        script.check_stage("burst", {"seen": seen, "sums": sums}, exact=True)

    check(len(trades), sizes)
    with pytest.raises(TrialError, match="its consumer saw"):
        check(len(trades) - 1, sizes)
    with pytest.raises(TrialError, match="add up to"):
        check(len(trades), sizes + Decimal("0.001"))


def test_a_recording_that_lacks_a_message_fails(tmp_path):
    script, path = Script(Bybit("trades"), [("burst", 5)]), tmp_path / "recording.jsonl.gz"
    lines = [json.dumps({"type": "recv", "text": text}) for text in ["pong", *script.texts]]
    path.write_bytes(gzip.compress("\n".join(lines).encode()))
    script.check_recording(path)
    path.write_bytes(gzip.compress("\n".join(lines[:-1]).encode()))
    with pytest.raises(TrialError, match="lacks message 4"):
        script.check_recording(path)


def test_by_default_only_what_the_rows_need_is_run():
    plan = plan_trials({"bybit": Bybit()}, None, None)
    both = {"burst", "latency"}
    assert {
        name: plan.get(("bybit", c)) for name, c in CLIENTS.items() if ("bybit", c) in plan
    } == {
        **dict.fromkeys(["venuekit", "cryptofeed", "ccxt", "nautilus"], both),
        **dict.fromkeys(["handler", "busy-poll", "plain-handler", "floor"], frozenset({"latency"})),
        "recording": {"burst"},
    }


def test_each_row_is_held_against_the_peer_that_is_best_at_it():
    ours = CLIENTS["venuekit"]
    results = Results(
        {
            ours: [{"cpu_us": 10, "median_us": 120}],
            CLIENTS["cryptofeed"]: [{"cpu_us": 35, "median_us": 200}],
            CLIENTS["nautilus"]: [{"cpu_us": 60, "median_us": 100}],
        }
    )
    burst = results.summary_row(Row("", "bybit", "venuekit", "cpu_us", 3), ours)
    steady = results.summary_row(Row("", "bybit", "venuekit", "median_us", 1), ours)
    assert (burst["Ratio"], burst["To reach"]) == ("3.50 times less", "at least 3: met")
    assert (steady["Ratio"], steady["To reach"]) == ("1.20 of the peer's", "at most 1: MISSED")
    assert burst["Fastest peer"] == "cryptofeed 35.0 (1 absent)"


def test_a_ratio_is_taken_within_each_round():
    ours = CLIENTS["venuekit"]
    rounds = {ours: (5, 10, 10), CLIENTS["nautilus"]: (20, 20, 40)}
    results = Results({client: [{"cpu_us": us} for us in each] for client, each in rounds.items()})
    row = results.summary_row(Row("", "bybit", "venuekit", "cpu_us", 3), ours)
    assert (row["Ratio"], row["Range"]) == ("4.00 times less", "2.00 to 4.00")


def test_stages_are_short_and_leave_no_message_out():
    stages = split_stages({"latency": 500, "burst": 5_001})[2:]
    assert [count for _, count in stages] == [200, 200, 100, 5_000, 1]
    assert len(dict(stages)) == len(stages)


def test_a_client_that_spins_takes_turns_with_no_other():
    groups = [
        clients for _, _, clients in group_trials(plan_trials({"bybit": Bybit()}, None, None))
    ]
    assert [clients for clients in groups if CLIENTS["busy-poll"] in clients] == [
        [CLIENTS["busy-poll"]]
    ]
