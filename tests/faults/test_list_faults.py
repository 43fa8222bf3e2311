"""Lists that are short, spoilt, down or changed, and errors that we do not know."""

import json
from decimal import Decimal

import attrs
import pytest
import trio

from tests.faults.support import BACK, watching
from tests.feed.support import venue_of
from tests.gateway.support import served
from tests.venues.test_lx_gateway import reading
from venuekit.feed.listings import REFRESH_EVERY_S
from venuekit.feed.market_state import DEFINITION_WAIT_S_MAX
from venuekit.testing import Response, open_simulator
from venuekit.testing.running import installed

PATH = "/api/v5/public/instruments"
BTC, ETH = "okx:BTC-USDT-PERP", "okx:ETH-USDT-PERP"
ENDED = ("ended", "delisted")


class Okx:
    """A simulated OKX whose lists pass through `edit`, and which sends no notices."""

    def __init__(self):
        self.edit = lambda rows: rows
        self.reads = 0
        self._venue = venue = installed().get("okx")
        sockets = {k: attrs.evolve(v, announce_market=None) for k, v in venue.sockets.items()}
        self.venues = [attrs.evolve(venue, rest={**venue.rest, PATH: self._list}, sockets=sockets)]

    def _list(self, call):
        self.reads += 1
        body = self._venue.rest[PATH](call).body
        rows = self.edit(body["data"])
        return Response("down", status=503) if rows is None else Response({**body, "data": rows})


def changing(symbol, **fields):
    return lambda rows: [row | fields if row["instId"] == symbol else row for row in rows]


@pytest.mark.parametrize(
    "edit",
    [
        lambda rows: [],
        lambda rows: rows[2:],
        changing("BTC-USDT-SWAP", tickSz=""),
        changing("BTC-USDT-SWAP", state=""),
        changing("BTC-USDT-SWAP", instId=None),
    ],
    ids=["empty", "much shorter", "blank tick", "blank state", "no symbol"],
)
async def test_a_faulty_list_ends_not_even_a_quiet_market(autojump_clock, edit):
    okx = Okx()
    async with watching(BTC, simulated=okx.venues, rate=0.2) as scene:
        before = await scene.feed.instrument(BTC)
        scene.sim.pause()
        okx.edit = edit
        await trio.sleep(REFRESH_EVERY_S + 400)
        assert scene.states() == []
        assert await scene.feed.instrument(BTC) == before
        assert okx.reads < 50


async def test_the_other_rows_apply_beside_one_that_cannot_be_read(autojump_clock):
    okx = Okx()
    async with watching(BTC, ETH, simulated=okx.venues, rate=0.2) as scene:
        spoil, resize = changing("BTC-USDT-SWAP", lotSz="?"), changing("ETH-USDT-SWAP", ctVal="5")
        okx.edit = lambda rows: resize(spoil(rows))
        await trio.sleep(REFRESH_EVERY_S + 1)
        assert (await scene.feed.instrument(ETH)).unit_size == 5
        assert scene.states() == []


async def test_a_book_that_left_its_list_ends_only_after_it_has_stopped(autojump_clock):
    okx = Okx()
    async with watching(BTC, simulated=okx.venues, rate=0.2) as scene:
        okx.edit = lambda rows: rows[1:]
        await trio.sleep(REFRESH_EVERY_S + 600)
        assert scene.states() == []
        assert (await scene.feed.instrument(BTC)).market == BTC
        scene.sim.pause()
        await trio.sleep(340)
        assert scene.states() == [ENDED]


async def test_an_empty_list_and_a_final_refusal_together_end_a_market(autojump_clock):
    okx = Okx()
    async with watching(BTC, simulated=okx.venues) as scene:
        await trio.sleep(5)
        okx.edit = lambda rows: []
        scene.sim.amend(BTC, state="ended")
        await trio.sleep(90)
        assert scene.states()[-1] == ENDED


async def outage(sim):
    sim.outage("okx", 20)


async def halt(sim):
    sim.amend(ETH, state="halted")
    await trio.sleep(20)


async def maintenance(sim):
    sim.maintenance("okx", 20)
    await trio.sleep(19)


@pytest.mark.parametrize("pause", [outage, halt, maintenance])
async def test_a_contract_is_not_trusted_again_with_its_old_size(autojump_clock, pause):
    okx = Okx()
    async with watching(ETH, simulated=okx.venues) as scene:
        scene.sim.lag("okx", 1)
        await trio.sleep(10)
        await pause(scene.sim)
        okx.edit = changing("ETH-USDT-SWAP", ctVal="0.01")
        scene.sim.amend(ETH, state="trading")
        for _ in range(1000):
            await trio.sleep(0.05)
            if bid := scene.feed.best(ETH).bid:
                assert bid.quantity == scene.feed.book(ETH).bid.size * Decimal("0.01")
        assert scene.states()[-1] == BACK
        assert okx.reads < 10


@pytest.mark.parametrize("cause", ["outage", "maintenance", "silence"])
async def test_a_contract_is_defined_anew_behind_a_gateway(autojump_clock, monkeypatch, cause):
    okx, relayed = Okx(), f"lx:{ETH}"
    monkeypatch.setattr(
        "tests.gateway.support.open_simulator",
        lambda _, **options: open_simulator(*okx.venues, **options),
    )
    async with (
        served("okx", simulator={"updates_per_s": 1}) as world,
        reading(world) as feed,
        feed.subscribe(relayed, handler=lambda event: None),
    ):
        await trio.sleep(10)
        if cause == "silence":
            world.sim.mute(ETH)
        else:
            getattr(world.sim, cause)("okx", 61)
        await trio.sleep(60)
        okx.edit = changing("ETH-USDT-SWAP", ctVal="0.01")
        world.sim.unmute(ETH)
        await trio.sleep(2)
        await feed.wait_synchronized()
        await trio.sleep(4)
        assert feed.best(relayed).bid.quantity == feed.book(relayed).bid.size * Decimal("0.01")


async def test_a_list_that_stays_down_holds_a_book_back_only_briefly(autojump_clock):
    okx = Okx()
    async with watching(ETH, simulated=okx.venues, rate=1) as scene:
        okx.edit = lambda rows: None
        scene.sim.outage("okx", 6)
        await trio.sleep(6)
        while not scene.feed.health().connections[0].connected:
            await trio.sleep(0.1)
        await trio.sleep(DEFINITION_WAIT_S_MAX + 1.5)
        assert scene.states()[-1] == BACK


async def test_quick_reconnects_wait_for_no_list_and_ask_for_few(autojump_clock):
    okx = Okx()
    async with watching(BTC, ETH, simulated=okx.venues, rate=1) as scene:
        okx.edit = lambda rows: None
        scene.sim.disconnect("okx")
        await trio.sleep(2.5)
        assert scene.states(ETH)[-1] == BACK
        okx.edit = lambda rows: rows
        for _ in range(10):
            await trio.sleep(65)
            scene.sim.disconnect("okx")
        assert okx.reads <= 13


def _refusal(market, request):
    call = json.loads(request)
    return {
        "binance": {"id": call.get("id"), "error": {"code": 77, "msg": "New"}},
        "bybit": {
            "req_id": call.get("req_id"),
            "op": "subscribe",
            "success": False,
            "ret_msg": "New",
        },
        "deribit": {"id": call.get("id"), "error": {"code": 13503, "message": "New"}},
        "kraken": {"req_id": call.get("req_id"), "method": "subscribe", "error": "New"},
        "okx": {"id": call.get("id"), "event": "error", "code": "69999", "msg": "New"},
    }[venue_of(market)]


UNKNOWN_ERRORS = {
    "binance:BTC-USDT": ("/api/v3/exchangeInfo", {"code": -9999, "msg": "New"}),
    "bybit:BTC-USDT": ("/v5/market/instruments-info", {"retCode": 99999, "retMsg": "New"}),
    "deribit:BTC-USD-PERP": ("/api/v2/public/get_instruments", {"error": {"code": 11056}}),
    "kraken:BTC-USD": ("/0/public/AssetPairs", {"error": ["ENew:Trouble"]}),
    "okx:BTC-USD-20351228-70000-C": (PATH, {"code": "59999", "msg": "New"}),
}


@pytest.mark.parametrize("market", UNKNOWN_ERRORS)
async def test_an_unknown_error_is_retried_on_rest_and_on_the_stream(autojump_clock, market):
    venue, (path, error) = installed().get(venue_of(market)), UNKNOWN_ERRORS[market]
    refused = []

    def listing(call):
        return Response(error) if trio.current_time() < 5 else venue.rest[path](call)

    def refusing(socket):
        def receive(client, text):
            if "subscribe" in text.lower() and "unsub" not in text.lower() and len(refused) < 3:
                refused.append(trio.current_time())
                client.send(_refusal(market, text))
            else:
                socket.receive(client, text)

        return attrs.evolve(socket, receive=receive)

    sockets = {name: refusing(socket) for name, socket in venue.sockets.items()}
    flaky = attrs.evolve(venue, rest={**venue.rest, path: listing}, sockets=sockets)
    async with watching(market, simulated=[flaky]) as scene:
        assert trio.current_time() < 30
        assert refused[2] - refused[1] >= 0.5
        await scene.assert_level(market)


async def test_a_market_that_always_fails_unnamed_holds_up_no_neighbour(autojump_clock):
    good, bad = "deribit:BTC-USD-PERP", "deribit:ETH-USD-PERP"
    venue = installed().get("deribit")
    ((path, socket),) = venue.sockets.items()

    def receive(client, text):
        if "public/subscribe" in text and "ETH-PERPETUAL" in text:
            client.send(_refusal(bad, text))
        else:
            socket.receive(client, text)

    venue = attrs.evolve(venue, sockets={path: attrs.evolve(socket, receive=receive)})
    async with watching("deribit:BTC-USDC", simulated=[venue], rate=1) as scene:
        await scene.stream.add(good, bad)
        await trio.sleep(20)
        assert scene.states(good)[-1] == BACK
        assert scene.states(bad)[-1] == ("synchronizing", "refused")


async def test_a_contract_that_was_refused_for_minutes_is_soon_defined_anew(autojump_clock):
    okx, refusing = Okx(), False
    ((venue,), path) = okx.venues, "/ws/v5/public"
    socket = venue.sockets[path]

    def receive(client, text):
        if refusing and '"subscribe"' in text:
            client.send(_refusal(ETH, text))
        else:
            socket.receive(client, text)

    venue = attrs.evolve(venue, sockets={path: attrs.evolve(socket, receive=receive)})
    async with watching(ETH, simulated=[venue], rate=1) as scene:
        refusing = True
        scene.sim.silence(ETH)
        await trio.sleep(200)
        refusing, okx.edit = False, changing("ETH-USDT-SWAP", ctVal="0.01")
        await scene.feed.wait_synchronized()
        await trio.sleep(4)
        assert (await scene.feed.instrument(ETH)).unit_size == Decimal("0.01")
