"""What is Deribit's own: its signatures and tokens, its units, and rows that have no mark."""

import json
import logging
from datetime import UTC, datetime
from decimal import Decimal
from random import Random

import attrs
import pytest
import trio

from tests.inventory.support import Desk, instrument, watched
from venuekit import AccountStatus, Drift, Fill, PositionUncertain
from venuekit.adapter import Pong, Refused, Request
from venuekit.adapter.accounts import History, Signer
from venuekit.model.log import flush_log
from venuekit.testing import open_simulator
from venues.deribit.account import ACCOUNTS
from venues.deribit.simulator import SIMULATED

(SEGMENT,) = ACCOUNTS.segments
MS = 10**6
SIGNER = Signer(key="AMANDA", secret="AMANDASECRECT", time_ns=1576074319000 * MS, nonce="1iqt2wls")
TRADE = {"instrument_name": "BTC-PERPETUAL", "trade_id": "7", "trade_seq": 3, "timestamp": 5}
TRADE |= {"direction": "sell", "amount": 10, "price": 9.5, "order_id": None, "liquidity": "M"}
ROW = {"instrument_name": "BTC-PERPETUAL", "kind": "future", "direction": "sell", "size": -600}
ORDER = {"instrument_name": "BTC-PERPETUAL", "order_id": "8", "direction": "buy", "amount": 20}
ORDER |= {"order_state": "untriggered", "price": "market_price", "last_update_timestamp": 5}


def changes(**data):
    params = {"channel": "user.changes.any.any.raw", "data": data}
    return json.dumps({"jsonrpc": "2.0", "method": "subscription", "params": params})


def pushed(**data):
    return SEGMENT.stream.decode(changes(**data).encode())


def answer(query, result):
    return list(query.decode(query.request, json.dumps({"result": result}).encode()))


def history(hours, *instruments):
    span = History(since_ns=0, now_ns=hours * 3_600_000 * MS, instruments=instruments)
    return list(SEGMENT.fills(span))


def test_the_signing_vectors():
    signed = SEGMENT.sign(
        SIGNER, Request("/api/v2/private/get_account_summary", {"currency": "BTC"})
    )
    assert signed.headers["Authorization"] == (
        "deri-hmac-sha256 id=AMANDA,ts=1576074319000,nonce=1iqt2wls,"
        "sig=9bfbc51a2bc372d72cc396cf1a213dc78d42eb74cb7dc272351833ad0de276ab"
    )
    assert json.loads(login := SEGMENT.stream.login(SIGNER))["params"]["signature"] == (
        "56590594f97921b09b18f166befe0d1319b198bbcdad7ca73382de2f88fe9aa1"
    )
    assert SIGNER.secret not in login


@pytest.mark.parametrize(
    ("name", "kind", "size", "in_coin", "expected"),
    [
        ("BTC-PERPETUAL", "future", -600, -0.01, "-600"),
        ("BTC_USDC-PERPETUAL", "future", -600, -0.01, "-0.01"),
        ("BTC_USDC-5MAR32", "future", -6e-3, 1e-7, "-1e-7"),
        ("SOL_USDC-5MAR32-150-C", "option", -30, None, "-30"),
        ("BTC_USDC-PERPETUAL", "future", 0, None, "0"),
    ],
)
def test_a_position_is_in_the_unit_of_its_orders(name, kind, size, in_coin, expected):
    row = ROW | {"instrument_name": name, "kind": kind, "size": size, "size_currency": in_coin}
    assert [each.size for each in answer(SEGMENT.positions[0], [row])] == [Decimal(expected)]


@pytest.mark.parametrize(
    "change",
    [
        {"direction": "zero"},
        {"direction": "buy"},
        {"size": None},
        {"size": "NaN"},
        {"instrument_name": "BTC_USDC-PERPETUAL"},
        {"instrument_name": "BTC_USDC-PERPETUAL", "size_currency": 0},
    ],
    ids=str,
)
def test_a_bad_row_fails_the_whole_read(change):
    with pytest.raises((ValueError, ArithmeticError)):
        answer(SEGMENT.positions[0], [ROW, ROW | change])


def test_a_row_has_the_time_of_its_own_latest_trade_or_none():
    other = TRADE | {"instrument_name": "ETH-PERPETUAL", "timestamp": 99}
    trades = [TRADE | {"timestamp": 6}, TRADE, other]
    assert pushed(trades=trades, positions=[ROW])[-1].venue_ns == 6 * MS
    assert pushed(positions=[ROW])[0].venue_ns is None
    assert answer(SEGMENT.positions[0], [ROW])[0].venue_ns is None


@pytest.mark.parametrize(
    ("mark", "cause"),
    [(None, "trade"), ("T", "trade"), ("M", "liquidation"), ("MT", "liquidation")],
)
def test_the_other_sides_liquidation_is_our_plain_trade(mark, cause):
    (fill,) = pushed(trades=[TRADE | {"liquidation": mark, "fee": -2.1e-7}])
    assert (fill.cause, fill.order_id, fill.fee) == (cause, "", Decimal("-2.1e-7"))


@pytest.mark.parametrize("name", ["BTC-FS-5MAR32_PERP", "SOL_USDC-CBUT111-5MAR32-1_2_3"])
def test_a_combo_counts_by_its_legs_alone(name):
    combo = {"instrument_name": name}
    found = pushed(trades=[TRADE | combo, TRADE | {"combo_id": name}], orders=[ORDER | combo])
    assert [each.symbol for each in found] == ["BTC-PERPETUAL"]


@pytest.mark.parametrize("state", ["untriggered", "triggered", "never heard of"])
def test_an_order_keeps_its_room_until_it_has_surely_ended(state):
    (order,) = pushed(orders=[ORDER | {"order_state": state}])
    assert (order.state, order.size, order.filled, order.price) == ("open", 20, 0, None)


@pytest.mark.parametrize(
    ("code", "reason", "cause"),
    [
        (13004, None, "key"),
        (13009, "invalid_token", "key"),
        (13009, "Timestamp is too old", "clock"),
        (13009, "needs the scope trade:read", "permission"),
        (13021, None, "permission"),
        (10028, None, None),
        (-32602, "bad start_timestamp", None),
    ],
)
def test_errors_mean_the_same_on_both_ways(code, reason, cause):
    body = json.dumps({"id": 1, "error": {"code": code, "data": {"reason": reason}}}).encode()
    denial, (told,) = SEGMENT.deny(400, body), SEGMENT.stream.decode(body)
    assert (denial and denial.cause) == cause
    assert told == denial if cause else isinstance(told, Refused)


def test_a_channel_that_is_left_out_is_a_missing_permission():
    (denial,) = SEGMENT.stream.decode(b'{"id":2,"result":["user.changes.any.any.raw"]}')
    assert (denial.cause, denial.detail) == ("permission", "it left out user.portfolio.any")


def test_only_a_long_gap_asks_the_archive_too():
    recent, long = ([each.request.params for each in history(hours)] for hours in (1, 24))
    assert long == [*recent, *(params | {"historical": "true"} for params in recent)]


@pytest.mark.parametrize(("at", "start"), [(0, {"start_id": "7"}), (-1, {"start_seq": 3})])
def test_pages_go_on_from_the_last_trade_and_never_in_circles(at, start):
    page = {"trades": [TRADE], "has_more": True}
    _, following = answer(history(1, instrument("deribit", "spot"))[at], page)
    assert {k: v for k, v in following.request.params.items() if k.startswith("start")} == start
    with pytest.raises(ValueError, match="do not get past 7"):
        answer(following, page)


async def test_a_thousand_unheard_fills_are_each_told_once(autojump_clock):
    async with watched("deribit") as desk:
        desk.account.disconnect()
        order = desk.place(2)
        for _ in range(1005):
            desk.account.fill(order, "0.001")
        await trio.sleep(20)
        ids = [each.id for each in desk.events(Fill)]
        assert (len(ids), len(set(ids))) == (1005, 1005)
        assert desk.inventory.net("BTC") == Decimal("1.005")


async def test_tokens_are_renewed_on_one_socket_and_never_shown(caplog, autojump_clock):
    caplog.set_level(logging.DEBUG)
    async with watched("deribit", latency_s_max=60) as desk:
        await trio.sleep(1000)
        sent = [each.text for each in desk.sim.requests("deribit") if "public/auth" in each.text]
        login, *renewals = (json.loads(text)["params"] for text in sent)
        tokens = {each["refresh_token"] for each in renewals}
        assert (login["grant_type"], len(renewals), len(tokens)) == ("client_signature", 2, 2)
        error = {"code": 13009, "message": f"spent: {' '.join(tokens)}"}
        desk.sim.inject("deribit", json.dumps({"id": 1, "error": error}))
        await trio.sleep(0.1)
        shown = repr(desk.events(AccountStatus))
    flush_log()
    assert "spent" in shown
    assert "refresh." not in shown + caplog.text


async def test_a_key_that_is_revoked_and_restored(autojump_clock):
    async with watched("deribit", 2, reconcile_s=3000, latency_s_max=60) as desk:
        desk.account.deny("key")
        await trio.sleep(460)
        with pytest.raises(PositionUncertain, match="does not accept the key"):
            desk.inventory.net("BTC")
        desk.account.deny(None)
        desk.trade(1)
        await trio.sleep(310)
        assert desk.inventory.net("BTC") == 3


async def test_an_option_is_listed_and_not_netted(autojump_clock):
    option = instrument("deribit", "option").market
    async with watched("deribit", 1) as desk:
        desk.account.trade(option, "sell", 4)
        for wait_s in (0.1, 310):
            await trio.sleep(wait_s)
            (held,) = [each for each in desk.inventory.positions("BTC") if each.market == option]
            assert (held.size, held.netted, desk.inventory.net("BTC")) == (-4, False, 1)
        assert desk.refusal(1, market=option) == "no_limit"


async def test_a_market_listed_after_the_start_is_found(autojump_clock):
    async with watched("deribit") as desk:
        await trio.sleep(20)
        (market,) = desk.sim.list_asset("deribit", "NEW")
        desk.account.trade(market, "buy", 3)
        await trio.sleep(0.1)
        with pytest.raises(PositionUncertain, match="unlisted"):
            desk.inventory.net("NEW")
        await trio.sleep(15)
        assert (desk.inventory.net("NEW"), len(desk.events(Fill))) == (3, 1)


async def test_an_expiry_of_which_nothing_is_sent_is_read(autojump_clock):
    *listings, last = SIMULATED.listings
    expiry_ns = (int(datetime(2030, 1, 1, tzinfo=UTC).timestamp()) + 100) * 10**9
    future = attrs.evolve(
        last.instrument, native="BTC_USDC-1JAN30", kind="future", expiry_ns=expiry_ns
    )
    venue = attrs.evolve(SIMULATED, listings=(*listings, attrs.evolve(last, instrument=future)))
    async with open_simulator(venue, in_memory=True, updates_per_s=0.2) as sim:
        desk = Desk(sim, "deribit")
        desk.account.trade(future.market, "buy", 2)
        async with desk.watching() as inventory:
            await trio.sleep_until(99)
            assert inventory.net("BTC") == 2
            desk.events()
            await trio.sleep(20)  # Delivery takes a while, so the first reads still show it.
            assert "expired" in [each.reason for each in desk.events(AccountStatus)]
            desk.account.vanish(future.market)
            await trio.sleep(40)
            assert inventory.net("BTC") == 0


@pytest.mark.parametrize("how", ["partial", "stale"])
async def test_a_read_that_misses_what_the_stream_missed_is_not_believed(how, autojump_clock):
    async with watched("deribit", reconcile_s=20) as desk:
        desk.account.spoil_change("lost")
        desk.account.spoil_read(how, 60)
        desk.trade(3)
        while not desk.events(Fill):
            await trio.sleep(0.1)
        assert desk.refusal(8) == "uncertain"
        await trio.sleep(10)
        assert desk.inventory.net("BTC") == 3


@pytest.mark.parametrize("mode", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("kind", ["perpetual", "spot"])
async def test_bursts_that_race_the_reads_stay_certain_and_right(kind, mode, autojump_clock):
    dice, market, truths = Random(1), instrument("deribit", kind).market, [(0, 0)]
    settings = {"spot": ["BTC"], "mode": mode, "reconcile_s": 4, "confirmation_s_max": 15}
    async with watched("deribit", limits={}, **settings) as desk:
        desk.account.latency_s = 0.3
        desk.sim.lag("deribit", 0.05)
        for _ in range(300):
            for _ in range(dice.randint(1, 3)):  # All in one millisecond.
                coins = dice.choice([-3, -1, 1, 2])
                desk.account.trade(market, "buy" if coins > 0 else "sell", abs(coins))
                truths.append((trio.current_time(), truths[-1][1] + coins))
            await trio.sleep(dice.choice([0.01, 0.1, 0.4]))
            since_s = trio.current_time() - (1 if mode == "optimistic" else 6)
            start = sum(at_s < since_s for at_s, _ in truths[1:])
            assert desk.inventory.net("BTC") in [net for _, net in truths[start:]]
        await trio.sleep(10)
        assert (desk.inventory.net("BTC"), desk.events(Drift)) == (truths[-1][1], [])


@pytest.mark.parametrize("placeholder", ["OTO-1", "USDC-OTO-1"])
@pytest.mark.parametrize("successor_first", [True, False])
async def test_a_placeholder_hands_its_room_to_its_successor(
    autojump_clock, placeholder, successor_first
):
    async with watched("deribit") as desk:

        async def push(order_id, state, **more):
            row = ORDER | {"instrument_name": desk.instrument.native, "amount": 3} | more
            row |= {"order_id": order_id, "order_state": state, "last_update_timestamp": now_ms}
            desk.sim.inject("deribit", changes(orders=[row]))
            await trio.sleep(0.1)

        desk.account.deposit("BTC", 1)
        now_ms = desk.account.balances["BTC"].time_ms
        await push(placeholder, "untriggered")
        if successor_first:
            await push("501", "open")
        await push(placeholder, "triggered", filled_amount=3, trigger_order_id="501")
        assert [each.id for each in desk.inventory.orders()] == ["501"]
        assert [desk.refusal(size) for size in (7, 8)] == [None, "max_net"]
        await push("501", "cancelled")
        assert (desk.refusal(10), desk.inventory.net("BTC")) == (None, 0)


@pytest.mark.parametrize(("order_id", "state"), [("9", "open"), ("OTO-1", "untriggered")])
def test_other_orders_that_name_a_trigger_stay_open(order_id, state):
    row = ORDER | {"order_id": order_id, "order_state": state, "trigger_order_id": "SLTS-3"}
    assert [(each.id, each.state) for each in pushed(orders=[row])] == [(order_id, "open")]


def test_replies_carry_their_time_and_the_number_of_their_ping():
    reply = {"id": json.loads(SEGMENT.stream.heartbeat.numbered(1))["id"], "usOut": 1500}
    frame = json.dumps(reply | {"result": {}}).encode()
    assert SEGMENT.stream.decode(frame) == [Pong(1)]
    assert SEGMENT.stream.decode_time(frame) == SEGMENT.decode_reply_time(frame) == 1_500_000
    assert SEGMENT.decode_reply_time(b'{"result":[]}') is None
