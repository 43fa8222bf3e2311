"""Candles and liquidations on Gate, Bitget, KuCoin, Kraken Futures and Bitfinex.

The real ones, of Gate and KuCoin, are read in those venues' own tests.
"""

from decimal import Decimal

import pytest
import trio

from tests.faults.support import ADAPTERS
from tests.feed.support import only, venue_of
from tests.venues.replays import faults
from tests.venues.support import MS, decode, encode, instrument
from venuekit import Candle, Status
from venuekit.adapter import Accepted, CandleData, LiquidationData
from venuekit.testing import open_simulator

GATE_SPOT, GATE_USDT = ADAPTERS.get("gate").segments
BITGET_SPOT, BITGET_USDT = ADAPTERS.get("bitget").segments
(KUCOIN,) = ADAPTERS.get("kucoin").segments
(BITFINEX,) = ADAPTERS.get("bitfinex").segments
(KRAKEN_FUTURES,) = ADAPTERS.get("krakenfutures").segments
# It opens at 2, rises to 4, falls to 1 and closes at 3, with a volume of 5.
FIGURES = 3_600_000 * MS, *map(Decimal, "24135")
GATE_PRICES = {"o": "2", "h": "4", "l": "1", "c": "3"}


def gate(channel, result):
    return {"channel": channel, "event": "update", "result": result}


def test_gates_volume_is_the_base_on_spot_and_contracts_on_perpetuals():
    row = {"n": "1h_A_B", **GATE_PRICES}
    spot = gate("spot.candlesticks", row | {"t": "3600", "v": "15", "a": "5", "w": True})
    assert decode(GATE_SPOT, spot) == [CandleData("A_B", "1h", *FIGURES, closed=True)]
    perpetual = gate("futures.candlesticks", [row | {"t": 3600, "v": 5, "a": "15"}])
    assert decode(GATE_USDT, perpetual) == [CandleData("A_B", "1h", *FIGURES, in_contracts=True)]


def test_gate_can_acknowledge_candles_by_their_payload():
    reply = {"channel": "spot.candlesticks", "event": "subscribe", "payload": ["1m", "A_B"]}
    found = decode(GATE_SPOT, reply | {"result": {"status": "success"}})
    assert found == [Accepted(None, ("spot.candlesticks:1m_A_B",))]


@pytest.mark.parametrize("time_key", ["time", "time_ms"])
@pytest.mark.parametrize(("size", "side"), [(-2, "sell"), ("2", "buy")])
def test_the_sign_of_a_gate_liquidation_is_the_orders(time_key, size, side):
    row = {"contract": "A_B", "price": "3", "size": size, time_key: 7}
    found = decode(GATE_USDT, gate("futures.public_liquidates", [row]))
    assert found == [LiquidationData("A_B", Decimal(3), Decimal(2), side, 7 * MS)]


def test_bitgets_first_message_ends_with_the_forming_candle_and_its_days_are_utc():
    def read(channel):
        arg = {"instType": "SPOT", "channel": channel, "instId": "AB"}
        rows = [[start, *"24135", "15", "15"] for start in ("172800000", "86400000")]
        return decode(BITGET_SPOT, {"action": "snapshot", "arg": arg, "data": rows, "ts": 7})

    found = [(each.interval, each.start_ns // MS, each.past) for each in read("candle1Dutc")]
    assert found == [("1d", 86_400_000, True), ("1d", 172_800_000, False)]
    assert read("candle1D") == []


def test_bitfinex_sends_a_list_newest_first_and_then_single_rows():
    state, row = BITFINEX.state(), [3_600_000, 2, 3, 4, 1, 5]

    def read(frame):
        return BITFINEX.decode(encode(frame), state)

    ack = {"event": "subscribed", "channel": "candles", "chanId": 9, "key": "trade:1h:tAF0:BF0"}
    assert read(ack) == [Accepted(None, ["candles trade:1h:tAF0:BF0"])]
    assert read([9, [], 1])[1:] == []
    _, older, newest = read([9, [[7_200_000, *row[1:]], row], 2])
    assert (older, newest.past) == (CandleData("tAF0:BF0", "1h", *FIGURES, past=True), False)
    assert read([9, row, 3])[1:] == [CandleData("tAF0:BF0", "1h", *FIGURES)]


def test_a_kraken_futures_snapshot_ends_with_the_forming_candle():
    row = {"symbol": "PF_AB", "interval": 60, "open": 2, "high": 4, "low": 1, "close": 3}
    rows = [row | {"volume": 5, "interval_begin": f"1970-01-01T0{n}:00:00Z"} for n in (2, 1)]
    older, newest = decode(KRAKEN_FUTURES, {"channel": "ohlc", "type": "snapshot", "data": rows})
    assert (older, newest.past) == (CandleData("PF_AB", "1h", *FIGURES, past=True), False)


async def test_the_candles_of_an_inverse_kraken_contract_are_refused(autojump_clock):
    events = []
    async with (
        open_simulator("krakenfutures", in_memory=True) as sim,
        sim.open_feed() as feed,
        feed.subscribe(
            "krakenfutures:BTC-USD-PERP", channels=["candles:1m"], handler=events.append
        ),
    ):
        await trio.sleep(5)
        last = only(events, Status)[-1]
    assert (last.state, last.reason, "unit" in last.detail) == ("ended", "refused", True)


@pytest.mark.parametrize(
    ("segment", "kind", "reply", "error"),
    [
        (GATE_SPOT, "spot", [["3600", "15", *"34125", "true"]], {"label": "SERVER_ERROR"}),
        (GATE_USDT, "perpetual", [{"t": 3600, "v": 5, **GATE_PRICES}], {"label": "SERVER_ERROR"}),
        (BITGET_USDT, "perpetual", {"data": [["3600000", *"24135", "15"]]}, {"data": None}),
        (KUCOIN, "spot", {"data": [["3600", *"23415", "15"]]}, {"code": "500000"}),
        (BITFINEX, "spot", [[3_600_000, 2, 3, 4, 1, 5]], ["error", 10020, "key: invalid"]),
    ],
)
def test_a_history_is_read_in_the_venues_order_and_an_error_is_not_empty(
    segment, kind, reply, error
):
    def read(body):
        return [*segment.candles.history.decode(instrument("AB", kind), "1h", encode(body))]

    assert read(reply) == [CandleData("AB", "1h", *FIGURES, in_contracts=segment is GATE_USDT)]
    with pytest.raises(ValueError, match=r"\w"):
        read(error)


@pytest.mark.parametrize(
    "market",
    [
        "gate:BTC-USDT",
        "gate:ETH-USDT-PERP",
        "bitget:BTC-USDT",
        "bitget:BTC-USDT-PERP",
        "kucoin:BSV-USDT",
        "krakenfutures:BTC-USDUM-PERP",
        "bitfinex:BTC-USDT-PERP",
    ],
)
async def test_every_interval_streams_and_the_longest_history_is_paged(autojump_clock, market):
    venue, events = venue_of(market), []
    async with (
        open_simulator(venue, in_memory=True, updates_per_s=2) as sim,
        sim.open_feed() as feed,
    ):
        name = (await feed.instrument(market)).segment
        (declared,) = (x.candles for x in ADAPTERS.get(venue).segments if x.name == name)
        channels = [f"candles:{interval}" for interval in declared.intervals]
        async with feed.subscribe(market, channels=channels, handler=events.append):
            await trio.sleep(90)  # Bitfinex's fetches do not all fit in one minute's limit.
        assert {each.interval for each in only(events, Candle)} == set(declared.intervals)
        if history := declared.history:
            count = history.rows_max + 10
            days, truth = (
                await feed.candles(market, "1d", count=count),
                sim.candles(market, "1d", count),
            )
            assert [(x.start_ns, x.close, x.volume) for x in days] == [
                (x.start_ns, x.close, x.volume) for x in truth if x.closed
            ]
            assert len(days) == count
        assert (faults(events), sim.violations) == (set(), [])
