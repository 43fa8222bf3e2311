"""Halts and maintenance, as each venue lists or announces them."""

import json

import attrs
import pytest
import trio

import venuekit
from tests.faults.support import BACK, SEGMENTS, VENUES, on, watching
from tests.feed.support import CHANNELS, replayed, states, venue_of
from venuekit.feed import halts
from venuekit.testing import Response, open_simulator
from venuekit.testing.running import installed
from venues.bybit.simulator import SIMULATED as SIMULATED_BYBIT

HALTED = ("synchronizing", "halted")
OKX, DERIBIT, KRAKEN, BYBIT = (
    "okx:BTC-USDT-PERP",
    "deribit:BTC-USD-PERP",
    "kraken:BTC-USD",
    "bybit:BTC-USDT-PERP",
)
STATUS_PATHS = {
    OKX: "/api/v5/system/status",
    DERIBIT: "/api/v2/public/status",
    KRAKEN: "/0/public/SystemStatus",
    BYBIT: "/v5/system/status",
}


def with_rest(market, path, handler):
    venue = installed().get(venue_of(market))
    return [attrs.evolve(venue, rest={**venue.rest, path: handler})]


def okx_status(state, service="5"):
    return {"arg": {"channel": "status"}, "data": [{"state": state, "serviceType": service}]}


def okx_state(state):
    arg = {"channel": "instruments", "instType": "SWAP"}
    return {"arg": arg, "data": [{"instId": "BTC-USDT-SWAP", "state": state}]}


def kraken_status(system):
    return {"channel": "status", "type": "update", "data": [{"system": system}]}


def deribit(channel, **data):
    return {"method": "subscription", "params": {"channel": channel, "data": data}}


def contract(status):
    return {"stream": "!contractInfo", "data": {"s": "BTCUSD_PERP", "cs": status}}


def deribit_ticker(state):
    name = "BTC-PERPETUAL"
    return deribit(f"ticker.{name}.100ms", timestamp=0, instrument_name=name, state=state)


@on(SEGMENTS)
async def test_a_halted_market_is_withheld_on_every_channel_and_returns(
    autojump_clock, tmp_path, market, neighbour
):
    record = tmp_path / "run.jsonl"
    async with watching(market, neighbour, channels=CHANNELS, rate=2, record=record) as scene:
        await trio.sleep(10)
        scene.sim.amend(market, state="halted")
        await trio.sleep(15)
        assert [scene.states(market, channel) for channel in CHANNELS] == [[HALTED]] * 4
        assert scene.feed.best(market).left_out == (market,)
        scene.sim.amend(market, state="trading")
        await trio.sleep(7)
        assert [scene.states(market, channel) for channel in CHANNELS] == [[HALTED, BACK]] * 4
        assert scene.states(neighbour) == []
        await scene.assert_level(market)
    events = await replayed(record)
    for channel in CHANNELS:
        assert states(events, market, channel)[-3:] == [BACK, HALTED, BACK]


@on(SEGMENTS)
async def test_maintenance_withholds_a_whole_venue_for_as_long_as_it_lasts(
    autojump_clock, market, neighbour
):
    async with watching(market, neighbour, rate=2) as scene:
        await trio.sleep(10)
        scene.sim.maintenance(venue_of(market), 400)
        await trio.sleep(15)
        assert scene.states(market) == scene.states(neighbour) == [HALTED]
        await trio.sleep(385 + 25)
        assert scene.states(market) == scene.states(neighbour) == [HALTED, BACK]
        await scene.assert_level(market, neighbour)


@on(VENUES)
async def test_a_market_that_is_halted_from_the_start_is_never_offered(
    autojump_clock, market, neighbour
):
    async with watching(neighbour, rate=1) as scene:
        scene.sim.maintenance(venue_of(market), 100)
        await trio.sleep(40)
        await scene.stream.add(market)
        await trio.sleep(50)
        assert BACK not in scene.states(market)
        assert scene.states(market)[-1] == HALTED


NOTICES = [
    (OKX, okx_status("ongoing"), okx_status("pre_open")),
    (OKX, okx_state("suspend"), okx_state("post_only")),
    (OKX, okx_state("never heard of"), okx_state("live")),
    (KRAKEN, kraken_status("cancel_only"), kraken_status("post_only")),
    (DERIBIT, deribit_ticker("locked"), deribit_ticker("open")),
    (DERIBIT, *(deribit("platform_state", price_index="btc_usd", locked=x) for x in (True, False))),
    (DERIBIT, *(deribit("platform_state", maintenance=x) for x in (True, False))),
    ("binance:BTC-USD-PERP", contract("TRADING_CANCEL_ONLY"), contract("TRADING")),
]


@pytest.mark.parametrize(("market", "begin", "end"), NOTICES)
async def test_a_notice_acts_at_once_although_data_flows_and_rest_lags(
    autojump_clock, market, begin, end
):
    async with watching(market, rate=2) as scene:
        scene.sim.inject(venue_of(market), json.dumps(begin))
        await trio.sleep(0.1)
        assert scene.states() == [HALTED]
        await trio.sleep(halts.REST_LAG_S_MAX - 10)
        assert scene.states() == [HALTED]
        scene.sim.inject(venue_of(market), json.dumps(end))
        await trio.sleep(4)
        assert scene.states() == [HALTED, BACK]


@pytest.mark.parametrize(("market", "begin"), [each[:2] for each in NOTICES])
async def test_a_notice_whose_end_is_missed_is_overruled_by_rest(autojump_clock, market, begin):
    async with watching(market, rate=0.5) as scene:
        scene.sim.inject(venue_of(market), json.dumps(begin))
        await trio.sleep(halts.REST_LAG_S_MAX + 15)
        assert scene.states() == [HALTED, BACK]


async def test_a_notice_that_nothing_can_confirm_lapses_once_the_market_moves(autojump_clock):
    simulated = with_rest(KRAKEN, STATUS_PATHS[KRAKEN], lambda call: Response({}, status=404))
    async with watching(KRAKEN, rate=0.5, simulated=simulated) as scene:
        scene.sim.pause()
        scene.sim.inject("kraken", json.dumps(kraken_status("maintenance")))
        await trio.sleep(halts.UNCONFIRMED_WHILE_MOVING_S_MAX + 100)
        assert scene.states() == [HALTED]
        scene.sim.resume()
        await trio.sleep(8)
        assert scene.states() == [HALTED, BACK]


@pytest.mark.parametrize(
    ("market", "frame"),
    [
        (OKX, okx_status("scheduled")),
        (OKX, okx_status("ongoing", service="11")),
        (OKX, {"arg": {"channel": "status"}, "data": {"state": 5}}),
        (KRAKEN, kraken_status("limit_only")),
        (KRAKEN, kraken_status(7)),
        (DERIBIT, deribit("platform_state", price_index="eth_usd", locked=True)),
        (DERIBIT, deribit("platform_state", locked="perhaps")),
        ("binance:BTC-USD-PERP", contract(None)),
    ],
)
async def test_what_is_no_halt_of_ours_changes_nothing(autojump_clock, market, frame):
    async with watching(market) as scene:
        scene.sim.inject(venue_of(market), json.dumps(frame))
        await trio.sleep(5)
        assert scene.states() == []


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [HALTED]),
        ({"state": "scheduled"}, []),
        ({"serviceTypes": [4]}, []),
        ({"product": [2]}, []),
        ({"env": 2}, []),
    ],
)
async def test_bybits_status_halts_only_what_it_names(autojump_clock, changes, expected):
    rows = []
    reply = lambda call: Response({"retCode": 0, "result": {"list": rows}})  # noqa: E731
    async with watching(BYBIT, simulated=with_rest(BYBIT, STATUS_PATHS[BYBIT], reply)) as scene:
        rows.append({"state": "ongoing", "serviceTypes": [5], "product": [1], "env": 1} | changes)
        await trio.sleep(31)
        assert scene.states() == expected


@pytest.mark.parametrize("market", [OKX, DERIBIT, BYBIT])
@pytest.mark.parametrize("status", [200, 403, 429])
async def test_a_system_status_that_fails_stops_no_other_request(autojump_clock, market, status):
    simulated = with_rest(market, STATUS_PATHS[market], lambda call: Response("?", status=status))
    async with watching(market, rate=1, simulated=simulated) as scene:
        await scene.feed.instrument(
            f"{venue_of(market)}:BTC-{'USDC' if market == DERIBIT else 'USDT'}"
        )
        await trio.sleep(100)
        assert scene.states() == []
        assert (
            sum(STATUS_PATHS[market] in x.text for x in scene.sim.requests(venue_of(market))) == 1
        )


async def test_a_retry_after_on_the_system_status_holds_the_other_requests(autojump_clock):
    async with watching(BYBIT) as scene:
        scene.sim.refuse("bybit", 429, 100)
        await trio.sleep(35)
        assert (
            STATUS_PATHS[BYBIT]
            in [x for x in scene.sim.requests("bybit") if x.kind == "http"][-1].text
        )
        scene.sim.pause()  # A book that goes quiet has its list read again.
        await trio.sleep(60)
        assert scene.sim.violations == []


@pytest.mark.parametrize("answer", ["refuses", "ignores", "hangs up", "accepts and hangs up"])
async def test_a_venue_that_serves_no_notices_still_serves_data(autojump_clock, answer):
    venue = installed().get("deribit")
    ((path, socket),) = venue.sockets.items()

    def receive(client, text):
        if "platform_state" not in text:
            socket.receive(client, text)
        elif answer == "refuses":
            client.send({"error": {"code": -32602, "message": "Invalid params"}})
        elif "hangs up" in answer:
            if "accepts" in answer:
                socket.receive(client, text)
            client.close()

    venue = attrs.evolve(venue, sockets={path: attrs.evolve(socket, receive=receive)})
    async with watching(DERIBIT, rate=1, simulated=[venue]) as scene:
        await trio.sleep(5)
        await scene.stream.add("deribit:ETH-USD-PERP")
        await trio.sleep(200)
        assert len(scene.connects(DERIBIT)) == 1 + ("hangs up" in answer)
        await scene.assert_level(DERIBIT, "deribit:ETH-USD-PERP")


async def test_a_halted_book_says_so_when_it_is_read(autojump_clock):
    async with watching(OKX) as scene:
        scene.sim.maintenance("okx", 60)
        await trio.sleep(1)
        with pytest.raises(venuekit.BookNotSynchronized, match="trading service is in maintenance"):
            scene.feed.book(OKX)


async def test_a_launched_contract_is_not_held_by_an_old_copy_of_its_pre_launch_page(
    autojump_clock,
):
    path, launched = "/v5/market/instruments-info", []

    def listing(call):
        is_early = call.params.get("status") == "PreLaunch"
        if is_early and launched:
            return Response({"retCode": 10001, "retMsg": "params error"})
        call.params = {key: value for key, value in call.params.items() if key != "status"}
        reply = SIMULATED_BYBIT.rest[path](call)
        if not launched:
            rows = reply.body["result"]["list"]
            rows[:] = [row | {"status": "PreLaunch"} for row in rows if is_early]
        return reply

    venue = attrs.evolve(SIMULATED_BYBIT, rest={**SIMULATED_BYBIT.rest, path: listing})
    async with (
        open_simulator(venue, in_memory=True, updates_per_s=1) as sim,
        sim.open_feed() as feed,
        feed.subscribe("bybit:ETH-USDT-PERP"),
    ):
        await trio.sleep(20)
        assert feed.health().markets[0].reason == "halted"
        launched.append(True)
        await trio.sleep(100)
        assert feed.health().synchronized
