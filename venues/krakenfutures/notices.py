"""Kraken Futures' halts: its status, which comes unasked, and the `suspended` of a ticker."""

import msgspec
from msgspec import Raw, Struct

from venuekit.adapter import Notice, Notices, Request, SystemStatus

from .instruments import PATH, TAKING_ORDERS


class _Frame(Struct):
    channel: str | None = None
    data: Raw = Raw()


class _Status(Struct):
    # Observed: `spot_exchange` beside it says "offline" while futures trade.
    futures_exchange: str


class _Ticker(Struct):
    symbol: str
    suspended: bool | None = None


_read_frame = msgspec.json.Decoder(_Frame).decode
_read_statuses = msgspec.json.Decoder(list[_Status]).decode
_read_tickers = msgspec.json.Decoder(list[_Ticker]).decode


def _decode(frame: bytes) -> list[Notice]:
    message = _read_frame(frame)
    if message.channel == "status":
        states = (row.futures_exchange for row in _read_statuses(message.data))
        return [Notice(s not in TAKING_ORDERS, f"the venue's status is {s}") for s in states if s]
    if message.channel == "ticker":
        rows = (row for row in _read_tickers(message.data) if row.suspended is not None)
        return [
            Notice(bool(row.suspended), "its ticker says suspended", row.symbol) for row in rows
        ]
    return []


def _is_status(frame: bytes) -> bool:
    return _read_frame(frame).channel == "status"


NOTICES = Notices(decode=_decode)
# Documented: the status cannot be asked for, but every new connection is told it.
SYSTEM_STATUS = SystemStatus(
    request=Request(PATH, text='{"method":"ping"}', is_reply=_is_status), decode=_decode
)
