"""What an HTTP reply means, whether it answers a REST request or a WebSocket handshake."""

import math
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from typing import TypeAlias

import httpx

from venuekit.adapter.venue import Rejection
from venuekit.model.errors import VenueUnavailable, excerpt

Diagnose: TypeAlias = Callable[[int, bytes], Rejection | None]

PAUSE_S_MAX = 3 * 24 * 3600
# How long to stay away when the venue does not say.
_PAUSES_S = {403: 60, 451: 300, 418: 120, 429: 10}


def judge_reply(
    status: int, headers: httpx.Headers, body: bytes, now_ns: int, diagnose: Diagnose | None
) -> VenueUnavailable | None:
    """None if the reply is good."""
    rejection = (diagnose and diagnose(status, body)) or _by_status(status, body)
    if rejection is None:
        return None
    asked_s = _retry_after_s(headers.get("retry-after", ""), now_ns)
    pause_s = (rejection.pause_s or _PAUSES_S.get(status, 0)) if asked_s is None else asked_s
    return VenueUnavailable(rejection.reason, excerpt(rejection.detail, 300), pause_s)


def _by_status(status: int, body: bytes) -> Rejection | None:
    if 200 <= status < 300:
        return None
    said = "" if body.lstrip().startswith(b"<") else excerpt(body, 120)
    detail = f"HTTP {status} {said}".rstrip()
    if status in (403, 451):
        return Rejection(
            "blocked",
            f"{detail}: the venue does not serve this address or region; "
            "choose the environment for your region",
        )
    if status in (418, 429):
        return Rejection("rate_limited", detail)
    return Rejection("unreachable" if status >= 500 else "refused", detail)


def _retry_after_s(text: str, now_ns: int) -> float | None:
    try:
        seconds = float(text)
    except ValueError:
        try:
            seconds = parsedate_to_datetime(text).timestamp() - now_ns / 1e9
        except (ValueError, OverflowError):
            return None
    return None if math.isnan(seconds) else min(max(seconds, 0), PAUSE_S_MAX)
