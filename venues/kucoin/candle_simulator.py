"""How the simulated KuCoin writes candles. An interval without trades has none."""

from collections.abc import Sequence

from venuekit.testing import (
    Call,
    CandleTopic,
    Client,
    Frame,
    Response,
    Topic,
    TrueCandle,
    plain,
    whole_number,
)

CHANNEL = "/market/candles"
_INTERVALS = {f"{n}min": f"{n}m" for n in (1, 3, 5, 15, 30)} | {"1day": "1d"}
_INTERVALS |= {f"{n}hour": f"{n}h" for n in (1, 2, 4, 6, 8, 12)}


def _row(candle: TrueCandle) -> list[str]:
    prices = candle.open, candle.close, candle.high, candle.low
    figures = map(plain, (*prices, candle.volume, candle.quote_volume))
    return [str(candle.start_ms // 1000), *figures]


def candle_topic(client: Client, argument: str) -> Topic | None:
    symbol, _, theirs = argument.rpartition("_")
    name, market, interval = f"{CHANNEL}:{argument}", client.market(symbol), _INTERVALS.get(theirs)
    if market is None or interval is None:
        return None

    def write(candles: Sequence[TrueCandle]) -> list[Frame]:
        head = {"type": "message", "topic": name, "subject": "trade.candles.update"}
        data = {"symbol": symbol, "time": market.time_ms() * 10**6}
        return [{**head, "data": {**data, "candles": _row(each)}} for each in candles]

    return CandleTopic(
        name, market, write, interval=interval, flags=False, empty=False, interval_s=1
    )


def history(call: Call) -> Response:
    params = call.params
    market, interval = call.market(params.get("symbol", "")), _INTERVALS.get(params.get("type", ""))
    if market is None or interval is None:
        return Response({"code": "400100", "msg": "Unsupported trading pair or type."})
    start_s, end_s = whole_number(params.get("startAt"), 0), whole_number(params.get("endAt"), 0)
    candles = market.candles.between(interval, 1000 * start_s, 1000 * (end_s or 2**40) - 1)
    rows = [_row(each) for each in reversed(candles) if each.trades]
    return Response({"code": "200000", "data": rows[:1500]})
