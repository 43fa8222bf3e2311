"""Whether REST can be polled as often as a configuration needs. It is judged once, at the start."""

import logging
from collections import defaultdict
from collections.abc import Iterable

from venuekit.adapter.accounts import AccountSegment
from venuekit.adapter.limits import Rate, each_rate
from venuekit.adapter.venue import Venue
from venuekit.inventory.settings import Account, Windows
from venuekit.model.errors import UsageError
from venuekit.model.log import log


def check_bound(account: Account, segments: Iterable[AccountSegment]) -> None:
    """Raises UsageError if the account would be uncertain after every trade."""
    slowest = max(segments, key=lambda each: each.poll_s + each.lag_s)
    if account.windows.polled_within_s(slowest) > slowest.poll_s + slowest.lag_s:
        return
    cause = f"it can be read at most every {slowest.poll_s:g} s"
    remedy = f"Leave out latency_s_max, or raise it to {Windows().polled_within_s(slowest):g}."
    if account.windows.mode == "pessimistic":
        raise UsageError(f"The pessimistic mode cannot keep its bound, since {cause}. {remedy}")
    message = "account %r will be uncertain while its stream is down, since %s. %s"
    log(logging.WARNING, message, account.name, cause, remedy)


def check_budget(venue: Venue, segments: Iterable[AccountSegment]) -> None:
    """Warn if polling all of a venue's accounts, as in an outage, would exceed its rate limit."""
    own = {each.name: each.limits.rest for each in venue.segments}
    loads = defaultdict[tuple[str | None, Rate], float](float)
    for segment in segments:
        name = segment.markets[0]
        queries = (*segment.orders, *segment.positions, *segment.balances)
        weight = segment.clock.weight + sum(each.request.weight for each in queries)
        for rate in each_rate(own.get(name) or venue.rest_limit):
            loads[name if own.get(name) else None, rate] += weight * rate.per_s / segment.poll_s
    for (name, rate), load in loads.items():
        if load > rate.count:
            log(
                logging.WARNING,
                "%s: polling every account takes about %s of the %s in weight that may be spent "
                "in %g s. With their streams down, or busy in the pessimistic mode, they will "
                "often be uncertain. Name fewer `segments`, or spread them over more addresses",
                f"{venue.name} {name}" if name else venue.name,
                *(f"{load:,.0f}", f"{rate.count:,}", rate.per_s),
            )
