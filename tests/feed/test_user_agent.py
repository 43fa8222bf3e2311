import httpx
import pytest
import trio

import venuekit
from venuekit.testing import open_simulator

AGENT = "mydesk/1.0"


def agents(sim, venue):
    return {(x.kind, x.user_agent) for x in sim.requests(venue) if x.kind in ("connect", "http")}


@pytest.mark.parametrize("venue", ["binance", "bybit", "deribit", "kraken", "okx"])
async def test_a_feed_passes_a_firewall_that_wants_a_user_agent(venue, autojump_clock):
    async with open_simulator(venue, in_memory=True) as sim, sim.open_feed() as feed:
        sim.require_user_agent(venue)
        with trio.fail_after(30):
            async with feed.subscribe(sim.markets[0], handler=id):
                await feed.wait_synchronized()
    assert agents(sim, venue) == {("connect", "venuekit"), ("http", "venuekit")}


async def test_the_simulated_firewall_stops_a_client_without_one():
    async with open_simulator("bybit") as sim, httpx.AsyncClient(trust_env=False) as client:
        sim.require_user_agent("bybit")
        url = sim.endpoints["bybit"]
        del client.headers["user-agent"]
        assert (await client.get(f"{url}/v5/market/time")).status_code == 403
        handshake = await client.get(f"{url}/v5/public/spot", headers={"upgrade": "websocket"})
        assert handshake.status_code == 403


@pytest.mark.parametrize("venue", ["binance", "bybit", "deribit", "okx"])
async def test_an_inventory_sends_the_configured_one(venue, autojump_clock, tmp_path):
    (file := tmp_path / "desk.toml").write_text(f"[feed]\nuser_agent = '{AGENT}'")
    async with open_simulator(venue, in_memory=True) as sim:
        accounts = {"main": sim.add_account(venue, "main").settings}
        with trio.fail_after(60):
            async with sim.open_inventory(file, accounts=accounts) as inventory:
                await inventory.wait_certain()
    assert agents(sim, venue) == {("connect", AGENT), ("http", AGENT)}


async def test_shard_workers_send_the_given_one():
    async with open_simulator("okx") as sim:
        options = {"endpoints": sim.endpoints, "user_agent": AGENT, "cpus": ()}
        with trio.fail_after(60):
            async with venuekit.open_sharded_feed("okx:BTC-USDT", **options) as feed:
                await feed.wait_synchronized()
    assert agents(sim, "okx") == {("connect", AGENT), ("http", AGENT)}
