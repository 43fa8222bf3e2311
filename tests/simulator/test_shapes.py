"""The simulator's messages have the shapes of the real ones."""

import json
import re

import pytest

from tests.simulator.clients import binance, bybit, connect, deribit, get, okx
from tests.support import instrument_list, records
from venuekit.testing import open_simulator

# Documented, but younger than the captures.
NEWER = {"st", "nq", "instFamily", "tick_size_steps", "instrument_type", "state"}


def fields(value, path=()):
    """Every leaf's path and type, in order. A list stands for its first item."""
    if isinstance(value, dict):
        return [leaf for key, item in value.items() for leaf in fields(item, (*path, key))]
    if isinstance(value, list) and value and isinstance(value[0], list):
        return [(path, tuple(map(type, value[0])))]
    if isinstance(value, list):
        return fields(value[0], path) if value else []
    return [(path, type(value))]


def without_newer(value):
    return tuple(leaf for leaf in fields(value) if leaf[0][-1] not in NEWER)


def real(capture, kind="recv"):
    return [record["text"] for record in records(capture) if record.get("type") == kind]


async def simulated(venue, path, request, count=40):
    async with open_simulator(venue, in_memory=True) as sim, connect(sim, venue, path) as socket:
        await socket.send(request)
        return [await socket.text() for _ in range(count)]


def shapes(texts, marker):
    # A message with an empty side shows less than the others do.
    full = [text for text in texts if marker in text and "[]" not in text]
    assert full
    return {without_newer(json.loads(text)) for text in full}


SPOT, LINEAR = "/v5/public/spot", "/v5/public/linear"
OKX, DERIBIT = "/ws/v5/public", "/ws/api/v2"


@pytest.mark.parametrize(
    ("capture", "path", "request_", "marker"),
    [
        ("binance-spot-2021", "/stream", binance("btcusdt@depth@100ms"), "@depth"),
        ("binance-spot-2021", "/stream", binance("btcusdt@bookTicker"), "@bookTicker"),
        ("binance-spot-btc-2024", "/stream", binance("btcusdt@trade"), "@trade"),
        ("binance-usdm-demo-2026", "/public/stream", binance("btcusdt@depth@100ms"), "@depth"),
        ("binance-usdm-demo-2026", "/public/stream", binance("btcusdt@bookTicker"), "@bookTicker"),
        ("binance-usdm-2021", "/market/stream", binance("btcusdt@aggTrade"), "@aggTrade"),
        ("binance-usdm-mark-2026", "/market/stream", binance("btcusdt@markPrice@1s"), "@mark"),
        ("binance-coinm-2021", "/stream", binance("btcusd_perp@depth@100ms"), "@depth"),
        ("binance-coinm-2021", "/stream", binance("btcusd_perp@bookTicker"), "@bookTicker"),
        ("binance-coinm-2021", "/stream", binance("btcusd_perp@aggTrade"), "@aggTrade"),
        *[
            ("bybit-2026", path, bybit(topic), marker)
            for path in (SPOT, LINEAR)
            for topic, marker in [
                ("orderbook.200.BTCUSDT", "orderbook"),
                ("publicTrade.BTCUSDT", "publicTrade"),
                ("publicTrade.BTCUSDT", "success"),
            ]
        ],
        ("bybit-2026", SPOT, bybit("tickers.BTCUSDT"), "usdIndexPrice"),
        ("okx-spot-2026", OKX, okx("books:BTC-USDT"), "connId"),
        ("okx-swap-2026", OKX, okx("books:BTC-USDT-SWAP"), "prevSeqId"),
        ("okx-swap-2026", OKX, okx("bbo-tbt:BTC-USDT-SWAP"), "asks"),
        ("okx-swap-2026", OKX, okx("trades:BTC-USDT-SWAP"), "tradeId"),
        ("deribit-perpetual-2026", DERIBIT, deribit("book.BTC-PERPETUAL.100ms"), "snapshot"),
        ("deribit-option-testnet-2026", DERIBIT, deribit("book.BTC-PERPETUAL.100ms"), "prev_"),
        ("deribit-options-2021", DERIBIT, deribit("book.BTC-PERPETUAL.100ms"), "usIn"),
    ],
)
async def test_keys_order_and_types_are_the_real_ones(
    capture, path, request_, marker, autojump_clock
):
    ours = await simulated(capture.partition("-")[0], path, request_)
    assert shapes(ours, marker) <= shapes(real(capture), marker)


@pytest.mark.parametrize(
    ("capture", "path", "request_", "marker"),
    [
        ("bybit-2026", LINEAR, bybit("tickers.BTCUSDT"), "tickers"),
        ("deribit-option-testnet-2026", DERIBIT, deribit("ticker.BTC-28DEC35.100ms"), "stats"),
    ],
)
async def test_tickers_have_only_real_fields(capture, path, request_, marker, autojump_clock):
    ours = await simulated(capture.partition("-")[0], path, request_)
    assert set().union(*shapes(ours, marker)) <= set().union(*shapes(real(capture), marker))


@pytest.mark.parametrize(
    ("capture", "path", "symbol"),
    [
        ("binance-spot-2021", "/api/v3/depth", "BTCUSDT"),
        ("binance-usdm-2021", "/fapi/v1/depth", "BTCUSDT"),
        ("binance-coinm-2021", "/dapi/v1/depth", "BTCUSD_PERP"),
    ],
)
async def test_rest_snapshots_are_like_the_real_ones(capture, path, symbol):
    async with open_simulator("binance", in_memory=True) as sim:
        reply = await get(sim, "binance", path, symbol=symbol)
    assert shapes([reply.text], "bids") == shapes(real(capture, "http"), "bids")


def every_field(value, path=()):
    if isinstance(value, dict):
        return {leaf for key, item in value.items() for leaf in every_field(item, (*path, key))}
    if isinstance(value, list):
        return {leaf for item in value for leaf in every_field(item, path)}
    return set() if path[-1] in NEWER else {(path, type(value))}


@pytest.mark.parametrize(
    ("lists", "path", "params"),
    [
        (["binance-spot-2021"], "/api/v3/exchangeInfo", {}),
        (["binance-usdm-2021"], "/fapi/v1/exchangeInfo", {}),
        (["binance-coinm-2021"], "/dapi/v1/exchangeInfo", {}),
        (["bybit-spot-2026"], "/v5/market/instruments-info", {"category": "spot"}),
        (["bybit-linear-2026"], "/v5/market/instruments-info", {"category": "linear"}),
        (["okx-spot-2022"], "/api/v5/public/instruments", {"instType": "SPOT"}),
        (["okx-swap-2022"], "/api/v5/public/instruments", {"instType": "SWAP"}),
        (["deribit-btc-2021", "deribit-usdc-2022"], "/api/v2/public/get_instruments", {}),
    ],
)
async def test_instrument_lists_have_only_real_fields(lists, path, params):
    venue = lists[0].partition("-")[0]
    async with open_simulator(venue, in_memory=True) as sim:
        ours = every_field((await get(sim, venue, path, **params)).json())
    assert len(ours) > 10
    assert ours <= every_field([json.loads(instrument_list(name)) for name in lists])


async def test_numbers_are_spelt_as_each_venue_spells_them(autojump_clock):
    async def prices(venue, path, request):
        found = re.findall(r'\["([\d.]+)","', "".join(await simulated(venue, path, request)))
        return {len(price.partition(".")[2]) for price in found}

    assert await prices("bybit", SPOT, bybit("orderbook.50.ETHUSDT")) == {0, 1, 2}
    assert await prices("bybit", LINEAR, bybit("orderbook.50.BTCUSDT")) == {2}
    assert await prices("binance", "/stream", binance("btcusdt@depth@100ms")) == {8}


async def test_deribit_uses_exponents_where_the_real_one_does(autojump_clock):
    def spellings(texts):
        levels = re.findall(r'\["new",([^,]+),([^\]]+)\]', "".join(texts))
        return {float(number): number for level in levels for number in level}

    ours = spellings(await simulated("deribit", DERIBIT, deribit("book.BTC-PERPETUAL.100ms")))
    theirs = spellings(real("deribit-perpetual-2026"))
    shared = ours.keys() & theirs.keys()
    assert {"e" in ours[value] for value in shared} == {True, False}
    assert {ours[value] for value in shared} == {theirs[value] for value in shared}
