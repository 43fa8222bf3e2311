"""How long one subscription may be silent before it is probed."""

import trio

from venuekit.session.book_subscription import BookSubscription
from venuekit.session.subscription import Subscription

BUSY_S_MIN = 3
FIRST_PROBE_S = 15
MISSED_MAX = 20
AUCTION_S_MAX = 300
PACE_SLACK_S = 6
_EVIDENCE_MIN = 10
_FADE = 0.95


class StalenessDetector:
    """A book is suspect once it has missed what would be MISSED_MAX updates at its recent rate.

    Without a rate to go by, it gets FIRST_PROBE_S, doubled by each probe up to `quiet_s_max`.
    Other channels always get `quiet_s_max`: their probe can revive them, but proves nothing,
    unless the venue numbers its trades. A stream with a fixed pace is first probed soon after it
    has missed that pace.

    A book in an auction is due after AUCTION_S_MAX, silent or not: a false level looks the same,
    and only a new snapshot would ever remove it.
    """

    def __init__(self, subscription: Subscription, quiet_s_max: float) -> None:
        self._subscription = subscription
        self._book = subscription if isinstance(subscription, BookSubscription) else None
        self._quiet_s_max = quiet_s_max
        self._ceiling_s = min(FIRST_PROBE_S, quiet_s_max) if self._book else quiet_s_max
        if subscription.pace is not None:
            self._quiet_s_max = max(quiet_s_max, subscription.pace.every_s + PACE_SLACK_S)
            self._ceiling_s = subscription.pace.every_s + PACE_SLACK_S
        # Not so low for a book as to pre-empt a venue's idle update.
        self.strain_to_join = 0.95 if self._book or subscription.pace else 0.5
        self._since_s = self._sampled_s = trio.current_time()
        self._sampled = self._probes = 0
        self._recent = self._recent_s = 0.0
        self._doubted_s: float | None = None
        self._auction_since_s: float | None = None

    @property
    def is_unusual(self) -> bool:
        """Whether silence would be news: it has been busy, or is not yet known to be quiet."""
        return self._recent >= _EVIDENCE_MIN or (self._book is not None and self._probes < 2)

    def restart(self) -> None:
        self._since_s = trio.current_time()

    def note_probe(self) -> None:
        self.restart()
        self._probes += 1
        self._doubted_s = self._auction_since_s = None
        self._recent = self._recent_s = 0
        self._ceiling_s = min(2 * self._ceiling_s, self._quiet_s_max)

    def doubt(self) -> None:
        """An update may have been lost, which only the next one or a probe can show."""
        if self._book is not None and self._doubted_s is None:
            self._doubted_s = trio.current_time()

    def strain(self, now: float) -> float:
        """The silence so far, as a share of what is allowed. Call it about once a second."""
        subscription = self._subscription
        if count := subscription.messages - self._sampled:
            self._recent = self._recent * _FADE + count
            self._recent_s = self._recent_s * _FADE + now - self._sampled_s
            self._sampled, self._sampled_s = subscription.messages, now
        if self._doubted_s is not None and subscription.heard_s > self._doubted_s:
            self._doubted_s = None
        auction = self._auction_strain(now)
        heard_s = subscription.confirmed_s
        if now - heard_s < BUSY_S_MIN / 2:
            return auction  # Spares most books, every second, the working out of their allowance.
        return max(auction, (now - max(heard_s, self._since_s)) / self._allowed_s())

    def _auction_strain(self, now: float) -> float:
        if self._book is None or self._book.trusted or not self._book.sync.in_auction:
            self._auction_since_s = None
            return 0
        if self._auction_since_s is None:
            self._auction_since_s = now
        return (now - self._auction_since_s) / AUCTION_S_MAX

    def _allowed_s(self) -> float:
        if self._book is None:
            return self._ceiling_s
        unproven = self._book.sync.chain is None and self._book.sync.candidate is not None
        if unproven or self._doubted_s is not None:
            return BUSY_S_MIN
        if self._recent < _EVIDENCE_MIN:
            return self._ceiling_s
        return min(max(MISSED_MAX * self._recent_s / self._recent, BUSY_S_MIN), self._ceiling_s)
