"""Kraken's system status, which comes unasked on connecting and on each change."""

import msgspec
from msgspec import Struct

from venuekit.adapter import Notice, Notices, Request, SystemStatus

from .._adapters import read_result

# The states, of a pair or of the whole venue, in which some kind of new order is taken.
TAKING_ORDERS = ("online", "post_only", "limit_only", "reduce_only")


class _Head(Struct):
    channel: str | None = None


class _System(Struct):
    system: str


class _Push(Struct):
    data: list[_System]


class _Result(Struct):
    status: str


def _notices(state: str) -> list[Notice]:
    return [Notice(state not in TAKING_ORDERS, f"the venue's status is {state}")] if state else []


def _decode(frame: bytes) -> list[Notice]:
    if b'"system"' not in frame or msgspec.json.decode(frame, type=_Head).channel != "status":
        return []
    rows = msgspec.json.decode(frame, type=_Push).data
    return [notice for row in rows for notice in _notices(row.system)]


def _decode_status(body: bytes) -> list[Notice]:
    return _notices(read_result(body, _Result).status)


NOTICES = Notices(decode=_decode)
SYSTEM_STATUS = SystemStatus(request=Request("/0/public/SystemStatus"), decode=_decode_status)
