"""A cache in front of a venue's REST API, which repeats old replies while it is turned on."""

import math
from collections.abc import Hashable

import attrs

from venuekit.testing.venue import Response

_REPLIES_MAX = 100


class ReplyCache:
    """It always keeps the latest replies, so that it has old ones as soon as it is turned on."""

    def __init__(self) -> None:
        self.on_until_s = -math.inf
        self._replies: dict[Hashable, tuple[float, Response]] = {}

    def find(self, request: Hashable, now_s: float) -> Response | None:
        if now_s >= self.on_until_s or request not in self._replies:
            return None
        made_s, response = self._replies[request]
        age = str(int(now_s - made_s + 1e-6))
        return attrs.evolve(response, headers={**response.headers, "Age": age})

    def keep(self, request: Hashable, response: Response, now_s: float) -> None:
        self._replies.pop(request, None)
        self._replies[request] = now_s, response
        if len(self._replies) > _REPLIES_MAX:
            del self._replies[next(iter(self._replies))]
