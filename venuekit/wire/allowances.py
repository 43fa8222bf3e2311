"""Where the limits that a venue counts by address are kept."""

from venuekit.adapter.venue import Rate
from venuekit.wire.pacing import Budget
from venuekit.wire.rest import Pause


class Allowances:
    """In this feed alone. A subclass shares those of the same name between processes."""

    def budget(self, name: str, rate: Rate) -> Budget:
        return Budget(rate)

    def pause(self, venue: str) -> Pause:
        return Pause()
