"""Everything that is monitored, at one instant. It is immutable, so a thread may read it."""

from collections.abc import Iterable, Mapping, Sequence

import attrs

from venuekit.feed.health import Health, MarketHealth
from venuekit.gateway.health import GatewayHealth
from venuekit.inventory import AccountStatus, Breach, Exposure
from venuekit.model.errors import excerpt
from venuekit.monitor.timeline import account_name, join_reason


@attrs.frozen(kw_only=True)
class InventorySnapshot:
    """An inventory's state. `drifts` counts corrections by account and by `Drift.alert`."""

    exposures: Sequence[Exposure]
    accounts: Sequence[AccountStatus]
    breaches: Sequence[Breach]
    halted: str | None
    drifts: Mapping[tuple[str, bool], int]


@attrs.frozen(kw_only=True)
class Snapshot:
    """The state of the feed, the inventory and the gateway. A part that is absent is None."""

    health: Health | None
    markets: Mapping[str, Sequence[MarketHealth]]  # Each market's channels, with its book first.
    streams: Sequence[int]  # A lasting number for each of `health.streams`.
    replayed: float | None  # The share of a recording that has been played.
    unpublished: str | None  # Why a publisher's markets do not reach Redis.
    inventory: InventorySnapshot | None
    gateway: GatewayHealth | None

    def reasons(self) -> list[str]:
        """List the reasons why /ready fails."""
        found = [f"nothing is published ({self.unpublished})"] if self.unpublished else []
        if not (self.markets or self.inventory or self.gateway):
            found.append("no market is subscribed")
        for channels in self.markets.values():
            if channels[0].channel == "book":
                needed = channels[:1]
            else:  # An inventory keeps the ticker of a future that has expired.
                needed = [each for each in channels if each.reason != "delisted"]
            found += [
                f"{each.market} {each.channel} is {each.state}{_why(each)}"
                for each in needed
                if each.state != "synchronized"
            ]
        if self.inventory is not None:
            found += [
                f"account {account_name(each)} is uncertain{_why(each)}"
                for each in self.inventory.accounts
                if not each.certain
            ]
            found += [
                f"the position in {each.asset} is uncertain{_why(each)}"
                for each in self.inventory.exposures
                if not each.certain
            ]
        return [excerpt(each, 500) for each in found]


def by_market(channels: Iterable[MarketHealth]) -> dict[str, list[MarketHealth]]:
    markets: dict[str, list[MarketHealth]] = {}
    for each in channels:
        market = markets.setdefault(each.market, [])
        market.insert(0 if each.channel == "book" else len(market), each)
    return markets


def _why(status: MarketHealth | AccountStatus | Exposure) -> str:
    return f" ({why})" if (why := join_reason(status.reason, status.detail)) else ""
