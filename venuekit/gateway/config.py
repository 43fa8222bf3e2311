"""The `[gateway]` table of the configuration file. Keys may be added, and none may change."""

import os
import ssl
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import attrs

from venuekit.feed import tables
from venuekit.feed.config import Config, ConfigFile
from venuekit.gateway.limits import GatewayLimits
from venuekit.gateway.listeners import ListenAddress
from venuekit.gateway.server import read_origin
from venuekit.gateway.tokens import check_accounts, check_token
from venuekit.model.errors import UsageError, excerpt
from venuekit.redis.address import read_address


def read_gateway(config: Config) -> dict[str, Any]:
    """Check the table and return its values. Raises UsageError."""
    file = ConfigFile.of(config)
    readers: dict[str, Callable[[object], object]] = {
        "listen": partial(read_listen, folder=file.folder),
        "venues": tables.read_words,
        "default_venue": tables.read_text,
        "redis": _read_redis,
        "forward": tables.read_words,
        "origins": read_origins,
        "tls_cert": partial(tables.read_path, file.folder),
        "tls_key": partial(tables.read_path, file.folder),
        "tokens": partial(_read_tokens, file.tables.get("accounts")),
    }
    for name, field in attrs.fields_dict(GatewayLimits).items():
        whole = tables.read_bytes if "bytes" in name else tables.read_count
        readers[name] = whole if field.type is int else tables.read_seconds
    with tables.within(file.name):
        return tables.read_section("gateway", file.tables.get("gateway", {}), readers)


def read_listen(value: object, folder: Path = Path()) -> tuple[str, ...]:
    words = tables.read_words(str(value) if isinstance(value, int) else value)
    return tuple(
        str(attrs.evolve(each, host=str(folder / each.host)) if each.scheme == "unix" else each)
        for each in map(ListenAddress.parse, words)
    )


def read_origins(value: object) -> tuple[str, ...]:
    return tuple(map(read_origin, tables.read_words(value)))


def load_certificate(cert: str | Path | None, key: str | Path | None) -> ssl.SSLContext | None:
    """Load the certificate and its key, which may be in the same file."""
    if cert is None:
        if key is not None:
            raise UsageError("A TLS key needs its certificate. Give --tls-cert too.")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password=_no_password)
    except (OSError, ValueError) as error:
        files = " and ".join(excerpt(each) for each in (cert, key) if each)
        cause = excerpt(getattr(error, "strerror", None) or error)
        raise UsageError(
            f"Cannot use {files} for TLS ({cause}). Give a certificate and its key, in PEM."
        ) from None
    return context


def _no_password() -> NoReturn:
    # OpenSSL would otherwise ask at the terminal, and a service would hang.
    raise ValueError("the key is encrypted")


def _read_tokens(accounts: object, value: object) -> dict[str, tuple[str, ...]]:
    """Map each token to its accounts. Errors show no value, in case it is the token itself."""
    if not isinstance(value, dict) or not all(isinstance(x, dict) for x in value.values()):
        raise UsageError("Write [gateway.tokens.NAME] for each, with token_env and accounts.")
    known = [name.strip() for name in accounts] if isinstance(accounts, dict) else []
    if value and not known:
        raise UsageError("There is no account for a token to show. Add [accounts.NAME].")
    tokens: dict[str, tuple[str, ...]] = {}
    for name, entry in value.items():
        with tables.within(excerpt(name, 60)):
            table = tables.read_table(entry)
            if table.keys() != {"token_env", "accounts"}:
                raise UsageError(
                    "Give it just two keys: accounts, and token_env, which names the environment "
                    "variable that holds the token. The file must hold no secret."
                )
            if not (token := os.environ.get(tables.read_variable(table["token_env"]), "")):
                raise UsageError("The variable that token_env names is not set. Export it.")
            if (token := check_token(token)) in tokens:
                raise UsageError("Its token is the same as an earlier one. Give each its own.")
            tokens[token] = tuple(check_accounts(table["accounts"], known))
    return tokens


def _read_redis(value: object) -> object:
    read_address(value)
    return value
