"""OKX's notices of halts and maintenance: the `instruments` and `status` channels."""

from collections.abc import Iterable, Iterator

import msgspec
from msgspec import Raw, Struct

from venuekit.adapter import Interest, Notice, Notices, Rate, Request, SystemStatus, read_rows

from .instruments import INST_TYPES, DataReply, read_state

# Documented: 0 is the WebSocket service and 5 is trading. The others are services that we do not
# use, or rolling upgrades that do not say which accounts or products they have reached.
_SERVICES = {"0": "WebSocket", "5": "trading"}
_DEMO = "2"


class _Maintenance(Struct, rename="camel"):
    state: str
    service_type: str | int
    env: str | int = ""


class _Change(Struct, rename="camel"):
    inst_id: str
    state: str


class _Arg(Struct):
    channel: str


class _Push(Struct):
    arg: _Arg | None = None
    data: list[Raw] = []


def _topics(interest: Interest) -> tuple[str, ...]:
    if interest.interval:  # Candles are on a path that has no notices.
        return ()
    return "status:", f"instruments:{INST_TYPES[interest.instrument.kind]}"


def _decode(frame: bytes) -> Iterable[Notice]:
    if b'"state"' not in frame:
        return ()
    push = msgspec.json.decode(frame, type=_Push)
    match push.arg and push.arg.channel:
        case "status":
            # The end of one maintenance must not cancel another that is in the same message.
            notices = read_rows(push.data, _Maintenance, _maintenance)
            return sorted(notices, key=lambda notice: notice.halted)
        case "instruments":
            return read_rows(push.data, _Change, _change)
    return ()


def _decode_status(body: bytes) -> Iterator[Notice]:
    rows = msgspec.json.decode(body, type=DataReply[Raw]).data
    return read_rows(rows, _Maintenance, _maintenance)


def _maintenance(row: _Maintenance) -> Notice | None:
    service = _SERVICES.get(str(row.service_type))
    if service is None or row.state == "scheduled" or str(row.env) == _DEMO:
        return None
    # Documented: in `pre_open`, post-only orders are taken.
    detail = f"the venue's {service} service is in maintenance"
    return Notice(row.state == "ongoing", detail, cause=service)


def _change(row: _Change) -> Notice:
    halted = read_state(row.state) != "trading"
    return Notice(halted, f"the instrument's state is {row.state}", row.inst_id, redefined=True)


NOTICES = Notices(decode=_decode, topics=_topics)
# Documented: one request in 5 s. The wide margin is for a first one that a handshake delays.
SYSTEM_STATUS = SystemStatus(
    request=Request("/api/v5/system/status"), decode=_decode_status, every_s=300, limit=Rate(1, 10)
)
