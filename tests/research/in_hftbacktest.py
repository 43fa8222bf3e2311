"""The half of `play_hftbacktest` that runs in hftbacktest's environment, without venuekit."""

import json
import math
import sys

import numpy
from hftbacktest import BacktestAsset, HashMapMarketDepthBacktest
from hftbacktest.data import validate_event_order


def differences(case):
    validate_event_order(numpy.load(case["file"])["data"])
    asset = BacktestAsset().data([case["file"]]).linear_asset(1.0).constant_order_latency(0, 0)
    asset = asset.risk_adverse_queue_model().no_partial_fill_exchange()
    asset = asset.trading_value_fee_model(0, 0).tick_size(case["tick"]).lot_size(case["lot"])
    backtest = HashMapMarketDepthBacktest([asset])
    backtest.elapse(0)
    count = 0
    for recv_ns, wanted in case["tops"]:
        backtest.elapse(recv_ns - backtest.current_timestamp)
        depth = backtest.depth(0)
        for found, price in zip((depth.best_bid, depth.best_ask), wanted, strict=True):
            count += not (math.isnan(found) if price is None else math.isclose(found, price))
    backtest.close()
    return count


def main():
    compared = different = 0
    for case in json.load(sys.stdin):
        count = differences(case)
        print(f"{case['name']}: {count} of {2 * len(case['tops']):,} best prices differ.")
        compared, different = compared + 2 * len(case["tops"]), different + count
    print(f"In all, {different} of {compared:,} differ.")
    return bool(different or not compared)


if __name__ == "__main__":
    sys.exit(main())
