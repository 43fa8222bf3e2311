"""Where a venue is: the environment that the user chose, and any endpoint that overrides it."""

import attrs
import httpx

from venuekit.adapter.venue import PRODUCTION, Hosts, Segment, Venue
from venuekit.feed.options import choose
from venuekit.model.errors import UsageError
from venuekit.wire.dial import is_secure, parse_address


@attrs.frozen
class Addresses:
    environment: str = PRODUCTION
    endpoint: httpx.URL | None = None

    @classmethod
    def of(cls, venue: Venue, environment: str | None, endpoint: str | None) -> "Addresses":
        """Raises UsageError."""
        names = {name: None for segment in venue.segments for name in segment.environments}
        chosen = choose(f"{venue.name} environment", environment or PRODUCTION, names)
        if endpoint is None:
            return cls(chosen)
        what = f"The endpoint of {venue.name}"
        url = parse_address(endpoint, what, ("https", "http", "wss", "ws"))
        if url.raw_path != b"/" or url.userinfo:
            raise UsageError(f"{what} swaps only scheme, host and port. Leave out the rest.")
        return cls(chosen, url)

    def hosts(self, segment: Segment) -> Hosts | None:
        """None if the segment does not exist in this environment."""
        return segment.environments.get(self.environment)

    def locate(self, address: str) -> str:
        if self.endpoint is None:
            return address
        url = httpx.URL(address)
        scheme = ("ws" if url.scheme.startswith("ws") else "http") + "s" * is_secure(self.endpoint)
        return str(url.copy_with(scheme=scheme, host=self.endpoint.host, port=self.endpoint.port))
