"""What is Bybit's own: its signatures, and the traps in its rows."""

import decimal
import json

import attrs
import pytest
import trio

from tests.inventory.support import Desk, open_desk
from venuekit.adapter import Pong, Request
from venuekit.adapter.accounts import Doubt, Signer
from venuekit.testing import Response, open_simulator
from venues.bybit.account import ACCOUNTS
from venues.bybit.simulator import SIMULATED

(SEGMENT,) = ACCOUNTS.segments
SIGNER = Signer(key="test-key", secret="test-secret", time_ns=1_700_000_000_000 * 10**6)


def test_the_signing_vectors():
    request = Request("/v5/position/list", {"category": "linear", "settleCoin": "USDT"})
    assert SEGMENT.sign(SIGNER, request).headers["X-BAPI-SIGN"] == (
        "337e7e81a0620156b443510e1fef4b05a6d7f7a8a05a2495ed81047fe63cd07f"
    )
    assert json.loads(SEGMENT.stream.login(SIGNER))["args"][1:] == [
        1_700_000_010_000,
        "977d2a1068009c263a4e3e15a2838ccaf62d1eda4ca2ff08b5456910b481b58b",
    ]
    assert "test-" not in repr([SIGNER, SEGMENT.sign(SIGNER, request)])


def executions(kind):
    row = {"category": "linear", "symbol": "BTCUSDT", "execId": "e", "execType": kind, "seq": "7"}
    row |= {"execTime": "1", "side": "Buy", "execQty": "2", "execPrice": "9", "closedSize": "2"}
    return SEGMENT.stream.decode(json.dumps({"topic": "execution", "data": [row]}).encode())


def test_only_known_executions_are_fills():
    (fill,) = executions("BustTrade")
    assert (fill.sequence, fill.legs, fill.cause) == (7, ("net", "short"), "liquidation")
    assert executions("Funding") == []
    assert [type(each) for each in executions("Settle")] == [Doubt]


async def test_a_bundle_counts_in_single_coins(autojump_clock):
    async with open_desk("bybit") as desk:
        _, perpetual, _ = desk.sim.list_asset("bybit", "1000PEPE")
        async with desk.watching({"PEPE": {"max_net": 5000}}) as inventory:
            desk.account.trade(perpetual, "buy", 3)
            await trio.sleep(1)
            assert inventory.net("PEPE") == 3000
            assert [desk.refusal(x, market=perpetual) for x in (2, 3)] == [None, "max_net"]


async def test_an_option_is_listed_and_not_netted(autojump_clock):
    row = {"category": "option", "symbol": "BTC-5MAR32-70000-C-USDT", "positionIdx": 0}
    row |= {"side": "Buy", "size": "4", "seq": 1}
    async with open_desk("bybit") as desk, desk.watching() as inventory:
        desk.sim.inject("bybit", json.dumps({"topic": "position", "data": [row]}))
        await trio.sleep(0.1)
        (option,) = inventory.positions("BTC")
        assert (option.market, option.netted) == ("bybit:BTC-USDT-20320305-70000-C", False)
        assert (option.size, inventory.net("BTC")) == (4, 0)
        assert desk.refusal(1, market=option.market) == "no_limit"


def test_a_balance_is_exact_whatever_the_users_precision():
    coin = {"coin": "BTC", "walletBalance": "12.3456", "spotBorrow": "2", "locked": "1"}
    frame = json.dumps({"topic": "wallet", "data": [{"coin": [coin]}]}).encode()
    with decimal.localcontext(prec=2):
        (balance,) = SEGMENT.stream.decode(frame)
    assert (str(balance.total), str(balance.available)) == ("10.3456", "11.3456")


def test_replies_carry_their_time_and_the_number_of_their_ping():
    pong = json.loads(SEGMENT.stream.heartbeat.numbered(7)) | {"op": "pong"}
    assert SEGMENT.stream.decode(json.dumps(pong).encode()) == [Pong(7)]
    assert SEGMENT.stream.decode(b'{"op":"pong"}') == [Pong()]
    times = [SEGMENT.decode_reply_time(body) for body in (b'{"time":5}', b'{"time":0}', b"{}")]
    assert times == [5_000_000, None, None]


# Pre-launch contracts

LISTS = "/v5/market/instruments-info"
EARLY = "bybit:ETH-USDT-PERP"


def with_pre_launch(phase="ContinuousTrading", answer=SIMULATED.rest[LISTS]):
    listings = [
        attrs.evolve(x, instrument=attrs.evolve(x.instrument, extra={"auction_phase": phase}))
        if x.instrument.market == EARLY
        else x
        for x in SIMULATED.listings
    ]
    venue = attrs.evolve(SIMULATED, listings=listings, rest={**SIMULATED.rest, LISTS: answer})
    return open_simulator(venue, in_memory=True, updates_per_s=0.2)


async def states(sim):
    async with sim.open_feed() as feed:
        found = await feed.instruments("bybit")
    assert len(found) == len({each.market for each in found})
    return {each.market: each.state for each in found}


@pytest.mark.parametrize(
    ("phase", "state"), [("ContinuousTrading", "trading"), ("CallAuction", "halted")]
)
async def test_a_pre_launch_contract_is_listed_and_counted(autojump_clock, phase, state):
    async with with_pre_launch(phase) as sim:
        assert (await states(sim))[EARLY] == state
        desk = Desk(sim, "bybit")
        desk.account.trade(EARLY, "buy", 5)
        await trio.sleep(5)
        with trio.fail_after(60):
            async with desk.watching() as inventory:
                assert (inventory.net("ETH"), inventory.net("BTC")) == (5, 0)


@pytest.mark.parametrize(
    "reply",
    [
        None,
        Response({"retCode": 10001, "retMsg": "params error", "result": {}}),
        Response({"retCode": 0, "result": {}}),
        Response("Not found", status=404),
        Response("Bad gateway", status=502),
    ],
    ids=["ignored", "refused", "empty", "404", "502"],
)
async def test_the_pre_launch_list_can_fail_without_harm(autojump_clock, reply):
    def answer(call):
        return (call.params.pop("status", None) and reply) or SIMULATED.rest[LISTS](call)

    async with with_pre_launch(answer=answer) as sim:
        assert set(await states(sim)) == {x.instrument.market for x in SIMULATED.listings} - {EARLY}


async def test_a_pre_launch_contract_outlasts_a_failure_of_its_list(autojump_clock):
    asked = []

    def answer(call):
        asked.extend([call] if "status" in call.params else [])
        fails = "status" in call.params and len(asked) > 1
        return Response("Bad gateway", status=502) if fails else SIMULATED.rest[LISTS](call)

    async with with_pre_launch(answer=answer) as sim, sim.open_feed() as feed:
        before = await feed.instruments("bybit")
        await trio.sleep(2000)
        assert len(asked) > 2
        assert await feed.instruments("bybit") == before
        assert EARLY in [each.market for each in before]
