"""`anext(stream)` acts as a coroutine, though the compiled build seldom makes one."""

import copy
import gc
import inspect
import math
import time
import weakref
from collections.abc import Coroutine
from contextlib import ExitStack, asynccontextmanager
from types import SimpleNamespace
from unittest import mock

import pytest
import time_machine
import trio
import trio.testing

import venuekit
from venuekit.feed.consumer_core import HandlerCore
from venuekit.testing import open_simulator

MARKET = "bybit:BTC-USDT"


@asynccontextmanager
async def open_stream():
    """A simulated feed, and a stream of it that keeps every event."""
    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=100) as sim,
        sim.open_feed() as feed,
        feed.subscribe(MARKET, overflow="block", age_budget_s=math.inf) as stream,
    ):
        yield feed, stream


@asynccontextmanager
async def open_busy_stream():
    """A stream in the middle of a turn, with more events waiting."""
    async with open_stream() as (_, stream):
        await trio.sleep(2)
        for _ in range(5):
            await anext(stream)
        yield stream


async def test_the_next_event_is_a_coroutine_that_takes_nothing_until_it_runs(autojump_clock):
    async with (
        open_stream() as (feed, stream),
        feed.subscribe(MARKET, handler=(sent := []).append),
    ):
        await trio.sleep(2)
        taken = [await anext(stream) for _ in range(5)]
        dropped, thrown, late = (anext(stream) for _ in range(3))
        assert isinstance(dropped, Coroutine)
        dropped.close()
        with pytest.raises(KeyError):
            thrown.throw(KeyError())
        while feed.health().streams[0].queued:
            taken.append(await anext(stream, None))
        taken.append(await late)  # The queue has emptied since it was made, so it waits.
        with pytest.raises(RuntimeError, match="reuse"):
            await late
        taken, sent = (
            [e.sequence for e in events if isinstance(e, venuekit.BookUpdate)]
            for events in (taken, sent)
        )
    assert len(taken) > 100
    assert taken == sent[: len(taken)]


async def test_a_second_await_leaves_the_first_one_waiting(autojump_clock):
    taken = []

    async def take():
        taken.append(await step)

    async with open_busy_stream() as stream, trio.open_nursery() as nursery:
        step = anext(stream)
        await anext(stream.batches())
        nursery.start_soon(take)
        await trio.testing.wait_all_tasks_blocked()
        with pytest.raises(RuntimeError, match="being awaited already"):
            await step
    assert [type(event) for event in taken] == [venuekit.BookUpdate]


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
async def test_a_stream_that_keeps_its_next_event_is_collected(autojump_clock):
    async with open_busy_stream() as stream:
        stream.pending = anext(stream)
    gone = weakref.ref(stream)
    del stream
    gc.collect()
    assert gone() is None


async def test_a_stream_can_be_mocked(autojump_clock):
    double = mock.create_autospec(venuekit.Stream, instance=True)
    double.__anext__.return_value = "event"
    assert await anext(double) == "event"
    async with open_busy_stream() as stream:
        assert inspect.iscoroutinefunction(stream.__anext__)
        with mock.patch.object(venuekit.Stream, "__anext__", return_value="patched"):
            assert await anext(stream) == "patched"
        assert isinstance(await anext(stream), venuekit.BookUpdate)


async def test_a_stream_that_was_never_initialized_raises_an_error():
    with pytest.raises(AttributeError):
        await anext(venuekit.Stream.__new__(venuekit.Stream))


@pytest.mark.parametrize("travels_first", [False, True])
def test_the_alarm_follows_a_clock_that_a_test_has_moved(travels_first):
    reviewed, alarm_ns = [], time.time_ns() + 3600 * 10**9

    class Sink(HandlerCore):
        _survives_review = reviewed.append

    source = SimpleNamespace(time_ns=time.time_ns, trust_timer=SimpleNamespace(alarm_ns=alarm_ns))
    with ExitStack() as stack:
        if travels_first:
            stack.enter_context(time_machine.travel(alarm_ns / 1e9 - 1, tick=False))
        sink = Sink(print, None, source)
        stack.enter_context(time_machine.travel(alarm_ns / 1e9 + 1))
        sink.push("event")
    assert reviewed == ["event"]


async def test_a_copy_of_a_stream_takes_from_the_same_events(autojump_clock):
    async with (
        open_stream() as (feed, stream),
        feed.subscribe(MARKET, handler=(sent := []).append),
    ):
        other = copy.copy(stream)
        await trio.sleep(2)
        taken = [await anext(each) for each in [stream, other] * 10]
    assert taken[-10:] == sent[sent.index(taken[-10]) :][:10]
