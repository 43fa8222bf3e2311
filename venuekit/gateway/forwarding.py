"""Forwards another program's stream messages from Redis to clients, unchanged.

They have no sequence number and no snapshot, so the gateway cannot check that they are complete. It
only tells clients when Redis was unreachable.
"""

import logging
import re
from collections.abc import Iterable
from contextlib import ExitStack

import msgspec
import trio

from venuekit.feed.source import Relay
from venuekit.gateway.fanout import FanoutGroup, SubscriptionKey
from venuekit.gateway.messages import Data, MessageKind, encode, now_ms
from venuekit.model.errors import UsageError, VenueUnavailable, excerpt
from venuekit.model.log import log
from venuekit.model.names import fold

_PREFIXES = ("trade", "depth")
_RESUMED: Data = {"state": "connected", "reason": None, "detail": "messages may have been missed"}


class _StreamMessage(msgspec.Struct):
    stream: str
    data: msgspec.Raw


class Forwarding:
    """The pairs whose streams come from another program. Raises UsageError."""

    def __init__(self, relay: Relay | None, pairs: Iterable[str]) -> None:
        self._relay = relay
        self._pairs = {fold(pair): re.sub("[-/]", "_", pair) for pair in pairs}
        if self._pairs and relay is None:
            raise UsageError("Pairs to forward come through Redis. Give --redis too.")
        for pair in self._pairs.values():
            if not re.fullmatch(r"[\w.:]{1,100}", pair):
                raise UsageError(f"{excerpt(pair, 60)!r} is not a pair. Write one as BTC_USDT.")

    def key(self, prefix: str, symbol: str) -> SubscriptionKey | None:
        """Return the key of a forwarded stream, whose `market` is its Redis channel, or None."""
        pair = self._pairs.get(fold(symbol)) if prefix.lower() in _PREFIXES else None
        channel = f"{prefix.lower()}.{pair}"
        return SubscriptionKey(ForwardedStream, prefix, symbol, channel) if pair else None

    async def listen_to(self, keys: Iterable[SubscriptionKey], deadline_s: float) -> None:
        """Subscribe in Redis before the client is answered. Attach before the next checkpoint."""
        channels = [key.market or "" for key in keys if key.group_type is ForwardedStream]
        if channels and self._relay is not None:
            with trio.move_on_at(deadline_s):
                await self._relay.wait_listening(channels)


class ForwardedStream(FanoutGroup):
    replaceable = False

    def attach(self, permits: trio.Semaphore) -> None:
        relay = self._upstream.view.relay
        assert relay is not None
        self._has_warned = False
        self._tapped = ExitStack()
        self._tapped.enter_context(relay.listen(self.key.market or "", self))

    def detach(self) -> None:
        self._tapped.close()

    def snapshot(self) -> Data | None:
        return None

    def write(self, kind: MessageKind, data: Data, sequence: int, *, follows: bool) -> bytes:
        if isinstance(message := data.get("message"), bytes):
            return message
        stream = self.key.market or ""
        pair = stream.partition(".")[2]
        return encode({"stream": stream, "data": {"e": "status", "s": pair, **data, "E": now_ms()}})

    def take_message(self, message: bytes) -> None:
        channel = self.key.market or ""
        try:
            # Decode it as text first: one byte that is not UTF-8 would disconnect every client.
            stream = msgspec.json.decode(message.decode(), type=_StreamMessage).stream
            if stream != channel and fold(stream) != fold(channel):
                raise ValueError(f"it is of the stream {stream!r}")
        except (ValueError, RecursionError) as error:
            level = logging.INFO if self._has_warned else logging.WARNING
            log(level, "A message on %s was not forwarded: %s", channel, excerpt(error))
            self._has_warned = True
        else:
            self.update({"message": message})

    def take_failure(self, failure: VenueUnavailable | None) -> None:
        if failure is not None and self._failure is None:
            self.announce(
                {"state": "disconnected", "reason": failure.reason, "detail": failure.detail}
            )
        elif failure is None and self._failure is not None:
            self.announce(_RESUMED)
            self._failure = None
