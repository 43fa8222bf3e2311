"""Private channels: who gets them, and what they say when an account is in doubt."""

import logging
from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

import venuekit
from tests.gateway.support import World
from venuekit.gateway import inventory_mirror
from venuekit.gateway.config import read_gateway
from venuekit.inventory.inventory import runtime_of
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

PERP, ETH_PERP = "bybit:BTC-USDT-PERP", "bybit:ETH-USDT-PERP"
MINE, THEIRS, BOTH = "mine-0123456789abcdef", "theirs-0123456789abcdef", "both-0123456789abcdef"
TOKENS = {MINE: ["mine"], THEIRS: "theirs", BOTH: ["mine", "theirs"]}
PRIVATE = ("orders", "positions", "balances")


@asynccontextmanager
async def desk(*listen, **settings):
    async with (
        open_simulator("bybit", in_memory=True, updates_per_s=0.2) as sim,
        sim.open_feed() as feed,
    ):
        mine, theirs = sim.add_account("bybit", "mine"), sim.add_account("bybit", "theirs")
        accounts = {"mine": mine.settings, "theirs": theirs.settings}
        async with (
            sim.open_inventory(accounts=accounts) as inventory,
            open_boundary_nursery() as nursery,
        ):
            await inventory.wait_certain()
            settings = {"inventory": inventory, "tokens": TOKENS} | settings
            serve = partial(venuekit.serve_gateway, feed, *listen, **settings)
            world = World(sim, feed, await nursery.start(serve), nursery)
            world.mine, world.theirs, world.inventory = mine, theirs, inventory
            with trio.fail_after(10_000):
                yield world
            nursery.cancel_scope.cancel()


async def auth(peer, token):
    return await peer.ask({"id": "a", "type": "auth", "data": {"token": token}})


async def member(world, token, *channels, symbol=None):
    peer = await world.connect()
    assert (await auth(peer, token))["type"] == "authenticated"
    for channel in channels:
        assert (await peer.subscribe(channel, symbol))["type"] == "subscribed"
    await trio.sleep(0.1)
    return peer


def rows(messages, key):
    return [row for each in messages for row in each.get("data", {}).get(key, ())]


def assert_in_sequence(messages):
    for channel in PRIVATE:
        numbers = [each["sequence"] for each in messages if each["channel"] == channel]
        assert numbers == [numbers[0] + step for step in range(len(numbers))]


async def test_a_token_sees_its_own_accounts_and_no_trace_of_others(autojump_clock):
    async with desk() as world:
        world.theirs.trade(PERP, "sell", 7)
        world.theirs.place(PERP, "sell", 1)
        await trio.sleep(2)
        mine, theirs, both = [await member(world, each, *PRIVATE) for each in TOKENS]
        world.mine.trade(PERP, "buy", 2)
        world.theirs.trade(PERP, "sell", 1)
        world.mine.deposit("SOL", 5)
        await trio.sleep(2)
        world.theirs.deny("key")
        world.theirs.disconnect()
        await trio.sleep(20)

        seen = mine.drain()
        assert "theirs" not in str(seen)
        assert "mine" not in str(theirs.drain())
        assert all(each["data"]["certain"] for each in seen)
        assert [each["type"] for each in seen[:3]] == [f"{name}_snapshot" for name in PRIVATE]
        assert_in_sequence(seen)
        assert [(x["symbol"], x["side"], x["size"]) for x in rows(seen, "fills")] == [
            (PERP, "buy", "2")
        ]
        assert rows(seen, "orders")[-1]["status"] == "filled"
        assert rows(seen, "positions")[-1]["quantity"] == "2"
        assert ("SOL", "5") in [(x["asset"], x["total"]) for x in rows(seen, "balances")]
        seen = both.drain()
        sizes = {each["account"]: each["size"] for each in rows(seen, "positions")}
        assert sizes == {"mine": "2", "theirs": "-8"}
        assert [each["status"] for each in seen[0]["data"]["orders"]] == ["open"]
        assert [each["size"] for each in seen[0]["data"]["recent_fills"]] == ["7"]


async def test_nothing_private_comes_before_auth_or_on_a_stream(autojump_clock):
    async with desk() as world:
        await member(world, MINE, *PRIVATE)
        peer, streamer = await world.connect(), await world.connect()
        assert (await auth(peer, MINE[:-1]))["data"]["code"] == "AUTH_FAILED"
        for channel in PRIVATE:
            assert (await peer.subscribe(channel))["data"]["code"] == "AUTH_REQUIRED"
            params = [f"{channel}.BTC_USDT_PERP"]
            assert "error" in await streamer.ask({"method": "SUBSCRIBE", "params": params, "id": 1})
        batch = {"subscriptions": [{"channel": "orders", "accounts": ["mine"]}]}
        reply = await peer.ask({"id": 1, "type": "subscribe_batch", "data": batch})
        assert reply["data"]["failed"][0]["code"] == "AUTH_REQUIRED"
        world.mine.trade(PERP, "buy", 1)
        await trio.sleep(2)
        assert peer.drain() == streamer.drain() == []


async def test_an_inventory_with_no_token_is_not_served(autojump_clock):
    async with desk(tokens={}, venues=["bybit"]) as world:
        peer = await world.connect()
        assert "no token" in (await auth(peer, ""))["data"]["message"]
        assert "are off" in (await peer.subscribe("positions"))["data"]["message"]


async def test_a_connection_keeps_its_first_accounts(autojump_clock):
    async with desk() as world:
        peer = await member(world, MINE)
        assert (await auth(peer, THEIRS))["data"]["code"] == "AUTH_FAILED"
        assert (await auth(peer, f" {MINE}\n"))["data"] == {"accounts": ["mine"]}


async def test_guessing_is_limited_and_no_token_is_shown(autojump_clock, caplog):
    caplog.set_level(logging.DEBUG, "venuekit")
    async with desk() as world:
        began_s, guessers = trio.current_time(), [await world.connect() for _ in range(8)]
        for peer in guessers:
            for token in [f"{MINE}x"] * 5 + [MINE]:
                await peer.send({"id": 1, "type": "auth", "data": {"token": token}})
            await trio.sleep(0.1)
            while not peer.closed:
                await trio.sleep(0.1)
        assert trio.current_time() - began_s >= (8 * 5 - 20) / 2
        told = [peer.drain() for peer in guessers]
        for messages in told:
            assert [x["data"]["code"] for x in messages] == ["AUTH_FAILED"] * 5 + ["AUTH_LIMIT"]
        await member(world, MINE, "orders")
        hub = world.gateway._server._context
        assert "wrong token" in caplog.text
        assert MINE not in f"{caplog.text} {told} {hub} {vars(hub.tokens)} {world.gateway.health()}"


async def test_doubt_is_told_and_a_fill_made_meanwhile_comes_once(autojump_clock):
    async with desk() as world:
        world.mine.trade(PERP, "buy", 1)
        await trio.sleep(2)
        peer = await member(world, BOTH, *PRIVATE)
        world.mine.deny("key")
        world.mine.disconnect()
        await trio.sleep(10)
        world.mine.trade(PERP, "buy", 2)
        world.theirs.trade(PERP, "buy", 3)
        await trio.sleep(10)
        late = await member(world, MINE, "positions")
        assert late.drain()[0]["data"]["certain"] is False
        during = peer.drain()
        for channel in PRIVATE:
            told = [each for each in during if each["channel"] == channel]
            assert told[1]["type"] == f"{channel}_status"
            assert not any(each["data"]["certain"] for each in told[1:])
            assert {each["account"] for each in told[-1]["data"]["doubts"]} == {"mine"}
        assert [each["size"] for each in rows(during, "fills")] == ["3"]

        world.mine.deny(None)
        await trio.sleep(400)
        after = peer.drain()
        assert_in_sequence(during + after)
        assert [(x["size"], x["source"]) for x in rows(after, "fills")] == [("2", "rest")]
        for channel in PRIVATE:
            first = next(x for x in after if x["channel"] == channel and x["data"]["certain"])
            assert first["type"] == f"{channel}_snapshot"
            if channel == "positions":
                assert [each["size"] for each in first["data"]["positions"]] == ["3", "3"]


async def test_a_symbol_narrows_a_channel_though_its_venue_is_not_served(autojump_clock):
    async with desk() as world:
        peer = await member(world, MINE, "orders", "positions", symbol="eth/usdt:usdt")
        world.mine.trade(PERP, "buy", 1)
        world.mine.trade(ETH_PERP, "buy", 2)
        await trio.sleep(2)
        world.mine.trade(ETH_PERP, "sell", 2)
        await trio.sleep(2)
        seen = peer.drain()
        assert {each["data"]["symbol"] for each in seen} == {"eth/usdt:usdt"}
        assert {x["symbol"] for x in rows(seen, "fills") + rows(seen, "positions")} == {ETH_PERP}
        assert rows(seen, "positions")[-1]["size"] == "0"
        for symbol in ("okx:BTC-USDT", "NO-SUCH"):
            assert (await peer.subscribe("orders", symbol))["data"]["code"] == "INVALID_SYMBOL"
        request = {"id": 1, "type": "unsubscribe", "channel": "orders"}
        assert (await peer.ask(request | {"data": {"symbol": ETH_PERP}}))["type"] == "unsubscribed"
        await peer.stream.aclose()
        await trio.sleep(1)
        assert not world.gateway._server._context.upstream.holdings.consumers


async def trade_often(world, count):
    for _ in range(count):
        world.mine.trade(PERP, "buy", "0.001")
        await trio.sleep(0.01)
    await trio.sleep(1)


async def test_a_slow_client_is_closed_before_it_skips_a_fill(autojump_clock):
    async with desk(queue_bytes_max=20_000) as world:
        slow, quick = await member(world, MINE, "orders"), await member(world, MINE, "orders")
        slow.stalled = True
        await trade_often(world, 600)
        slow.stalled = False
        await trio.sleep(1)
        fills, seen = rows(quick.drain(), "fills"), slow.drain()
        assert len(fills) == 600
        assert (seen[-1]["data"]["code"], slow.closed[0]) == ("SLOW_CONSUMER", 1008)
        assert 0 < len(some := rows(seen, "fills")) < 600
        assert some == fills[: len(some)]


async def test_subscribing_again_loses_no_waiting_fill(autojump_clock):
    async with desk() as world:
        peer = await member(world, MINE, "orders")
        peer.stalled = True
        await trade_often(world, 600)
        assert world.gateway.health().clients[0].queued_bytes
        await peer.send({"id": 1, "type": "subscribe", "channel": "orders"})
        await trio.sleep(1)
        peer.stalled = False
        await trio.sleep(1)
        assert len(rows(peer.drain(), "fills")) == 600


async def test_missed_events_and_a_closed_inventory_are_told(autojump_clock, monkeypatch):
    monkeypatch.setattr(inventory_mirror, "_EVENTS_MAX", 1)
    async with desk() as world:
        peer = await member(world, MINE, "orders", "positions")
        for _ in range(50):
            world.mine.trade(PERP, "buy", 1)
        await trio.sleep(2)
        seen = peer.drain()
        assert "missed" in [x["data"]["reason"] for x in seen if x["type"] == "orders_status"]
        assert rows(seen, "positions")[-1]["size"] == "50"
        assert seen[-1]["data"]["certain"]
        runtime_of(world.inventory).close()
        await trio.sleep(0.1)
        late = await member(world, MINE, "balances")
        for last in (peer.drain()[-1], *late.drain()):
            assert (last["data"]["state"], last["data"]["certain"]) == ("ended", False)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"inventory": None}, "inventory="),
        ({"tokens": [MINE]}, "a dict"),
        ({"tokens": {"short": ["mine"]}}, "16 to"),
        ({"tokens": {MINE: []}}, "mine, theirs"),
        ({"tokens": {"a-long-name-of-a-desk": MINE}}, "mine, theirs"),
        ({"tokens": {MINE: "mine", f"{MINE} ": "theirs"}}, "same as an earlier"),
    ],
)
async def test_wrong_tokens_are_refused_unshown(autojump_clock, settings, words):
    with pytest.raises(venuekit.UsageError, match=words) as caught:
        async with desk(**settings):
            pass
    assert MINE not in str(caught.value)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('desk = {token_env = "DESK_TOKEN", accounts = ["main"]}', None),
        (f'desk = "{MINE}"', "gateway.tokens.NAME"),
        (f'desk = {{token = "{MINE}", accounts = ["main"]}}', "no secret"),
        (f'desk = {{token_env = "{MINE}", accounts = ["main"]}}', "name of an environment"),
        ('desk = {token_env = "NO_SUCH_TOKEN", accounts = ["main"]}', "not set"),
        ('desk = {token_env = "DESK_TOKEN", accounts = ["mian"]}', "accounts: main"),
    ],
)
def test_the_file_names_tokens_by_variable(tmp_path, monkeypatch, table, words):
    monkeypatch.setenv("DESK_TOKEN", f"{MINE}\n")
    (path := tmp_path / "desk.toml").write_text(f"[accounts.main]\n[gateway.tokens]\n{table}")
    read = partial(read_gateway, venuekit.load_config(path))
    if words is None:
        assert read() == {"tokens": {MINE: ("main",)}}
        return
    with pytest.raises(venuekit.UsageError, match=words) as caught:
        read()
    assert MINE not in str(caught.value)


@pytest.mark.parametrize("asleep", [False, True])
async def test_no_position_is_certain_just_after_a_pause(asleep, autojump_clock):
    async with desk() as world:
        old, new = await member(world, MINE, "positions"), await member(world, MINE)
        assert old.drain()[-1]["data"]["certain"]
        world.sim.silence("bybit")
        world.sim.lag("bybit", 3, over_s=0.001)
        world.sim.pause_process(15, asleep=asleep)
        await new.subscribe("positions")
        assert not (await new.receive())["data"]["certain"]
        assert not (await old.receive())["data"]["certain"]
