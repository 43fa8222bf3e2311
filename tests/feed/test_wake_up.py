"""What one lone message costs, counted and not timed, and `busy_poll`."""

import math
import os
import ssl
import threading
from collections import Counter
from contextlib import asynccontextmanager

import pytest
import trio
import trustme

import venuekit
from venuekit.testing import open_simulator
from venuekit.wire.websocket import WebSocketLink

MARKET = "bybit:BTC-USDT"


class Turns(trio.abc.Instrument):
    """Counts the turns of the loop, those in which it may sleep, and the steps of each task."""

    def __init__(self):
        self.count = self.sleeps = 0
        self.steps = Counter()

    def before_io_wait(self, timeout):
        self.count += 1
        self.sleeps += timeout > 0

    def before_task_step(self, task):
        name = "reader" if task.name.endswith("FrameReader.run") else task
        self.steps[name] += 1


@pytest.fixture
async def turns():
    trio.lowlevel.add_instrument(instrument := Turns())
    return instrument


@asynccontextmanager
async def open_tls_feed(tmp_path, monkeypatch, **options):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    with trio.fail_after(60):
        async with (
            open_simulator("bybit", ssl_context=context, updates_per_s=100) as sim,
            venuekit.open_feed(endpoints=sim.endpoints, proxy="", **options) as feed,
        ):
            yield feed


@pytest.mark.skipif(os.name == "nt", reason="Windows reads sockets through Trio")
@pytest.mark.parametrize("busy_poll", [False, True])
async def test_a_message_costs_the_reader_one_step_and_one_read(
    tmp_path, monkeypatch, turns, busy_poll
):
    reads, read, enough = [], WebSocketLink.read, trio.Event()

    def counted_read(link, data=b""):
        # `data` would be from a read by way of Trio's streams, and an empty socket gives nothing.
        reads.append([] if data else read(link))
        return read(link, data) if data else reads[-1]

    def handle(event):
        if len(reads) >= 20:
            enough.set()

    async with (
        open_tls_feed(tmp_path, monkeypatch, busy_poll=busy_poll) as feed,
        feed.subscribe(MARKET, handler=handle),
    ):
        await feed.wait_synchronized()
        monkeypatch.setattr(WebSocketLink, "read", counted_read)
        turns.steps.clear()
        await enough.wait()
        assert all(reads)
        assert busy_poll or turns.steps["reader"] == len(reads)


@pytest.mark.parametrize("busy_poll", [False, True])
@pytest.mark.parametrize("overflow", ["latest", "drop_oldest", "block"])
async def test_async_for_has_an_event_in_the_turn_after_it_was_read(
    tmp_path, monkeypatch, turns, overflow, busy_poll
):
    read_in = []
    async with (
        open_tls_feed(tmp_path, monkeypatch, busy_poll=busy_poll) as feed,
        feed.subscribe(MARKET, overflow=overflow, age_budget_s=math.inf) as stream,
        feed.subscribe(MARKET, handler=lambda _: read_in.append(turns.count)),
    ):
        await feed.wait_synchronized()
        task, lone = trio.lowlevel.current_task(), 0
        while lone < 10:
            is_empty, steps = not feed.health().streams[0].queued, turns.steps[task]
            read_in.clear()
            if isinstance(await anext(stream), venuekit.BookUpdate) and is_empty:
                lone += 1
                assert (turns.count - read_in[0], turns.steps[task] - steps) == (1, 1)


async def test_a_cancelled_wait_loses_nothing_and_leaves_other_consumers_waiting(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=10) as sim,
        sim.open_feed() as feed,
        feed.subscribe(MARKET, overflow="block") as stream,
        feed.subscribe(MARKET, handler=(sent := []).append),
    ):
        taken = []

        async def take(patience_s):
            while True:
                with trio.move_on_after(patience_s):
                    taken.append(await anext(stream))

        with trio.move_on_after(5):
            async with trio.open_nursery() as nursery:
                for patience_s in (0.01, 0.1, 0.37):
                    nursery.start_soon(take, patience_s)
        while feed.health().streams[0].queued:
            taken.append(stream.receive_nowait())
        taken, sent = (
            [e.sequence for e in events if isinstance(e, venuekit.BookUpdate)]
            for events in (taken, sent)
        )
    assert len(sent) > 20
    assert taken == sent


async def test_a_handler_that_causes_a_push_is_still_timed(autojump_clock):
    resyncs = [MARKET]

    def handle(event):
        if isinstance(event, venuekit.BookUpdate):
            autojump_clock.jump(0.001)  # So long a call has each one after it timed.
            if resyncs and not event.snapshot:
                feed.resync(resyncs.pop())

    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=10) as sim,
        sim.open_feed() as feed,
        feed.subscribe(MARKET, handler=handle),
    ):
        await trio.sleep(20)
        assert not resyncs
        assert feed.health().streams[0].handler_s > 0.1


@pytest.mark.parametrize("busy_poll", [False, True])
async def test_busy_poll_keeps_the_loop_awake_while_tasks_and_threads_run(
    tmp_path, monkeypatch, turns, busy_poll
):
    events = []
    async with (
        open_tls_feed(tmp_path, monkeypatch, busy_poll=busy_poll) as feed,
        feed.subscribe(MARKET, handler=events.append),
    ):
        await feed.wait_synchronized()
        turns.sleeps, before = 0, len(events)
        while len(events) < before + 20:
            await trio.sleep(0.02)
        assert await trio.to_thread.run_sync(threading.get_ident) != threading.get_ident()
        assert (turns.sleeps == 0) == busy_poll


async def test_busy_poll_does_not_spin_on_a_network_in_memory(turns):
    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=5) as sim,
        sim.open_feed(busy_poll=True) as feed,
        feed.subscribe(MARKET),
    ):
        await feed.wait_synchronized()
        turns.sleeps = 0
        await trio.sleep(0.2)
        assert turns.sleeps


@pytest.mark.parametrize("value", ["false", 1, None])
async def test_busy_poll_is_true_or_false(value):
    with pytest.raises(venuekit.UsageError, match="busy_poll must be True or False"):
        async with venuekit.open_feed(busy_poll=value):
            pass
