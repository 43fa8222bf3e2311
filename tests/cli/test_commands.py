import io
import re
import shlex
import socket
from collections import Counter
from contextlib import AsyncExitStack
from decimal import Decimal

import pytest
import trio
from rich.console import Console
from rich.text import Text

import venuekit
from tests.support import EXCHANGES, ROOT, capture
from venuekit.book.ladder import IMPLEMENTATION
from venuekit.cli import faults, following, replay, watch
from venuekit.cli.json_lines import event_line
from venuekit.cli.market_view import MarketView
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

MANUAL = (ROOT / "docs/command-line.md").read_text()


def documented_fields(kind):
    row = re.search(rf"(?m)^\| `{kind}` \| (.*)", MANUAL)[1]
    return ["type", *re.findall(r"`(\w+)`", re.sub(r"\(.*\)|;.*", "", row))]


@pytest.fixture
def address():
    """A port that refuses connections, or with `listen` takes them and never answers."""
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))

        def address(*, listen):
            if listen:
                server.listen()
            return f"http://127.0.0.1:{server.getsockname()[1]}"

        yield address


def test_the_version_names_the_ladder_in_use(cli):
    result = cli("--version")
    assert (result.status, re.findall("compiled|python", result.out)) == (0, [IMPLEMENTATION])


def test_the_manual_gives_each_command_the_flags_that_it_has(cli):
    summaries = dict(re.findall(r"(?m)^  (\w+) +(.*)", cli("--help").out.split("Commands:")[1]))
    assert [each for each in summaries.values() if each.endswith("...")] == []
    documented = {command: set() for command in summaries}
    for flags, cell in re.findall(r"(?m)^\| (`--.*?) \| (.*?) \|", MANUAL):
        named = set(re.findall(r"`(\w+)`", cell))
        for command in summaries.keys() - named if cell.startswith("all") else named:
            documented[command] |= set(re.findall(r"--[a-z-]+", flags))
    assert len(documented) == 11
    for command, flags in documented.items():
        assert set(re.findall(r"(?m)^  (--[a-z-]+)", cli(command, "--help").out)) == flags, command


def test_a_recording_replays_to_the_lines_that_watch_printed(cli, endpoints, tmp_path):
    file = tmp_path / "day.jsonl.gz"
    markets = ["BYBIT:btc/usdt:usdt", "okx:BTC-USDT", "binance:BTC-USDT", "deribit:BTC-PERPETUAL"]
    flags = ["--json", "--depth=60", "--channels=book,Trades,quotes,ticker"]
    live = cli("watch", *markets, *flags, *endpoints, "--duration=1.5", "--record", file)
    assert (live.status, live.err) == (0, "")
    for kind in ("status", "trade", "quote", "ticker"):
        assert {tuple(each) for each in live.lines(kind)} == {tuple(documented_fields(kind))}
    books = live.lines("book")
    assert set(books[0]) == {*documented_fields("book"), "bids", "asks"}
    assert len({each["market"] for each in books}) == 4
    assert all(len(each["bids"]) == 60 and each["bids"][0] == each["bid"] for each in books)
    replayed = cli("replay", file, "--json", "--depth=60")
    for kind in ("book", "trade"):
        assert replayed.lines(kind) == live.lines(kind)


def test_numbers_have_no_exponent_and_nothing_is_left_out():
    bid = venuekit.Level(Decimal("1.20E-12"), Decimal("1E+13"))
    update = venuekit.BookUpdate("a:B-C", None, True, bid, None, venuekit.Changes(), *[None] * 3, 2)
    assert event_line(update) == (
        b'{"type":"book","market":"a:B-C","sequence":null,"snapshot":true,'
        b'"bid":["0.0000000000012","10000000000000"],"ask":null,"venue_ns":null,"recv_ns":2}\n'
    )


@pytest.mark.parametrize(
    ("listen", "said"),
    [
        (False, r"okx:BTC-USDT: disconnected \(unreachable: .+\)"),
        (True, "okx:BTC-USDT: connecting"),
    ],
)
def test_a_venue_in_trouble_delays_no_other(cli, endpoints, address, listen, said):
    flags = [*endpoints, f"--endpoint=okx={address(listen=listen)}", "--duration=1"]
    result = cli("watch", "okx:BTC-USDT", "bybit:BTC-USDT", *flags)
    assert result.status == 0
    assert re.search(r"\d bybit:BTC-USDT synchronized\n", result.out)
    assert re.search(said, result.out)
    assert "okx" in result.err


@pytest.mark.parametrize("rotation", [[], ["--rotate-s=1h"]])
def test_a_mistyped_market_leaves_no_recording(cli, endpoints, tmp_path, rotation):
    (older := tmp_path / "day.000002.jsonl.gz").write_text("yesterday")
    flags = [*endpoints, "--record", tmp_path / "day.jsonl.gz", *rotation]
    result = cli("watch", "bybit:BTC-USDT", "okx:BTC-USTD", *flags)
    assert result.status == 2
    assert "Did you mean 'okx:BTC-USDT'" in result.err
    assert [*tmp_path.iterdir()] == [older]


def test_an_earlier_recording_is_kept(cli, endpoints, tmp_path):
    (file := tmp_path / "day.jsonl").write_text("yesterday")
    for mistake in ([], ["--environment=okex=eea"]):
        assert cli("watch", "okx:BTC-USDT", *endpoints, "--record", file, *mistake).status == 2
    assert file.read_text() == "yesterday"


def test_a_recording_that_fails_stops_watch(cli, endpoints, tmp_path):
    (tmp_path / "day.000002.jsonl").write_text("in the way")
    flags = [*endpoints, "--record", tmp_path / "day.jsonl", "--rotate-s=0.05"]
    result = cli("watch", "okx:BTC-USDT", *flags, "--json")
    assert result.status == 1
    assert "venuekit: Cannot record to" in result.err


def test_watch_stops_when_every_market_has_ended(cli, endpoints, monkeypatch):
    monkeypatch.setattr("venuekit.feed.live.LOOKUP_S_MAX", 0)
    monkeypatch.setattr("venuekit.feed.live.HEAD_START_S", 0)
    result = cli("watch", "okx:BTC-USTD", *endpoints, "--json")
    assert (result.status, result.lines()[-1]["state"]) == (2, "ended")
    assert re.search("Every market has ended: .*Did you mean 'okx:BTC-USDT'", result.err)


def test_flags_override_the_file(cli, served, address, tmp_path):
    (file := tmp_path / "feed.toml").write_text(
        "[subscribe]\nmarkets = 'okx:BTC-USDT'\ndepth = 5\n"
        f"[feed.endpoints]\nOKX = '{address(listen=False)}'"
    )
    flags = [f"--endpoint=Okx={served['endpoints']['okx']}", "--depth=2", "--duration=1"]
    result = cli("watch", "--config", file, "--json", *flags)
    assert {len(each["bids"]) for each in result.lines("book")} == {2}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("watch", "Name at least one market"),
        ("watch BTC-USDT", "Write venue:BASE-QUOTE"),
        ("watch okex:BTC-USDT", "Did you mean 'okx'?"),
        ("watch okx:BTC-USDT --channels trade", "Did you mean 'trades'?"),
        ("watch okx:BTC-USDT --depth 0", "'--depth': Expected a whole number above 0"),
        ("watch okx:BTC-USDT --duration nan", "'--duration': Expected a number of seconds"),
        (
            "watch okx:BTC-USDT --lag-s-max 0",
            "'--lag-s-max': Expected a number of seconds above 0, or",
        ),
        ("watch okx:BTC-USDT --user-agent café", "'--user-agent': The user agent must be one line"),
        ("watch okx:BTC-USDT --endpoint okx", "Write VENUE=URL"),
        ("watch okx:BTC-USDT --environment okx=eaa", "Did you mean 'eea'?"),
        ("watch okx:BTC-USDT --rotate-s 5", "no recording to rotate"),
        ("watch okx:BTC-USDT --proxy socks://me:hunter2@127.0.0.1", "The proxy must be"),
        ("watch okx:BTC-USDT --channels http://me:hunter2@127.0.0.1", "no channel"),
        ("watch --config missing.toml", "missing.toml: Cannot read the configuration"),
        ("instruments okex", "Did you mean 'okx'?"),
    ],
)
def test_a_mistake_is_one_line_and_status_2(cli, endpoints, arguments, said):
    result = cli(*arguments.split(), *endpoints)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert said in result.err
    assert "hunter2" not in result.err


def test_an_unexpected_error_has_a_traceback_only_if_asked(cli, endpoints, monkeypatch):
    monkeypatch.setattr(watch, "follow", lambda *_: {}["\x1b[2J"])
    result = cli("watch", "okx:BTC-USDT", *endpoints)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "Unexpected KeyError" in result.err
    monkeypatch.setenv("VENUEKIT_TRACEBACK", "1")
    assert "Traceback" in cli("watch", "okx:BTC-USDT", *endpoints).err


def test_a_broken_plugin_stops_no_other_venue(cli, endpoints, monkeypatch):
    add = following.Stream.add

    async def add_or_fail(stream, *markets):
        if markets[0].startswith("okx"):
            raise venuekit.AdapterError("The plugin for 'okx' failed.")
        await add(stream, *markets)

    monkeypatch.setattr(following.Stream, "add", add_or_fail)
    result = cli("watch", "okx:BTC-USDT", "bybit:BTC-USDT", *endpoints, "--json", "--duration=1")
    assert (result.status, bool(result.lines("book"))) == (0, True)
    assert "The plugin for 'okx' failed." in result.err
    assert cli("watch", "okx:BTC-USDT", *endpoints).status == 1


@pytest.mark.parametrize("text", ["btc/usdt swap", "BTC/USDT:USDT", "okx:btcusdt perpetual"])
def test_instruments_are_found_by_any_spelling(cli, endpoints, text):
    [found] = cli("instruments", "OKX", text, "--json", *endpoints).lines()
    assert (found["market"], found["unit_size"]) == ("okx:BTC-USDT-PERP", "0.01")
    assert [*found] == documented_fields("instrument")


def test_instruments_as_a_table_or_with_near_matches(cli, endpoints, served):
    heading, *rows = cli("instruments", "bybit", *endpoints).out.splitlines()
    assert heading.split()[:2] == ["market", "symbol"]
    assert {row.split()[0] for row in rows} == {m for m in served["markets"] if "bybit" in m}
    none = cli("instruments", "bybit", "btc-ustd", *endpoints)
    assert (none.status, none.out) == (0, "")
    assert "'bybit:BTC-USDT'" in none.err


def test_instruments_of_an_unreachable_venue(cli, address):
    result = cli("instruments", "okx", f"--endpoint=okx={address(listen=False)}")
    assert result.status == 1
    assert "Cannot list the instruments of okx (unreachable" in result.err


def test_replay_loses_nothing_and_shows_progress(cli, monkeypatch):
    monkeypatch.setattr(replay, "_PROGRESS_FIRST_S", 0)
    file = capture("binance-spot-btc-2024")
    result = cli("replay", file, "--json", "--channels=book")
    counted = []

    async def count():
        async with (
            venuekit.open_replay(file) as feed,
            feed.subscribe(handler=counted.append),
        ):
            await feed.wait_finished()

    trio.run(count)
    assert result.out.encode() == b"".join(map(event_line, counted))
    assert re.search(r"Replayed \d+%", result.err)


@pytest.fixture
def recorded(tmp_path):
    file = tmp_path / "okx.jsonl"

    async def record():
        async with (
            AsyncExitStack() as streams,  # It closes last, so the recording ends on a whole book.
            open_simulator("okx", in_memory=True) as sim,
            sim.open_feed(record=file) as feed,
        ):
            await streams.enter_async_context(feed.subscribe("okx:BTC-USDT"))
            await trio.sleep(2)

    trio.run(record, clock=trio.testing.MockClock(autojump_threshold=0))
    return file


def test_the_demo_leaves_out_venues_that_lack_what_is_asked_for(cli):
    result = cli("demo", "--duration=2", "--channels=book,quotes", "--depth=30", "--json")
    assert (result.status, '"market":"krakenfutures:' in result.out) == (0, False)
    assert '"market":"kraken:' in result.out


async def test_the_demo_shows_every_venue_on_one_screen(autojump_clock):
    console = Console(file=io.StringIO(), width=80, height=24)
    async with open_simulator(in_memory=True, updates_per_s=1) as sim, sim.open_feed() as feed:
        markets = faults.demo_markets(sim)
        view = MarketView(feed, footer=lambda: [Text("position")] * 2, title="title")
        async with feed.subscribe(*markets, handler=view.take):
            await trio.sleep(10)
            console.print(view.frame(console, [Text("FAULT")] * 20))
    screen = console.file.getvalue()
    assert {market.partition(":")[0] for market in markets} == {*EXCHANGES}
    assert [market for market in markets if market not in screen] == []
    assert (screen.count("\n") < 24, "FAULT" in screen) == (True, True)


def test_the_demo_can_be_recorded(cli, tmp_path):
    assert cli("demo", "--duration=1", "--record", tmp_path / "demo.jsonl").status == 0
    assert cli("replay", tmp_path / "demo.jsonl").status == 0
    assert '"type":"instrument"' in (tmp_path / "demo.jsonl").read_text()


def test_replay_of_whole_cut_damaged_and_missing_files(cli, recorded):
    table = cli("replay", recorded).out
    assert re.search(r"okx:BTC-USDT +synchronized +[\d.]+ +6\d{4}", table)
    whole, lines = cli("replay", recorded, "--json").out, recorded.read_bytes().splitlines(True)
    recorded.write_bytes(b"".join(lines) + b'{"type":"recv","ns')
    cut = cli("replay", recorded, "--json")
    assert (cut.status, cut.out) == (0, whole)
    assert "is cut off" in cut.err
    recorded.write_bytes(b"".join([*lines, b"{oops\n", lines[-1]]))
    damaged = cli("replay", recorded, "--json")
    assert (damaged.status, damaged.out, damaged.err.count("\n")) == (2, whole, 1)
    assert f"line {len(lines) + 1}: it is damaged" in damaged.err
    missing = cli("replay", recorded.with_name("[red]\x1b.jsonl"))
    assert missing.status == 2
    assert r"[red]\x1b.jsonl" in missing.err


def test_simulate_prints_a_command_to_paste(cli):
    result = cli("simulate", "--duration=1", "--fault-every=0.05")
    [command] = [shlex.split(line) for line in result.out.splitlines() if "venuekit" in line]
    assert command[:2] == ["venuekit", "watch"]
    assert sum(bool(re.fullmatch(r"\w+=http://127.0.0.1:\d+", word)) for word in command) >= 4
    assert "FAULT lost update" in result.out


def test_a_port_in_use_is_one_line(cli, address):
    result = cli("simulate", "--port", address(listen=True).rpartition(":")[2])
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert "Choose another host or port" in result.err


async def test_every_fault_of_the_demo_lasts_long_enough_to_see(autojump_clock):
    caused, lost_s, outages = [], {}, []

    def note(event):
        if isinstance(event, venuekit.Status) and event.reason:
            lost_s.setdefault(event.market, event.clock_s)
        elif isinstance(event, venuekit.BookUpdate) and event.market in lost_s:
            outages.append((caused[-1], event.clock_s - lost_s.pop(event.market)))

    async with (
        open_simulator("binance", "bybit", "deribit", "kraken", "okx", in_memory=True) as simulator,
        simulator.open_feed() as feed,
        feed.subscribe(*faults.demo_markets(simulator), handler=note),
        open_boundary_nursery() as nursery,
    ):
        nursery.start_soon(faults.inject, simulator, 14, 0, caused.append)
        await trio.sleep(14 * 20.45)
        assert feed.health().synchronized
        nursery.cancel_scope.cancel()
    pairs = Counter((fault.kind.name, fault.target.partition(":")[0]) for fault in caused)
    assert len(pairs) == 20
    assert [f for f in caused if not any(s >= 1 for cause, s in outages if cause is f)] == []
