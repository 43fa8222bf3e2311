"""Deribit's notices of halts: a ticker's `state`, `instrument.state` and `platform_state`."""

from collections.abc import Iterator
from typing import Literal

import msgspec
from msgspec import Struct

from venuekit.adapter import Interest, Notice, Notices, Request, SystemStatus

from .._adapters import read_result


class _Data(Struct, gc=False):
    instrument_name: str | None = None
    state: str | None = None
    price_index: str | None = None
    locked: bool | None = None
    maintenance: bool | None = None


class PushParams(Struct, gc=False):
    channel: str = ""
    data: msgspec.Raw = msgspec.Raw()


class _Push(Struct, gc=False):
    params: PushParams = msgspec.field(default_factory=PushParams)


class _Status(Struct):
    locked: Literal["true", "partial", "false"] | bool
    locked_indices: list[str] = []


_read_push = msgspec.json.Decoder(_Push).decode
_read_data = msgspec.json.Decoder(_Data).decode
_CHANNELS = ("ticker.", "instrument.state.", "platform_state")
# What `instrument.state` said of a new instrument before 2026.
_OPEN = ("open", "created", "started")


def _topics(interest: Interest) -> tuple[str, str]:
    kind = interest.instrument.kind
    return "platform_state", f"instrument.state.{'future' if kind == 'perpetual' else kind}.any"


def _decode(frame: bytes) -> Iterator[Notice]:
    params = _read_push(frame).params
    if not params.channel.startswith(_CHANNELS):
        return
    data = _read_data(params.data)
    if data.instrument_name and data.state:
        detail = f"the instrument's state is {data.state}"
        yield Notice(data.state not in _OPEN, detail, data.instrument_name)
    if data.price_index and data.locked is not None:
        yield _lock(data.price_index, data.locked)
    if data.maintenance is not None:
        yield Notice(data.maintenance, "the venue is in maintenance", cause="maintenance")


def _lock(index: str, locked: bool) -> Notice:
    base, _, quote = index.upper().partition("_")
    return Notice(locked, f"the venue has locked the {index} index", pair=(base, quote))


def _decode_status(body: bytes) -> list[Notice]:
    status = read_result(body, _Status)
    if status.locked in ("true", True):
        return [Notice(True, "the venue has locked all trading")]
    return [_lock(index, True) for index in status.locked_indices]


NOTICES = Notices(decode=_decode, topics=_topics)
SYSTEM_STATUS = SystemStatus(
    request=Request("/api/v2/public/status"), decode=_decode_status, every_s=300
)
