"""What belongs to one host: cancellation, Ctrl-C, threads, exit, and using the wrong module."""

import asyncio
import importlib.util
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import trio

import venuekit
import venuekit.testing
from tests.bridge.support import MARKET, drain, feed_threads
from tests.support import require
from venuekit import BookUpdate, Status, Trade, UsageError, aio, blocking
from venuekit.bridge.block import Block
from venuekit.connection.trust_timer import TrustTimer
from venuekit.feed.event_queue import Latest
from venuekit.feed.live import LiveSource
from venuekit.feed.queue_core import QueueCore, Slot

pytestmark = pytest.mark.realtime


def until(condition):
    deadline_s = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_books_go_on_while_the_loop_is_blocked(options, loop):
    require(importlib.util.find_spec(loop), f"needs {loop}")

    async def main():
        async with aio.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
            await feed.wait_synchronized()
            drain(stream)
            await stream.receive()
            first = feed.book(MARKET).sequence
            until(lambda: feed.book(MARKET).sequence > first + 20)
            return (await anext(stream)).sequence - first

    assert importlib.import_module(loop).run(main()) > 20


def test_a_long_queue_does_not_starve_other_tasks(served, options):
    async def main():
        async with aio.open_feed(**options) as feed:
            async with feed.subscribe(MARKET, channels="trades") as stream:
                await feed.wait_synchronized()
                served.burst(MARKET, trades=100)
                until(lambda: feed.health().streams[0].queued >= 100)
                await anext(stream)
                other = asyncio.create_task(asyncio.sleep(0))
                for _ in range(20):
                    await anext(stream)
                    time.sleep(0.001)  # noqa: ASYNC251
                assert other.done()

    asyncio.run(main())


@pytest.mark.parametrize("turns", [0, 1, 3, 1000])
def test_cancelling_at_any_point_leaves_no_thread(options, turns):
    async def follow():
        async with aio.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
            async for _ in stream:
                pass

    async def main():
        task = asyncio.create_task(follow())
        for _ in range(turns + 1):
            await asyncio.sleep(0)
        while not task.done():  # Again and again, so that the clean-up is cancelled too.
            task.cancel()
            await asyncio.sleep(0)
        assert task.cancelled()
        assert feed_threads() == before

    before = feed_threads()
    asyncio.run(main())


def test_a_handlers_error_interrupts_whatever_the_block_awaits(options):
    async def main():
        async with asyncio.timeout(30), aio.open_feed(**options) as feed:
            with pytest.raises(ZeroDivisionError):
                async with feed.subscribe(MARKET, handler=lambda e: type(e) is Status or 1 / 0):
                    await asyncio.Event().wait()
            assert asyncio.current_task().cancelling() == 0
            await feed.instrument(MARKET)

    asyncio.run(main())


def test_two_errors_at_once_are_a_group(options, caplog):
    with blocking.open_feed(**options) as feed, pytest.raises(ExceptionGroup) as raised:
        with feed.subscribe(MARKET, handler=lambda e: type(e) is Status or 1 / 0):
            until(lambda: not feed.health().streams)
            raise KeyError
    assert [type(each) for each in raised.value.exceptions] == [ZeroDivisionError, KeyError]
    assert "has failed with ZeroDivisionError" in caplog.text


def by_name(served):
    return {name: url.replace("127.0.0.1", "localhost") for name, url in served.endpoints.items()}


def test_no_thread_of_any_kind_is_left(served, tmp_path, monkeypatch):
    # An idle worker of an earlier test would hide a new one.
    monkeypatch.setattr(trio.to_thread, "run_sync", None)
    before, path = set(threading.enumerate()), tmp_path / "run.jsonl.gz"
    with blocking.open_feed(endpoints=by_name(served), proxy="", record=path) as feed:
        with feed.subscribe(MARKET) as stream:
            feed.wait_synchronized()
            served.disconnect("bybit")  # This is logged, which starts the log's thread.
            next(event for event in stream if getattr(event, "reason", None))
    assert set(threading.enumerate()) <= before
    with blocking.open_replay(path) as replay, replay.subscribe() as stream:
        assert list(stream)
    assert set(threading.enumerate()) <= before


def test_a_block_that_ends_during_a_lookup_waits_for_its_thread(served, monkeypatch):
    def slowly(host, *args, **kwargs):
        if host == b"localhost" and threading.current_thread().name != "venuekit":
            asked.set()
            time.sleep(0.2)
        return original(host, *args, **kwargs)

    original, asked, before = socket.getaddrinfo, threading.Event(), set(threading.enumerate())
    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    with blocking.open_feed(endpoints=by_name(served), proxy="") as feed:
        with suppress(TimeoutError):
            feed.subscribe(MARKET).open(timeout_s=0.1)
        assert asked.wait(30)
    assert set(threading.enumerate()) <= before


def interrupt_a_take(monkeypatch, interrupt):
    """Call `interrupt` once, when a slot has left the queue and has not yet been emptied.

    The compiled `pop` calls no method at that point, so it is replaced by one that does.
    """

    def pop(queue):
        if not waiting:
            return original(queue)
        if type(item := QueueCore.pop(queue)) is not Slot:
            return item
        waiting.pop()()
        return queue._take_slot(item)

    original, waiting = Latest.pop, [interrupt]
    monkeypatch.setattr(Latest, "pop", pop)


@pytest.mark.parametrize("call", ["health", "close"])
def test_a_signal_handler_that_interrupts_a_take_does_not_deadlock(options, monkeypatch, call):
    def handle(*_):
        time.sleep(0.2)  # Until the next update has the feed's thread waiting for the queue.
        getattr(feed, call)()

    interrupt_a_take(monkeypatch, lambda: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, handle)
    try:
        with blocking.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
            if call == "close":
                with pytest.raises(blocking.ClosedResourceError):
                    list(stream)
            else:
                with pytest.raises(UsageError, match="signal handler"):
                    list(stream)
                assert stream.receive(timeout_s=30).snapshot
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_handler_that_waits_is_told_so(options):
    def handle(event):
        feed.wait_synchronized()

    with blocking.open_feed(**options) as feed, pytest.raises(UsageError, match="cannot wait"):
        with feed.subscribe(MARKET, handler=handle) as stream:
            stream.receive()


def test_threads_share_a_stream_and_closing_it_ends_their_waits(served, options):
    taken = []

    def consume():
        with pytest.raises(blocking.ClosedResourceError):
            for event in stream:
                assert feed.book(MARKET).spread > 0
                taken.extend([event.id] if isinstance(event, Trade) else [])

    with ThreadPoolExecutor() as pool, blocking.open_feed(**options) as feed:
        with feed.subscribe(MARKET), feed.subscribe(MARKET, channels="trades") as stream:
            feed.wait_synchronized()
            served.pause()
            consumers = [pool.submit(consume) for _ in range(3)]
            served.burst(MARKET, trades=500)
            until(lambda: len(set(taken)) >= 500)
            stream.close()
            assert [each.result(30) for each in consumers] == [None] * 3
    assert len(set(taken)) == len(taken)


def test_trust_that_has_lapsed_is_withdrawn_before_an_event_is_taken(served, options, monkeypatch):
    """No timer has run yet, as just after a pause."""
    monkeypatch.setattr(TrustTimer, "run", staticmethod(trio.sleep_forever))
    with blocking.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
        feed.wait_synchronized()
        served.pause()
        served.burst(MARKET, moves=1)
        until(lambda: feed.book(MARKET).sequence == served.book(MARKET).sequence)
        served.silence("bybit")
        timer = stream._inbox._trust_timer
        now, slept_ns = timer._now, 600 * 10**9
        timer._now = lambda: now()._replace(ns=now().ns + slept_ns)
        stream._inbox._time_ns = lambda: time.time_ns() + slept_ns
        events = drain(stream)
    assert BookUpdate not in map(type, events)
    assert events[-1].reason == "stalled"


def test_ctrl_c_inside_the_queue_does_not_freeze_a_market(options, monkeypatch):
    def press_ctrl_c():
        raise KeyboardInterrupt

    interrupt_a_take(monkeypatch, press_ctrl_c)
    with blocking.open_feed(**options) as feed, feed.subscribe(MARKET) as stream:
        with pytest.raises(KeyboardInterrupt):
            list(stream)
        assert stream.receive(timeout_s=30).snapshot


@pytest.mark.skipif(os.name == "nt", reason="needs signals")
@pytest.mark.parametrize("step", ["start", "clean_up"])
def test_ctrl_c_while_opening_or_closing(options, monkeypatch, step):
    original = getattr(LiveSource, step)

    def interrupted(*args):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
        return original(*args)

    before = feed_threads()
    monkeypatch.setattr(LiveSource, step, interrupted)
    with pytest.raises(KeyboardInterrupt), blocking.open_feed(**options):
        assert step == "clean_up"
    until(lambda: feed_threads() == before)


@pytest.mark.parametrize("error", [KeyboardInterrupt, LookupError])
@pytest.mark.parametrize("has_run", [False, True])
@pytest.mark.parametrize("step", [(threading.Thread, "start"), (Block, "adopt")])
def test_what_a_signal_handler_raises_while_opening_leaves_nothing_open(
    options, monkeypatch, step, has_run, error
):
    def interrupted(*args):
        monkeypatch.undo()
        if has_run:
            getattr(*step)(*args)
        raise error

    before = feed_threads()
    monkeypatch.setattr(*step, interrupted)
    with pytest.raises(error), blocking.open_feed(**options) as feed, feed.subscribe(MARKET):
        pytest.fail("it opened")
    assert feed_threads() == before


def test_a_thread_that_ctrl_c_has_marked_as_ended_is_not_taken_for_a_fork(monkeypatch):
    with blocking.open_feed() as feed, monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "is_alive", lambda thread: False)
        assert not feed.health().streams
        patch.setattr(os, "getpid", lambda: -1)
        with pytest.raises(UsageError, match="forked"):
            feed.health()


PROGRAMS = {
    "blocking": """
with venuekit.blocking.open_feed(**options) as feed, feed.subscribe(market) as stream:
    feed.wait_synchronized()
    print(flush=True)
    list(stream)
""",
    "asyncio": """
async def main():
    async with venuekit.aio.open_feed(**options) as feed, feed.subscribe(market) as stream:
        await feed.wait_synchronized()
        print(flush=True)
        [event async for event in stream]
asyncio.run(main())
""",
    "never closed": """
feed = venuekit.blocking.open_feed(**options).open()
feed.subscribe(market).open()
feed.wait_synchronized()
print(flush=True)
time.sleep(60)
""",
}


@pytest.mark.skipif(os.name == "nt", reason="needs signals")
@pytest.mark.parametrize("program", PROGRAMS)
def test_ctrl_c_ends_a_program_with_its_recording_complete(options, tmp_path, caplog, program):
    options["record"] = str(tmp_path / "run.jsonl.gz")
    start = f"import asyncio, time, venuekit\noptions, market = {options!r}, {MARKET!r}"
    command = [sys.executable, "-c", start + PROGRAMS[program]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=30)[1].decode()
    assert (process.returncode, errors.split()[-1]) == (-signal.SIGINT, "KeyboardInterrupt")
    with blocking.open_replay(options["record"]) as replay, replay.subscribe() as stream:
        assert BookUpdate in map(type, list(stream))
    assert caplog.messages == []  # A recording that was cut short would be warned of.


@pytest.mark.parametrize("timeout_s", [-1, "1", float("nan")])
def test_a_bad_timeout_is_named_and_zero_only_looks(timeout_s):
    with blocking.open_feed() as feed, feed.subscribe() as stream:
        with pytest.raises(UsageError, match="timeout_s"):
            stream.receive(timeout_s=timeout_s)
        batches = stream.batches(timeout_s=0)
        for _ in range(2):
            with pytest.raises(TimeoutError):
                next(batches)
        feed.wait_synchronized(timeout_s=0)


@pytest.mark.parametrize(
    ("opener", "arguments", "remedy"),
    [
        (venuekit.open_feed, [], "aio.open_feed.*blocking.open_feed"),
        (venuekit.open_replay, ["file"], "aio.open_replay.*blocking.open_replay"),
        (venuekit.open_redis_feed, ["url"], "aio.open_redis_feed.*blocking.open_redis_feed"),
        (venuekit.open_inventory, [], "aio.open_inventory.*blocking.open_inventory"),
        (venuekit.open_sharded_feed, [MARKET], "attach_feed"),
        (venuekit.testing.open_simulator, [], "serve_simulator"),
    ],
)
def test_the_trio_api_says_what_to_use_elsewhere(opener, arguments, remedy):
    async def main():
        async with opener(*arguments):
            pass

    with pytest.raises(UsageError, match=remedy):
        asyncio.run(main())
    with pytest.raises(UsageError, match=remedy), opener(*arguments):
        pass


@pytest.mark.parametrize("serve", ["serve_dashboard", "serve_gateway"])
def test_the_servers_say_that_they_need_trio_and_its_feed(serve):
    serve = getattr(venuekit, serve)
    with blocking.open_feed() as feed:
        with pytest.raises(UsageError, match="process of its own"):
            asyncio.run(serve(feed))
        with pytest.raises(UsageError, match="process of its own"):
            trio.run(serve, feed)


def test_each_module_names_the_other():
    async def enter(module):
        async with module.open_feed():
            pass

    with pytest.raises(UsageError, match=r"venuekit\.aio"):
        asyncio.run(enter(blocking))
    with pytest.raises(UsageError, match="itself under Trio"):
        trio.run(enter, aio)
    with pytest.raises(UsageError, match=r"venuekit\.blocking"), aio.open_feed():
        pass


def test_importing_venuekit_loads_no_bridge():
    check = "import sys, venuekit; sys.exit('venuekit.bridge' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
