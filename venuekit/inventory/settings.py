"""The `[accounts]`, `[limits]` and `[inventory]` tables, from a file or as values. No I/O."""

import os
import re
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from functools import partial
from pathlib import Path

import attrs

from venuekit.adapter.accounts import AccountSegment
from venuekit.adapter.discovery import Plugins
from venuekit.adapter.venue import Venue
from venuekit.feed.config import POSITION_SECTIONS
from venuekit.feed.options import choose
from venuekit.feed.tables import (
    Readers,
    expected,
    read_named,
    read_path,
    read_seconds,
    read_section,
    read_text,
    read_variable,
    read_words,
    within,
)
from venuekit.inventory.limits import Limit, Scope
from venuekit.model.assets import Assets
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.names import OLD_CODES, parse_name
from venuekit.model.numbers import EXACT, EXPONENT_MAX

CREDENTIALS = ("key", "secret", "passphrase")
_LATENCY_S_MAX = 5
# Reading an account over REST takes about five round trips.
_READ_S = 2
_SWITCHES = {"YES", "NO", "ON", "OFF", "ALL", "NONE", "Y", "N", "1", "0"}


@attrs.frozen(kw_only=True)
class Windows:
    """The bounds on how old an account's data may be. An account can override `[inventory]`."""

    mode: str = "optimistic"
    reconcile_s: float = 300
    latency_s_max: float | None = None
    confirmation_s_max: float | None = None

    @property
    def heard_within_s(self) -> float:
        return self.latency_s_max or _LATENCY_S_MAX

    def polled_within_s(self, segment: AccountSegment) -> float:
        """The age limit for a position that is only polled. The default leaves time for a poll."""
        return self.latency_s_max or max(_LATENCY_S_MAX, segment.poll_s + segment.lag_s + _READ_S)

    @property
    def confirmed_within_s(self) -> float:
        return self.confirmation_s_max or 2 * self.reconcile_s + 60


@attrs.frozen(kw_only=True)
class Account:
    """The settings of one account.

    `given` holds the credentials that were passed as values. `variables` names the environment
    variables that hold the others.
    """

    name: str
    venue: str
    environment: str | None = None
    segments: tuple[str, ...] | None = None
    spot: bool | frozenset[str] = False
    windows: Windows = Windows()
    given: Mapping[str, str] = attrs.field(factory=dict, repr=False, hash=False)
    # Kept out of the repr, because a key that was pasted here can pass for a variable's name.
    variables: Mapping[str, str] = attrs.field(factory=dict, repr=False, hash=False)
    assets: Assets = attrs.field(factory=Assets, repr=False, eq=False)
    secret_file: Path | None = attrs.field(default=None, repr=False)

    def holds(self, asset: str) -> bool:
        """Whether the balance of this asset counts as a position, by its own code or an alias."""
        if isinstance(self.spot, bool):
            return self.spot
        return asset.upper() in self.spot or self.assets.resolve(self.venue, asset)[0] in self.spot


@attrs.frozen(kw_only=True)
class Settings:
    accounts: tuple[Account, ...]
    limits: Mapping[Scope, Limit] = attrs.field(hash=False)
    assets: Assets
    price_age_s_max: float = 30


def is_code(text: str) -> bool:
    """Whether it could name one asset, and is not a market, a list or a pattern."""
    return bool(re.fullmatch(r"[^\s:/,;*_-]+", text))


def read_settings(
    tables: object, adapters: Plugins[Venue], *, folder: Path | None = None
) -> Settings:
    """Check the tables. `folder` is the file's folder, if the accounts came from a file.

    Raises UsageError, which names the key.
    """
    found = read_section(None, tables, dict.fromkeys(POSITION_SECTIONS, read_named))
    readers = {**_WINDOWS, "price_age_s_max": read_seconds, "aliases": _read_aliases}
    general = read_section("inventory", found.get("inventory", {}), readers)
    with within("inventory.aliases"):
        assets = Assets(general.pop("aliases", None))
    windows = Windows(**{key: general.pop(key) for key in _WINDOWS if key in general})
    accounts = tuple(
        _read_account(name, table, windows, assets, adapters, folder)
        for name, table in found.get("accounts", {}).items()
    )
    if not accounts:
        raise UsageError(
            "There is no account. Add [accounts.NAME] with venue, key_env, secret_env."
        )
    limits: dict[Scope, Limit] = {}
    for code, table in found.get("limits", {}).items():
        for scope, limit in _read_limits(code, table, accounts, assets).items():
            if limits.setdefault(scope, limit) is not limit:
                raise UsageError(f"[limits.{code}] is there twice, in other spellings. Keep one.")
    return Settings(accounts=accounts, limits=limits, assets=assets, **general)


def _read_account(
    name: str,
    table: object,
    windows: Windows,
    assets: Assets,
    adapters: Plugins[Venue],
    folder: Path | None,
) -> Account:
    place = f"[accounts.{name}]"
    if not isinstance(table, Mapping):  # Not shown, since it may be a secret.
        raise UsageError(f"{place} must be a table. Write [accounts.NAME] above its keys.")
    readers: Readers = {
        "venue": lambda value: choose("venue", read_text(value), adapters.names()),
        "environment": read_text,
        "segments": _read_segments,
        "spot": _read_spot,
        **{f"{part}_env": read_variable for part in CREDENTIALS},
        **{part: partial(_read_credential, part, folder is not None) for part in CREDENTIALS},
        "secret_file": partial(_read_secret_file, folder or Path()),
        **_WINDOWS,
    }
    found = read_section(f"accounts.{name}", table, readers)
    for key in ("venue", "key_env"):
        if key not in found and key.removesuffix("_env") not in found:
            raise UsageError(f"{place} needs {key!r}.")
    has_secret = "secret" in found or "secret_env" in found
    if has_secret and "secret_file" in found:
        raise UsageError(f"{place} has both a secret and a secret_file. Keep one.")
    if not has_secret and "secret_file" not in found:
        raise UsageError(f"{place} needs 'secret_env' or 'secret_file'.")
    windows = attrs.evolve(windows, **{key: found.pop(key) for key in _WINDOWS if key in found})
    if windows.confirmed_within_s <= windows.reconcile_s:
        raise UsageError(f"{place}: confirmation_s_max must be longer than reconcile_s.")
    given = {part: found.pop(part) for part in CREDENTIALS if part in found}
    variables = {part: found.pop(f"{part}_env") for part in CREDENTIALS if f"{part}_env" in found}
    return Account(
        name=name, windows=windows, given=given, variables=variables, assets=assets, **found
    )


def _read_credential(part: str, from_file: bool, value: object) -> str:
    if from_file:
        raise UsageError(
            f"The file must hold no secret. Put it in an environment variable, and name that in "
            f"{part}_env." + (" Or name a file in secret_file." if part == "secret" else "")
        )
    if isinstance(value, os.PathLike) and part == "secret":
        raise UsageError("Expected the secret itself. Give a path as secret_file.")
    if isinstance(value, bytes):  # As `cryptography` and `Path.read_bytes` give a key.
        value = value.decode("utf-8-sig", errors="replace")
    if not isinstance(value, str) or not value.strip():
        raise UsageError("Expected text that is not empty.")
    return value.strip()


def _read_secret_file(folder: Path, value: object) -> Path:
    name = os.fspath(value) if isinstance(value, os.PathLike) else value
    # The value is not shown, because it may be the secret itself.
    if not isinstance(name, str) or "-----BEGIN" in name:
        raise UsageError("Expected the name of a file that holds the secret or the private key.")
    return read_path(folder, name)


def _read_aliases(value: object) -> dict[str, str]:
    return {code: read_text(alias) for code, alias in read_named(value).items()}


def _read_segments(value: object) -> tuple[str, ...]:
    if words := read_words(value):
        return words
    raise UsageError("Name at least one, or leave the key out to read them all.")


def _read_spot(value: object) -> bool | frozenset[str]:
    if isinstance(value, bool):
        return value
    words = frozenset(word.upper() for word in read_words(value))
    # If "yes" were read as a coin, the real balances would silently be left out of the net.
    is_switch = words & {"TRUE", "FALSE"} or (isinstance(value, str) and words & _SWITCHES)
    if is_switch or not all(map(is_code, words)):
        raise UsageError(
            'Write true or false without quotes, or list the assets, as ["BTC", "ETH"].'
        )
    return frozenset(OLD_CODES.get(word, word) for word in words)


def _read_limits(
    code: str, table: object, accounts: tuple[Account, ...], assets: Assets
) -> dict[Scope, Limit]:
    place = f"limits.{code}"
    if not is_code(code):
        raise UsageError(
            f"[{place}]: {code!r} is not one asset. Write max_net under [limits.BTC], or for one "
            'market under [limits.BTC.markets."venue:BTC-USDT-PERP"].'
        )
    asset, count = assets.resolve("", code)
    if count != 1:
        raise UsageError(f"[{place}]: limits are in single coins. Write [limits.{asset}].")
    readers = {
        **_LIMITS,
        "drift_alert": _read_quantity,
        "accounts": read_named,
        "markets": read_named,
    }
    found = read_section(place, table, readers)
    by_account, by_market = found.pop("accounts", {}), found.pop("markets", {})
    limits = {Scope(asset): Limit(**found)}
    scopes = []
    for name, inner in by_account.items():
        if name not in (names := [account.name for account in accounts]):
            raise UsageError(f"[{place}.accounts] has no account {name!r}. {suggest(name, names)}")
        scopes.append((Scope(asset, account=name), inner, f"{place}.accounts.{name}"))
    for name, inner in by_market.items():
        with within(f"[{place}.markets]"):
            parts = parse_name(name).parts
            if parts is None or assets.resolve(parts.venue, parts.base)[0] != asset:
                raise UsageError(
                    f"{name!r} is not a market in {asset}, as venue:{asset}-QUOTE-PERP."
                )
            choose("account on the venue", parts.venue, {account.venue for account in accounts})
            if parts.kind == "spot":
                raise UsageError("A spot holding belongs to no one market. Limit its account.")
        scopes.append((Scope(asset, market=str(parts)), inner, f"{place}.markets.{name!r}"))
    for scope, inner, where in scopes:
        own = {"buffer": limits[Scope(asset)].buffer} | read_section(where, inner, _LIMITS)
        if scope in limits:
            raise UsageError(f"[{where}] is there twice, in other spellings. Keep one.")
        limits[scope] = Limit(**own)
    return limits


def _read_quantity(value: object) -> Decimal:
    try:
        quantity = Decimal(str(value).strip())
    except InvalidOperation:
        quantity = Decimal("NaN")
    if quantity.is_nan() or quantity < 0 or abs(quantity.adjusted()) > EXPONENT_MAX:
        raise expected("a quantity of 0 or more, or inf", value)
    return quantity


def _read_buffer(value: object) -> Decimal:
    text = str(value).strip()
    share = _read_quantity(text.removesuffix("%"))
    if (share := EXACT.scaleb(share, -2 if text.endswith("%") else 0)) >= 1:
        raise UsageError(
            f"Expected a share below 1, such as 0.05 or '5%', not {excerpt(text, 60)}."
        )
    return share


_WINDOWS: Readers = {
    "mode": lambda value: choose("mode", value, ("optimistic", "pessimistic")),
    "reconcile_s": read_seconds,
    "latency_s_max": read_seconds,
    "confirmation_s_max": read_seconds,
}
_LIMITS: Readers = {"max_net": _read_quantity, "max_gross": _read_quantity, "buffer": _read_buffer}
