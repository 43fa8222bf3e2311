"""Real traffic raises no false alarm of lag."""

import pytest

from tests.feed.playback import lagging, play_live
from tests.feed.support import only
from venuekit import BookUpdate, Status

ON_TIME = [
    "binance-spot-2021",
    "binance-spot-btc-2024",
    "binance-usdm-2021",
    "binance-usdm-btc-2024",
    "binance-usdm-demo-2026",
    "binance-usdm-mark-2026",
    "bybit-2026",
    "bybit-spot-testnet-2026",
    "bybit-tickers-2026",
    "deribit-option-testnet-2026",
    "deribit-options-2021",
    "deribit-perpetual-2026",
    "deribit-tickers-2026",
    "kraken-2023",
    "okx-mark-funding-2026",
    "okx-spot-2026",
    "okx-swap-2026",
]


@pytest.mark.parametrize("name", ON_TIME)
async def test_a_capture_that_is_on_time_is_never_lagging(autojump_clock, name):
    events = await play_live(name, 5)
    assert len(events) > len(only(events, Status))
    assert lagging(events) == []


async def test_bybits_start_in_the_past_is_not_lag_under_a_tight_bound(autojump_clock):
    assert lagging(await play_live("bybit-2026", 1)) == []


@pytest.mark.parametrize(("bound_s", "is_late"), [(3, True), (5, True), (5.5, False)])
async def test_the_capture_that_falls_5_s_behind_says_so_once(autojump_clock, bound_s, is_late):
    events = await play_live("binance-coinm-2021", bound_s)
    late = [(each.market, each.channel) for each in lagging(events)]
    assert bool(late) == is_late
    assert len(late) == len(set(late))
    last = {(each.market, each.channel): each.state for each in only(events, Status)}
    assert set(last.values()) == {"synchronized"}
    updates = [each for each in only(events, BookUpdate) if not each.snapshot]
    assert max(each.recv_ns - each.venue_ns for each in updates) / 1e9 <= bound_s
