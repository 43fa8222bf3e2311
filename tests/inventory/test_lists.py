"""A segment needs only its own instrument lists, and the gate refuses what it cannot name."""

import pytest
import trio

from tests.inventory.support import instrument, open_desk, watched
from venuekit import PositionUncertain, UsageError
from venuekit.model.log import flush_log
from venuekit.testing import Response
from venuekit.testing.server import VenueServer

SPOT, COINM = "/api/v3/exchangeInfo", "/dapi/v1/exchangeInfo"


@pytest.fixture
def failing(monkeypatch):
    """A path that is put here is answered with its status."""
    statuses, answer = {}, VenueServer.answer

    async def answer_or_fail(server, call):
        if call.path in statuses:
            return Response("", status=statuses[call.path])
        return await answer(server, call)

    monkeypatch.setattr(VenueServer, "answer", answer_or_fail)
    return statuses


async def test_the_lists_of_segments_that_are_not_read_are_never_asked_for(autojump_clock):
    limits = {"BTC": {"max_net": 10}, "NEW": {"max_net": 5}}
    async with open_desk("binance") as desk:
        desk.trade(2)
        async with desk.watching(limits, segments=["usdm"]) as inventory:
            assert [desk.refusal(x) for x in (8, 9)] == [None, "max_net"]
            assert desk.refusal(9, market="binance:BTCUSDT") == "max_net"
            assert desk.refusal(1, market="binance:BTC-USTD-PERP") == "invalid"
            for unread in (instrument("binance", "spot"), instrument("binance", inverse=True)):
                assert desk.refusal(1, market=unread.market) == "not_covered"
            _, prepared, _ = desk.sim.list_asset("binance", "NEW")
            await trio.sleep(70)
            await inventory.prepare(prepared)
            assert desk.refusal(6, market=prepared) == "max_net"
            _, traded, _ = desk.sim.list_asset("binance", "NEWER")
            desk.account.trade(traded, "buy", 3)
            await trio.sleep(90)
            assert inventory.net("NEWER") == 3
        asked = {x.text for x in desk.sim.requests("binance") if "exchangeInfo" in x.text}
        assert asked == {"/fapi/v1/exchangeInfo"}


async def test_a_segment_that_is_not_read_cannot_be_prepared(autojump_clock):
    async with open_desk("binance") as desk, desk.watching(segments=["usdm"]) as inventory:
        with pytest.raises(UsageError, match="Check `segments`"):
            await inventory.prepare("binance:BTC-USDT")


@pytest.mark.parametrize("status", [404, 503])
async def test_spot_that_is_not_counted_holds_up_nothing(status, failing, autojump_clock):
    failing[SPOT] = status
    async with open_desk("binance") as desk, desk.watching() as inventory:
        assert [desk.refusal(x) for x in (10, 11)] == [None, "max_net"]
        # The missing list could have this symbol too.
        assert desk.refusal(1, market="binance:BTCUSDT") == "uncertain"
        assert desk.refusal(1, market="binance:BTC-USDT") == "uncertain"
        _, perpetual, _ = desk.sim.list_asset("binance", "NEW")
        await trio.sleep(70)
        await inventory.prepare(perpetual)
        assert desk.refusal(1, market=perpetual) == "no_limit"


async def test_a_segment_without_its_list_closes_the_gate(failing, caplog, autojump_clock):
    failing[COINM] = 503
    async with open_desk("binance") as desk, desk.watching(wait=False) as inventory:
        desk.trade(2)
        await trio.sleep(100)
        certain = {each.segment: each.certain for each in inventory.accounts()}
        assert certain == {"usdm": True, "coinm": False, "spot": True}
        with pytest.raises(PositionUncertain, match=r"\(coinm\).*instruments.*`segments`"):
            inventory.net("BTC")
        assert desk.refusal(1) == "uncertain"
        inverse = instrument("binance", inverse=True).market
        desk.account.trade(inverse, "buy", 1000)
        desk.reserve(-1, "early", market=inverse, size=1000, reduce_only=True)
        failing.clear()
        await inventory.wait_certain()
        assert inventory.net("BTC") > 3
        assert [desk.refusal(x) for x in (-12, -13)] == [None, "max_net"]
    flush_log()
    assert caplog.text.count("(coinm): unreachable: its instruments") == 1


async def test_a_limit_on_a_market_that_is_not_listed_is_reported(caplog, autojump_clock):
    markets = {f"binance:BTC-{quote}-PERP": {"max_net": 1} for quote in ("USDT", "USTD", "USD")}
    async with open_desk("binance") as desk, desk.watching({"BTC": {"markets": markets}}):
        pass
    flush_log()
    (warning,) = [each for each in caplog.messages if "is not enforced" in each]
    assert "binance:BTC-USTD-PERP" in warning


@pytest.mark.parametrize("noticed_by", ["refresh", "reconnect"])
async def test_a_new_contract_size_reaches_positions_and_the_gate(
    autojump_clock, monkeypatch, noticed_by
):
    answer = VenueServer.answer

    async def resized(server, call):
        response = await answer(server, call)
        if call.path == "/api/v5/public/instruments" and response.status == 200:
            for row in response.body["data"]:
                row["ctVal"] = "0.02" if row["instId"] == "BTC-USDT-SWAP" else row["ctVal"]
        return response

    async with watched("okx", holding=3) as desk:
        await trio.sleep(70)
        assert (desk.inventory.net("BTC"), desk.refusal(3)) == (3, None)
        monkeypatch.setattr(VenueServer, "answer", resized)
        if noticed_by == "reconnect":
            desk.account.disconnect()
        await trio.sleep(900 if noticed_by == "refresh" else 45)
        assert (desk.inventory.net("BTC"), desk.refusal(3)) == (6, "max_net")
