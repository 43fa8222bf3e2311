"""`open_inventory`: from a configuration to running accounts."""

import os
import pkgutil
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any

from venuekit.adapter.accounts import Accounts, AccountSegment
from venuekit.adapter.discovery import Plugins, find_venues
from venuekit.adapter.venue import Venue
from venuekit.feed.addresses import Addresses
from venuekit.feed.config import POSITION_SECTIONS, Config, ConfigFile, load_config
from venuekit.feed.live import LiveFeed, LiveSource, live_source_of, open_feed_on
from venuekit.feed.options import choose
from venuekit.feed.tables import within
from venuekit.inventory.credentials import find_credentials
from venuekit.inventory.instruments import InstrumentCache
from venuekit.inventory.inventory import Inventory
from venuekit.inventory.polling import check_bound, check_budget
from venuekit.inventory.runtime import InventoryRuntime
from venuekit.inventory.settings import Account, Settings, read_settings
from venuekit.model.errors import AdapterError, UsageError, excerpt
from venuekit.wire.network import Network
from venuekit.wire.tasks import open_boundary_nursery
from venuekit.wire.trio_only import trio_only

Tables = Mapping[str, Mapping[str, Any]]
# The inventory's own feed carries only mark prices, which nobody has asked to record.
_RECORDING = ("record", "rotate_bytes", "rotate_s")


def open_inventory(
    config: str | os.PathLike[str] | Config | Tables | None = None,
    *,
    accounts: Tables | None = None,
    limits: Tables | None = None,
    endpoints: Mapping[str, str] | None = None,
    feed: LiveFeed | None = None,
) -> AbstractAsyncContextManager[Inventory]:
    """Watch accounts. It owns every task, and leaving the block is the whole shutdown.

    Args:
        config: A TOML file, what `load_config` made of one, or the same tables as a dict.
        accounts: The `[accounts]` table, in place of the configuration's. `limits` is alike.
        endpoints: A scheme, host and port to use in all of a venue's addresses.
        feed: An open feed, whose adapters, addresses, proxy and REST budgets are then shared.

    Raises UsageError on entering, if the configuration is wrong. A bad key or a venue that is
    down raises nothing: that account says so, and the others go on.
    """
    return open_inventory_on(
        Network(), config, accounts=accounts, limits=limits, endpoints=endpoints, feed=feed
    )


@trio_only("open_inventory")
@asynccontextmanager
async def open_inventory_on(
    network: Network,
    config: str | os.PathLike[str] | Config | Tables | None = None,
    *,
    accounts: Tables | None = None,
    limits: Tables | None = None,
    endpoints: Mapping[str, str] | None = None,
    feed: LiveFeed | None = None,
) -> AsyncIterator[Inventory]:
    """`open_inventory`, on a network that may be simulated."""
    shared = None if feed is None else live_source_of(feed)
    if isinstance(config, str | os.PathLike):
        config = load_config(config)
    options = config.feed_options if isinstance(config, Config) else {}
    adapters = shared.adapters if shared else find_venues(options.get("venues", ()))
    settings = _read_configuration(config, {"accounts": accounts, "limits": limits}, adapters)
    given = {adapters.get(name).name: url for name, url in (endpoints or {}).items()}
    options["endpoints"] = options.get("endpoints", {}) | given
    options["environments"] = _environments(settings, options.get("environments", {}), adapters)
    async with AsyncExitStack() as stack:
        if feed is None:
            options = {key: value for key, value in options.items() if key not in _RECORDING}
            feed = await stack.enter_async_context(open_feed_on(network, **options))
        else:
            _check_feed(live_source_of(feed), settings, options)
        runtime, source = InventoryRuntime(settings, feed), live_source_of(feed)
        caches: dict[tuple[str, str | None], InstrumentCache] = {}
        polled: dict[str, list[AccountSegment]] = {}
        readers: dict[tuple[str, str, str | None], str] = {}
        for account in settings.accounts:
            venue = await source.venue(account.venue)
            declared = _declared(adapters.get(account.venue))
            environment = source.addresses(account.venue).environment
            with within(f"[accounts.{account.name}]"):
                _check_passphrase(account, declared)
                credentials = find_credentials(account, declared)
                check_bound(account, segments := _segments(account, declared, environment))
                if not isinstance(credentials, str):
                    _claim_segments(account, credentials["key"], segments, readers)
                polled.setdefault(account.venue, []).extend(segments)
                for segment in segments:
                    address = segment.stream.addresses[environment]
                    route = venue.route_to(segment.markets[0], address)
                    key = account.venue, segment.name
                    cache = caches.setdefault(key, InstrumentCache(venue, segment))
                    runtime.add_segment(account, segment, credentials, route, cache)
        for name, segments in polled.items():
            check_budget(adapters.get(name), segments)
        async with open_boundary_nursery() as nursery:
            runtime.start(nursery)
            try:
                yield Inventory(runtime)
            finally:
                runtime.close()
                nursery.cancel_scope.cancel()


def _read_configuration(
    config: object, given: Mapping[str, object], adapters: Plugins[Venue]
) -> Settings:
    given = {name: table for name, table in given.items() if table is not None}
    if isinstance(config, Config):
        file = ConfigFile.of(config)
        with within(file.name):
            tables = {k: v for k, v in file.tables.items() if k in POSITION_SECTIONS} | given
            folder = None if "accounts" in given else file.folder
            return read_settings(tables, adapters, folder=folder)
    if config is not None and not isinstance(config, Mapping):
        raise UsageError(f"The configuration is a path or a dict, not a {type(config).__name__}.")
    return read_settings({**(config or {}), **given}, adapters)


def _environments(
    settings: Settings, of_feed: Mapping[str, str], adapters: Plugins[Venue]
) -> dict[str, str]:
    """Choose one environment for each venue, since its accounts share instruments and prices."""
    chosen: dict[str, str] = {}
    for account in settings.accounts:
        with within(f"[accounts.{account.name}]"):
            wanted = account.environment or of_feed.get(account.venue)
            name = Addresses.of(adapters.get(account.venue), wanted, None).environment
            if {chosen.setdefault(account.venue, name), of_feed.get(account.venue, name)} != {name}:
                raise UsageError(
                    f"Its environment is {name!r}, and {account.venue} has another elsewhere. "
                    "Give them the same, or open an inventory for each."
                )
    return {**of_feed, **chosen}


def _check_feed(source: LiveSource, settings: Settings, options: Mapping[str, Any]) -> None:
    """A key must never go to an address other than the one that the user meant."""
    for account in settings.accounts:
        name, endpoint = account.venue, options["endpoints"].get(account.venue)
        ours = Addresses.of(source.adapters.get(name), options["environments"][name], endpoint)
        theirs = source.addresses(name)
        if ours.environment != theirs.environment or ours.endpoint not in (None, theirs.endpoint):
            raise UsageError(
                f"Account {account.name!r} and the feed differ in {name}'s environment or "
                "endpoint. Give them the same, or leave out `feed=`."
            )


def _declared(venue: Venue) -> Accounts:
    if venue.accounts is None:
        raise UsageError(f"The {venue.name} adapter has market data only, and reads no accounts.")
    try:
        declared = pkgutil.resolve_name(venue.accounts)
    except Exception as error:
        raise AdapterError(
            f"The accounts of {venue.name}, {venue.accounts}, failed on import "
            f"({excerpt(repr(error))}). Upgrade the plugin."
        ) from error
    if not isinstance(declared, Accounts):
        raise AdapterError(f"{venue.accounts} must be a venuekit.adapter.accounts.Accounts.")
    return declared


def _check_passphrase(account: Account, declared: Accounts) -> None:
    if declared.passphrase and "passphrase" not in {*account.given, *account.variables}:
        raise UsageError(f"A key of {account.venue} has a passphrase. Add 'passphrase_env'.")


def _claim_segments(
    account: Account,
    key: str,
    segments: list[AccountSegment],
    readers: dict[tuple[str, str, str | None], str],
) -> None:
    """Note in `readers` which account reads each segment with this key. Only one may."""
    for segment in segments:
        first = readers.setdefault((account.venue, key, segment.name), account.name)
        if first != account.name:
            what, remedy = "its positions", "Give each account its own key, or remove one"
            if segment.name:
                what, remedy = f"its {segment.name} segment", f"{remedy}, or split their `segments`"
            raise UsageError(
                f"It has the same API key as [accounts.{first}], so {what} would be counted "
                f"twice. {remedy}."
            )


def _segments(account: Account, declared: Accounts, environment: str) -> list[AccountSegment]:
    segments = [each for each in declared.segments if environment in each.stream.addresses]
    if account.segments is not None:
        named = {each.name: each for each in segments if each.name}
        if segments and not named:
            raise UsageError(f"An account of {account.venue} is read whole. Leave out `segments`.")
        chosen = dict.fromkeys(choose("segment", each, named) for each in account.segments)
        segments = [named[name] for name in chosen]
    if not segments:
        raise UsageError(
            f"{account.venue} has no such accounts in its {environment!r} environment."
        )
    if account.spot and not any("spot" in each.kinds for each in segments):
        raise UsageError("`spot` is set, and no segment that is read has spot holdings.")
    return segments
