"""One connection to Redis, and the loop that keeps one open.

This uses coredis's connection and not its client, whose subscriber reconnects without saying so
and queues without bound. We must see every disconnection, and a backlog must stay in the socket,
where it shows up in the round trips that we measure.
"""

import logging
import math
import random
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import trio

from venuekit.model.errors import UsageError, VenueUnavailable, excerpt
from venuekit.model.events import Reason
from venuekit.model.log import log
from venuekit.redis.address import PASSWORD_VARIABLE, Address
from venuekit.redis.clock import RedisClock
from venuekit.redis.envelope import BEATS_MISSED_MAX
from venuekit.wire.dial import Dialer
from venuekit.wire.network import Network
from venuekit.wire.tasks import first_error
from venuekit.wire.tcp import connect_first

if TYPE_CHECKING:
    from anyio.abc import ByteStream
    from coredis.connection import BaseConnection

Word: TypeAlias = bytes | str | int
Work: TypeAlias = Callable[["RedisLink"], Awaitable[None]]

_ours = ContextVar("venuekit_redis_link", default=False)


def _is_not_ours(_: logging.LogRecord) -> bool:
    """Filter out the traceback that coredis logs for each failed attempt. We log one line."""
    return not _ours.get()


class RedisLink:
    """A pipelined connection. Only one task may send, and it must await `replies` regularly."""

    def __init__(self, connection: "BaseConnection", timeout_s: float, clock: RedisClock) -> None:
        self._connection = connection
        self._timeout_s = timeout_s
        self._clock = clock
        self._time_request: Awaitable[Any] | None = None
        self._time_command = b"TIME"
        self._heard_s = -math.inf
        self._requests: list[Awaitable[Any]] = []
        self.round_trip_s: float | None = None

    def send(self, command: bytes, *words: Word) -> None:
        self._requests.append(self._connection.create_request(command, *words))

    def ask_time(self) -> None:
        """Have the next `replies` also set the clock."""
        self._clock.note_request(trio.current_time())
        self._time_request = self._connection.create_request(self._time_command)

    async def replies(self) -> list[Any]:
        """Wait for the replies to all commands sent since the last call."""
        requests, self._requests, began_s = self._requests, [], trio.current_time()
        with trio.move_on_after(self._timeout_s):
            await trio.lowlevel.checkpoint()
            if self._time_request is not None:
                await self._read_time(self._time_request)
            replies = [await request for request in requests]
            if requests:
                self.round_trip_s = trio.current_time() - began_s
            return replies
        if trio.current_time() - self._heard_s < self._timeout_s / 2:
            late = f"Redis's replies and messages come over {self._timeout_s:g} s late"
            raise VenueUnavailable("lagging", late)
        raise trio.TooSlowError

    async def _read_time(self, request: Awaitable[Any]) -> None:
        from coredis.exceptions import AuthorizationError, ResponseError

        self._time_request = redis_ns = None
        try:
            if isinstance(reply := await request, list):
                redis_ns = int(reply[0]) * 10**9 + int(reply[1]) * 1000
        except (AuthorizationError, ResponseError):  # An ACL may leave the command out.
            self._time_command = b"PING"
        self._clock.note_reply(redis_ns, trio.current_time())

    async def call(self, command: bytes, *words: Word) -> Any:
        self.send(command, *words)
        return (await self.replies())[-1]

    def resubscribe(self, had: set[bytes], wanted: set[bytes]) -> None:
        for command, channels in ((b"UNSUBSCRIBE", had - wanted), (b"SUBSCRIBE", wanted - had)):
            if channels:
                self._connection.send_command(command, *channels)
                # Success has no reply, so a refusal would be taken for the next command's.
                self.send(b"PING")

    async def messages(self) -> list[tuple[bytes, bytes]]:
        """Wait for messages, and return all that have arrived as (channel, payload)."""
        # coredis's public `push_messages` has a checkpoint for each message, and falls behind.
        buffer = self._connection._push_message_buffer_out  # noqa: SLF001
        pushed: list[Any] = [await buffer.receive()]
        pushed += [buffer.receive_nowait() for _ in range(buffer.statistics().current_buffer_used)]
        self._heard_s = trio.current_time()
        return [(each[1], each[2]) for each in pushed if each[0] == b"message"]


class Connector:
    """The maker of connections to one server. Raises UsageError without the `redis` extra."""

    def __init__(self, address: Address, heartbeat_s: float) -> None:
        try:
            import coredis  # noqa: F401
        except ImportError:
            raise UsageError(
                "Redis needs the `redis` extra. Install it: pip install 'venuekit[redis]'"
            ) from None
        logging.getLogger("coredis").addFilter(_is_not_ours)
        self.address = address
        self.heartbeat_s = heartbeat_s
        self.timeout_s = BEATS_MISSED_MAX * heartbeat_s
        self.link: RedisLink | None = None
        self.clock = RedisClock()
        self.connects = 0
        self._ssl_context = Dialer(Network()).ssl_context if address.secure else None

    async def keep(self, work: Work, on_loss: Callable[[VenueUnavailable], Any]) -> NoReturn:
        """Run `work` on one connection after another, at most a heartbeat apart.

        Raises UsageError if Redis refuses us from the very start.
        """
        logged, logged_at_s, is_first = None, 0.0, True
        while True:
            began_s = trio.current_time()
            try:
                await self.once(work)
            except VenueUnavailable as error:
                is_early = is_first and trio.current_time() < began_s + self.timeout_s
                if is_early and error.reason == "refused":
                    raise UsageError(f"{error.detail}.") from None
                if error.detail != logged or began_s > logged_at_s + 60:
                    log(logging.WARNING, "%s. Trying again.", error.detail)
                    logged, logged_at_s = error.detail, began_s
                on_loss(error)
            is_first = False
            await trio.sleep(random.uniform(0.25, 1) * self.heartbeat_s)

    async def once(self, work: Work) -> None:
        """Connect, and run `work` to its end. Raises VenueUnavailable if Redis fails first."""
        import anyio
        from coredis.exceptions import ConnectionError, RedisError

        connection, token = self._make(), _ours.set(True)

        async def run(task_status: trio.TaskStatus[None]) -> None:
            await connection.run(task_status=task_status)
            raise ConnectionError

        expected = (RedisError, VenueUnavailable, trio.TooSlowError)
        closed = (anyio.EndOfStream, anyio.ClosedResourceError, anyio.BrokenResourceError, OSError)
        opening, failure = trio.move_on_after(self.timeout_s), None
        try:
            async with trio.open_nursery() as nursery:
                with opening:
                    await nursery.start(run)
                if opening.cancelled_caught:
                    raise trio.TooSlowError
                self.link = RedisLink(connection, self.timeout_s, self.clock)
                self.connects += 1
                log(logging.INFO, "Connected to Redis at %s", self.address)
                await work(self.link)
                nursery.cancel_scope.cancel()
        except* (*expected, *closed) as group:
            is_late = self.link is None and opening.cancel_called
            failure = self._describe(trio.TooSlowError() if is_late else first_error(group))
        finally:
            self.link = None
            _ours.reset(token)
            _close_buffers(connection)
        if failure is not None:
            await trio.lowlevel.checkpoint()  # coredis turns a cancelled handshake into an error.
            raise failure

    def _make(self) -> "BaseConnection":
        from anyio import aclose_forcefully, connect_tcp
        from anyio.streams.tls import TLSStream
        from coredis import connection as kinds

        where = self.address
        options: dict[str, Any] = {"username": where.username, "password": where.password}
        if where.path:
            location = kinds.UnixDomainSocketLocation(where.path)
            return kinds.UnixDomainSocketConnection(location, db=where.db, **options)
        ssl_context = self._ssl_context

        class OwnLookupConnection(kinds.TCPConnection):
            """coredis would look the name up behind the host's thread limiter."""

            async def _connect(self) -> "ByteStream":
                stream = await connect_first(where.host, where.port, connect_tcp)
                if ssl_context is None:
                    return stream
                try:
                    return await TLSStream.wrap(
                        stream,
                        hostname=where.host,
                        ssl_context=ssl_context,
                        standard_compatible=False,
                    )
                except BaseException:
                    await aclose_forcefully(stream)
                    raise

        host = kinds.TCPLocation(where.host, where.port)
        return OwnLookupConnection(host, db=where.db, ssl_context=ssl_context, **options)

    def _describe(self, error: BaseException) -> VenueUnavailable:
        from coredis import exceptions as kinds

        reason: Reason = "refused"
        if isinstance(error, VenueUnavailable):
            return error
        if isinstance(error, trio.TooSlowError):
            reason, what = "silent", f"has not answered for {self.timeout_s:g} s"
        elif isinstance(error, kinds.AuthenticationError):
            what = f"refuses the login. Give the password in the address or in {PASSWORD_VARIABLE}"
        elif isinstance(error, kinds.UnknownCommandError):  # Its text repeats the login.
            what = "lacks a command that we need. Use Redis 6 or later, or Valkey, with scripts on"
        elif isinstance(error, kinds.ResponseError | kinds.AuthorizationError):
            # A server that is loading, busy or full will get over it.
            is_final = isinstance(error, kinds.AuthorizationError) or self.link is None
            reason = "refused" if is_final and "BUSY" not in str(error) else "unreachable"
            what = f"answers: {self._quote(error)}"
        elif self.link is not None:
            reason, what = "closed", "has closed the connection"
        else:
            while cause := error.__cause__ or (
                error is not first_error(error) and first_error(error)
            ):
                error = cause
            reason, what = "unreachable", f"cannot be reached ({self._quote(error)})"
        return VenueUnavailable(reason, f"Redis at {self.address} {what}")

    def _quote(self, error: BaseException) -> str:
        text, password = str(error) or type(error).__name__, self.address.password
        return excerpt(text.replace(password, "***") if password else text)


def _close_buffers(connection: "BaseConnection") -> None:
    """Close the streams that coredis leaves open, with a ResourceWarning, if it cannot connect."""
    from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream

    for part in vars(connection).values():
        if isinstance(part, MemoryObjectReceiveStream | MemoryObjectSendStream):
            part.close()
