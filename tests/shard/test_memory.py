"""Cells, records and the ledger, with the test in the place of the workers."""

import json
import mmap
import os
import secrets
import subprocess
import sys
import time
from contextlib import ExitStack
from decimal import Decimal

import attrs
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

import venuekit
from venuekit.adapter import Rate
from venuekit.feed.live import open_feed_on
from venuekit.shard import lockfile
from venuekit.shard.rate_limits import USAGE_BYTES, SharedRateLimits
from venuekit.shard.seqlock import SeqlockSlot, slot_bytes
from venuekit.shard.shared_books import (
    BookRecord,
    MarketCounters,
    ShardPlan,
    SharedBooks,
    WorkerHeartbeat,
    WorkerReport,
    encode,
    encode_status,
)
from venuekit.testing import open_simulator

MARKET = "okx:BTC-USDT"
SIZE = slot_bytes(100)


def cell_of(buffer):
    memory = memoryview(buffer)
    return SeqlockSlot(memory, memory.cast("Q"), 0, len(memory))


def before_and_after(values):
    """A cell's bytes before and after the last of these writes."""
    buffer = bytearray(SIZE)
    for value in values:
        before = bytes(buffer)
        cell_of(buffer).write(value)
    return before, bytes(buffer)


@given(st.lists(st.binary(max_size=100), min_size=2, max_size=4), st.data())
def test_whichever_stores_a_reader_sees_it_never_gets_a_mixture(values, data):
    before, after = before_and_after(values)
    stores = [at for at in range(SIZE) if before[at] != after[at]]
    late = data.draw(st.sets(st.sampled_from(stores)))
    seen = bytearray(before[at] if at in late else after[at] for at in range(SIZE))
    if 0 in late:  # The version: this is also what a writer that was killed leaves.
        assert cell_of(seen).read() == (len(values) - 1, values[-2])
        cell_of(seen).write(b"next")
        assert cell_of(seen).read() == (len(values), b"next")
    else:
        assert cell_of(seen).read() == (None if late else (len(values), values[-1]))


def test_a_value_that_is_too_large_harms_nothing():
    cell = cell_of(bytearray(SIZE))
    cell.write(b"kept")
    with pytest.raises(ValueError, match="do not fit"):
        cell.write(bytes(SIZE))
    assert cell.read() == (1, b"kept")


SCRIBBLER = """
import itertools, mmap, sys
from venuekit.shard.seqlock import SeqlockSlot
memory = memoryview(mmap.mmap(int(sys.argv[1]), 0))
cell = SeqlockSlot(memory, memory.cast("Q"), 0, len(memory))
for version in itertools.count(1):
    cell.write(bytes([version % 251]) * (version % 4000))
"""


def test_a_writer_at_full_speed_and_then_killed_tears_no_read(tmp_path):
    with (tmp_path / "cell").open("w+b") as file:
        file.truncate(slot_bytes(4000))
        cell, fd = cell_of(mmap.mmap(file.fileno(), 0)), file.fileno()
        with subprocess.Popen([sys.executable, "-c", SCRIBBLER, str(fd)], pass_fds=[fd]) as writer:
            try:
                latest, deadline_s = 0, time.monotonic() + 60
                while latest < 30_000:
                    assert time.monotonic() < deadline_s
                    version, value = cell.read() or (latest, None)
                    assert version >= latest
                    assert value in (None, bytes([version % 251]) * (version % 4000))
                    latest = version
            finally:
                writer.kill()
    version, value = cell.read()
    assert value == bytes([version % 251]) * (version % 4000)


@pytest.fixture
def staged():
    """A board of one market, its reader, and the owner's file."""
    name = f"test-{secrets.token_hex(4)}"
    with ExitStack() as undo:
        file = undo.enter_context(open(trio.run(lockfile.claim, name), "r+b", buffering=0))
        undo.callback(lockfile.path_of(name).unlink, missing_ok=True)
        board = SharedBooks.create(file.fileno(), ShardPlan((MARKET,), 1, 2), time.monotonic())
        undo.callback(board.close)
        yield board, undo.enter_context(venuekit.attach_feed(name)), file


@pytest.fixture
def clock(monkeypatch):
    now_s = [1000.0]
    monkeypatch.setattr("venuekit.shard.reader.monotonic", lambda: now_s[0])
    return now_s


def publish(board, bids=((1, 1),), asks=(), generation=0):
    board.records[0].write(
        encode(BookRecord(generation, MARKET, "synchronized", None, None, bids, asks, 7))
    )


def beat(board, generation=0):
    board.heartbeats[0].write(encode(WorkerHeartbeat(generation, "connected", 1000.0)))


def doubt(feed):
    with pytest.raises(venuekit.BookNotSynchronized) as caught:
        feed.book(MARKET)
    return caught.value.state, caught.value.reason


def test_the_widest_and_the_finest_numbers_stay_exact(staged, clock):
    board, feed, _ = staged
    wide, fine = Decimal("9" * 34 + "0" * 66), Decimal(f"1.{'7' * 33}E-99")
    bids, asks = ((Decimal("1E-12"), wide), (fine, fine)), ((Decimal("0.1"), wide), (wide, wide))
    beat(board)
    publish(board, bids, asks)
    book = feed.book(" OKX: btc/usdt")
    assert (book.bids, book.asks, book.bid, book.sequence) == (bids, asks, bids[0], 7)
    publish(board)
    assert (book.bids, feed.book(MARKET).bids, feed.book(MARKET).ask) == (bids, ((1, 1),), None)


def test_a_reader_judges_the_heartbeat_itself(staged, clock):
    board, feed, _ = staged
    beat(board)
    publish(board)
    assert feed.wait_changed(timeout_s=0) == (MARKET,)
    clock[0] = 1000.999
    assert feed.book(MARKET).sequence == 7
    assert feed.wait_changed(timeout_s=0) == ()
    clock[0] = 1001
    assert doubt(feed) == ("disconnected", "silent")
    assert feed.wait_changed(timeout_s=0) == (MARKET,)
    assert not feed.health().synchronized
    with pytest.raises(venuekit.BookNotSynchronized, match="heartbeat"):
        feed.wait_synchronized(timeout_s=0)
    clock[0] = 5
    assert doubt(feed) == ("disconnected", "silent")


def test_a_new_workers_heartbeat_does_not_vouch_for_the_old_ones_book(staged, clock):
    board, feed, _ = staged
    publish(board)
    beat(board, generation=1)
    assert doubt(feed) == ("connecting", None)
    publish(board, generation=1)
    assert feed.book(MARKET).sequence == 7


def test_a_damaged_page_is_refused_rather_than_served_from_memory(staged, clock):
    board, feed, file = staged
    beat(board)
    publish(board)
    assert feed.book(MARKET).sequence == 7
    publish(board, [["123.25", "1"]])
    os.pwrite(file.fileno(), b"9", file.read().index(b"123.25"))
    assert doubt(feed) == ("synchronizing", "unreadable")


async def test_a_file_that_nobody_holds_has_ended_and_is_replaced(staged, clock):
    board, feed, file = staged
    beat(board)
    publish(board)
    board.close()
    file.close()
    clock[0] += 1
    assert doubt(feed) == ("ended", "closed")
    assert feed.wait_changed() == (MARKET,)
    for wait in (feed.wait_changed, feed.wait_synchronized):
        with pytest.raises(venuekit.BookNotSynchronized, match="processes are gone"):
            wait()
    with pytest.raises(venuekit.UsageError, match="No feed named"):
        venuekit.attach_feed(feed.name)
    with open(await lockfile.claim(feed.name), "rb") as new:  # noqa: ASYNC230
        assert new.read() == b""
        assert doubt(feed) == ("ended", "closed")


async def test_dead_feeds_of_any_name_are_swept_and_live_ones_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(lockfile, "_SHARED_MEMORY", tmp_path)
    live = await lockfile.claim("live")
    os.close(await lockfile.claim("dead"))
    os.close(await lockfile.claim("new"))
    assert {*tmp_path.iterdir()} == {lockfile.path_of("live"), lockfile.path_of("new")}
    os.close(live)


def test_another_version_of_the_format_is_refused(staged):
    _, feed, file = staged
    os.pwrite(file.fileno(), (2).to_bytes(4, sys.byteorder), 16)
    with pytest.raises(venuekit.UsageError, match=r"format 2.*same release"):
        venuekit.attach_feed(feed.name)


async def test_a_link_or_a_file_that_others_can_write_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(lockfile, "_SHARED_MEMORY", tmp_path)
    (victim := tmp_path / "victim").write_text("kept")
    lockfile.path_of("link").symlink_to(victim)
    lockfile.path_of("open").touch()
    lockfile.path_of("open").chmod(0o666)
    for name in ("link", "open"):
        with pytest.raises(venuekit.UsageError, match="Remove it"):
            await lockfile.claim(name)
        with pytest.raises(venuekit.UsageError, match="Remove it"):
            venuekit.attach_feed(name)
    assert victim.read_text() == "kept"


@pytest.fixture
def ledger_of(tmp_path):
    with (tmp_path / "ledger").open("w+b") as file:
        file.truncate(2 * USAGE_BYTES)
        yield lambda worker: SharedRateLimits(file.fileno(), worker)


async def test_workers_and_their_successors_spend_one_budget(ledger_of, autojump_clock):
    times_s = []

    async def work(worker):
        for _ in range(5):  # Each a new generation.
            budget = ledger_of(worker).budget("okx", Rate(10, 60))
            for _ in range(3):
                await budget.spend(2)
                times_s.append(trio.current_time())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(work, 0)
        nursery.start_soon(work, 1)
    assert times_s[:5] == [0] * 5
    assert all(60 < late - early < 62 for early, late in zip(times_s, times_s[5:], strict=False))
    assert ledger_of(0).budget("okx", Rate(10, 60)).delay_s() > 0
    assert ledger_of(0).budget("bybit", Rate(10, 60)).delay_s(10) == 0


async def test_workers_share_what_may_be_held_and_the_dead_hold_nothing(ledger_of):
    first, second = (ledger_of(worker).capacity("a connections", 3) for worker in (0, 1))
    assert [await first.take(2), await second.take(2), await second.take(1)] == [True, False, True]
    first.give_back(1)
    assert [await second.take(1), await second.take(1)] == [True, False]
    ledger_of(0)  # The first worker's successor.
    assert await second.take(1)


async def test_the_longest_pause_holds_for_all_workers_at_that_venue(ledger_of, autojump_clock):
    ledger_of(0).pause("okx").begin(venuekit.VenueUnavailable("rate_limited", "HTTP 418", 120))
    for worker in (0, 1):
        ledger_of(worker).pause("okx").begin(venuekit.VenueUnavailable("rate_limited", "429", 30))
    await trio.sleep(20)
    ledger_of(1).pause("bybit").check()
    with pytest.raises(venuekit.VenueUnavailable, match="418") as caught:
        ledger_of(1).pause("okx").check()
    assert caught.value.retry_after_s == 100
    await trio.sleep(100)
    ledger_of(1).pause("okx").check()


@pytest.mark.parametrize(
    ("market", "feeds", "each"), [("binance:SIM{}-USDT", 2, 80), ("okx:SIM{}-USDT", 8, 1)]
)
@pytest.mark.parametrize("shared", [True, False])
async def test_feeds_break_a_venues_rates_unless_they_share_a_ledger(
    tmp_path, autojump_clock, market, feeds, each, shared
):
    async def work(worker):
        ledger = SharedRateLimits(file.fileno(), worker) if shared else None
        network = attrs.evolve(sim.network, allowances=ledger)
        async with (
            open_feed_on(network, endpoints=sim.endpoints) as feed,
            feed.subscribe(*(market.format(worker * each + n + 1) for n in range(each))),
        ):
            while not (sim.violations or feed.health().synchronized):
                await trio.sleep(1)

    options = {"in_memory": True, "extra_markets": feeds * each, "updates_per_s": 0.05}
    with (tmp_path / "ledger").open("w+b") as file, trio.fail_after(1000):
        file.truncate(feeds * USAGE_BYTES)
        async with (
            open_simulator(market.partition(":")[0], **options) as sim,
            trio.open_nursery() as nursery,
        ):
            for worker in range(feeds):
                nursery.start_soon(work, worker)
    assert (sim.violations == []) == shared, sim.violations


@pytest.mark.parametrize(("reason", "stand_in"), [("lagging", "stalled"), ("halted", None)])
def test_a_newer_reason_is_read_exactly_and_has_a_stand_in(staged, clock, reason, stand_in):
    board, feed, _ = staged
    beat(board)
    page = encode_status(
        0, venuekit.Status(MARKET, "book", "synchronizing", reason, "why", 0), 7.5, 1000
    )
    board.records[0].write(page)
    assert doubt(feed) == ("synchronizing", reason)
    assert feed.lag_s(MARKET) == 7.5
    assert json.loads(page)[2:4] == ["synchronizing", stand_in]


def test_the_lag_figure_grows_with_a_silent_worker_and_ends_with_the_feed(staged, clock):
    board, feed, _ = staged
    beat(board)
    publish(board)
    assert feed.lag_s(MARKET) is None
    board.reports[0].write(encode(WorkerReport({0: MarketCounters(lag_s=2)})))
    assert feed.lag_s(MARKET) == feed.health().markets[0].lag_s == 2
    clock[0] += 3
    assert feed.lag_s(MARKET) == 5
    feed.close()
    assert (feed.lag_s(MARKET), feed.health().synchronized) == (None, False)


def test_a_heartbeat_from_before_a_sleep_vouches_for_nothing(staged, clock, monkeypatch):
    board, first, _ = staged
    wall_ns = time.time_ns()
    monkeypatch.setattr(time, "time_ns", lambda: wall_ns)
    board.heartbeats[0].write(encode(WorkerHeartbeat(0, "connected", 1000.0, wall_ns=wall_ns)))
    publish(board)
    with venuekit.attach_feed(first.name) as feed:
        assert feed.book(MARKET).sequence == 7
        wall_ns += 3600 * 10**9
        assert doubt(feed) == ("synchronizing", "stalled")
        with venuekit.attach_feed(first.name) as newcomer:
            assert doubt(newcomer) == ("synchronizing", "stalled")
        clock[0] += 0.1
        board.heartbeats[0].write(
            encode(WorkerHeartbeat(0, "connected", clock[0], wall_ns=wall_ns))
        )
        assert feed.book(MARKET).sequence == 7
