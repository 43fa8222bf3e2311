"""Bybit's system status: https://bybit-exchange.github.io/docs/v5/system-status

It is polled, since the stream that carries it would need a connection of its own.
"""

from collections.abc import Iterator
from functools import partial

import msgspec
from msgspec import Raw, Struct

from venuekit.adapter import Notice, Request, SystemStatus, read_rows

from .replies import PagedReply

# The other codes are the private stream, and REST or WebSocket order entry alone.
_SERVICES = {1: "trading", 5: "market data"}
_PRODUCTS = {"linear": 1, "inverse": 1, "spot": 2, "option": 3}
_DEMO = "2"


class _Maintenance(Struct, rename="camel"):
    state: str
    service_types: list[int]
    product: list[int] = []
    env: str | int = ""


def _decode(product: int, body: bytes) -> Iterator[Notice]:
    rows = msgspec.json.decode(body, type=PagedReply[Raw]).result.rows
    return read_rows(rows, _Maintenance, partial(_notice, product))


def _notice(product: int, row: _Maintenance) -> Notice | None:
    services = [_SERVICES[each] for each in row.service_types if each in _SERVICES]
    # Demo accounts use production's prices, so their own maintenance stops no market data.
    is_ours = services and product in (row.product or [product]) and str(row.env) != _DEMO
    if row.state != "ongoing" or not is_ours:
        return None
    return Notice(True, f"the venue's {services[0]} service is in maintenance")


def system_status(category: str) -> SystemStatus:
    decode = partial(_decode, _PRODUCTS[category])
    return SystemStatus(request=Request("/v5/system/status"), decode=decode, every_s=30)
