"""A replay answers as of the event in hand, and never deadlocks for it."""

import asyncio
import json
import time

import pytest
import trio

import venuekit
from tests.feed.support import CHANNELS, only, replayed, simulated, write_records
from venuekit import BookUpdate, Overrun, Status, aio, blocking
from venuekit.feed import lockstep
from venuekit.model.log import flush_log

BTC, ETH = "bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"


async def record(path, *markets):
    async with (
        simulated(*markets, record=path) as (sim, feed),
        feed.subscribe(*markets, channels=CHANNELS, handler=lambda event: None),
    ):
        await trio.sleep(2)
        sim.lose_update(markets[0])
        await trio.sleep(4)
    return path


def on_mock_clock(function, *args):
    return trio.run(function, *args, clock=trio.testing.MockClock(autojump_threshold=0))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return on_mock_clock(record, tmp_path_factory.mktemp("lockstep") / "r.jsonl", BTC, ETH)


@pytest.fixture(scope="module")
def events(path):
    return trio.run(lambda: replayed(path, overflow="block"))


def check(replay, event):
    if isinstance(event, BookUpdate):
        assert replay.book(event.market).sequence == event.sequence
        assert replay.best(event.market).bid.price == event.bid.price
    if isinstance(event, venuekit.Ticker):
        assert replay.ticker(event.market) == event
    if isinstance(event, Status):
        states = {(each.market, each.channel): each.state for each in replay.health().markets}
        assert states[event.market, event.channel] == event.state
    assert replay.age_s(event) == 0
    return event


async def follow(replay, stream, into, pause_s):
    async for event in stream:
        await trio.sleep(pause_s)
        into.append(check(replay, event))


@pytest.mark.parametrize("pause_s", [0, 3600])
async def test_streams_a_handler_and_a_wait_all_keep_in_step(autojump_clock, path, events, pause_s):
    slow, quick, handled = [], [], []
    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe(channels=CHANNELS, capacity=1) as first,
        replay.subscribe(ETH) as second,
        replay.subscribe(handler=lambda event: handled.append(check(replay, event))),
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(follow, replay, first, slow, pause_s)
        nursery.start_soon(follow, replay, second, quick, 0)
        await replay.wait_finished()
    assert slow == events
    assert only(handled, BookUpdate) == only(events, BookUpdate)
    assert only(quick, BookUpdate) == [x for x in only(events, BookUpdate) if x.market == ETH]


async def test_a_batch_is_answered_as_of_its_last_event(autojump_clock, path, events):
    taken = []
    async with venuekit.open_replay(path) as replay, replay.subscribe(channels=CHANNELS) as stream:
        async for batch in stream.batches():
            await trio.sleep(5)
            check(replay, batch[-1])
            taken += batch
    assert taken == events


async def test_the_messages_of_one_frame_are_played_one_at_a_time(autojump_clock, tmp_path):
    path = await record(tmp_path / "r.jsonl", "okx:BTC-USDT")
    lines, held, joined = [], None, 0
    for line in map(json.loads, path.read_text().splitlines()):
        if line.get("type") != "recv" or '"action":"update"' not in line["text"].replace(" ", ""):
            lines.append(line)
        elif held is None:
            held = json.loads(line["text"])
        else:
            held["data"] += json.loads(line["text"])["data"]
            lines.append(line | {"text": json.dumps(held)})
            held, joined = None, joined + 1
    async with (
        venuekit.open_replay(write_records(path, lines)) as replay,
        replay.subscribe("okx:BTC-USDT") as stream,
    ):
        updates = only([check(replay, event) async for event in stream], BookUpdate)
    assert len(updates) > 1.5 * joined > 4


async def test_health_shows_a_hole_that_one_message_opens_and_closes(autojump_clock, tmp_path):
    path = await record(tmp_path / "r.jsonl", "deribit:BTC-USD-PERP")
    lines = path.read_text().splitlines(keepends=True)
    lines.remove([line for line in lines if "trade_seq" in line][1])
    path.write_text("".join(lines))
    async with venuekit.open_replay(path) as replay, replay.subscribe(channels="trades") as stream:
        statuses = only([check(replay, event) async for event in stream], Status)
    assert "gap" in [each.reason for each in statuses]


async def test_waiting_for_books_stops_where_they_are_synchronized(autojump_clock, path):
    async with venuekit.open_replay(path) as replay, replay.subscribe(BTC) as stream:
        await replay.wait_synchronized(BTC)
        await trio.sleep(0.5)
        while not isinstance(first := await stream.receive(), BookUpdate):
            pass
        assert check(replay, first).snapshot


@pytest.mark.parametrize("passes_over", [False, True])
async def test_look_ahead_after_a_wait_is_announced_once(autojump_clock, path, caplog, passes_over):
    async with venuekit.open_replay(path) as replay, replay.subscribe(BTC) as stream:
        await replay.wait_finished()
        replay.book(BTC)
        async for event in stream:
            if not (passes_over and replay.age_s(event) > 0):
                replay.book(BTC)
    flush_log(10)
    assert caplog.text.count("ahead of the event in hand") == (0 if passes_over else 1)


async def test_a_wait_that_is_already_met_plays_nothing(autojump_clock, path):
    async with venuekit.open_replay(path) as replay, replay.subscribe() as stream:
        await replay.wait_synchronized(BTC)
        while not isinstance(event := await stream.receive(), BookUpdate) or event.snapshot:
            pass
        for _ in range(10):
            await replay.wait_synchronized(event.market)
            check(replay, event)


async def test_a_reader_that_is_held_up_for_a_while_loses_nothing(autojump_clock, path, events):
    taken, released = [], trio.Event()

    async def read(stream):
        taken.append(await stream.receive())
        await released.wait()
        taken.extend([event async for event in stream])

    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe(channels=CHANNELS, capacity=20) as stream,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(read, stream)
        nursery.start_soon(replay.wait_finished)
        await trio.sleep(20)
        released.set()
    assert taken == events


async def take_one_and_end(stream):
    await stream.receive()


async def take_one_and_stall(stream):
    await stream.receive()
    await trio.sleep_forever()


async def take_none(stream):
    pass


@pytest.mark.parametrize("neglect", [take_none, take_one_and_end, take_one_and_stall])
async def test_a_neglected_stream_holds_nobody_up(autojump_clock, path, events, caplog, neglect):
    taken = []
    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe(channels=CHANNELS, capacity=20) as neglected,
        replay.subscribe(channels=CHANNELS) as stream,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(neglect, neglected)
        with trio.fail_after(40 if neglect is take_one_and_stall else 10):
            await follow(replay, stream, taken, 0)
        nursery.cancel_scope.cancel()
        assert only([neglected.receive_nowait() for _ in range(20)], Overrun)
    assert taken == events
    flush_log(10)
    assert ("no longer read" in caplog.text) == (neglect is take_one_and_stall)


async def test_a_consumer_can_wait_on_the_replay_itself(autojump_clock, path, events):
    async with venuekit.open_replay(path) as replay, replay.subscribe(channels=CHANNELS) as stream:
        first = await stream.receive()
        with trio.fail_after(0.1):
            await replay.wait_synchronized(BTC, ETH)
            await replay.wait_finished()
        assert [first, *[event async for event in stream]] == events


@pytest.mark.parametrize("reads_one", [False, True])
async def test_a_program_that_polls_the_progress_sees_the_end(autojump_clock, path, reads_one):
    async with venuekit.open_replay(path) as replay, replay.subscribe(BTC) as stream:
        await (stream.receive() if reads_one else replay.wait_synchronized(BTC))
        with trio.fail_after(10):
            while replay.progress < 1:
                await trio.sleep(0.1)


async def test_one_task_can_read_two_streams_in_turn(autojump_clock, path):
    async with (
        venuekit.open_replay(path) as replay,
        replay.subscribe(BTC) as first,
        replay.subscribe(ETH) as second,
    ):
        with trio.fail_after(0.1):
            for _ in range(10):
                assert (await first.receive()).market == BTC
                assert (await second.receive()).market == ETH


def test_plain_code_is_in_lockstep(path, events):
    with blocking.open_replay(path) as replay, replay.subscribe(channels=CHANNELS) as stream:
        assert [check(replay, next(stream)) for _ in range(100)] == events[:100]
        replay.wait_finished(timeout_s=30)
        assert list(stream) == events[100:]


def test_plain_code_that_polls_the_progress_sees_the_end(path, monkeypatch):
    monkeypatch.setattr(lockstep, "IDLE_S_MAX", 0.01)
    with blocking.open_replay(path) as replay, replay.subscribe(BTC) as stream:
        next(stream)
        assert any(replay.progress == 1 or time.sleep(0.001) for _ in range(30_000))


def test_asyncio_tasks_are_in_lockstep(path, events):
    async def follow(replay, stream):
        return [check(replay, await asyncio.sleep(0, event)) async for event in stream]

    async def main():
        async with (
            aio.open_replay(path) as replay,
            replay.subscribe(channels=CHANNELS) as first,
            replay.subscribe(ETH) as second,
        ):
            jobs = follow(replay, first), follow(replay, second), replay.wait_finished()
            return await asyncio.gather(*jobs)

    assert asyncio.run(main())[0] == events
