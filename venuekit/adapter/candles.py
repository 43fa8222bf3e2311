"""What a venue declares about its candles."""

from collections.abc import Callable, Iterable
from typing import Literal

import attrs

from venuekit.adapter.messages import CandleData
from venuekit.adapter.request import Request
from venuekit.model.errors import AdapterError
from venuekit.model.instruments import Instrument
from venuekit.model.intervals import LENGTHS_NS


@attrs.frozen(kw_only=True)
class CandleHistory:
    """How to fetch past candles over REST.

    Attributes:
        request: Given an instrument, an interval, `start_ns` and `end_ns`, asks for the candles
            that start at or after the first time and before the second.
        decode: Reads the reply, given the instrument and the interval. The order does not matter,
            rows that were not asked for are ignored, and so is `closed`.
        rows_max: The most intervals to ask for at once.
        reach: How many of the latest closed intervals the venue keeps, if not all.
    """

    request: Callable[[Instrument, str, int, int], Request]
    decode: Callable[[Instrument, str, bytes], Iterable[CandleData]]
    rows_max: int = attrs.field(validator=attrs.validators.gt(1))
    reach: int | None = None


@attrs.frozen(kw_only=True)
class Candles:
    """A segment's candles. Declaring them offers the channel "candles:1m", and so on.

    Attributes:
        intervals: Those that the venue aligns to UTC, by venuekit's names. Weeks begin on Monday.
        closed_by: What shows that a streamed candle is final. With "flag" the venue marks it. With
            "next" a later candle does. With "history" nothing does, so each is fetched.
        history: Fills what the stream missed. Without it, a `Status` reports each hole.
        polled: Those of `intervals` that have no stream. They are fetched as they close.
        omits_empty: Whether an interval with no trades may have no candle, in the stream or in the
            history. It is then given one at the last close, with a volume of 0.
        settle_s: How long after its end a candle is final in the history.
    """

    intervals: tuple[str, ...]
    closed_by: Literal["flag", "next", "history"]
    history: CandleHistory | None = None
    polled: tuple[str, ...] = ()
    omits_empty: bool = False
    settle_s: float = 3

    def __attrs_post_init__(self) -> None:
        if not self.intervals or not set(self.intervals) <= set(LENGTHS_NS):
            raise AdapterError(f"`intervals` must be some of: {', '.join(LENGTHS_NS)}.")
        if not set(self.polled) <= set(self.intervals):
            raise AdapterError("Each `polled` interval must also be one of `intervals`.")
        if self.closed_by not in ("flag", "next", "history"):
            raise AdapterError('`closed_by` must be "flag", "next" or "history".')
        if self.history is None and (self.polled or self.closed_by == "history"):
            raise AdapterError("Candles that are polled, or closed by history, need a `history`.")
