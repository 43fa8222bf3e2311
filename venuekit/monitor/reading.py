"""Everything that is monitored, at one instant. It is immutable, so a thread may read it."""

from collections.abc import Mapping, Sequence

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

    `awaited` are the markets whose venue has yet to say what it lists.
    """

    health: Health | None
    markets: Mapping[str, Sequence[MarketHealth]]
    streams: Sequence[int]
    awaited: Sequence[str]
    holdings: Holdings | None
    gateway: GatewayHealth | None

    def reasons(self) -> list[str]:
        """Why it is not ready, a line each."""
        found = [f"{market} is waiting for its venue's list" for market in self.awaited]
        if not (self.markets or self.awaited or self.holdings or self.gateway):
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


def by_market(health: Health | None) -> dict[str, list[MarketHealth]]:
    markets: dict[str, list[MarketHealth]] = {}
    for each in health.markets if health else ():
        channels = markets.setdefault(each.market, [])
        channels.insert(0 if each.channel == "book" else len(channels), each)
    return markets


def _why(status: MarketHealth | AccountStatus | Exposure) -> str:
    return f" ({why})" if (why := because(status.reason, status.detail)) else ""
