"""Choosing the addresses at which a venue is contacted."""

import attrs
import httpx

from venuekit.adapter.venue import PRODUCTION, Hosts, Segment, Venue
from venuekit.feed.options import choose
from venuekit.model.errors import UsageError
from venuekit.wire.dial import is_secure, parse_address
from venuekit.wire.lines import is_line_address, parse_line_address


@attrs.frozen
class Addresses:
    """The environment of one venue, and the endpoint that replaces its hosts, if any."""

    environment: str = PRODUCTION
    endpoint: httpx.URL | str | None = None  # A str is the full address of a JSON-lines socket.

    @classmethod
    def of(cls, venue: Venue, environment: str | None, endpoint: str | None) -> "Addresses":
        """Raises UsageError."""
        names = {name: None for segment in venue.segments for name in segment.environments}
        chosen = choose(f"{venue.name} environment", environment or PRODUCTION, names)
        if endpoint is None:
            return cls(chosen)
        what = f"The endpoint of {venue.name}"
        if is_line_address(endpoint) and all(segment.lines for segment in venue.segments):
            return cls(chosen, parse_line_address(endpoint, what))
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
        if isinstance(self.endpoint, str):
            return self.endpoint
        url = httpx.URL(address)
        scheme = ("ws" if url.scheme.startswith("ws") else "http") + "s" * is_secure(self.endpoint)
        return str(url.copy_with(scheme=scheme, host=self.endpoint.host, port=self.endpoint.port))
