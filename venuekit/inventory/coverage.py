"""Which markets the inventory follows for an account, and which limits have nothing to limit."""

import logging
from collections.abc import Sequence

from venuekit.adapter.accounts import AccountSegment
from venuekit.inventory.events import OrderRefused
from venuekit.inventory.instruments import InstrumentCache
from venuekit.inventory.limits import Scope
from venuekit.inventory.settings import Account, Settings
from venuekit.inventory.symbols import SymbolIndex
from venuekit.model.catalog import look_up, unknown
from venuekit.model.errors import UsageError
from venuekit.model.instruments import Instrument
from venuekit.model.log import log
from venuekit.model.names import parse_name

_UNREAD = "that part of the account is not read. Check `segments`."


def describe_coverage(account: Account, segment: AccountSegment) -> tuple[tuple[str, ...], ...]:
    """What a segment covers and what it omits, in words for the user."""
    kinds, spot, omits = segment.kinds, account.spot, list(segment.omits)
    covers = [f"{kind} positions" for kind in kinds if kind not in ("spot", "option")]
    covers += ["options, listed and not netted"] if "option" in kinds else []
    if "spot" in kinds and spot:
        covers.append("spot holdings" + ("" if spot is True else f" of {', '.join(sorted(spot))}"))
    elif "spot" in kinds:
        omits.append("spot holdings, unless `spot` is set")
    return tuple(covers), tuple(omits)


def resolve_market(
    market: str,
    account: Account,
    caches: Sequence[InstrumentCache],
    ready: Sequence[InstrumentCache],
    settings: Settings,
) -> tuple[str, Instrument | None]:
    """The full name and instrument of an order's market. Raises OrderRefused.

    The instrument is None if it may be in one of the account's `caches` that is not yet `ready`.
    """
    try:
        name = parse_name(market)
        if name.venue != account.venue:
            raise UsageError(f"Account {account.name!r} is on {account.venue}, not {name.venue}.")
        catalogs = [each.catalog for each in ready]
        # Only a full name is safe while a list is missing, since that may have the same symbol.
        if len(ready) < len(caches) and not any(each.by_name(name) for each in catalogs):
            return str(name), None
        found = look_up(name, catalogs)
        if found is None and not all(each.is_foreign(name) for each in caches):
            remedy = "If it is newly listed, `await inventory.prepare(market)` first."
            raise unknown(name, [], account.venue, remedy)
    except UsageError as error:
        raise OrderRefused("invalid", str(error)) from None
    if found is None:
        raise OrderRefused("not_covered", f"{name} in account {account.name!r}: {_UNREAD}")
    if problem := _why_uncovered(found, account, [each.segment for each in caches], settings):
        raise OrderRefused("not_covered", f"{found.market} in account {account.name!r}: {problem}")
    return found.market, found


def warn_of_idle_limits(
    venue: str, cache: InstrumentCache, settings: Settings, symbols: SymbolIndex
) -> None:
    """This is no error, since a future leaves the lists at expiry and a market may list later."""
    for code in {scope.asset for scope in settings.limits}:
        if coin := symbols.asset_of(code):
            message = "the limit on %s is not enforced: that is a market. Write [limits.%s]"
            log(logging.WARNING, message, code, coin)
    for name in (parse_name(scope.market) for scope in settings.limits if scope.market):
        # Options are often in no list that is loaded at the start.
        if name.venue != venue or (name.parts and name.parts.kind == "option"):
            continue
        if not (cache.is_foreign(name) or cache.catalog.by_name(name)):
            message = "the limit on %s is not enforced: no such market is listed. Check its name"
            log(logging.WARNING, message, name)


def _why_uncovered(
    instrument: Instrument, account: Account, segments: list[AccountSegment], settings: Settings
) -> str | None:
    """Why the fills of an order in that market would not count against the limits."""
    if not any(instrument.segment in x.markets and instrument.kind in x.kinds for x in segments):
        return _UNREAD
    if instrument.kind != "spot":
        return None
    if not account.holds(instrument.base):
        return f"its holding of {instrument.base} is not counted. Add that to `spot`."
    quote = settings.assets.resolve(instrument.venue, instrument.quote)[0]
    if account.holds(instrument.quote) and Scope(quote) in settings.limits:
        return f"the order would also move {quote}, which has a limit, by an unknown amount."
    return None
