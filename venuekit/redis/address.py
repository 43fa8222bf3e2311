"""Where a Redis server is, and what our keys and channels are called there."""

import os
import re
from urllib.parse import parse_qsl, unquote, urlsplit

import attrs

from venuekit.model.errors import UsageError, excerpt
from venuekit.wire.lines import require_unix_sockets

PASSWORD_VARIABLE = "VENUEKIT_REDIS_PASSWORD"

_SECURE = {"redis": False, "valkey": False, "rediss": True, "valkeys": True, "unix": False}
_HOST = re.compile(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?|[\da-f]*:[\da-f:.]+(?:%\w+)?", re.ASCII)


@attrs.frozen(kw_only=True)
class Address:
    """A Redis server's `host` or socket `path`. Neither `str` nor `repr` shows the login."""

    host: str = ""
    port: int = 6379
    path: str = ""
    secure: bool = False
    db: int = 0
    username: str | None = attrs.field(default=None, repr=False)
    password: str | None = attrs.field(default=None, repr=False)

    def __str__(self) -> str:
        if self.path:
            return f"unix://{excerpt(self.path)}" + (f"?db={self.db}" if self.db else "")
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"redis{'s' * self.secure}://{host}:{self.port}" + (f"/{self.db}" if self.db else "")

    def name(self, *parts: str) -> bytes:
        """Name a key or channel. It includes the database, since channels ignore databases."""
        return ":".join(("venuekit", str(self.db), *parts)).encode()


def read_address(url: object) -> Address:
    """Raises UsageError, which never repeats the text: it may hold a password."""
    try:
        if isinstance(url, str):
            return _parse(url.replace("\ufeff", "").strip())
    except UsageError:
        raise
    except ValueError:
        pass
    raise UsageError(
        "Redis's address must be redis://[[user]:password@]host[:port][/db], the same with "
        "rediss:// for TLS, or unix:///path[?db=N]. In a password, write / ? # and % as "
        f"%2F %3F %23 and %25, or give it in {PASSWORD_VARIABLE}."
    )


def _parse(text: str) -> Address:
    parts = urlsplit(text if "://" in text else f"redis://{text}")
    options, is_local = dict(parse_qsl(parts.query, strict_parsing=True)), parts.scheme == "unix"
    db = options.pop("db", "" if is_local else parts.path.strip("/")) or "0"
    host, path = parts.hostname or "", unquote(parts.path) if is_local else ""
    if is_local:
        is_placed = bool(path) and path.isprintable() and not host
    else:
        is_placed = bool(_HOST.fullmatch(host)) and parts.port != 0 and "@" not in parts.path
    if parts.scheme not in _SECURE or options or parts.fragment or not is_placed or int(db) < 0:
        raise ValueError
    if is_local:
        require_unix_sockets("redis://HOST:PORT")
    return Address(
        host=host,
        port=parts.port or 6379,
        path=path,
        secure=_SECURE[parts.scheme],
        db=int(db),
        username=unquote(parts.username or "") or None,
        password=unquote(parts.password or "") or os.environ.get(PASSWORD_VARIABLE) or None,
    )
