"""An account's private stream: connect, log in, subscribe and renew, on the shared reconnect loop.

It has no topics, since an account's stream carries everything.
"""

from collections.abc import Callable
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
from venuekit.connection.pinger import Pinger
from venuekit.connection.reconnect import OVERLAP_S, Attempt, ReconnectLoop
from venuekit.connection.sender import Sender
from venuekit.connection.trust_timer import WATCH_EVERY_S
from venuekit.inventory.client import AccountClient, Denied
from venuekit.model.errors import VenueUnavailable
from venuekit.session.evidence import GRACE_S, LinkEvidence
from venuekit.wire.links import Link
from venuekit.wire.tasks import Signal

ANSWER_S_MAX = 10


class StreamListener(Protocol):
    """What a private stream reports to."""

    def on_data(self, messages: list[AccountData], sent_ns: int | None) -> None:
        """`sent_ns` is when the venue sent the oldest of them, if it says."""

    def on_pong(self) -> None: ...

    def on_live(self, link: LinkEvidence | None, *, seamless: bool) -> None: ...

    def on_failure(self, failure: VenueUnavailable, retry_in_s: float) -> None: ...


class PrivateStream:
    """The owner of an account's connection, which it replaces when that is late or lapses.

    Within about `silence_s_max`, a half-open socket is given up and a late one is distrusted. Only
    pongs show that it is current. A message's own time is used only to show that it is not, so that
    a wrong estimate of the venue's clock cannot hide a delay.
    """

    def __init__(
        self,
        declared: AccountStream,
        client: AccountClient,
        listener: StreamListener,
        silence_s_max: float,
    ) -> None:
        self._client = client
        self._listener = listener
        rng = client.route.context.dialer.network.rng
        self._loop: ReconnectLoop[_Connection] = ReconnectLoop(
            str(client.route), self, rng, declared.lifetime_s
        )
        self._current: Attempt[_Connection] | None = None
        self._lag_s_max = max(silence_s_max - GRACE_S, silence_s_max / 2)
        usual, half_s = declared.heartbeat, max((silence_s_max - WATCH_EVERY_S) / 2, 1)
        heartbeat = attrs.evolve(
            usual,
            every_s=min(usual.every_s, half_s),
            reply_s=min(usual.reply_s, half_s),
            numbered=usual.numbered and client.blaming("write a ping")(usual.numbered),
        )
        self._declared = attrs.evolve(declared, heartbeat=heartbeat)

    async def run(self) -> None:
        await self._loop.run()

    def replace(self, why: str) -> None:
        """Open a new connection, and close the present one once that works."""
        if self._current is not None:
            self._current.retire(why)

    def note_pause(self, slept_s: float) -> None:
        """Our own process has not been reading. `slept_s` is missing from the monotonic clock."""
        if self._current and (connection := self._current.connection) and connection.evidence:
            connection.evidence.note_pause(trio.current_time(), slept_s)
            connection.review()

    def review(self) -> None:
        """Judge whether the connection is current."""
        if self._current and self._current.connection:
            self._current.connection.review()

    # The reconnect loop calls these four.

    async def connect(self, attempt: Attempt["_Connection"]) -> None:
        client, route, keyed = self._client, self._client.route, self._declared.listen_key
        is_successor = len(self._loop.attempts) > 1
        await client.set_clock()
        address, key = route.url, ""
        if keyed is not None:
            body = await client.fetch(keyed.request)
            with client.blaming("read a listen key"):
                client.hide(key := keyed.decode(body))
                address = keyed.address(address, key)
        # This comes last, or connects that were spaced out would bunch up again behind REST.
        await route.connects.spend()
        async with route.open_link(address) as link, attempt.open_nursery() as nursery:
            connection = _Connection(
                self._declared, client, self._listener, link, self._lag_s_max, attempt.retire
            )
            await connection.start(nursery, key)
            attempt.open(connection)
            if not is_successor:
                self._current = attempt
                self._listener.on_live(connection.evidence, seamless=False)

    async def hand_over(self, old: Attempt["_Connection"], new: Attempt["_Connection"]) -> None:
        changed, leaving = self._loop.changed, old.connection
        await changed.wait_for(lambda: old.failure or new.failure or new.connection)
        if old.failure and not new.connection:
            new.end(old.failure)  # The listener must hear at once that there is no stream.
        # Both are read meanwhile, and the ledger drops what comes twice.
        with trio.move_on_after(OVERLAP_S):
            await changed.wait_for(lambda: old.failure or new.failure)

        def is_drained() -> bool:
            """Whether the old one has delivered all that was sent before the new one opened."""
            evidence = old.connection and old.connection.evidence
            return not evidence or evidence.as_of_s >= new.opened_s

        with trio.move_on_after(self._lag_s_max):
            while not (is_drained() or new.failure):  # noqa: ASYNC110
                await trio.sleep(0.02)
        if new.connection:
            self._current = new
            was_current = leaving is not None and leaving.behind_since_s is None
            self._listener.on_live(new.connection.evidence, seamless=was_current and is_drained())

    def on_end(self, attempt: Attempt["_Connection"], connection: "_Connection | None") -> None:
        """The listener hears of it from `hand_over` or `wait_to_retry`, whichever follows."""

    async def wait_to_retry(self, failure: VenueUnavailable, delay_s: float) -> None:
        self._listener.on_failure(failure, delay_s)
        await trio.sleep(delay_s)


@attrs.define(eq=False, repr=False, slots=False)
class _Connection:
    """One open private stream. `evidence` is None unless the adapter promises a pong for a ping."""

    _declared: AccountStream
    _client: AccountClient
    _listener: StreamListener
    _link: Link
    _lag_s_max: float
    _retire: Callable[[str], None]

    def __attrs_post_init__(self) -> None:
        link, heartbeat, lag_s_max = self._link, self._declared.heartbeat, self._lag_s_max
        counts_pongs = heartbeat.every_s_min is not None
        self._pings = LinkEvidence(heartbeat, lag_s_max if counts_pongs else None, link.heard_s)
        self.evidence = self._pings if counts_pongs else None
        self.behind_since_s: float | None = None
        self._sender = Sender(link, self._client.route.address.messages)
        self._backpressure = Backpressure(link, lambda stalled: None)
        self._pinger = Pinger(
            link, self._backpressure, heartbeat, self._sender, self._pings, self._note_pong
        )
        self._answered = Signal()
        self._login: LoggedIn | None = None
        self._acknowledgements = 0
        self._is_live = False

    async def start(self, nursery: trio.Nursery, key: str) -> None:
        """Start the tasks, log in and subscribe. Returns once the stream is live."""
        declared = self._declared
        nursery.start_soon(self._read)
        nursery.start_soon(self._sender.run)
        if declared.login is not None:
            nursery.start_soon(self._renew_login, await self._log_in())
        for text in declared.subscribe:
            await self._sender.send(text)
        owed = declared.acknowledgements
        await self._expect(lambda: self._acknowledgements >= owed, "the subscription")
        nursery.start_soon(self._pinger.run)
        nursery.start_soon(self._watch)
        if declared.listen_key is not None:
            nursery.start_soon(self._renew_key, declared.listen_key, key)
        self._is_live = True

    def review(self) -> None:
        if self.evidence is not None:
            now_s = trio.current_time()
            if not self.evidence.judge(now_s, self._link.heard_s):
                self.behind_since_s = None
            elif self.behind_since_s is None:
                self.behind_since_s = now_s
            self._pinger.hurry()

    async def _watch(self) -> None:
        while True:
            await self._pinger.check_socket()

    async def _log_in(self, old: LoggedIn | None = None) -> LoggedIn:
        login, renew, signer = self._declared.login, self._declared.renew, self._client.signer()
        assert login is not None
        with self._client.blaming("log in"):
            text = renew(signer, old.token) if old and renew else login(signer)
        self._login = None
        await self._sender.send(text)
        await self._expect(lambda: self._login is not None, "the login")
        assert self._login is not None
        return self._login

    async def _renew_login(self, login: LoggedIn) -> None:
        while login.expires_s is not None:
            await trio.sleep(max(login.expires_s / 2, 1))
            login = await self._log_in(login)

    async def _renew_key(self, keyed: ListenKey, key: str) -> None:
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
            return await self._answered.wait_for(condition)
        raise VenueUnavailable("silent", f"{what} had no answer within {ANSWER_S_MAX} s")

    async def _read(self) -> None:
        while True:
            frames = await self._link.receive()
            self._backpressure.note_read()
            data: list[AccountData] = []
            times_ns: list[int] = []
            has_pong = False
            try:
                for frame in frames:
                    messages, sent_ns = self._decode(frame)
                    for message in messages:
                        if isinstance(message, AccountData):
                            data.append(message)
                            times_ns += [sent_ns] if sent_ns else []
                        else:
                            has_pong = has_pong or isinstance(message, Pong)
                            self._control(message)
            finally:
                if data:
                    self._listener.on_data(data, min(times_ns, default=None))
                if has_pong:
                    self._note_pong()

    def _note_pong(self) -> None:
        self.review()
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

    def _control(self, message: object) -> None:
        match message:
            case Pong(number):
                self._pings.note_pong(number, trio.current_time())
            case Reply(text):
                self._sender.reply(text)
            case Accepted():
                self._acknowledgements += 1
            case LoggedIn():
                self._client.hide(message.token, *message.secrets)
                self._login = message
            case Closing(detail):
                self._retire(self._client.scrub(detail))
            case Expired(detail):
                raise VenueUnavailable("closed", detail)
            case Refused():
                raise VenueUnavailable("refused", message.detail)
            case Denial() if not self._is_live:
                raise Denied(self._client.route.venue, message, self._client.way_out)
            case Denial():  # It may be only the session that has lapsed; a fresh login will tell.
                raise VenueUnavailable("closed", message.detail)
        self._answered.notify()
