"""Real workers, against the simulator on loopback."""

import os
import re
import secrets
import signal
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest
import trio

import venuekit
from tests.support import ROOT
from venuekit.shard import lockfile
from venuekit.testing import open_simulator

BTC, ETH = "binance:BTC-USDT", "binance:ETH-USDT"
PAGE = (ROOT / "docs" / "sharding.md").read_text(encoding="utf-8")
OWNER, READER = re.findall(r"```python\n(.*?)```", PAGE, re.S)


@pytest.fixture
def name():
    name = f"test-{secrets.token_hex(4)}"
    yield name
    assert not lockfile.path_of(name).exists()


@asynccontextmanager
async def simulated(*venues):
    with trio.fail_after(120):
        async with open_simulator(*venues or ["binance"], updates_per_s=20) as sim:
            yield sim


async def until(condition):
    while not (found := condition()):
        await trio.sleep(0.01)
    return found


def doubt(feed, market):
    try:
        feed.book(market)
    except venuekit.BookNotSynchronized as error:
        return error.state, error.reason
    return None


def assert_true(sim, book, depth=10):
    true = sim.book(book.market, book.sequence, depth)
    assert (book.bids, book.asks, book.bid) == (true.bids, true.asks, true.bids[0])


def is_running(pid):
    """An orphan stays a zombie where nothing reaps it, as in a container."""
    try:
        if sys.platform == "linux":
            with open(f"/proc/{pid}/stat") as stat:
                return stat.read().rpartition(") ")[2][0] != "Z"
        os.kill(pid, 0)
    except (FileNotFoundError, ProcessLookupError):
        return False
    return True


@pytest.mark.parametrize("pure", ["0", "1"])
async def test_books_are_true_or_say_why_not_and_nothing_is_left(name, pure, monkeypatch, caplog):
    monkeypatch.setenv("VENUEKIT_PURE_PYTHON", pure)
    markets = (BTC, "bybit:ETH-USDT-PERP", "binance:ETH-USD-PERP")
    typed = ("Binance: btc/usdt", "bybit:ETH/USDT:USDT", "binance:ETHUSD_PERP")
    async with (
        simulated("binance", "bybit") as sim,
        venuekit.open_sharded_feed(*typed, depth=25, name=name, endpoints=sim.endpoints) as feed,
    ):
        await feed.wait_synchronized()
        assert feed.markets == await feed.wait_changed() == markets
        for _ in range(20):
            for market in await feed.wait_changed():
                assert_true(sim, feed.book(market), 25)
        assert 0 < feed.age_s(feed.book(BTC)) < 60
        assert tuple(feed.book(each).market for each in typed) == markets
        assert feed.book("bybit:ETHUSDT").market == markets[1]
        assert doubt(feed, ETH) == ("ended", None)
        assert lockfile.path_of(name).stat().st_mode & 0o777 == 0o600

        sim.slow_snapshot(BTC, 1)
        sim.lose_update(BTC)
        assert await until(lambda: doubt(feed, BTC)) == ("synchronizing", "gap")
        await feed.wait_synchronized(BTC)
        assert_true(sim, feed.book(BTC), 25)
        await until(lambda: feed.health().markets[0].resyncs)
        assert f"Worker 0: {BTC} is not synchronized (gap" in caplog.text
        health = feed.health()
        assert [each.connected for each in health.connections] == [True] * 3
        assert [each.markets for each in health.workers] == [markets[::2], markets[1:2]]
        for worker in (each for each in health.workers if each.cpu is not None):
            assert os.sched_getaffinity(worker.pid) == {worker.cpu}
        attached = venuekit.attach_feed(name.upper())
    with attached:
        assert doubt(attached, BTC) == doubt(feed, BTC) == ("ended", "closed")
    assert not any(is_running(worker.pid) for worker in health.workers)
    assert sim.violations == []


async def test_a_dead_and_a_hung_worker_are_distrusted_and_restarted(name):
    delisted = "binance:ETH-USDT-PERP"
    async with (
        simulated() as sim,
        venuekit.open_sharded_feed(BTC, ETH, delisted, name=name, endpoints=sim.endpoints) as feed,
    ):
        await feed.wait_synchronized()
        dead, hung = feed.health().workers
        sim.amend(delisted, state="ended")
        os.kill(dead.pid, signal.SIGKILL)
        assert await until(lambda: doubt(feed, BTC)) == ("disconnected", "closed")
        assert_true(sim, feed.book(ETH))
        os.kill(hung.pid, signal.SIGSTOP)
        await trio.sleep(1.1)
        assert doubt(feed, ETH) == ("disconnected", "silent")
        await feed.wait_synchronized(BTC, ETH)
        assert_true(sim, feed.book(BTC))
        assert_true(sim, feed.book(ETH))
        assert doubt(feed, delisted) == ("ended", "refused")
        assert [(each.alive, each.restarts) for each in feed.health().workers] == [(True, 1)] * 2
        assert not is_running(hung.pid)


async def test_a_pause_that_one_worker_met_holds_for_anothers_successor(name):
    async with (
        simulated() as sim,
        venuekit.open_sharded_feed(BTC, ETH, name=name, endpoints=sim.endpoints) as feed,
    ):
        await feed.wait_synchronized()
        sim.refuse("binance", 429, 100)
        sim.lose_update(BTC)
        await until(lambda: doubt(feed, BTC) == ("synchronizing", "rate_limited"))
        os.kill(feed.health().workers[1].pid, signal.SIGKILL)
        await until(lambda: doubt(feed, ETH) == ("disconnected", "rate_limited"))
        assert sim.violations == []


def script(code, sim, name, folder):
    """An example as it is printed, but for the venues' addresses and the feed's name."""
    code = code.replace('name="prices"', f'name="prices", endpoints={sim.endpoints}')
    path = folder / f"{secrets.token_hex(4)}.py"
    path.write_text(code.replace('"prices"', repr(name)))
    return [sys.executable, "-u", path]


@asynccontextmanager
async def running(command):
    """Gives the process and its first output."""
    process = await trio.lowlevel.open_process(command, stdout=subprocess.PIPE)
    try:
        yield process, (await process.stdout.receive_some()).decode()
    finally:
        process.kill()
        with trio.CancelScope(shield=True):
            await process.wait()
            await process.stdout.aclose()


async def test_the_examples_run_and_a_killed_owner_leaves_nothing(name, tmp_path):
    async with simulated("binance", "okx") as sim:
        async with running(script(OWNER, sim, name, tmp_path)) as (owner, output):
            assert output.startswith(BTC)
            async with running(script(READER, sim, name, tmp_path)) as (_, output):
                assert output.startswith("okx:BTC-USDT")
            with pytest.raises(venuekit.UsageError, match="is running"):
                async with venuekit.open_sharded_feed(BTC, name=name, endpoints=sim.endpoints):
                    pass
            with venuekit.attach_feed(name) as old:
                workers = old.health().workers
                owner.kill()
                await until(lambda: not any(is_running(worker.pid) for worker in workers))
                assert doubt(old, BTC) == ("ended", "closed")
                assert not lockfile.path_of(name).exists()
        async with venuekit.open_sharded_feed(BTC, name=name, endpoints=sim.endpoints) as feed:
            await feed.wait_synchronized()
            assert len(feed.health().workers) == 1


async def test_a_mistake_that_only_workers_can_see_is_one_error(name):
    async with simulated() as sim:
        options = {"name": name, "endpoints": sim.endpoints}
        with pytest.raises(venuekit.UnknownMarket, match="Did you mean") as caught:
            async with venuekit.open_sharded_feed(f"{BTC}T", f"{ETH}T", **options):
                pass
        assert caught.value.matches[0] == BTC
        if sys.platform == "linux":
            with pytest.raises(venuekit.UsageError, match="CPU 99999"):
                async with venuekit.open_sharded_feed(BTC, cpus=[99_999], **options):
                    pass


@pytest.mark.parametrize(
    ("markets", "options", "text"),
    [
        ([], {}, "Name the markets"),
        ([[BTC]], {}, r"\*markets"),
        ([BTC], {"workers": 0}, "workers must be"),
        ([BTC], {"workers": 257}, "limit of 256"),
        ([BTC], {"depth": 51}, "book_levels=51"),
        ([BTC], {"depth": 0}, "depth must be"),
        ([BTC], {"cpus": 2}, "cpus must be"),
        ([BTC], {"cpus": "2,3"}, "cpus must be"),
        ([BTC], {"name": "../prices"}, "name is 1 to 64"),
        ([BTC], {"name": ""}, "name is 1 to 64"),
        ([BTC], {"environments": {"binance": "moon"}}, "no binance environment"),
    ],
)
async def test_a_mistake_is_named(markets, options, text):
    async with simulated() as sim:
        with pytest.raises(venuekit.UsageError, match=text):
            async with venuekit.open_sharded_feed(*markets, endpoints=sim.endpoints, **options):
                pass


def test_importing_venuekit_leaves_sharding_out():
    code = "import sys, venuekit; print([m for m in sys.modules if 'venuekit.shard' in m])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


async def test_a_workers_lag_and_its_bound_reach_the_reader(name):
    market = "bybit:BTC-USDT"
    async with (
        simulated("bybit") as sim,
        venuekit.open_sharded_feed(
            market, name=name, cpus=(), endpoints=sim.endpoints, lag_s_max=1
        ) as feed,
    ):
        await feed.wait_synchronized()
        await trio.sleep(2.5)  # A new book is allowed to start in the past.
        sim.delay_data(market, 2)
        await until(lambda: doubt(feed, market) == ("synchronizing", "lagging"))
        assert feed.lag_s(market) > 1
        assert not feed.health().synchronized


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("busy_poll", [False, True])
async def test_a_worker_that_busy_polls_does_not_sleep_between_updates(name, busy_poll):
    def sleeps():
        with open(f"/proc/{feed.health().workers[0].pid}/status") as status:
            return int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", status.read(), re.M)[1])

    async with (
        simulated() as sim,
        venuekit.open_sharded_feed(
            BTC, name=name, cpus=(), endpoints=sim.endpoints, busy_poll=busy_poll
        ) as feed,
    ):
        await feed.wait_synchronized()
        before = sleeps()
        for _ in range(20):
            await feed.wait_changed()
            assert_true(sim, feed.book(BTC))
        assert (sleeps() - before < 10) == busy_poll


async def test_a_reader_sweeps_the_published_levels_in_coins(name):
    markets = BTC, "binance:BTC-USD-PERP"
    async with simulated() as sim:
        for market in markets:
            sim.set_book(market, [(99, 1)], [(100, 2), (125, 5)])
        async with venuekit.open_sharded_feed(
            *markets, workers=1, name=name, endpoints=sim.endpoints
        ) as feed:
            await feed.wait_synchronized()
            with venuekit.attach_feed(name) as reader:
                swept = reader.sweep("buy", 20, *markets, aliases={"USD": "USDT"})
        assert [(part.quantity, part.size) for part in swept.split] == [(7, 7), (6, 7)]
        assert (swept.covered, swept.exhausted) == (False, markets)
        assert feed.sweep("buy", 1, *markets).left_out == markets
