"""What is Bybit's own: its signatures, and the traps in its rows."""

import decimal
import json

import trio

from tests.inventory.support import open_desk
from venuekit.adapter import Request
from venuekit.adapter.accounts import Doubt, Signer
from venues.bybit.account import ACCOUNTS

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
