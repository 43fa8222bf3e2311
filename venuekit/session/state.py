"""The states of a subscription, and what moves it between them.

The state says whether the data is whole, and whether the venue has to be asked again. A book's
sequence checks and the live connection's timers report to it, and nothing else stores the answer.
Whole data is trusted unless it is withheld for being late or halted: see `Subscription.trusted`.
"""

from enum import Enum, auto


class SubscriptionState(Enum):
    """Where one subscription stands with the venue."""

    # A request is on its way, or must be sent. There is no data.
    SUBSCRIBING = auto()
    # The venue is sending, but there is no whole data yet. Asking again would not help.
    WAITING = auto()
    # The data is whole.
    LIVE = auto()
    # The data was whole, and has been silent for so long that we are subscribing again to check.
    PROBING = auto()

    @property
    def is_answered(self) -> bool:
        """Whether the venue has answered our last request."""
        return self is WAITING or self is LIVE

    @property
    def is_whole(self) -> bool:
        return self is LIVE or self is PROBING


class Trigger(Enum):
    """Something that happened to a subscription."""

    # The venue accepted a book whose snapshot must still be fetched.
    ACKNOWLEDGED = auto()
    # There is whole data: a book that has passed its checks, or another channel that is flowing.
    SYNCHRONIZED = auto()
    # The data cannot be used, and will mend without a new request.
    INTERRUPTED = auto()
    # A probe has begun.
    PROBED = auto()
    # The data cannot be used, and only a new request will mend it.
    LOST = auto()


SUBSCRIBING, WAITING, LIVE, PROBING = SubscriptionState

# fmt: off
TRANSITIONS = {
    state: dict(zip(Trigger, row, strict=True))
    for state, row in {
        #             ACKNOWLEDGED  SYNCHRONIZED  INTERRUPTED  PROBED        LOST
        SUBSCRIBING: (WAITING,      LIVE,         WAITING,     SUBSCRIBING,  SUBSCRIBING),
        WAITING:     (WAITING,      LIVE,         WAITING,     SUBSCRIBING,  SUBSCRIBING),
        LIVE:        (LIVE,         LIVE,         WAITING,     PROBING,      SUBSCRIBING),
        PROBING:     (PROBING,      LIVE,         WAITING,     PROBING,      SUBSCRIBING),
    }.items()
}
# fmt: on
