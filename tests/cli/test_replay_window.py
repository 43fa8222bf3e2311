"""`venuekit replay --start --end --merge`"""

from datetime import datetime, timedelta, timezone
from functools import partial

import trio

import venuekit
from tests.feed.support import only
from tests.feed.test_windows import BTC, OTHER, played, record_two


def test_the_flags_give_what_the_arguments_do(cli, tmp_path):
    clock = trio.testing.MockClock(autojump_threshold=0)
    times = trio.run(partial(record_two, tmp_path, for_s=10), clock=clock)
    start = datetime.fromtimestamp(times[0] // 10**9 + 1, timezone(timedelta(hours=2)))
    end = times[-2]
    flags = "--merge", "--start", start.isoformat(), "--end", end, "--channels=trades", "--json"
    result = cli("replay", tmp_path, *flags)
    events = trio.run(partial(played, tmp_path, start=start, end=end, merge=True))
    trades = [(each.market, each.id) for each in only(events, venuekit.Trade)]
    assert [(each["market"], each["id"]) for each in result.lines("trade")] == trades
    assert {market for market, _ in trades} == {BTC, OTHER}
    assert "in that window" in cli("replay", tmp_path, "--end", "2020-01-01").err
    refused = cli("replay", tmp_path, "--start", "noon")
    assert (refused.status, "ISO text" in refused.err) == (2, True)
