"""What is Binance's own: its signatures, listen keys, three segments, and the traps in its rows."""

import json
import logging
from decimal import Decimal

import attrs
import msgspec
import pytest
import trio

from tests.inventory.support import instrument, open_desk, watched
from venuekit import AccountStatus, Drift, Fill, PositionUncertain, UsageError
from venuekit.adapter import Closing, Refused, Request
from venuekit.adapter.accounts import Denial, Doubt, Expired, History, LoggedIn, Signer
from venuekit.model.log import flush_log
from venues.binance import account as adapter

USDM, COINM, SPOT = adapter.ACCOUNTS.segments
SIGNER = Signer(key="test-key", secret="test-secret", time_ns=1_700_000_000_000 * 10**6)
MS = 10**6


def test_the_signing_vectors():
    signed = USDM.sign(SIGNER, Request("/fapi/v1/userTrades", {"symbol": "BTCUSDT"}))
    assert signed.headers == {"X-MBX-APIKEY": "test-key"}
    assert signed.query == (
        "symbol=BTCUSDT&recvWindow=5000&timestamp=1700000000000"
        "&signature=a4b2c9e8390e9bd856583c2eb47a5df7db1255895ee0bace0ae23f1d3eae1927"
    )
    assert json.loads(SPOT.stream.login(SIGNER))["params"]["signature"] == (
        "40b4b78df402bffcf600b5c8b83721f029b92dcf6287b6460f5947ed53376448"
    )
    keyed = COINM.sign(SIGNER, COINM.stream.listen_key.request)
    assert (keyed.query, keyed.headers) == ("", signed.headers)


def test_the_streams_addresses():
    assert [
        each.stream.listen_key.address(each.stream.addresses["production"], "k/&")
        for each in (USDM, COINM)
    ] == [
        "wss://fstream.binance.com/private/ws?listenKey=k%2F%26"
        "&events=ORDER_TRADE_UPDATE/ACCOUNT_UPDATE/ALGO_UPDATE/listenKeyExpired",
        "wss://dstream.binance.com/ws/k%2F%26",
    ]


# Messages in the documented shapes

REPORT = {"s": "BTCUSDT", "c": "mine", "S": "SELL", "o": "LIMIT", "q": "5", "p": "90", "i": 8}
REPORT |= {"x": "TRADE", "X": "PARTIALLY_FILLED", "l": "2", "z": "3", "L": "91", "T": 7, "t": 44}
TRADE = {"symbol": "BTCUSDT", "id": 44, "orderId": 8, "price": "91", "qty": "2", "time": 7}


def pushed(segment, message):
    return list(segment.stream.decode(json.dumps(message).encode()))


def answered(query, reply):
    return list(query.decode(query.request, json.dumps(reply).encode()))


def reported(**changes):
    return pushed(USDM, {"e": "ORDER_TRADE_UPDATE", "E": 9, "T": 7, "o": REPORT | changes})


def history(segment, hours=1):
    span = {"since_ns": 0, "now_ns": hours * 3600 * 10**9}
    return list(segment.fills(History(**span, instruments=(instrument("binance"),))))


def test_a_fill_is_the_same_on_the_stream_and_over_rest():
    fill, order = reported(ps="LONG", n="0.1", N="USDT")
    assert (fill.id, fill.side, fill.size, fill.price) == ("44", "sell", 2, 91)
    assert (order.state, order.size, order.filled, order.reduce_only) == ("open", 5, 3, True)
    row = TRADE | {"side": "SELL", "positionSide": "LONG"}
    row |= {"commission": "0.1", "commissionAsset": "USDT"}
    assert answered(*history(USDM), [row]) == [attrs.evolve(fill, client_order_id="")]
    fill, _ = pushed(SPOT, {"event": {"e": "executionReport", **REPORT, "N": None, "C": ""}})
    assert answered(*history(SPOT), [TRADE | {"isBuyer": False}]) == [
        attrs.evolve(fill, client_order_id="")
    ]


@pytest.mark.parametrize(
    ("name", "status", "cause"),
    [
        ("autoclose-17", "NEW", "liquidation"),
        ("adl_autoclose", "NEW_ADL", "adl"),
        ("settlement_autoclose-17", "FILLED", "delivery"),
    ],
)
def test_a_forced_fill_is_known_by_its_quantity(name, status, cause):
    fill, order = reported(c=name, x="CALCULATED", X=status, q="2", z="2")
    assert (fill.cause, fill.size, order.state) == (cause, 2, "filled")


def test_what_only_looks_like_a_fill():
    assert pushed(USDM, {"e": "TRADE_LITE", **REPORT}) == []
    assert pushed(SPOT, {"event": {"e": "balanceUpdate", "a": "BTC", "d": "1", "T": 7}}) == []
    assert [each.state for each in reported(x="AMENDMENT", l="0", t=0)] == ["open"]
    assert isinstance(reported(t=0)[0], Doubt)


def test_a_cancelled_spot_order_keeps_its_own_name():
    report = REPORT | {"x": "CANCELED", "X": "CANCELED", "l": "0", "t": -1, "c": "new", "C": "old"}
    (order,) = pushed(SPOT, {"event": {"e": "executionReport", **report}})
    assert (order.client_order_id, order.state) == ("old", "cancelled")


def test_rows_and_balances():
    short = {"s": "BTCUSD_PERP", "pa": "-3", "ep": "90", "cr": "1", "up": "0", "ps": "SHORT"}
    change = {"m": "ORDER", "B": [{"a": "BTC", "wb": "2", "cw": "1", "bc": "0"}], "P": [short]}
    wallet, leg = pushed(COINM, {"e": "ACCOUNT_UPDATE", "E": 9, "T": 7, "i": "x", "a": change})
    assert (leg.segment, leg.leg, leg.size, leg.venue_ns) == ("coinm", "short", -3, 7 * MS)
    row = {"asset": "BTC", "walletBalance": "2", "availableBalance": "1"}
    (read,) = answered(*COINM.balances, {"assets": [row], "positions": []})
    assert (wallet.total, read.total, read.available) == (2, 2, 1)
    (read,) = answered(*USDM.balances, [{"asset": "USDT", "balance": "4"}])
    assert (read.asset, read.total) == ("USDT", 4)
    event = {"e": "outboundAccountPosition", "u": 7, "B": [{"a": "BTC", "f": "1", "l": "2"}]}
    (holding,) = pushed(SPOT, {"event": event})
    assert (holding.total, holding.available, holding.venue_ns) == (3, 1, 7 * MS)


@pytest.mark.parametrize(
    "change",
    [{"positionAmt": ""}, {"positionAmt": "NaN"}, {"positionSide": "SHORT"}, {"positionSide": "X"}],
    ids=str,
)
def test_a_bad_row_fails_the_whole_reply(change):
    row = {"symbol": "BTCUSDT", "positionSide": "BOTH", "positionAmt": "1", "entryPrice": "9"}
    assert len(answered(*USDM.positions, [row])) == 1
    with pytest.raises((ValueError, ArithmeticError, msgspec.ValidationError)):
        answered(*USDM.positions, [row, row | change])


@pytest.mark.parametrize(
    ("segment", "message", "kind"),
    [
        (USDM, {"e": "listenKeyExpired", "E": "9", "listenKey": "k"}, Expired),
        (SPOT, {"subscriptionId": 0, "event": {"e": "eventStreamTerminated"}}, Expired),
        (SPOT, {"event": {"e": "serverShutdown", "E": 9}}, Closing),
        (SPOT, {"id": "login", "status": 200, "result": {"subscriptionId": 0}}, LoggedIn),
        (SPOT, {"id": "login", "status": 401, "error": {"code": -2015, "msg": "No."}}, Denial),
        (SPOT, {"id": "login", "status": 429, "error": {"code": -1003, "msg": "No."}}, Refused),
    ],
)
def test_what_ends_or_starts_a_stream(segment, message, kind):
    assert [type(each) for each in pushed(segment, message)] == [kind]


def test_a_long_history_is_asked_for_in_spans_that_leave_no_gap():
    spans = [
        (x.request.params["startTime"], x.request.params["endTime"]) for x in history(SPOT, 30)
    ]
    assert spans == [(0, 86_399_999), (86_400_000, 108_000_000)]
    assert len(history(USDM, 8 * 24)) == 2


# Against the simulator


def connects(desk):
    return [each.text for each in desk.sim.requests("binance") if each.kind == "connect"]


async def test_a_conditional_order_holds_room_through_its_trigger(autojump_clock):
    async with watched("binance", segments=["usdm"]) as desk:
        desk.reserve(6, "stop")
        now_ms = desk.account.orders[desk.place(-1)].time_ms
        stop = {"caid": "stop", "aid": 3, "s": "BTCUSDT", "S": "BUY", "ps": "BOTH", "q": "6"}
        placed = REPORT | {"c": "stop", "S": "BUY", "q": "6", "l": "0", "z": "0", "T": now_ms}
        for name, order, room in [
            ("ALGO_UPDATE", stop | {"X": "NEW", "ai": ""}, 4),
            ("ALGO_UPDATE", stop | {"X": "TRIGGERED", "ai": "8"}, 4),
            ("ORDER_TRADE_UPDATE", placed | {"X": "NEW"}, 4),
            ("ORDER_TRADE_UPDATE", placed | {"X": "CANCELED"}, 10),
            ("ALGO_UPDATE", stop | {"X": "FINISHED", "ai": "8"}, 10),
        ]:
            desk.sim.inject("binance", json.dumps({"e": name, "T": now_ms, "o": order}))
            await trio.sleep(0.01)
            assert (desk.refusal(room), desk.refusal(room + 1)) == (None, "max_net")


def test_a_listed_stop_that_closes_all_has_no_size():
    row = {"algoId": 3, "clientAlgoId": "stop", "symbol": "BTCUSD_PERP", "side": "SELL"}
    row |= {"positionSide": "BOTH", "algoStatus": "NEW", "quantity": "0", "price": "0"}
    row |= {"actualOrderId": "", "closePosition": True, "updateTime": 7}
    (order,) = answered(COINM.orders[0], [row])
    assert (order.id, order.state, order.size, order.reduce_only) == ("algo-3", "open", None, True)


async def test_over_a_page_of_missed_fills_is_told_once(autojump_clock):
    async with watched("binance", segments=["usdm"]) as desk:
        desk.account.disconnect()
        order = desk.place(2)
        for _ in range(1100):
            desk.account.fill(order, "0.001")
        await trio.sleep(20)
        fills = desk.events(Fill)
        assert len(fills) == len({each.id for each in fills}) == 1100
        assert desk.inventory.net("BTC") == Decimal("1.1")


async def test_each_segment_has_its_own_symbols(autojump_clock):
    inverse = instrument("binance", inverse=True).market
    async with watched("binance", spot=["BTC"]) as desk:
        desk.account.trade("binance:BTC-USDT", "buy", 3)
        desk.account.trade(inverse, "sell", 5)
        desk.trade(-1)
        for wait_s in (1, 310):
            await trio.sleep(wait_s)
            sizes = {each.market: each.size for each in desk.inventory.positions("BTC")}
            assert sizes == {"binance:BTC": 3, inverse: -5, desk.market: -1}
        assert [type(each) for each in desk.events(Fill, Drift)] == [Fill] * 3


async def test_a_segment_that_is_left_out_is_not_asked_and_not_covered(autojump_clock):
    async with watched("binance", segments=["USDM"]) as desk:
        inverse = instrument("binance", inverse=True).market
        assert (desk.refusal(1), desk.refusal(1, market=inverse)) == (None, "not_covered")
        signed = [x.text for x in desk.sim.requests("binance") if "signature" in x.text]
        assert {text.split("/")[1] for text in signed} == {"fapi"}


async def test_a_halted_coin_contract_is_not_taken_for_closed(autojump_clock):
    inverse = instrument("binance", inverse=True).market
    async with watched("binance", reconcile_s=20) as desk:
        desk.account.trade(inverse, "buy", 5)
        await trio.sleep(1)
        desk.sim.amend(inverse, state="halted")
        await trio.sleep(60)
        assert [each.size for each in desk.inventory.positions()] == [5]
        assert desk.events(Drift) == []


async def test_a_listen_key_is_kept_alive_and_secret(caplog, autojump_clock):
    caplog.set_level(logging.DEBUG)
    async with watched("binance", segments=["usdm"], latency_s_max=60) as desk:
        await trio.sleep(3700)
        (address,) = [each for each in connects(desk) if "listenKey" in each]
        desk.account.expire_stream()
        await trio.sleep(0.1)
        with pytest.raises(PositionUncertain, match="listen key has expired") as error:
            desk.inventory.net("BTC")
        await trio.sleep(10)
        keys = {each.partition("=")[2] for each in connects(desk) if "listenKey" in each}
        assert len(keys) == 2
        shown = repr([error.value, desk.events(object)])
    flush_log()
    assert address.partition("=")[2] in keys
    assert not any(key in shown + caplog.text for key in keys)


def redeclare(monkeypatch, **changes):
    segment = attrs.evolve(USDM, stream=attrs.evolve(USDM.stream, **changes))
    monkeypatch.setattr(adapter, "ACCOUNTS", attrs.evolve(adapter.ACCOUNTS, segments=(segment,)))


async def test_a_key_that_is_not_renewed_lapses(monkeypatch, autojump_clock):
    redeclare(monkeypatch, listen_key=attrs.evolve(USDM.stream.listen_key, renew_s=9999))
    async with watched("binance", latency_s_max=60) as desk:
        desk.events()
        await trio.sleep(3620)
        assert "listen key has expired" in desk.events(AccountStatus)[0].detail


async def test_a_failed_renewal_withdraws_trust(autojump_clock):
    async with watched("binance", segments=["usdm"], reconcile_s=1000) as desk:
        await trio.sleep(290)
        desk.events()
        desk.sim.refuse("binance", 500, 15)
        await trio.sleep(60)
        first, *_, last = desk.events(AccountStatus)
        assert ("not renewed" in first.detail, last.certain, last.streaming) == (True, True, True)


async def trade_steadily(desk, market, for_s):
    """Each fill must come once, by the stream, with no doubt between."""
    desk.events()
    for turn in range(for_s * 2):
        desk.account.trade(market, ("buy", "sell")[turn % 2], 1)
        await trio.sleep(0.5)
    told = desk.events(Fill, AccountStatus, Drift)
    assert [getattr(each, "source", each) for each in told] == ["stream"] * for_s * 2


async def test_an_old_connection_is_replaced_without_a_break(monkeypatch, autojump_clock):
    redeclare(monkeypatch, lifetime_s=40)
    async with watched("binance") as desk:
        await trade_steadily(desk, desk.market, 100)
        assert sum("listenKey" in each for each in connects(desk)) == 3


async def test_a_shutdown_notice_is_met_without_a_break(autojump_clock):
    async with watched("binance", segments=["spot"], spot=["BTC"]) as desk:
        desk.sim.close_soon("binance", 30)
        await trade_steadily(desk, "binance:BTC-USDT", 40)
        assert connects(desk).count("/ws-api/v3") == 2


async def test_a_new_listing_is_found_by_its_fill(autojump_clock):
    async with watched("binance", limits={"PEPE": {"max_net": 5000}}) as desk:
        _, perpetual, _ = desk.sim.list_asset("binance", "1000PEPE")
        desk.account.trade(perpetual, "buy", 3)
        await trio.sleep(0.1)
        with pytest.raises(PositionUncertain, match="1000PEPEUSDT"):
            desk.inventory.net("PEPE")
        with trio.fail_after(90):
            await desk.inventory.wait_certain()
        assert (desk.inventory.net("PEPE"), len(desk.events(Fill))) == (3000, 1)


async def test_a_new_listing_can_be_prepared(autojump_clock):
    async with watched("binance", limits={"NEW": {"max_net": 5}}) as desk:
        _, perpetual, _ = desk.sim.list_asset("binance", "NEW")
        assert desk.refusal(1, market=perpetual) == "invalid"
        await trio.sleep(70)
        await desk.inventory.prepare(perpetual)
        assert [desk.refusal(x, market=perpetual) for x in (5, 6)] == [None, "max_net"]


@pytest.mark.parametrize(
    ("segment", "symbol", "name"),
    [
        ("spot", "WBTCFDUSD", "binance:WBTC-FDUSD"),
        ("usdm", "BTCDOMUSDT", "binance:BTCDOM-USDT-PERP"),
        ("usdm", "ETHUSDT_350330", "binance:ETH-USDT-20350330"),
        ("coinm", "SOLUSD_PERP", "binance:SOL-USD-PERP"),
    ],
)
def test_a_symbol_is_sought_in_its_own_segment(segment, symbol, name):
    assert str(USDM.identify(segment, symbol)) == name


@pytest.mark.parametrize("inverse", [False, True])
async def test_a_future_that_expires_unannounced_is_read(inverse, autojump_clock):
    async with open_desk("binance") as desk:
        exchange = desk.sim._world.server("binance").exchange
        listing = exchange.listings[instrument("binance", "future", inverse=inverse).market]
        ending = {"native": "BTC_010101", "expiry_ns": (exchange.time_ms() + 30_000) * MS}
        future = attrs.evolve(listing.instrument, **ending, market="")
        exchange.add(attrs.evolve(listing, instrument=future))
        desk.account.trade(future.market, "buy", 2)
        async with desk.watching() as inventory:
            await trio.sleep(25)
            assert [each.size for each in inventory.positions()] == [2]
            desk.account.vanish(future.market)
            await trio.sleep(20)
            assert inventory.net("BTC") == 0
            assert "expired" in [each.reason for each in desk.events(AccountStatus)]


async def test_polling_fits_the_shared_weight_and_the_default_bound(autojump_clock):
    async with watched("binance", 2) as desk:
        desk.sim.outage("binance", 200, accepting=True)
        await trio.sleep(20)
        for _ in range(300):
            await trio.sleep(0.5)
            assert desk.inventory.net("BTC") == 2


async def test_the_pessimistic_mode_keeps_up_by_default(autojump_clock):
    async with watched("binance", mode="pessimistic") as desk:
        for turn in range(200):
            desk.trade((1, -1, 2, -2)[turn % 4])
            await trio.sleep(0.37)
            assert desk.inventory.net("BTC") in (0, 1, 2)


async def test_a_bound_that_the_pessimistic_mode_cannot_keep_is_refused(autojump_clock):
    async with open_desk("binance") as desk:
        with pytest.raises(UsageError, match=r"main.*every 6 s.*latency_s_max.* 9"):
            async with desk.watching(mode="pessimistic", latency_s_max=5):
                pass


@pytest.mark.parametrize(
    ("count", "settings", "warning"),
    [
        (1, {}, None),
        (2, {"segments": ["usdm"]}, None),
        (3, {"segments": ["usdm", "coinm"]}, "takes about 5,340 of the 2,400"),
        (1, {"segments": ["usdm"], "latency_s_max": 5}, "read at most every 6 s"),
    ],
)
async def test_polls_that_cannot_keep_up_are_told_once(
    count, settings, warning, caplog, autojump_clock
):
    async with open_desk("binance") as desk:
        accounts = {
            f"a{number}": desk.sim.add_account("binance", f"a{number}").settings | settings
            for number in range(count)
        }
        async with desk.sim.open_inventory(accounts=accounts) as inventory:
            await inventory.wait_certain()
            await trio.sleep(10)
    flush_log()
    assert [warning in each.message for each in caplog.records] == [True] * bool(warning)


async def test_the_simulated_futures_segments_share_their_weight(autojump_clock):
    async with open_desk("binance") as desk:
        async with desk.watching(segments=["usdm", "coinm"]):
            pass
        meters = desk.sim._world.server("binance").exchange.quota_usage
        assert [meter.used > 170 for quota, meter in meters.items() if quota.count == 2400] == [
            True
        ]


async def test_earn_is_a_balance_and_no_position(autojump_clock):
    async with open_desk("binance") as desk:
        desk.sim.list_asset("binance", "LDX")
        for asset in ("BTC", "LDBTC", "LDO", "LDX"):
            desk.account.deposit(asset, 2)
        await trio.sleep(5)
        async with desk.watching(spot=True, segments=["spot"]) as inventory:
            desk.account.deposit("LDLDO", 3)
            await trio.sleep(1)
            nets = {each.asset: each.net for each in inventory.exposures()}
            assert nets == {"BTC": 2, "LDO": 2, "LDX": 2}
            assert {"LDBTC", "LDLDO"} < {each.asset for each in inventory.balances()}
