"""What an HTTP reply means, whether it answers a REST request or a WebSocket handshake."""

import codecs
import math
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import TypeAlias

import httpx

from venuekit.adapter.venue import Rejection
from venuekit.model.errors import VenueUnavailable, excerpt

Diagnose: TypeAlias = Callable[[int, bytes], Rejection | None]

# The status of a refusal is what matters, so its body gets little time or room.
REFUSAL_BYTES_MAX = 64 * 1024
REFUSAL_S_MAX = 1
PAUSE_S_MAX = 3 * 24 * 3600
# How long to stay away when the venue does not say.
_PAUSES_S = {403: 60, 451: 300, 418: 120, 429: 10}


def judge_reply(
    status: int, headers: httpx.Headers, body: bytes, now_ns: int, diagnose: Diagnose | None
) -> VenueUnavailable | None:
    """Return the failure that an HTTP reply stands for, or None if the reply is good."""
    rejection = (diagnose and diagnose(status, body)) or _by_status(status, body)
    if rejection is None:
        return None
    asked_s = _retry_after_s(headers.get("retry-after", ""), now_ns)
    pause_s = min(asked_s or rejection.pause_s or _PAUSES_S.get(status, 0), PAUSE_S_MAX)
    return VenueUnavailable(rejection.reason, excerpt(rejection.detail, 300), pause_s)


def _by_status(status: int, body: bytes) -> Rejection | None:
    if 200 <= status < 300:
        return None
    if 300 <= status < 400:
        return Rejection("refused", f"HTTP {status}: redirects are not followed; check the address")
    is_page = body.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<")
    detail = f"HTTP {status} {'' if is_page else excerpt(body, 120)}".rstrip()
    if status in (403, 451):
        return Rejection(
            "blocked",
            f"{detail}: the venue does not serve this address or region; "
            "choose the environment for your region",
        )
    if status in (418, 429):
        return Rejection("rate_limited", detail)
    return Rejection("unreachable" if status >= 500 else "refused", detail)


def _retry_after_s(text: str, now_ns: int) -> float:
    """Parse Retry-After. An invalid or past value gives 0, so that the default pause applies."""
    try:
        seconds = float(text)
    except ValueError:
        try:
            date = parsedate_to_datetime(text)
            seconds = date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now_ns / 1e9
        except (ValueError, OverflowError):
            return 0
    return seconds if 0 < seconds < math.inf else 0
