"""Keeping the books that clients start to a part of a venue's REST budget.

A first snapshot and a resync's wait in one queue. If clients could fill the budget's window, a book
that lost sync meanwhile would stay so until the window had passed.
"""

from venuekit.feed.feed import Feed
from venuekit.feed.live import LiveFeed
from venuekit.wire.pacing import Budget

_CLIENTS_SHARE = 0.5


class Rations:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._budgets: dict[tuple[str, str | None], Budget] = {}

    async def wait_for_book(self, market: str) -> None:
        """At once where a snapshot costs no REST request. Raises a VenuekitError."""
        if not isinstance(feed := self._feed, LiveFeed):
            return
        instrument = await feed.instrument(market)
        venue = feed._adapters.get(instrument.venue)
        depth = feed._venues[venue.name].order(instrument, "book").interest.depth
        segment = next(each for each in venue.segments if each.name == instrument.segment)
        if (snapshots := segment.books.snapshots) is None or depth is None:
            return
        key = venue.name, segment.name if segment.limits.rest else None
        budget = self._budgets.setdefault(key, Budget(segment.limits.rest or venue.rest_limit))
        try:
            weight = snapshots.request(instrument, depth).weight
        except Exception:  # The feed meets the adapter's fault too, and reports it.
            return
        await budget.spend(weight, _CLIENTS_SHARE)
