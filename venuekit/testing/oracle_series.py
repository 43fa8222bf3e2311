"""The oracle's checks of candles and liquidations. Each returns what is untrue, or None."""

from decimal import Decimal

from venuekit.model.events import Candle, Liquidation
from venuekit.model.intervals import LENGTHS_NS
from venuekit.testing.market import SimulatedMarket

# An inverse contract's volume may have been converted at the candle's close.
_INVERSE_ERROR = Decimal("0.02")


class SeriesView:
    """How far one consumer has come in a market's candles and liquidations."""

    def __init__(self, truth: SimulatedMarket) -> None:
        self._truth = truth
        self._next_ns: dict[str, int] = {}
        self._told_of_hole: set[str] = set()
        self._liquidation_number = 0

    def note_hole(self, channel: str) -> None:
        self._told_of_hole.add(channel)

    def take_candle(self, candle: Candle) -> str | None:
        channel, start_ms = candle.channel, candle.start_ns // 10**6
        name = f"the {candle.interval} candle of {candle.start_ns}"
        found = self._truth.candles.between(candle.interval, start_ms, start_ms)
        if not found:
            return f"the venue has not had {name}. `start_ns` is the start, in nanoseconds."
        next_ns = self._next_ns.get(channel, candle.start_ns)
        if candle.start_ns < next_ns:
            return f"{name} came again after it had closed, or after a later one"
        if candle.start_ns > next_ns and channel not in self._told_of_hole:
            return f"{name} came while that of {next_ns} had not closed, and nothing said so"
        if candle.start_ns > next_ns:
            self._told_of_hole.discard(channel)
        self._next_ns[channel] = candle.start_ns + candle.closed * LENGTHS_NS[candle.interval]
        (true,) = found
        error = true.volume * _INVERSE_ERROR * self._truth.instrument.inverse
        if not candle.closed:
            is_within = true.low <= candle.low and candle.high <= true.high
            if candle.volume and not (is_within and candle.volume <= true.volume + error):
                return f"{name} is forming as {candle}, and the venue's has only reached {true}"
            return None
        if not true.closed:
            return f"{name} closed before its interval had ended"
        for field in ("open", "high", "low", "close", "volume"):
            ours, theirs = getattr(candle, field), getattr(true, field)
            if abs(ours - theirs) > error * (field == "volume"):
                return f"{name} closed with {field} {ours}, and the venue's is {theirs}"
        return None

    def candles_behind(self, channel: str) -> str | None:
        (forming,) = self._truth.candles.latest(channel.partition(":")[2], 0)
        next_ns = self._next_ns.get(channel, forming.start_ns)
        is_level = next_ns == forming.start_ns or channel in self._told_of_hole
        return None if is_level else f"the candle of {next_ns} has not closed"

    def take_liquidation(self, event: Liquidation) -> str | None:
        alike = [
            trade
            for trade in self._truth.trades
            if trade.is_liquidation and (trade.price, trade.size) == (event.price, event.size)
        ]
        name = f"the liquidation of {event.size} at {event.price}"
        if not alike:
            return f"the venue has not had {name}"
        if not (unseen := [trade for trade in alike if trade.number > self._liquidation_number]):
            return f"{name} came twice, or after a later one"
        if not (same_side := [trade for trade in unseen if trade.side == event.side]):
            return (
                f"{name} has side={event.side!r}, which is not the closing order's. "
                "Some venues name the position's side."
            )
        self._liquidation_number = same_side[0].number
        return None
