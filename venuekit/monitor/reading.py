"""Everything that is monitored, at one instant. It is immutable, so a thread may read it."""

from collections.abc import Iterable, Mapping, Sequence

import attrs

from venuekit.feed.health import Health, MarketHealth
from venuekit.gateway.health import GatewayHealth
from venuekit.inventory import AccountStatus, Breach, Exposure
from venuekit.model.errors import excerpt
from venuekit.monitor.news import account_name, because


@attrs.frozen(kw_only=True)
class Holdings:
    """`drifts` counts corrections since the dashboard began, by account and whether an alert."""

    exposures: Sequence[Exposure]
    accounts: Sequence[AccountStatus]
    breaches: Sequence[Breach]
    halted: str | None
    drifts: Mapping[tuple[str, bool], int]


@attrs.frozen(kw_only=True)
class Reading:
    """`markets` has each one's channels, its book first. `streams` numbers those of `health`.

    `replayed` is the share of a recording that has been played, and None for a live feed.
    `unpublished` says why a publisher's markets do not reach Redis.
    """

    health: Health | None
    markets: Mapping[str, Sequence[MarketHealth]]
    streams: Sequence[int]
    replayed: float | None
    unpublished: str | None
    holdings: Holdings | None
    gateway: GatewayHealth | None

    def reasons(self) -> list[str]:
        """Why it is not ready, a line each."""
        found = [f"nothing is published ({self.unpublished})"] if self.unpublished else []
        if not (self.markets or self.holdings or self.gateway):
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
        if self.holdings is not None:
            found += [
                f"account {account_name(each)} is uncertain{_why(each)}"
                for each in self.holdings.accounts
                if not each.certain
            ]
            found += [
                f"the position in {each.asset} is uncertain{_why(each)}"
                for each in self.holdings.exposures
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
    return f" ({why})" if (why := because(status.reason, status.detail)) else ""
