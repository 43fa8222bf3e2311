"""The limits on what a client may ask, and the error for a request that is refused."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import trio

from venuekit.feed import options
from venuekit.model.errors import UsageError, suggest


@attrs.frozen(kw_only=True)
class GatewayLimits:
    """The limits in docs/gateway.md. Each is an argument of `serve_gateway` and a file's key."""

    connections_max: int = 10_000
    subscriptions_max: int = 50
    batch_max: int = 20
    depth_max: int = 100
    request_bytes_max: int = 64 * 1024
    requests_per_s: int = 50
    queue_bytes_max: int = 2**20
    upstream_max: int = 2_000
    handshake_s: float = 10
    ping_every_s: float = 20
    ping_timeout_s: float = 20
    linger_s: float = 1
    queue_s_max: float = 5
    connections_per_address_max: int = 2_000
    first_request_s: float = 60

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        fields = attrs.fields_dict(cls)
        for name, value in given.items():
            if name not in fields:
                raise UsageError(f"A gateway has no setting {name!r}. {suggest(name, fields)}")
            check = options.check_count if fields[name].type is int else options.check_positive
            check(name, value)
        return cls(**given)


class Refusal(Exception):
    """A request that is not carried out. The client is told `code` and the message."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


class TokenBucket:
    """A rate limiter. Unlike a sliding window, it takes almost no memory for each client."""

    __slots__ = ("_burst_s", "_each_s", "_full_s")

    def __init__(self, per_s: float, burst: int) -> None:
        self._each_s = 1 / per_s
        self._burst_s = (burst - 1) / per_s + 1e-9
        self._full_s = trio.current_time()

    def delay_s(self) -> float:
        """Return how long it is until a token is available."""
        return max(self._full_s - self._burst_s - trio.current_time(), 0)

    def take(self) -> bool:
        if self.delay_s():
            return False
        self._full_s = max(self._full_s, trio.current_time()) + self._each_s
        return True
