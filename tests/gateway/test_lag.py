"""What a gateway's clients are told when its feed, the gateway or they themselves are behind."""

import pytest
import trio

from tests.gateway.support import BTC, Book, served

PROBE = {"id": "p", "type": "ping", "data": {"lag": True}}
SLOW = {"updates_per_s": 2}


@pytest.mark.parametrize("asleep", [False, True])
@pytest.mark.parametrize("channel", ["orderbook", "trades", "ticker"])
async def test_a_newcomer_gets_no_copy_from_before_a_pause(channel, asleep, autojump_clock):
    async with served(simulator=SLOW) as world:
        first, newcomer = await world.connect(), await world.connect()
        await first.subscribe(channel, BTC)
        await trio.sleep(10)
        world.sim.silence("bybit")
        world.sim.pause_process(15, asleep=asleep)
        await newcomer.subscribe(channel, BTC)
        told = await newcomer.receive()
        assert (told["type"], told["data"]["reason"]) == (f"{channel}_status", "stalled")


async def test_the_first_pong_after_a_pause_comes_behind_the_status(autojump_clock):
    async with served(simulator=SLOW) as world:
        peer = await world.connect(lines=True)
        await peer.subscribe("orderbook", BTC)
        await trio.sleep(10)
        peer.drain()
        world.sim.silence("bybit")
        world.sim.pause_process(15, asleep=True)
        await peer.send(PROBE)
        await trio.sleep(0.01)
        assert [each["type"] for each in peer.drain()] == ["orderbook_status", "pong"]


async def test_late_trades_reach_both_protocols_and_restore_no_trust(autojump_clock):
    async with served(simulator=SLOW) as world:
        channel, stream = await world.connect(), await world.connect()
        await channel.subscribe("trades", BTC)
        await stream.ask({"id": 1, "method": "SUBSCRIBE", "params": ["trade.BTC_USDT"]})
        await trio.sleep(10)
        world.sim.delay_data(BTC, 8)
        await trio.sleep(12)
        channel.drain(), stream.drain()
        sent = []
        async with world.feed.subscribe(BTC, channels="trades", handler=sent.append):
            world.sim.burst(BTC, trades=80)
            await trio.sleep(9)
        assert sent[0].reason == "lagging"
        ids = [each.id for each in sent if hasattr(each, "id")]
        assert len(ids) >= 80
        got = channel.drain()
        assert {each["type"] for each in got} == {"trades_status"}
        assert [row["id"] for each in got for row in each["data"].get("trades", ())] == ids
        got = [each["data"] for each in stream.drain()]
        assert [str(each["t"]) for each in got if each["e"] == "trade"] == ids
        assert "synchronized" not in [each.get("state") for each in got]


async def test_a_probe_gives_the_lag_upstream_and_overtakes_a_slow_request(autojump_clock):
    async with served("bybit", "okx", simulator=SLOW) as world:
        peer = await world.connect()
        await peer.subscribe("orderbook", BTC)
        await trio.sleep(10)
        world.sim.delay_data(BTC, 3)
        await trio.sleep(10)
        world.sim.lag("okx", 2, over_s=0.001)
        data = {"symbol": "okx:BTC-USDT"}
        await peer.send({"id": "s", "type": "subscribe", "channel": "trades", "data": data})
        await peer.send({"id": "plain", "type": "ping"})
        await peer.send(PROBE)
        await trio.sleep(10)
        replies = [each for each in peer.drain() if "id" in each]
        assert [each["id"] for each in replies] == ["p", "s", "plain"]
        (row,) = replies[0]["data"]["lags"]
        assert row == {
            "channel": "orderbook",
            "symbol": BTC,
            "lag_ms": pytest.approx(3000, abs=200),
        }


async def test_a_backlog_that_has_waited_too_long_gives_way_to_a_snapshot(autojump_clock):
    async with served(simulator={"updates_per_s": 50}, queue_bytes_max=2**30) as world:
        peer = await world.connect()
        await peer.subscribe("orderbook", BTC)
        peer.stalled = True
        while not world.gateway.health().clients[0].queued_bytes:
            await trio.sleep(1)
        await trio.sleep(6)
        peer.stalled = False
        await trio.sleep(1)
        book = Book().follow(peer.drain(), world.sim, BTC, 20, every=1000)
        assert (book.reasons, book.snapshots) == (["stalled"], 2)
