"""Keeping an account's private stream open: connect, log in, subscribe, renew, and again.

It has the pieces that a market data connection has: the link, the heartbeat, the budget of connects
and the backoff. It has no topics, since an account's stream carries everything.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

import attrs
import trio

from venuekit.adapter.account_data import (
    AccountData,
    AccountMessage,
    Denial,
    Doubt,
    Expired,
    LoggedIn,
)
from venuekit.adapter.accounts import AccountStream, ListenKey
from venuekit.adapter.messages import Accepted, Closing, Pong, Refused, Reply
from venuekit.connection.backpressure import Backpressure
from venuekit.connection.connection import REPLIES_MAX
from venuekit.connection.pinger import Pinger
from venuekit.connection.supervisor import HEALTHY_S, OVERLAP_S
from venuekit.connection.watchdog import WATCH_EVERY_S
from venuekit.inventory.client import Client, Denied
from venuekit.model.errors import VenueUnavailable
from venuekit.model.log import log
from venuekit.session.evidence import GRACE_S, LinkEvidence
from venuekit.wire.links import Link
from venuekit.wire.pacing import Backoff
from venuekit.wire.tasks import Signal, first_error, open_boundary_nursery
from venuekit.wire.websocket import open_link

ANSWER_S_MAX = 10
# A connection that has been behind for this long is replaced.
BEHIND_S_MAX = 10


class Listener(Protocol):
    def on_data(self, messages: list[AccountData], sent_ns: int | None) -> None:
        """`sent_ns` is when the venue sent the oldest of them, if it says."""

    def on_pong(self) -> None: ...

    def on_live(self, link: LinkEvidence | None, *, seamless: bool) -> None: ...

    def on_failure(self, failure: VenueUnavailable, retry_in_s: float) -> None: ...


@attrs.define(eq=False)
class _Attempt:
    """One try at a connection. It is over once it has a `failure`."""

    scope: trio.CancelScope = attrs.field(factory=trio.CancelScope)
    live_s: float | None = None
    retiring: str | None = None
    failure: VenueUnavailable | None = None
    login: LoggedIn | None = None
    acknowledgements: int = 0
    link: Link | None = None
    monitor: Pinger | None = None
    # None if the adapter does not say that each ping has its pong.
    evidence: LinkEvidence | None = None
    behind_since_s: float = math.inf
    behind_s_max: float = BEHIND_S_MAX

    @property
    def is_decided(self) -> bool:
        return self.failure is not None or self.live_s is not None


class PrivateStream:
    """Within about `silence_s_max`, a half-open socket is given up and a late one is distrusted.

    Only pongs show that it is current. A message's own time is used only to show that it is not,
    so that a wrong estimate of the venue's clock cannot hide a delay.
    """

    def __init__(
        self, declared: AccountStream, client: Client, listener: Listener, silence_s_max: float
    ) -> None:
        self._declared = declared
        self._client = client
        self._listener = listener
        self._signal = Signal()
        self._current = _Attempt()
        self._dice = client.route.context.dialer.network.rng
        self._backoff = Backoff(self._dice, first_s=1)
        self._lag_s_max = max(silence_s_max - GRACE_S, silence_s_max / 2)
        usual, half_s = declared.heartbeat, max((silence_s_max - WATCH_EVERY_S) / 2, 1)
        self._heartbeat = attrs.evolve(
            usual,
            every_s=min(usual.every_s, half_s),
            reply_s=min(usual.reply_s, half_s),
        )

    def replace(self, why: str) -> None:
        """Open a new connection, and close the present one once that works."""
        self._retire(self._current, why)

    def note_pause(self, slept_s: float) -> None:
        """Our own process has not been reading. `slept_s` is missing from the monotonic clock."""
        if self._current.evidence is not None:
            self._current.evidence.note_pause(trio.current_time(), slept_s)
        self.review()

    def review(self) -> None:
        """Judge whether the connection is current, and replace one that stays behind."""
        attempt, now_s = self._current, trio.current_time()
        if not (attempt.evidence and attempt.link and attempt.monitor) or attempt.failure:
            return
        fault = attempt.evidence.judge(now_s, attempt.link.heard_s)
        attempt.behind_since_s = min(attempt.behind_since_s, now_s) if fault else math.inf
        attempt.monitor.hurry()
        if (
            fault
            and now_s - attempt.behind_since_s >= attempt.behind_s_max
            and not attempt.retiring
        ):
            self._retire(attempt, fault[1])

    async def run(self) -> None:
        async with open_boundary_nursery() as nursery:
            while True:
                failure = await self._serve(nursery)
                live_s = self._current.live_s
                if live_s is not None and trio.current_time() - live_s >= HEALTHY_S:
                    self._backoff.reset()
                delay_s = max(self._backoff.next_s(), failure.retry_after_s)
                self._listener.on_failure(failure, delay_s)
                await trio.sleep(delay_s)

    async def _serve(self, nursery: trio.Nursery) -> VenueUnavailable:
        """Run a connection, and each that replaces it in good time, until one fails."""
        old = self._current = await self._start(nursery)
        if old.failure is None:
            self._listener.on_live(old.evidence, seamless=False)
        while True:
            await self._signal.wait_for(lambda: old.failure or old.retiring)  # noqa: B023
            if old.failure:
                return old.failure
            log(logging.INFO, "%s: replacing a connection: %s", self._client.route, old.retiring)
            new = _Attempt()
            nursery.start_soon(self._attempt, new)
            await self._signal.wait_for(lambda: old.failure or new.is_decided)  # noqa: B023
            pause_s = max(self._backoff.next_s(), new.failure.retry_after_s) if new.failure else 0
            # Both are read meanwhile, and the ledger drops what comes twice.
            with trio.move_on_after(pause_s or OVERLAP_S):
                await self._signal.wait_for(lambda: old.failure)  # noqa: B023
            if new.live_s is not None:
                with trio.move_on_after(self._lag_s_max):
                    await self._signal.wait_for(partial(_is_drained, old, new.live_s))
            if new.live_s is None or new.failure:
                new.scope.cancel()
                continue
            seamless = old.behind_since_s == math.inf and _is_drained(old, new.live_s)
            if old.behind_since_s == math.inf:
                self._backoff.reset()
            else:
                # The new one may be no better, so each further try waits longer.
                new.behind_s_max += self._backoff.next_s()
            old.scope.cancel()
            old = self._current = new
            self._listener.on_live(new.evidence, seamless=seamless)

    async def _start(self, nursery: trio.Nursery) -> _Attempt:
        attempt = _Attempt()
        nursery.start_soon(self._attempt, attempt)
        await self._signal.wait_for(lambda: attempt.is_decided)
        return attempt

    async def _attempt(self, attempt: _Attempt) -> None:
        client, route, keyed = self._client, self._client.route, self._declared.listen_key
        try:
            with attempt.scope:
                await client.set_clock()
                address, key = route.url, ""
                if keyed is not None:
                    body = await client.fetch(keyed.request)
                    with client.blaming("read a listen key"):
                        client.hide(key := keyed.decode(body))
                        address = keyed.address(address, key)
                # Last, or connects that were spaced out would bunch up again behind REST.
                await route.connects.spend()
                async with open_link(
                    address,
                    route.context.dialer,
                    message_bytes_max=route.context.message_bytes_max,
                    diagnose=route.diagnose,
                ) as link:
                    await self._run_link(attempt, link, key)
        except* VenueUnavailable as failures:
            self._fail(attempt, failures)

    async def _run_link(self, attempt: _Attempt, link: Link, key: str) -> None:
        declared, flow = self._declared, Backpressure(link, lambda stalled: None)
        if self._heartbeat.every_s_min is not None:
            attempt.evidence = LinkEvidence(self._heartbeat, self._lag_s_max, trio.current_time())
        monitor = Pinger(link, flow, self._heartbeat, link.send, attempt.evidence, self._note_pong)
        attempt.link, attempt.monitor = link, monitor
        reply, replies = trio.open_memory_channel[str](REPLIES_MAX)

        async def answer() -> None:
            async for text in replies:
                await link.send(text)

        async def watch() -> None:
            while True:
                await monitor.watch()

        # Failures are caught here too, so that trust is withdrawn before the polite close.
        try:
            async with open_boundary_nursery() as nursery:
                nursery.start_soon(self._read, attempt, link, flow, monitor, reply)
                nursery.start_soon(answer)
                if declared.login is not None:
                    nursery.start_soon(
                        self._renew, attempt, link, await self._log_in(attempt, link)
                    )
                for text in declared.subscribe:
                    await link.send(text)
                owed = declared.acknowledgements
                await self._expect(lambda: attempt.acknowledgements >= owed, "the subscription")
                nursery.start_soon(monitor.ping)
                nursery.start_soon(watch)
                if declared.listen_key is not None:
                    nursery.start_soon(self._keep_key, attempt, declared.listen_key, key)
                attempt.live_s = trio.current_time()
                self._signal.notify()
                if declared.lifetime_s is not None:
                    await trio.sleep(declared.lifetime_s * self._dice.uniform(0.93, 0.97))
                    self._retire(attempt, "it is near the venue's age limit")
        except* VenueUnavailable as failures:
            self._fail(attempt, failures)

    async def _log_in(self, attempt: _Attempt, link: Link, old: LoggedIn | None = None) -> LoggedIn:
        login, renew, signer = self._declared.login, self._declared.renew, self._client.signer()
        assert login is not None
        with self._client.blaming("log in"):
            text = renew(signer, old.token) if old and renew else login(signer)
        attempt.login = None
        await link.send(text)
        await self._expect(lambda: attempt.login is not None, "the login")
        assert attempt.login is not None
        return attempt.login

    async def _renew(self, attempt: _Attempt, link: Link, login: LoggedIn) -> None:
        while login.expires_s is not None:
            await trio.sleep(max(login.expires_s / 2, 1))
            login = await self._log_in(attempt, link, login)

    async def _keep_key(self, attempt: _Attempt, keyed: ListenKey, key: str) -> None:
        while True:
            await trio.sleep(keyed.renew_s)
            try:
                with self._client.blaming("renew a listen key"):
                    request = keyed.renew(key)
                await self._client.fetch(request)
            except VenueUnavailable as error:
                # The key may be dead, and then the socket only looks like a quiet account.
                raise VenueUnavailable("closed", f"its key was not renewed ({error})") from None

    async def _expect(self, condition: Callable[[], bool], what: str) -> None:
        with trio.move_on_after(ANSWER_S_MAX):
            return await self._signal.wait_for(condition)
        raise VenueUnavailable("silent", f"{what} had no answer within {ANSWER_S_MAX} s")

    async def _read(
        self,
        attempt: _Attempt,
        link: Link,
        flow: Backpressure,
        monitor: Pinger,
        reply: trio.MemorySendChannel[str],
    ) -> None:
        while True:
            frames = await link.receive()
            flow.note_read()
            data: list[AccountData] = []
            times_ns: list[int] = []
            has_pong = False
            try:
                for frame in frames:
                    messages, sent_ns = self._decode(frame)
                    for message in messages:
                        match message:
                            case Pong(number):
                                monitor.note_pong(number)
                                has_pong = True
                            case Reply(text):
                                with suppress(trio.WouldBlock):
                                    reply.send_nowait(text)
                            case (
                                Accepted()
                                | Refused()
                                | Closing()
                                | LoggedIn()
                                | Denial()
                                | Expired()
                            ):
                                self._control(attempt, message)
                            case _:
                                data.append(message)
                                times_ns += [sent_ns] if sent_ns else []
            finally:
                if data:
                    self._listener.on_data(data, min(times_ns, default=None))
                if has_pong:
                    self._note_pong()

    def _note_pong(self) -> None:
        self.review()
        self._signal.notify()
        self._listener.on_pong()

    def _decode(self, frame: bytes) -> tuple[list[AccountMessage], int | None]:
        decode_time = self._declared.decode_time
        try:
            with self._client.blaming("read a message"):
                messages = list(self._declared.decode(frame))
                if not all(isinstance(message, AccountMessage) for message in messages):
                    raise TypeError("it gave something that is no AccountMessage")
                has_data = any(isinstance(message, AccountData) for message in messages)
                return messages, decode_time(frame) if decode_time and has_data else None
        except VenueUnavailable as error:
            return [Doubt(error.detail)], None

    def _control(self, attempt: _Attempt, message: object) -> None:
        match message:
            case Accepted():
                attempt.acknowledgements += 1
            case LoggedIn():
                self._client.hide(message.token, *message.secrets)
                attempt.login = message
            case Closing(detail):
                self._retire(attempt, self._client.scrub(detail))
            case Expired(detail):
                raise VenueUnavailable("closed", detail)
            case Refused():
                raise VenueUnavailable("refused", message.detail)
            case Denial() if attempt.live_s is None:
                raise Denied(self._client.route.venue, message, self._client.way_out)
            case Denial():  # It may be only the session that has lapsed; a fresh login will tell.
                raise VenueUnavailable("closed", message.detail)
        self._signal.notify()

    def _retire(self, attempt: _Attempt, why: str) -> None:
        attempt.retiring = attempt.retiring or why or "the venue will close it"
        self._signal.notify()

    def _fail(self, attempt: _Attempt, error: BaseException) -> None:
        error = first_error(error)
        assert isinstance(error, VenueUnavailable)
        attempt.failure = attempt.failure or error
        self._signal.notify()


def _is_drained(old: _Attempt, until_s: float) -> bool:
    """Whether a connection has delivered all that it will of what was sent before `until_s`."""
    return old.failure is not None or old.evidence is None or old.evidence.as_of_s >= until_s
