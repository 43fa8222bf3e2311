"""Completing a connection's tickers: polling, subscribing to shared streams, and expiry."""

import logging

import attrs
import trio

from venuekit.adapter.guard import blaming
from venuekit.adapter.messages import TickerData
from venuekit.adapter.supplements import Poll, SharedStream
from venuekit.connection.requester import Requester
from venuekit.connection.route import Route
from venuekit.model.errors import VenueUnavailable
from venuekit.model.log import log
from venuekit.session.latest import TickerSubscription
from venuekit.session.subscription import Subscription
from venuekit.session.supplements import Supplements, SupplementSource
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal

_CHECK_EVERY_S = 1
_POLLS_AT_ONCE_MAX = 8
_RENEW_S_MAX = 1800


@attrs.define
class _Request:
    """When a shared stream was last asked for, and the silence after which it is asked again."""

    sent_s: float
    silence_s_max: float


class Supplementer:
    """The tasks that feed a session's `Supplements`. No failure here harms a ticker's status."""

    def __init__(self, route: Route, supplements: Supplements, requester: Requester) -> None:
        self._route = route
        self._supplements = supplements
        self._requester = requester
        self._polling: set[SupplementSource] = set()
        self._slots = trio.Semaphore(_POLLS_AT_ONCE_MAX)
        self._streams: dict[str, _Request] = {}
        self._failures = 0
        self._added = Signal()

    def add(self, subscription: Subscription) -> None:
        if isinstance(subscription, TickerSubscription):
            self._supplements.catch_up(subscription, self._route.context.now())
            self._added.notify()

    async def run(self) -> None:
        sources = self._supplements.sources
        await self._added.wait_for(lambda: bool(sources))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_streams)
            while True:
                for source in sources.values():
                    if isinstance(source.declared, Poll) and source not in self._polling:
                        self._polling.add(source)
                        nursery.start_soon(self._keep_polling, source, source.declared)
                self._supplements.expire(self._route.context.now())
                await self._rest()

    async def _rest(self) -> None:
        """Wait for the next check, or for a new source."""
        sources = self._supplements.sources
        count = len(sources)
        with trio.move_on_after(_CHECK_EVERY_S):
            await self._added.wait_for(lambda: len(sources) > count)

    async def _keep_polling(self, source: SupplementSource, poll: Poll) -> None:
        backoff = Backoff(self._route.context.dialer.network.rng, first_s=2)
        while source.users:
            try:
                async with self._slots:
                    await self._poll(source, poll)
            except VenueUnavailable as error:
                self._failures += 1
                if self._failures.bit_count() == 1:  # Ever more rarely.
                    what = f"{self._route} cannot refresh {', '.join(poll.fields)}"
                    log(logging.WARNING, "%s (%d so far): %s", what, self._failures, error)
                delay_s = poll.every_s if error.reason == "refused" else backoff.next_s()
                await trio.sleep(max(delay_s, error.retry_after_s))
            else:
                backoff.reset()
                await trio.sleep(poll.every_s)
        self._polling.remove(source)

    async def _poll(self, source: SupplementSource, poll: Poll) -> None:
        if not source.users:  # They left while it waited its turn.
            return
        await self._route.polls.spend()
        reply = await self._route.rest.fetch(poll.request, priority="poll")
        with blaming(self._route.venue, "read the reply to a poll"):
            rows = list(poll.decode(reply.body))
            if not all(isinstance(row, TickerData) for row in rows):
                raise TypeError("its rows must be TickerData")
        self._supplements.take_reply(source, rows, reply.age_s, self._route.context.now())

    async def _keep_streams(self) -> None:
        while True:
            if any(self._plan_streams()):
                await self._requester.wait_until_idle()
                drop, ask = self._plan_streams()
                for topic in set(drop) - set(ask):
                    del self._streams[topic]
                for topic in ask:
                    self._note_request(self._supplements.sources[topic])
                await self._requester.unsubscribe_optional(drop)
                await self._requester.subscribe_optional(ask)
            await self._rest()

    def _plan_streams(self) -> tuple[list[str], list[str]]:
        """The topics to unsubscribe from, and those to subscribe to. A silent one is in both."""
        sources, now_s = self._supplements.sources, trio.current_time()
        drop, ask = [topic for topic in self._streams if topic not in sources], []
        for topic, source in sources.items():
            if not isinstance(source.declared, SharedStream):
                continue
            if (last := self._streams.get(topic)) is None:
                ask.append(topic)
            elif now_s - max(last.sent_s, source.read_s or last.sent_s) > last.silence_s_max:
                drop.append(topic)
                ask.append(topic)
        return drop, ask

    def _note_request(self, source: SupplementSource) -> None:
        """A stream that never answers is asked for ever more rarely."""
        topic, silence_s_max = source.declared.key, source.declared.age_s_max
        last = self._streams.get(topic)
        if last and (source.read_s is None or source.read_s < last.sent_s):
            silence_s_max = min(2 * last.silence_s_max, _RENEW_S_MAX)
        self._streams[topic] = _Request(trio.current_time(), silence_s_max)
