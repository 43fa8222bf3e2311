import re
import socket
import sys
from functools import partial

import httpx
import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

import venuekit
from tests.monitor.support import MARKUP, PERP, SPOT, TOKEN, open_desk, until
from tests.support import ROOT
from venuekit.cli.market_view import MarketView
from venuekit.monitor import connections, recent_trades, views
from venuekit.monitor.metrics import render
from venuekit.monitor.observer import Observer
from venuekit.testing import open_simulator
from venuekit.wire.tasks import open_boundary_nursery

MANUAL = (ROOT / "docs/dashboard.md").read_text(encoding="utf-8")


async def scrape(desk):
    families = text_string_to_metric_families((await desk.get("/metrics")).text)
    return {
        (x.name.removeprefix("venuekit_"), *(x.labels[key] for key in sorted(x.labels))): x.value
        for family in families
        for x in family.samples
    }


def port_of(url):
    return int(url.rpartition(":")[2])


async def test_ready_and_metrics_follow_a_book_that_loses_sync():
    async with open_desk() as desk:
        assert (await desk.get("/ready")).status_code == 200
        desk.sim.slow_snapshot(PERP, 2)
        desk.sim.lose_update(PERP)
        await until(lambda: any(each.gaps for each in desk.feed.health().markets))
        ready, metrics = await desk.get("/ready"), await scrape(desk)
        assert (ready.status_code, (await desk.get("/live")).status_code) == (503, 200)
        assert re.fullmatch(rf"{PERP} book is synchronizing \(gap: .+\)\n", ready.text)
        assert metrics["market_state", "book", PERP, "gap", "synchronizing", "bybit"] == 1
        assert metrics["market_gaps_total", "book", PERP, "bybit"] == 1
        assert 0 < metrics["connection_fast_path_miss_ratio", "1", "linear", "bybit"] <= 1
        synchronized = [metrics["market_synchronized", "book", x, "bybit"] for x in (PERP, SPOT)]
        assert (synchronized, metrics["ready",]) == ([0, 1], 0)
        await desk.feed.wait_synchronized()
        assert (await desk.get("/ready")).status_code == 200


async def test_an_uncertain_position_has_no_figure_and_is_not_ready():
    async with open_desk() as desk:
        metrics = await scrape(desk)
        assert metrics["position_net", "BTC"] == metrics["account_net", MARKUP, "BTC"] == 2
        desk.account.deny("key")
        desk.account.disconnect()
        await until(lambda: not desk.inventory.exposures()[0].certain)
        metrics, ready = await scrape(desk), await desk.get("/ready")
        assert metrics["position_certain", "BTC"] == 0
        assert not {"position_net", "account_net"} & {key[0] for key in metrics}
        assert (ready.status_code, "position in BTC is uncertain" in ready.text) == (503, True)
        [row] = (await desk.get("/sample?view=positions")).json()["data"]["rows"]
        assert (row["net"], row["positions"][0]["quantity"]) == (None, None)


async def test_the_manual_has_every_metric_and_its_rules_use_no_other():
    async with open_desk() as desk:
        served = set(re.findall(r"# TYPE venuekit_(\w+)", (await desk.get("/metrics")).text))
    table = MANUAL.partition("| Metric |")[2].partition("\n\n")[0]
    assert set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|[^|]+", table)))) == served
    assert set(re.findall(r"venuekit_(\w+)", MANUAL)) < served


async def test_only_its_own_host_and_origin_are_answered():
    async with open_desk() as desk:
        for headers, status in [
            ({"host": "LocalHost:9"}, 200),
            ({"host": "[::1]:9", "origin": "http://[::1]:9"}, 200),
            ({"host": "elsewhere.example"}, 403),
            ({"host": "127.0.0.1.elsewhere.example"}, 403),
            ({"origin": "http://127.0.0.1:9"}, 403),
            ({"origin": "null"}, 403),
        ]:
            for path in ("/", "/sample", "/metrics"):
                reply = await desk.get(path, headers=headers)
                assert reply.status_code == status, (path, headers)
                assert "default-src 'none'" in reply.headers["content-security-policy"]
        assert (await desk.client.post("/sample")).status_code == 405
        assert (await desk.get("/static/..%2fweb.py")).status_code == 404
        for query in ("view=nonsense", "page=-1", "page=²", "page=" + "9" * 5000, "view=market"):
            assert (await desk.get(f"/sample?{query}")).status_code == 200


async def test_with_a_token_nothing_private_is_told_without_it():
    async with open_desk(token=f" {TOKEN}\n") as desk:
        for path in ("/", "/sample?view=positions", "/metrics", "/ready"):
            for wrong in (b"", b"Bearer", f"Bearer {TOKEN}x".encode(), b"Bearer \xe9"):
                reply = await desk.get(path, headers={b"authorization": wrong})
                assert (reply.status_code, "BTC" in reply.text) == (401, False)
            right = {"authorization": f"bearer {TOKEN}", "host": "desk.example"}
            assert (await desk.get(path, headers=right)).status_code == 200
        assert (await desk.get("/live")).status_code == 200


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"listen": "0.0.0.0:0"}, "needs a token"),
        ({"listen": "unix:///x"}, "Write HOST:PORT"),
        ({"listen": "localhost"}, "Write HOST:PORT"),
        ({"token": "hunter2"}, "16 to 512"),
        ({"inventory": "accounts.toml"}, "open_inventory"),
    ],
)
async def test_a_mistake_names_its_remedy(arguments, said):
    async with venuekit.open_feed() as feed:
        with trio.fail_after(20), pytest.raises(venuekit.UsageError, match=said) as raised:
            await venuekit.serve_dashboard(feed, **arguments)
    assert "hunter2" not in str(raised.value)


async def test_a_missing_extra_names_its_remedy(monkeypatch):
    monkeypatch.delitem(sys.modules, "venuekit.monitor.connections")
    monkeypatch.setitem(sys.modules, "hypercorn.config", None)
    async with venuekit.open_feed() as feed:
        with pytest.raises(venuekit.UsageError, match=r"pip install '\.\[dashboard\]'"):
            await venuekit.serve_dashboard(feed)


async def test_bad_clients_neither_end_it_nor_hold_up_its_end(monkeypatch):
    monkeypatch.setattr(connections, "CONNECTIONS_MAX", 3)
    async with venuekit.open_feed() as feed, open_boundary_nursery() as nursery:
        url = await nursery.start(venuekit.serve_dashboard, feed)
        connect = partial(trio.open_tcp_stream, "127.0.0.1", port_of(url))
        for nonsense in (
            b"\x16\x03\x01\r\n\r\n",
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\xff" * 99,
        ):
            async with await connect() as stream:
                await stream.send_all(nonsense)
                await stream.send_eof()
                [_ async for _ in stream]
        async with httpx.AsyncClient(trust_env=False) as client:
            assert (await client.get(f"{url}/ready")).text == "no market is subscribed\n"
        await trio.sleep(0.1)
        streams = [await connect() for _ in range(4)]
        assert b"503" in await streams[3].receive_some()
        # It asks for far more than the sockets hold, and reads none.
        streams[0].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        await streams[0].send_all(
            b"GET /static/style.css HTTP/1.1\r\nHost: localhost\r\n\r\n" * 900
        )
        await trio.sleep(1.5)
        nursery.cancel_scope.cancel()
    for stream in streams:
        await stream.aclose()


async def test_a_markets_page_asks_nothing_of_the_venue_and_holds_nothing_open(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(PERP, SPOT, handler=id),
        feed.subscribe(PERP, channels=["trades"], handler=id) as trades,
        open_boundary_nursery() as nursery,
    ):
        await nursery.start((observer := Observer(feed)).run)
        await trio.sleep(2)
        asked = sim.requests("bybit")

        def page(market):
            return views.sample(observer, {"view": "market", "market": market})["data"]

        assert (page(SPOT)["trades"], page(PERP)["trades"]) == (None, [])
        await trio.sleep(3.01)
        shown, truth = page(PERP), sim.book(PERP)
        assert [float(size) for _, size in shown["bids"]] == [
            float(x.size) for x in truth.bids[:50]
        ]
        assert float(shown["trades"][0][3]) == float(sim.trades(PERP)[-1].size)
        assert sim.requests("bybit") == asked
        await trades.remove(PERP)
        await trio.sleep(recent_trades.IDLE_S_MAX / 2)
        assert {each.channel for each in feed.health().markets} == {"book"}
        nursery.cancel_scope.cancel()


async def test_many_markets_come_a_page_at_a_time_with_trouble_first(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True, extra_markets=120, updates_per_s=0.1) as sim,
        sim.open_feed() as feed,
        feed.subscribe(*(x for x in sim.markets if x.endswith("USDT-PERP")), handler=id) as stream,
        open_boundary_nursery() as nursery,
    ):
        await nursery.start((observer := Observer(feed)).run)
        await feed.wait_synchronized()
        await trio.sleep(1)
        sim.slow_snapshot(last := max(stream.markets), 2)
        feed.resync(last)
        await trio.sleep(1)
        first, second, found = (
            views.sample(observer, query)["data"]
            for query in ({}, {"page": "7"}, {"filter": "eth/usdt"})
        )
        assert (first["rows"][0]["market"], first["rows"][0]["bid"]) == (last, None)
        assert len(first["rows"]) == 100
        assert {x["market"] for x in first["rows"] + second["rows"]} == set(stream.markets)
        assert [x["market"] for x in found["rows"]] == ["bybit:ETH-USDT-PERP"]
        assert views.sample(observer, {"filter": "bybit:e*-perp"})["data"]["rows"] == found["rows"]
        assert (first["timeline"][0]["subject"], first["timeline"][0]["tone"]) == (last, "warn")
        assert max(each["others"] for each in first["timeline"]) > 10
        nursery.cancel_scope.cancel()


async def test_the_totals_are_those_of_the_rows(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(PERP, channels=["book", "trades"], handler=id),
    ):
        await trio.sleep(2)
        sim.disconnect("bybit")
        await trio.sleep(10)
        data = views.sample(Observer(feed), {})["data"]
        assert data["resyncs"] == data["rows"][0]["resyncs"] == 1


async def test_a_book_counts_as_synchronized_while_another_channel_is_not(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(PERP, handler=id),
    ):
        await feed.wait_synchronized()
        sim.lag("bybit", 5)
        async with feed.subscribe(PERP, channels=["trades"], handler=id):
            sample = views.sample(Observer(feed), {})
    assert (sample["summary"]["synchronized"], sample["summary"]["troubled"]) == (1, 1)
    [row] = sample["data"]["rows"]
    assert row["troubled"][0].startswith("no trades")


async def test_a_market_that_waits_for_its_venues_list_has_a_row(autojump_clock):
    async with venuekit.open_feed() as feed:
        (board := MarketView(feed)).pending += [(PERP, "trades"), (PERP, "book")]
        observer = Observer(feed, pending=board.pending_rows)
        [row] = views.sample(observer, {})["data"]["rows"]
        assert (row["market"], row["state"], row["bid"]) == (PERP, "connecting", None)
        [reason] = observer.read().reasons()
        assert reason.startswith(f"{PERP} book is connecting (waiting for the venue's list")


async def test_a_consumer_that_has_stopped_shows_in_the_history(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(PERP, channels=["trades"], capacity=20),
        open_boundary_nursery() as nursery,
    ):
        await nursery.start((observer := Observer(feed)).run)
        await trio.sleep(30.0001)
        assert observer.history[0].queued < 20 <= observer.history[-1].queued
        dropped = feed.health().streams[0].dropped
        assert round(sum(each.dropped_per_s for each in observer.history)) == dropped > 0
        nursery.cancel_scope.cancel()


async def test_a_sharded_feed_is_shown():
    async with (
        open_simulator("bybit") as sim,
        venuekit.open_sharded_feed(PERP, workers=1, endpoints=sim.endpoints) as feed,
        httpx.AsyncClient(trust_env=False) as client,
        open_boundary_nursery() as nursery,
    ):
        url = await nursery.start(venuekit.serve_dashboard, feed)
        with trio.fail_after(60):
            await feed.wait_synchronized()
            while (
                not (await client.get(f"{url}/sample?view=market&market={PERP}"))
                .json()["data"]
                .get("bids")
            ):
                await trio.sleep(0.1)
        assert "venuekit_ready 1.0" in (await client.get(f"{url}/metrics")).text
        nursery.cancel_scope.cancel()


@pytest.mark.parametrize("asleep", [False, True])
@pytest.mark.parametrize("reader", ["page", "ladder", "ready", "metrics", "table"])
async def test_the_first_look_after_a_pause_offers_no_old_price(reader, asleep, autojump_clock):
    async with open_simulator("bybit", in_memory=True) as sim, sim.open_feed() as feed:
        observer, board = Observer(feed), MarketView(feed)
        is_trusted = {
            "page": lambda: views.sample(observer, {})["summary"]["synchronized"] == 1,
            "ladder": lambda: observer.levels(PERP, 1) is not None,
            "ready": lambda: not observer.read().reasons(),
            "metrics": lambda: b"\nvenuekit_ready 1" in render(observer.read()),
            "table": lambda: board.rows()[0].trusted,
        }[reader]
        async with feed.subscribe(PERP, handler=board.take):
            await feed.wait_synchronized()
            await trio.sleep(3)
            assert is_trusted()
            sim.pause_process(20, asleep=asleep)
            assert not is_trusted()
            await feed.wait_synchronized()
            assert is_trusted()


async def test_lag_reaches_the_metrics_the_probe_and_the_page(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(PERP, channels=["book", "trades"], handler=id),
    ):
        await trio.sleep(5)
        sim.lag("bybit", 8, over_s=16)
        await trio.sleep(25)
        reading, data = Observer(feed).read(), views.sample(Observer(feed), {})["data"]
    figures = re.findall(r"(?m)^venuekit_(\w+)_lag_seconds\S* (.*)", render(reading).decode())
    assert [kind for kind, _ in figures] == ["market", "market", "connection"]
    assert [float(value) for _, value in figures] == pytest.approx([8] * 3, abs=1.5)
    assert reading.reasons()[0].startswith(f"{PERP} book is synchronizing (lagging: ")
    [row] = data["rows"]
    assert (row["reason"], row["bid"], row["troubled"]) == ("lagging", None, ["trades: lagging"])
    assert data["lag_s_worst"] == pytest.approx(8, abs=1.5)


async def test_a_rows_reason_lasts_through_a_whole_reconnect(autojump_clock):
    async with (
        open_simulator("bybit", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(PERP, handler=id),
    ):
        await feed.wait_synchronized()
        observer, reasons = Observer(feed), {}
        sim.lag("bybit", 0.2)
        sim.outage("bybit", 3)
        for _ in range(300):
            await trio.sleep(0.05)
            [row] = views.sample(observer, {})["data"]["rows"]
            reasons.setdefault(row["state"], set()).add(row["reason"])
    assert reasons.pop("synchronized") == {None}
    assert "synchronizing" in reasons
    assert all(map(all, reasons.values())), reasons
