"""What is OKX's own: its signatures, its two margin modes, and the traps in its rows."""

import json
from decimal import Decimal

import attrs
import msgspec
import pytest
import trio

from tests.inventory.support import Desk, instrument, open_desk, watched
from venuekit import AccountStatus, Drift, Fill, PositionUncertain
from venuekit.adapter import Closing, Refused, Request
from venuekit.adapter.accounts import Doubt, FillData, History, OrderData, Query, Signer
from venuekit.inventory.estimate import SnapshotWindow
from venuekit.inventory.ledger import AccountSnapshot, Ledger
from venues.okx import instruments
from venues.okx.account import ACCOUNTS

(SEGMENT,) = ACCOUNTS.segments
SIGNER = Signer(key="test-key", secret="test-secret", passphrase="test-p", time_ns=17 * 10**17)
SWAP = {"instType": "SWAP", "instId": "BTC-USDT-SWAP"}
SPOT = {"instType": "SPOT", "instId": "BTC-USDT"}
S, DAY = 10**9, 86_400 * 10**9


def order(**changes):
    row = {"ordId": "7", "clOrdId": "a1", "side": "buy", "posSide": "net", "tdMode": "cross"}
    row |= {"ordType": "limit", "px": "9", "sz": "5", "accFillSz": "3", "category": "normal"}
    row |= {"state": "partially_filled", "reduceOnly": "false", "uTime": "1001", "fee": "-0.3"}
    row |= {"tradeId": "100", "fillSz": "2", "fillPx": "9", "fillTime": "1000"}
    return SWAP | row | {"fillFee": "-0.2", "fillFeeCcy": "USDT"} | changes


def record(**changes):
    row = {"tradeId": "100", "billId": "55", "ordId": "7", "clOrdId": "a1", "subType": "1"}
    row |= {"side": "buy", "posSide": "net", "fillSz": "2", "fillPx": "9", "fillTime": "1000"}
    return SWAP | row | {"ts": "1002", "fee": "-0.2", "feeCcy": "USDT"} | changes


def position(**changes):
    row = {"mgnMode": "cross", "posSide": "net", "pos": "2", "avgPx": "9", "markPx": "10"}
    return SWAP | row | {"tradeId": "100", "uTime": "1000", "pTime": "9999"} | changes


def frame(channel, *rows):
    return json.dumps({"arg": {"channel": channel, "uid": "1"}, "data": rows})


def pushed(channel, *rows):
    return SEGMENT.stream.decode(frame(channel, *rows).encode())


def answered(query, *rows):
    body = json.dumps({"code": "0", "msg": "", "data": rows}).encode()
    return list(query.decode(query.request, body))


def history(*rows):
    (query,) = SEGMENT.fills(History(since_ns=0, now_ns=S, instruments=()))
    return answered(query, *rows)


# Signatures and denials


def test_the_signing_vectors():
    signed = SEGMENT.sign(SIGNER, Request("/api/v5/account/positions", {"instType": "SWAP"}))
    assert signed.headers == {
        "OK-ACCESS-KEY": "test-key",
        "OK-ACCESS-PASSPHRASE": "test-p",
        "OK-ACCESS-TIMESTAMP": "2023-11-14T22:13:20.000Z",
        "OK-ACCESS-SIGN": "0FciIsmTQUB0W/z/FWwZJtVJQlx8R2P3dp52+kHC6lI=",
    }
    (login,) = json.loads(SEGMENT.stream.login(SIGNER))["args"]
    assert (login["timestamp"], login["sign"]) == (
        "1700000000",
        "0uAi5j594sWw9rkXI4knzlNhWDTrHUJBZExNMGGD2gs=",
    )


def test_a_client_order_id_stays_one_parameter():
    query = SEGMENT.find_order(instrument("okx"), "a&b=c #")
    assert SEGMENT.sign(SIGNER, query.request).query.endswith("&clOrdId=a%26b%3Dc%20%23")


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (401, b'{"code":"50101","msg":"wrong environment"}', "key"),
        (200, b'{"code":"50119","msg":"no such key"}', "key"),
        (401, b'{"code":"50110","msg":"not from this address"}', "permission"),
        (200, b'{"code":"50120","msg":"no permission"}', "permission"),
        (401, b'{"code":"50102","msg":"expired"}', "clock"),
        (401, b'{"code":"59999","msg":"new"}', "key"),
        (401, b"<html>\xff", "key"),
        (200, b'{"code":"50011","msg":"too many"}', None),
        (200, b'{"code":"0","data":[' + b"{}," * 5000 + b"{}]}", None),
        (502, b"", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_denials(status, body, cause):
    denial = SEGMENT.deny(status, body)
    assert (denial and denial.cause) == cause


async def test_a_wrong_passphrase_is_named_and_not_shown(autojump_clock):
    async with open_desk("okx") as desk, desk.watching(wait=False, passphrase="hunter2") as seen:
        await trio.sleep(5)
        with pytest.raises(PositionUncertain, match="PASSPHRASE incorrect") as error:
            await seen.wait_certain()
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    ("event", "kinds"),
    [
        ({"event": "channel-conn-count", "channel": "orders", "connCount": "2"}, []),
        ({"event": "channel-conn-count-error", "channel": "orders"}, [Refused]),
        ({"event": "error", "code": "60018", "msg": "no such channel"}, [Refused]),
        ({"event": "notice", "code": "64008", "msg": "upgrade"}, [Closing]),
        ({"event": "notice", "code": "64010", "msg": "port"}, []),
    ],
)
def test_events(event, kinds):
    assert [type(each) for each in SEGMENT.stream.decode(json.dumps(event).encode())] == kinds


# Rows


def test_a_fill_is_the_same_by_both_ways_but_for_its_margin_mode():
    fill, row = pushed("orders", order(tdMode="isolated"))
    assert (fill.fee, fill.legs, row.filled) == (Decimal("0.2"), ("isolated net",), 3)
    assert history(record()) == [attrs.evolve(fill, legs=("net", "isolated net"))]


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({"state": "filled", "tradeId": "", "fillSz": "0", "fillPx": ""}, [OrderData]),
        ({"category": "ddh"}, [FillData, OrderData]),
        ({"category": "full_liquidation", "tradeId": "0"}, [Doubt, OrderData]),
        ({"category": "adl", "tradeId": "0"}, [Doubt, OrderData]),
        ({"category": "delivery"}, [Doubt, OrderData]),
        ({"instType": "EVENTS"}, []),
    ],
)
def test_only_a_pushed_trade_is_a_fill(changes, kinds):
    assert [type(each) for each in pushed("orders", order(**changes))] == kinds


@pytest.mark.parametrize(
    ("sub_type", "trade_id", "expected"),
    [
        ("6", "100", ("trade", "100", 100)),
        ("204", "100", ("trade", "100", None)),
        ("329", "", ("trade", "bill-55", None)),
        ("104", "-3", ("liquidation", "bill-55", None)),
        ("125", "-3", ("adl", "bill-55", None)),
        ("112", "0", ("delivery", "bill-55", None)),
    ],
)
def test_only_the_books_trades_are_ordered_by_id(sub_type, trade_id, expected):
    (fill,) = history(record(subType=sub_type, tradeId=trade_id))
    assert (fill.cause, fill.id, fill.sequence) == expected


def test_records_that_are_not_fills():
    assert history(record(subType="236"), record(subType="212")) == []
    odd = history(record(subType="999"), record(subType="112", side="", fillPx=""))
    assert [(type(each), each.venue_ns) for each in odd] == [(Doubt, S)] * 2


def test_an_order_that_is_looked_up_does_not_repeat_its_last_fill():
    query = SEGMENT.find_order(instrument("okx"), "a1")
    assert [type(each) for each in answered(query, order())] == [OrderData]


@pytest.mark.parametrize(
    ("changes", "size", "reduce_only"),
    [
        ({"ordType": "market"}, 5, False),
        (SPOT | {"ordType": "market"}, None, False),
        (SPOT | {"ordType": "market", "tgtCcy": "base_ccy"}, 5, False),
        (SPOT | {"ordType": "market", "side": "sell"}, 5, False),
        (SPOT | {"reduceOnly": "true"}, 5, False),
        ({"reduceOnly": "true"}, 5, True),
        ({"posSide": "short"}, 5, True),
        ({"posSide": "long"}, 5, False),
    ],
)
def test_what_an_order_can_do(changes, size, reduce_only):
    _, row = pushed("orders", order(**changes))
    assert (row.size, row.reduce_only) == (size, reduce_only)


def test_a_stop_order_is_open():
    row = SWAP | {"algoId": "7", "algoClOrdId": "s", "side": "sell", "sz": "4", "cTime": "1000"}
    stop, whole = answered(SEGMENT.orders[1], row, row | {"sz": "", "reduceOnly": "true"})
    assert (stop.id, stop.client_order_id, stop.state, stop.size) == ("algo-7", "s", "open", 4)
    assert (whole.size, whole.reduce_only) == (None, True)


def test_a_short_leg_is_negative_and_dated_by_its_last_change():
    (row,) = pushed("positions", position(posSide="short", mgnMode="isolated"))
    assert (row.leg, row.size, row.sequence, row.venue_ns) == ("isolated short", -2, 100, S)


def test_a_spot_margin_position_is_never_passed_over():
    margin = position(instType="MARGIN", instId="BTC-USDT", posCcy="USDT")
    (doubt,) = answered(SEGMENT.positions[0], margin, margin | {"pos": "0"})
    assert "spot margin position in BTC-USDT" in doubt.detail


@pytest.mark.parametrize(
    "changes",
    [{"pos": ""}, {"pos": "NaN"}, {"mgnMode": "new"}, {"posSide": "short", "pos": "-2"}],
    ids=str,
)
def test_a_bad_position_fails_the_whole_read(changes):
    with pytest.raises((ValueError, ArithmeticError, msgspec.DecodeError)):
        answered(SEGMENT.positions[0], position(), position(**changes))


def test_a_full_page_is_followed_from_its_last_bill():
    rows = [record(billId=str(number)) for number in range(300, 200, -1)]
    following = history(*rows)[-1]
    assert following.request.params == {"begin": 0, "limit": 100, "after": "201"}
    assert not any(isinstance(each, Query) for each in history(*rows[1:]))


def test_fills_from_before_three_days_come_from_the_archive():
    recent, *old = SEGMENT.fills(History(since_ns=DAY, now_ns=9 * DAY, instruments=()))
    assert recent.request.params["begin"] > 6 * DAY // 10**6
    assert len(old) == 5
    for request in (each.request for each in old):
        assert request.path.endswith("fills-history")
        assert request.params["begin"] == DAY // 10**6
        assert request.params["end"] >= recent.request.params["begin"]


# Cross and isolated positions together, which the simulator does not have.


class Modes:
    """A ledger that has read 3 contracts cross, and `isolated` more."""

    CROSS = position(pos="3")

    def __init__(self, isolated):
        market = instrument("okx")
        self.ledger = Ledger("a", "okx", None, SEGMENT.rule, lambda *_: market, lambda _: False)
        self.read(10, [self.CROSS, *([self.isolated(isolated, 99, 1)] if isolated else [])])
        self.position = self.ledger.positions[market.market]

    def isolated(self, size, trade_id, at_s):
        marks = {"tradeId": str(trade_id), "uTime": f"{at_s}000"}
        return position(mgnMode="isolated", pos=str(size), **marks)

    def read(self, at_s, positions, *trades):
        """Each trade is a change, its id and its time."""
        records = [
            record(tradeId=str(n), fillSz=str(abs(x)), fillTime=f"{s}000")
            | {"side": "buy" if x > 0 else "sell"}
            for x, n, s in trades
        ]
        rows = [*answered(SEGMENT.positions[0], *positions), *history(*records)]
        self.ledger.reconcile(
            AccountSnapshot(SnapshotWindow((at_s - 1) * S, at_s * S), rows), at_s * S
        )

    def assert_settled(self, legs):
        assert {leg: lot.size for leg, lot in self.position.lots(False).items()} == legs
        assert self.position.bounds(True)[:2] == (sum(legs.values()),) * 2
        assert [*self.ledger.unconfirmed, *self.ledger.disagreeing, *self.position.disputed] == []


def test_an_unheard_trade_goes_to_the_leg_whose_row_names_it():
    modes = Modes(2)
    modes.read(30, [modes.CROSS, modes.isolated(1, 101, 20)], (-1, 101, 20))
    modes.assert_settled({"net": 3, "isolated net": 1})


@pytest.mark.parametrize(
    ("isolated", "trades"), [(2, [(-2, 101, 20)]), (0, [(4, 101, 20), (-4, 102, 21)])]
)
def test_an_isolated_leg_that_closed_unheard_leaves_the_cross_leg_alone(isolated, trades):
    modes = Modes(isolated)
    modes.read(30, [modes.CROSS], *trades)
    modes.assert_settled({"net": 3})


@pytest.mark.parametrize("row_is_pushed", [False, True])
def test_so_does_one_that_closed_during_a_read(row_is_pushed):
    modes = Modes(2)
    if row_is_pushed:
        modes.ledger.receive(pushed("positions", modes.isolated(0, 101, 20)), 20 * S)
    for at_s in (20, 23):
        modes.read(at_s, [modes.CROSS], (-2, 101, 20))
    modes.assert_settled({"net": 3})


def test_a_trade_that_fits_neither_leg_is_disputed_for_a_while():
    modes = Modes(0)
    for at_s in (30, 33):
        modes.read(at_s, [modes.CROSS], (4, 101, 20))
        assert modes.position.disputed
    for at_s in (90, 93):
        modes.read(at_s, [modes.CROSS], (4, 101, 20))
    modes.assert_settled({"net": 3})


def test_it_is_settled_at_once_if_the_read_was_only_stale():
    modes = Modes(0)
    modes.read(30, [modes.CROSS], (4, 101, 20))
    modes.read(33, [position(pos="7", tradeId="101", uTime="20000")], (4, 101, 20))
    modes.assert_settled({"net": 7})


def test_a_liquidation_that_two_reads_show_counts_once():
    modes, closed = Modes(0), record(subType="104", side="sell", fillSz="3", fillTime="20001")
    modes.ledger.receive(pushed("positions", position(pos="0", uTime="20000")), 20 * S)
    for at_s in (21, 24):
        modes.ledger.reconcile(
            AccountSnapshot(SnapshotWindow((at_s - 1) * S, at_s * S), history(closed)), at_s * S
        )
    modes.assert_settled({})


# Against the simulator


@pytest.mark.parametrize("kind", ["liquidation", "adl"])
async def test_a_forced_close_shows_at_once_and_is_told_once(kind, autojump_clock):
    async with watched("okx", 3) as desk:
        desk.account.force(desk.market, kind, desk.size(1))
        await trio.sleep(0.1)
        assert [each.quantity for each in desk.inventory.positions()] == [2]
        await trio.sleep(700)
        assert [(x.cause, x.size) for x in desk.events(Fill, Drift)] == [(kind, desk.size(1))]
        assert (desk.inventory.net("BTC"), desk.refusal(-12)) == (2, None)


async def test_an_upgrade_is_met_without_a_break(autojump_clock):
    async with watched("okx") as desk:
        desk.events()
        desk.sim.close_soon("okx")
        for _ in range(100):
            desk.trade(Decimal("0.01"))
            await trio.sleep(0.7)
        assert [x.source for x in desk.events(Fill, Drift, AccountStatus)] == ["stream"] * 100
        assert desk.inventory.net("BTC") == 1


async def test_a_subscription_over_the_limit_is_not_trusted(autojump_clock):
    async with watched("okx") as desk:
        desk.sim.inject("okx", '{"event":"channel-conn-count-error","channel":"orders"}')
        await trio.sleep(0.1)
        with pytest.raises(PositionUncertain, match="too many connections"):
            desk.inventory.net("BTC")


async def test_a_long_history_is_paged(autojump_clock):
    async with watched("okx") as desk:
        desk.account.disconnect()
        for _ in range(250):
            desk.trade(Decimal("0.01"))
        await trio.sleep(20)
        assert [each.source for each in desk.events(Fill)] == ["rest"] * 250
        assert desk.inventory.net("BTC") == Decimal("2.5")


async def test_many_accounts_can_be_polled_within_the_limits(autojump_clock):
    async with open_desk("okx") as first:
        desks = [Desk(first.sim, "okx", f"a{number}") for number in range(8)]
        accounts = {each.name: each.account.settings for each in desks}
        first.sim.outage("okx", 1000, accepting=True)
        desks[-1].trade(1)
        async with first.sim.open_inventory(accounts=accounts) as inventory:
            with trio.fail_after(120):
                await inventory.wait_certain()
            assert inventory.net("BTC") == 1


async def test_an_option_that_expires_unannounced_is_read_for(monkeypatch, autojump_clock):
    option, read = instrument("okx", "option"), instruments._instrument
    async with open_desk("okx") as desk:
        desk.account.trade(option.market, "buy", 4)
        soon_ns = desk.account.fills[0].time_ms * 10**6 + 60 * S

        def hasten(row):
            found = read(row)
            return attrs.evolve(found, expiry_ns=soon_ns) if found.expiry_ns else found

        monkeypatch.setattr(instruments, "_instrument", hasten)
        async with desk.watching() as inventory:
            (held,) = inventory.positions()
            assert (held.size, held.netted, inventory.net("BTC")) == (4, False, 0)
            await trio.sleep(70)
            assert "expired" in [each.reason for each in desk.events(AccountStatus)]
            desk.account.vanish(option.market)
            await trio.sleep(40)
            assert [each.size for each in inventory.positions() if each.size] == []
            assert inventory.net("BTC") == 0


@pytest.mark.parametrize("prepared", [False, True])
async def test_a_pair_that_is_listed_later(prepared, autojump_clock):
    async with watched("okx", limits={"NEW": {"max_net": 5}}, spot=["NEW"]) as desk:
        await trio.sleep(20)
        (pair,) = desk.sim.list_asset("okx", "NEW")
        assert desk.refusal(1, market=pair, size=1) == "invalid"
        if prepared:
            await desk.inventory.prepare(pair)
        desk.account.trade(pair, "buy", 3)
        await trio.sleep(0.1 if prepared else 15)
        assert (desk.inventory.net("NEW"), len(desk.events(Fill))) == (3, 1)
        assert [desk.refusal(1, market=pair, size=x) for x in (2, 3)] == [None, "max_net"]


@pytest.mark.parametrize("after_s", [0, 1.5])
async def test_half_liquidated_and_a_partial_read_is_not_flat(after_s, autojump_clock):
    async with watched("okx", 4) as desk:
        await trio.sleep(10)
        desk.account.force(desk.market, "liquidation", desk.size(2))
        await trio.sleep(after_s)
        desk.account.spoil_read("partial")
        for _ in range(100):
            await trio.sleep(0.1)
            assert [each.quantity for each in desk.inventory.positions()] == [2]
        assert desk.inventory.net("BTC") == 2


@pytest.mark.parametrize(("kind", "expected"), [("event_update", 9_000_000), ("snapshot", None)])
def test_a_push_is_dated_by_its_push_time_and_never_by_a_snapshot(kind, expected):
    push = {"arg": {"channel": "positions"}, "eventType": kind}
    frame = json.dumps(push | {"data": [{"uTime": "2", "pTime": "9"}]}).encode()
    assert SEGMENT.stream.decode_time(frame) == expected
