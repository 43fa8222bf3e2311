"""Logging why an account has stayed uncertain, and what to do about it."""

import logging

from venuekit.inventory.events import AccountStatus
from venuekit.model.log import log

FIRST_AFTER_S = 120
AGAIN_AFTER_S = 1800

_NETWORK = "Check the network and the venue's status page"
_REPORT = "Compare it with the venue's own page, upgrade the adapter, and report it if it goes on"
_REMEDIES = {
    "unset": "Set it, and start again",
    "key": "Fix the key. It is offered again every 5 minutes",
    "permission": "Fix the key. It is offered again every 5 minutes",
    "clock": "Synchronize this machine's clock",
    "blocked": "Choose the environment for your region, or leave that part out of `segments`",
    "rate_limited": "Make fewer requests from this address, or name fewer `segments`",
    "lagging": f"{_NETWORK}, or raise latency_s_max",
    "late": f"{_NETWORK}, or raise latency_s_max",
    "stalled": "Move blocking work off the Trio thread, or raise latency_s_max",
    "no_price": "Check that the market's ticker can be reached, or raise price_age_s_max",
    "unlisted": "Close that position or order, move it to a subaccount, or upgrade the adapter",
    **dict.fromkeys(("not_understood", "unreadable", "refused", "mismatch", "disputed"), _REPORT),
}


class Reminders:
    """Warns of each segment that has been uncertain for two minutes, and then every half hour."""

    def __init__(self) -> None:
        # When each became uncertain, and when its next warning is due.
        self._times: dict[tuple[str, str | None], tuple[float, float]] = {}

    def note(self, status: AccountStatus, now_s: float) -> None:
        key = status.account, status.segment
        if status.reason is None:
            self._times.pop(key, None)
            return
        since_s, due_s = self._times.setdefault(key, (now_s, now_s + FIRST_AFTER_S))
        if now_s >= due_s:
            self._times[key] = since_s, now_s + AGAIN_AFTER_S
            log(
                logging.WARNING,
                "uncertain for %.0f minutes (%s): %s. %s",
                *((now_s - since_s) / 60, status.reason, status.detail),
                _REMEDIES.get(status.reason, _NETWORK),
                account=status.account,
                reason=status.reason,
            )
