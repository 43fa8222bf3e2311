"""Bitfinex's maintenance, which is announced unasked on every connection."""

import msgspec
from msgspec import Struct

from venuekit.adapter import Notice, Notices, Rate, Request, SystemStatus

MAINTENANCE_BEGINS, MAINTENANCE_ENDS = 20060, 20061
IN_MAINTENANCE = "the venue is in maintenance"


class _Platform(Struct):
    status: int


class _Event(Struct):
    event: str
    code: int | None = None
    platform: _Platform | None = None


def _decode(frame: bytes) -> list[Notice]:
    if b'"info"' not in frame or (info := msgspec.json.decode(frame, type=_Event)).event != "info":
        return []
    if info.code in (MAINTENANCE_BEGINS, MAINTENANCE_ENDS):
        return [Notice(info.code == MAINTENANCE_BEGINS, IN_MAINTENANCE)]
    return [Notice(info.platform.status != 1, IN_MAINTENANCE)] if info.platform else []


def _decode_status(body: bytes) -> list[Notice]:
    status, *_ = msgspec.json.decode(body, type=list[int])
    return [Notice(status != 1, IN_MAINTENANCE)]


NOTICES = Notices(decode=_decode)
SYSTEM_STATUS = SystemStatus(
    request=Request("/v2/platform/status"), decode=_decode_status, limit=Rate(10, 60)
)
