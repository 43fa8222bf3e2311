"""Tables equal their replays, and have nulls wherever a price cannot be trusted."""

import subprocess
import sys
from decimal import Decimal

import pytest
import trio

import venuekit
from tests.feed.support import Follower, only, replayed
from tests.research.support import BTC, record_a_break
from tests.support import CAPTURES, shared
from venuekit import BookUpdate, Status, Trade, UsageError, read_table
from venuekit.model.events import ALL_CHANNELS
from venuekit.model.log import flush_log
from venuekit.research import arrow, playing
from venuekit.research.exporting import ExportOptions, export

KINDS = {
    "trades": Trade,
    "top": BookUpdate,
    "status": Status,
    "quotes": venuekit.Quote,
    "ticker": venuekit.Ticker,
    "candles": venuekit.Candle,
    "liquidations": venuekit.Liquidation,
}
REAL = sorted(str(path.relative_to(CAPTURES)) for path in CAPTURES.rglob("*.jsonl.gz"))


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    return record_a_break(tmp_path_factory.mktemp("broken") / "r.jsonl")


def flat(event):
    row = {name: getattr(event, name) for name in event.__struct_fields__}
    for side in {"bid", "ask"} & row.keys():
        row[f"{side}_price"], row[f"{side}_size"] = row.pop(side) or (None, None)
    if "greeks" in row:
        greeks = row.pop("greeks")
        row |= {name: getattr(greeks, name, None) for name in venuekit.Greeks.__struct_fields__}
    left_out = {"clock_s", "snapshot", "changes", "bids", "asks"}
    return {k: float(v) if type(v) is Decimal else v for k, v in row.items() if k not in left_out}


def is_null(row):
    return all(v is None for k, v in row.items() if k not in ("market", "recv_ns", "interval"))


def rows(table, path, **options):
    return read_table(table, path, **options).to_pylist()


async def assert_equals_replay(path, folder):
    events = await replayed(path, channels=ALL_CHANNELS, overflow="block")
    await export(playing.Playback([path]), folder, ExportOptions())
    for name, kind in KINDS.items():
        if only(events, kind) or (folder / f"{name}.parquet").exists():
            written = arrow.pyarrow.parquet.read_table(folder / f"{name}.parquet").to_pylist()
            assert [x for x in written if not is_null(x)] == [*map(flat, only(events, kind))]
    return events


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL or ["binance-usdm-2021.jsonl.gz"])
async def test_exports_of_real_traffic_equal_their_replays(name, tmp_path):
    assert await assert_equals_replay(shared(name), tmp_path)


async def test_every_channel_has_a_table_whatever_the_batches(broken, tmp_path, monkeypatch):
    whole = {name: read_table(name, broken) for name in KINDS}
    monkeypatch.setattr(playing, "_EVENTS_A_BATCH", 1)
    monkeypatch.setattr(arrow, "_GROUP_BYTES", 1)
    await assert_equals_replay(broken, tmp_path)
    for name, table in whole.items():
        assert arrow.pyarrow.parquet.read_table(tmp_path / f"{name}.parquet").equals(table)
    assert arrow.pyarrow.parquet.ParquetFile(tmp_path / "top.parquet").num_row_groups > 1


@pytest.mark.parametrize(
    ("table", "channel"),
    [
        *(("top", "book"), ("changes", "book"), ("depth", "book")),
        *(("quotes", "quotes"), ("ticker", "ticker"), ("candles", "candles:1m")),
    ],
)
def test_an_as_of_join_finds_nulls_in_a_break_and_after_the_end(broken, table, channel):
    found = rows(table, broken)
    statuses = [x for x in rows("status", broken) if x["channel"] == channel]
    lost_ns = next(x["recv_ns"] for x in statuses if x["state"] == "disconnected")
    assert not is_null([x for x in found if x["recv_ns"] < lost_ns][-1])
    assert is_null([x for x in found if x["recv_ns"] <= lost_ns + 10**9][-1])
    assert any(not is_null(x) for x in found if x["recv_ns"] > lost_ns)
    assert is_null(found[-1])
    assert [x["recv_ns"] for x in found] == sorted(x["recv_ns"] for x in found)


def test_exact_numbers_are_the_events_own(broken):
    trades = only(trio.run(replayed, broken), Trade)
    assert [(x["price"], x["size"]) for x in rows(" Trades", broken, exact=True)] == [
        (x.price, x.size) for x in trades
    ]


def test_a_decimal_that_does_not_fit_is_never_changed_in_silence(caplog):
    def convert(text):
        return arrow.to_arrow("t", {"x": "number"}, [[Decimal(text), None]], exact=True)["x"]

    assert convert("1." + "0" * 40).to_pylist() == [1, None]
    flush_log()
    assert not caplog.text
    assert convert("0." + "3" * 30)[0].as_py() == Decimal("0." + "3" * 18)
    flush_log()
    assert "t.x is rounded" in caplog.text
    with pytest.raises(UsageError, match=r"t\.x is too large"):
        convert("1e20")


async def test_changes_rebuild_the_book_and_samples_do_not_look_ahead(broken):
    events = await replayed(broken, channels="book", depth=3)
    updates, follower, sides, number = only(events, BookUpdate), Follower(), {}, 0
    for update in updates:
        follower.take(update)
    for row in (x for x in rows("changes", broken, exact=True) if not is_null(x)):
        if row["snapshot"] and row["update"] != number:
            sides = {"bid": {}, "ask": {}}
        sides[row["side"]][row["price"]], number = row["size"], row["update"]
    assert [{p: s for p, s in side.items() if s} for side in sides.values()] == [*follower.sides]
    samples = [x for x in rows("depth", broken, depth=3, every_s=0.5, exact=True) if not is_null(x)]
    assert len(samples) > 20
    for row in samples:
        book = [x for x in events if x.recv_ns <= row["recv_ns"]][-1]
        assert row["recv_ns"] % (5 * 10**8) == 0
        assert (row["bid_price_3"], row["bid_size_3"]) == book.bids[2]
        assert (row["ask_price_1"], row["ask_size_1"]) == book.ask


async def test_a_candle_is_made_of_all_its_trades_or_is_null(broken):
    events = await replayed(broken, channels="trades")
    candles = rows("trade_candles", broken, interval="1s", exact=True)
    for row in candles:
        inside = [x for x in events if row["start_ns"] <= x.recv_ns < row["recv_ns"]]
        before = [x for x in only(events, Status) if x.recv_ns <= row["start_ns"]][-1:]
        states = {x.state for x in [*before, *only(inside, Status)]}
        if not before or states != {"synchronized"} or row is candles[-1]:
            assert (row["close"], row["volume"]) == (None, None)
            continue
        prices = [x.price for x in only(inside, Trade)]
        assert (row["trades"], row["volume"]) == (
            len(prices),
            sum(x.size for x in only(inside, Trade)),
        )
        if prices:
            figures = [row[name] for name in ("open", "high", "low", "close")]
            assert figures == [prices[0], max(prices), min(prices), prices[-1]]
    assert sum(bool(x["trades"]) for x in candles) > 5
    assert any(x["volume"] is None for x in candles[2:-2])


def test_windows_markets_and_folders_are_passed_on(broken):
    trades = rows("trades", broken)
    start, end = trades[3]["recv_ns"], trades[-3]["recv_ns"]
    found = rows("trades", broken.parent, start=start, end=end, merge=True, markets=BTC)
    assert found == [x for x in trades if start <= x["recv_ns"] < end]
    empty = read_table("quotes", broken, end="2001-01-01")
    assert (empty.num_rows, empty.schema) == (0, read_table("top", broken).schema)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ("tickers", {}, "ticker"),
        ("top", {"depth": 5}, "for the table 'depth'"),
        ("depth", {"every_s": 1e-9}, "from 0.001 s"),
        ("trade_candles", {"interval": "7m"}, "no interval"),
        ("top", {"markets": ["bybit:NO-USDT"]}, "The recording"),
    ],
)
def test_mistakes_are_named(broken, table, options, words):
    with pytest.raises(UsageError, match=words):
        read_table(table, broken, **options)


def test_pyarrow_is_loaded_only_for_a_table(broken, monkeypatch):
    code = "import sys, venuekit.cli; venuekit.read_table; sys.exit('pyarrow' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(UsageError, match=r"venuekit\[research\]"):
        read_table("top", broken)


def test_a_cut_part_leaves_nulls_until_the_next_one(tmp_path):
    record_a_break(tmp_path / "r.jsonl", rotate_s=3)
    first, cut, after, *_ = sorted(tmp_path.iterdir())
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 9 // 10])
    for table in ("top", "quotes", "ticker"):
        last_ns = rows(table, cut)[-1]["recv_ns"]
        found = read_table(table, first, cut, after).to_pylist()
        assert is_null([x for x in found if x["recv_ns"] <= last_ns][-1])
        assert not is_null(found[-2])
