"""What `Feed.health` reports."""

from typing import Literal, TypeAlias

import attrs

from venuekit.model.events import Channel, Reason, State
from venuekit.session.topic import Topic

StreamState: TypeAlias = Literal["keeping_up", "behind", "dropping", "slow_handler", "stopped"]

_RATE_SPAN_S_MIN = 1.0


@attrs.frozen(kw_only=True)
class MarketHealth:
    """The health of one channel of one market.

    `age_s` is the time since its last message, and `lag_s` is how far behind the venue it is. Each
    is None while unknown.
    """

    market: str
    channel: Channel
    state: State
    reason: Reason | None
    detail: str | None
    age_s: float | None
    messages: int
    rate_per_s: float
    gaps: int
    resyncs: int
    lag_s: float | None = None


@attrs.frozen(kw_only=True)
class ConnectionHealth:
    """The health of one connection. `unreadable` counts the bad frames since it connected.

    `round_trip_s` is that of the last heartbeat or, before any, of the first subscription.
    `fast_path_miss_rate` is the share of its synchronized channels' messages, snapshots aside, that
    were decoded in Python. It is None before the first, and a rise costs only CPU.
    """

    venue: str
    segment: str | None
    url: str
    connected: bool
    subscriptions: int
    reconnects: int
    round_trip_s: float | None
    unreadable: int
    lag_s: float | None = None
    fast_path_miss_rate: float | None = None


@attrs.frozen(kw_only=True)
class StreamHealth:
    """The health of one stream. `overrun_rate` is the share of all events that were `dropped`.

    The ages are those of recent events when they were consumed, counted from their receipt.
    `waiting_s` is how long its oldest event has waited, and None in a replay. `handler_s` is the
    total time spent in its handler, and `handler_share` the share of the last few seconds. Both
    are estimated from samples, and are None without a handler.
    """

    markets: tuple[str, ...]
    queued: int
    capacity: int
    dropped: int
    overrun_rate: float
    age_median_s: float | None
    age_p99_s: float | None
    name: str | None = None
    state: StreamState = "keeping_up"
    waiting_s: float | None = None
    handler_s: float | None = None
    handler_share: float | None = None


@attrs.frozen(kw_only=True)
class Health:
    """The feed at one instant. `recording_error` says why recording stopped, if it did."""

    markets: tuple[MarketHealth, ...]
    connections: tuple[ConnectionHealth, ...]
    streams: tuple[StreamHealth, ...]
    recording_error: str | None = None
    closed: bool = False

    @property
    def synchronized(self) -> bool:
        """Whether every channel is synchronized. It is false once the feed has closed."""
        return not self.closed and all(market.state == "synchronized" for market in self.markets)


class RateMeter:
    """A meter of how fast a count grows, measured over at least a second."""

    def __init__(self, now_s: float) -> None:
        self._older = self._newer = (now_s, 0)

    def rate_per_s(self, now_s: float, count: int) -> float:
        if now_s - self._newer[0] >= _RATE_SPAN_S_MIN:
            self._older, self._newer = self._newer, (now_s, count)
        span_s = now_s - self._older[0]
        return (count - self._older[1]) / span_s if span_s > 0 else 0.0


def market_health(topic: Topic, meter: RateMeter, now_s: float) -> MarketHealth:
    source = topic.source if topic.source and topic.source.messages else None
    heard_s = source.heard_s if source else topic.heard_s
    messages = topic.messages + (source.messages if source else 0)
    return MarketHealth(
        market=topic.market,
        channel=topic.channel,
        state=topic.status.state,
        reason=topic.status.reason,
        detail=topic.status.detail,
        age_s=None if heard_s is None else now_s - heard_s,
        messages=messages,
        rate_per_s=meter.rate_per_s(now_s, messages),
        gaps=topic.gaps,
        resyncs=topic.resyncs,
        lag_s=topic.lag_s,
    )
