"""Keeping within what a venue allows one IP address, over all connections."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from venuekit.adapter.limits import AddressLimits
from venuekit.model.errors import VenueUnavailable
from venuekit.wire.pacing import Allowances, JointBudget

# The share of the address's messages that requests may use. The rest is kept for pings.
REQUEST_SHARE = 0.75


class AddressBudget:
    """The use of one venue's `AddressLimits`."""

    def __init__(self, venue: str, limits: AddressLimits, allowances: Allowances) -> None:
        self.connects = allowances.budgets(f"{venue} address connects", limits.connects)
        self.messages = allowances.budgets(f"{venue} address messages", limits.messages)
        self.topics = allowances.capacity(f"{venue} topics", limits.topics)
        self._connections = allowances.capacity(f"{venue} connections", limits.connections)
        self._venue = venue

    def for_requests(self, own: JointBudget) -> JointBudget:
        """What a connection's requests spend, given the budget that it has to itself."""
        return own.joined(self.messages, REQUEST_SHARE)

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[None]:
        """Count one open connection. Raises VenueUnavailable if there is no room for it."""
        if not await self._connections.take(1):
            raise VenueUnavailable(
                "rate_limited", self._full(self._connections.most, "connections")
            )
        try:
            yield
        finally:
            self._connections.give_back(1)

    def why_no_topics(self) -> str:
        return self._full(self.topics.most, "subscriptions")

    def _full(self, most: int | None, what: str) -> str:
        return (
            f"{self._venue} allows {most:,} {what} from one address, and all are in use; "
            "subscribe to less, or use a second address"
        )
