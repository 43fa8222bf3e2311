"""The candles of the simulated Bitfinex. An interval without trades has none."""

from collections.abc import Callable, Sequence
from decimal import Decimal

from msgspec import Raw

from venuekit.testing import (
    Call,
    CandleTopic,
    Client,
    Quota,
    Response,
    SimulatedMarket,
    Topic,
    TrueCandle,
    plain,
    whole_number,
)

_FRAMES = ("1m", "5m", "15m", "30m", "1h", "3h", "6h", "12h", "1D")
_REQUESTS = Quota("requests for candles", 30, 60, ban_s=60)


def _row(candle: TrueCandle) -> str:
    prices = candle.open, candle.close, candle.high, candle.low
    return f"[{','.join(map(plain, (Decimal(candle.start_ms), *prices, candle.volume)))}]"


def _find(caller: Call | Client, key: str) -> tuple[SimulatedMarket, str] | None:
    """The market and the interval of a key such as "trade:1m:tBTCUSD"."""
    frame, _, symbol = key.removeprefix("trade:").partition(":")
    market = caller.market(symbol)
    return (market, frame.lower()) if market and frame in _FRAMES else None


def candle_topic(client: Client, key: str, frame: Callable[[str, str], str]) -> Topic | None:
    """`frame` makes a message from the topic's name and a payload."""
    if (found := _find(client, key)) is None:
        return None
    (market, interval), name = found, f"candles {key}"

    def earlier(candles: Sequence[TrueCandle]) -> list[str]:
        return [frame(name, f"[{','.join(map(_row, reversed(candles)))}]")]

    return CandleTopic(
        name,
        market,
        lambda candles: [frame(name, _row(each)) for each in candles],
        interval=interval,
        flags=False,
        empty=False,
        snapshot=True,
        replay=20,
        write_replay=earlier,
        interval_s=1,
    )


def history(call: Call) -> Response:
    if call.spend(_REQUESTS):
        return Response({"error": "ERR_RATE_LIMIT"}, status=429)
    if (found := _find(call, call.path.removeprefix("/v2/candles/").removesuffix("/hist"))) is None:
        return Response(["error", 10020, "key: invalid"], status=500)
    (market, interval), params = found, call.params
    start_ms, end_ms = whole_number(params.get("start"), 0), whole_number(params.get("end"), 2**62)
    candles = [each for each in market.candles.between(interval, start_ms, end_ms) if each.trades]
    newest = candles[::-1][: whole_number(params.get("limit"), 120)]
    return Response([Raw(_row(each).encode()) for each in newest])
