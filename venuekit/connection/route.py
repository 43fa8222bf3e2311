"""What a live connection is given: where to connect, and what it shares with the others."""

import itertools
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import asynccontextmanager
from typing import Protocol

import attrs
import trio

from venuekit.adapter.messages import Notice
from venuekit.adapter.supplements import Supplement
from venuekit.adapter.venue import Interest, Pace, Segment
from venuekit.capture.records import StatusRecord
from venuekit.capture.writer import Writer
from venuekit.connection.trust_timer import TrustTimer
from venuekit.model.events import Reason, State
from venuekit.model.fault import Fault
from venuekit.session.topic import Timestamp, Topic
from venuekit.session.venue_clock import VenueClock
from venuekit.wire.address_budget import AddressBudget
from venuekit.wire.dial import Dialer
from venuekit.wire.links import Link, open_link
from venuekit.wire.pacing import Budget
from venuekit.wire.replies import Diagnose
from venuekit.wire.rest import RestClient
from venuekit.wire.spinner import Spinner


class Crowded(Protocol):
    """A stream whose queue is filling up."""

    @property
    def blocks(self) -> bool:
        """Whether the reader must stop until there is room."""

    async def make_room(self) -> None: ...


class MarketObserver(Protocol):
    """Takes what a connection learns about the state of its markets."""

    def recheck(self, market: str, *, refused: bool = False) -> None:
        """It may have been halted, redefined or delisted. `refused` is for a final refusal."""

    def note_quiet(self, market: str) -> None:
        """It has sent nothing for a while, which is usual for it."""

    def note_return(self, market: str, away_s: float) -> None:
        """Its subscription works again, after it was refused or mute."""

    def note_reconnect(self, topics: Iterable[Topic], down_s: float, fault: Fault) -> None:
        """A new connection is about to subscribe, after `fault` ended the last one."""

    def take_notice(self, segment: str | None, notice: Notice) -> None: ...


@attrs.frozen(kw_only=True)
class FeedContext:
    """What all of a feed's connections share. A stream whose queue is filling joins `crowded`."""

    dialer: Dialer
    book_levels: int
    message_bytes_max: int
    writer: Writer | None
    crowded: dict[Crowded, None]
    connection_ids: Iterator[int] = attrs.field(factory=lambda: itertools.count(1))
    lag_s_max: float | None
    spinner: Spinner | None = None
    clocks: dict[str, VenueClock] = attrs.field(factory=lambda: defaultdict(VenueClock))
    trust_timer: TrustTimer = attrs.field(
        default=attrs.Factory(lambda self: TrustTimer(self.now), takes_self=True)
    )

    def now(self) -> Timestamp:
        return Timestamp(self.dialer.network.time_ns(), trio.current_time())

    def announce(
        self, topic: Topic, state: State, fault: Fault[Reason | None] | None = None
    ) -> None:
        """Set a state that comes from no subscription."""
        before, moment = topic.status, self.now()
        topic.set_status(state, fault, moment)
        if topic.status is not before:
            self.record_status(topic)

    def record_status(self, topic: Topic) -> None:
        if self.writer is not None:
            self.writer.write(describe_status(topic))


def describe_status(topic: Topic) -> StatusRecord:
    status = topic.status
    return StatusRecord(
        status.recv_ns, status.market, status.channel, status.state, status.reason, status.detail
    )


@attrs.frozen(kw_only=True)
class Route:
    """One stream address of one segment.

    `locate` applies the user's endpoint to an address that the venue hands out.
    """

    venue: str
    segment: Segment
    url: str
    locate: Callable[[str], str]
    diagnose: Diagnose | None
    rest: RestClient
    connects: Budget
    polls: Budget
    markets: MarketObserver
    context: FeedContext
    address: AddressBudget
    headers: Mapping[str, str]

    @asynccontextmanager
    async def open_link(self, url: str) -> AsyncIterator[Link]:
        async with (
            self.address.connection(),
            open_link(
                url,
                self.context.dialer,
                message_bytes_max=self.context.message_bytes_max,
                diagnose=self.diagnose,
                lines=self.segment.lines,
                spinner=self.context.spinner,
                headers=self.headers,
            ) as link,
        ):
            yield link

    def stamp(self, text: str) -> str:
        """Give a text the time, if the venue wants that."""
        stamp = self.segment.stamp
        return stamp(text, self.context.now().ns) if stamp else text

    def __str__(self) -> str:
        return f"{self.venue} {self.segment.name}" if self.segment.name else self.venue


@attrs.frozen
class SubscriptionSpec:
    """What to subscribe to for one topic. `venue_topics` are the venue's own names for it.

    `why_unserved` is set if the venue does not serve it, and nothing is to be sent.
    """

    interest: Interest
    venue_topics: tuple[str, ...]
    pace: Pace | None = None
    why_unserved: str | None = None
    supplements: tuple[Supplement, ...] = ()
