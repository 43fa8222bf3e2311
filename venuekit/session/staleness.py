"""How long one subscription may be silent before it is probed."""

from collections.abc import Iterable

from venuekit.session.book_subscription import BookSubscription
from venuekit.session.subscription import Subscription

BUSY_S_MIN = 3
FIRST_PROBE_S = 15
MISSED_MAX = 20
AUCTION_S_MAX = 300
PACE_SLACK_S = 6
# Liquidations are rare, and one that comes during a probe is lost.
LIQUIDATIONS_QUIET_S_MIN = 900
_EVIDENCE_MIN = 10
_FADE = 0.95


class StalenessDetector:
    """The policy for probing one subscription.

    A book is probed once it has missed what would be MISSED_MAX updates at its recent rate.

    Without a rate to go by, it gets FIRST_PROBE_S, doubled by each probe up to `quiet_s_max`.
    Other channels always get `quiet_s_max`: their probe can revive them, but proves nothing,
    unless the venue numbers its trades. A stream with a fixed pace is first probed soon after it
    has missed that pace.

    A book in an auction is due after AUCTION_S_MAX, silent or not: a false level looks the same,
    and only a new snapshot would ever remove it.
    """

    def __init__(self, subscription: Subscription, quiet_s_max: float, now_s: float) -> None:
        self._subscription = subscription
        self._book = subscription if isinstance(subscription, BookSubscription) else None
        if subscription.interest.channel == "liquidations":
            quiet_s_max = max(quiet_s_max, LIQUIDATIONS_QUIET_S_MIN)
        self._quiet_s_max = quiet_s_max
        self._ceiling_s = min(FIRST_PROBE_S, quiet_s_max) if self._book else quiet_s_max
        if subscription.pace is not None:
            self._quiet_s_max = max(quiet_s_max, subscription.pace.every_s + PACE_SLACK_S)
            self._ceiling_s = subscription.pace.every_s + PACE_SLACK_S
        # From this ratio on, it joins a probe of its neighbours. For a book that is late enough
        # for a venue's idle update to come first.
        self.ratio_to_join = 0.95 if self._book or subscription.pace else 0.5
        self._since_s = self._sampled_s = now_s
        self._sampled = self._probes = 0
        self._is_probing = False
        self._recent = self._recent_s = 0.0
        self._doubted_s: float | None = None
        self._auction_since_s: float | None = None

    @property
    def is_unusual(self) -> bool:
        """Whether silence would be news: it has been busy, or is not yet known to be quiet."""
        return self._recent >= _EVIDENCE_MIN or (self._book is not None and self._probes < 2)

    @property
    def is_probeable(self) -> bool:
        is_streamed = bool(self._subscription.venue_topics)
        return is_streamed and self._subscription.state.is_answered and not self._is_probing

    def restart(self, now_s: float) -> None:
        self._since_s = now_s

    def begin_probe(self) -> None:
        self._is_probing = True

    def end_probe(self, now_s: float) -> None:
        self._is_probing = False
        self.restart(now_s)
        self._probes += 1
        self._doubted_s = self._auction_since_s = None
        self._recent = self._recent_s = 0
        self._ceiling_s = min(2 * self._ceiling_s, self._quiet_s_max)

    def doubt(self, now_s: float) -> None:
        """An update may have been lost, which only the next one or a probe can show."""
        if self._book is not None and self._doubted_s is None:
            self._doubted_s = now_s

    def ratio(self, now_s: float) -> float:
        """The silence so far, as a share of what is allowed. Call it about once a second."""
        subscription = self._subscription
        if count := subscription.messages - self._sampled:
            self._recent = self._recent * _FADE + count
            self._recent_s = self._recent_s * _FADE + now_s - self._sampled_s
            self._sampled, self._sampled_s = subscription.messages, now_s
        if self._doubted_s is not None and subscription.heard_s > self._doubted_s:
            self._doubted_s = None
        auction = self._auction_ratio(now_s)
        heard_s = subscription.confirmed_s
        if now_s - heard_s < BUSY_S_MIN / 2:
            return auction  # Spares most books, every second, the working out of their allowance.
        return max(auction, (now_s - max(heard_s, self._since_s)) / self._allowed_s())

    def _auction_ratio(self, now_s: float) -> float:
        if self._book is None or not self._book.sync.in_auction:
            self._auction_since_s = None
            return 0
        if self._auction_since_s is None:
            self._auction_since_s = now_s
        return (now_s - self._auction_since_s) / AUCTION_S_MAX

    def _allowed_s(self) -> float:
        if self._book is None:
            return self._ceiling_s
        unproven = self._book.sync.chain is None and self._book.sync.candidate is not None
        if unproven or self._doubted_s is not None:
            return BUSY_S_MIN
        if self._recent < _EVIDENCE_MIN:
            return self._ceiling_s
        return min(max(MISSED_MAX * self._recent_s / self._recent, BUSY_S_MIN), self._ceiling_s)


def choose_probes(
    detectors: Iterable[StalenessDetector], now_s: float, *, has_spare: bool
) -> list[StalenessDetector]:
    """Those of a connection that should be probed now. Call it about once a second.

    Those that are nearly due go in the same request. Without spare requests, all wait longer.
    """
    ratios = [(r, each) for each in detectors if (r := each.ratio(now_s)) and each.is_probeable]
    if max((ratio for ratio, _ in ratios), default=0) < (1 if has_spare else 4):
        return []
    return [each for ratio, each in ratios if ratio >= each.ratio_to_join]
