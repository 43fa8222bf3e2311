"""The intervals of candles, which are aligned to UTC, and the channels that are named for them."""

import re

from venuekit.model.events import ALL_CHANNELS, Channel

PREFIX = "candles:"
_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
# Unix time began on a Thursday, and a week begins on a Monday.
_FIRST_MONDAY_NS = 4 * 86_400 * 10**9


def length_ns(interval: str) -> int | None:
    """The length of an interval such as "15m", or None if it is not written like that."""
    match = re.fullmatch(r"([0-9]{1,6})([smhdw])", interval)
    return int(match[1]) * _UNITS_S[match[2]] * 10**9 if match else None


def interval_of(channel: str) -> str | None:
    """The "1m" of "candles:1m", or None for any other kind of channel."""
    return channel.removeprefix(PREFIX) if channel.startswith(PREFIX) else None


CANDLE_CHANNELS: dict[str, Channel] = {
    interval: channel for channel in ALL_CHANNELS if (interval := interval_of(channel))
}
LENGTHS_NS = {interval: length_ns(interval) or 0 for interval in CANDLE_CHANNELS}


def start_of(interval: str, ns: int) -> int:
    """When the interval that holds this time began."""
    origin_ns = _FIRST_MONDAY_NS if interval == "1w" else 0
    return ns - (ns - origin_ns) % LENGTHS_NS[interval]
