"""OKX v5 trading accounts: one stream and one ledger for spot, swaps, futures and options."""

import base64
import hmac
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

import attrs
import msgspec
from msgspec import Raw, Struct

from venuekit import Instrument
from venuekit.adapter import Accepted, Closing, Pong, Rate, Refused, Request, read_error
from venuekit.adapter.accounts import (
    AccountData,
    AccountMessage,
    Accounts,
    AccountSegment,
    AccountStream,
    BySequence,
    Denial,
    DenialCause,
    History,
    LoggedIn,
    Query,
    Signed,
    Signer,
)

from .._adapters import NS_PER_MS, convert_rows, read_lenient
from . import account_rows as rows
from .instruments import DataReply
from .market import OKX, UPGRADE_COMING

_PAGE_ROWS = 100
# Documented: `fills` reaches back three days. An hour is kept in hand.
_RECENT_NS = 71 * 3600 * 10**9
# Documented: these requests are limited for each user, and cost the address nothing.
_PER_USER = 0
# An IP address has 20 requests in 2 s. This weight keeps an endpoint within its own limit of 10.
_SCARCE = 2


# Signing: https://www.okx.com/docs-v5/en/#overview-rest-authentication


def _digest(signer: Signer, text: str) -> str:
    return base64.b64encode(hmac.digest(signer.secret.encode(), text.encode(), "sha256")).decode()


def _sign(signer: Signer, request: Request) -> Signed:
    query = urlencode(request.params, safe=",", quote_via=quote)
    time_s, ms = divmod(signer.time_ns // NS_PER_MS, 1000)
    stamp = f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%S}.{ms:03}Z"
    target = f"{request.path}?{query}" if query else request.path
    headers = {
        "OK-ACCESS-KEY": signer.key,
        "OK-ACCESS-PASSPHRASE": signer.passphrase,
        "OK-ACCESS-TIMESTAMP": stamp,
        "OK-ACCESS-SIGN": _digest(signer, stamp + request.method + target),
    }
    return Signed(query=query, headers=headers)


def _login(signer: Signer) -> str:
    stamp = str(signer.time_ns // 10**9)
    arg = {"apiKey": signer.key, "passphrase": signer.passphrase, "timestamp": stamp}
    arg["sign"] = _digest(signer, f"{stamp}GET/users/self/verify")
    return msgspec.json.encode({"op": "login", "args": [arg]}).decode()


class _Outcome(Struct):
    code: str | int = ""
    msg: str = ""

    @property
    def detail(self) -> str:
        return f"{self.msg}, code {self.code}"


_DENIALS: dict[str, DenialCause] = {
    **dict.fromkeys(("50101", "50105", "50111", "50113", "50119"), "key"),
    **dict.fromkeys(("60005", "60007", "60009", "60024"), "key"),
    **dict.fromkeys(("50110", "50120"), "permission"),
    **dict.fromkeys(("50102", "50112", "60004", "60006"), "clock"),
}


def _deny(status: int, body: bytes) -> Denial | None:
    # Documented: a denial can come under HTTP 200.
    if not (outcome := read_error(body, _Outcome, strict=False)):
        return Denial("key", "HTTP 401") if status == 401 else None
    cause = _DENIALS.get(str(outcome.code), "key" if status == 401 else None)
    return Denial(cause, outcome.detail) if cause else None


# The stream


class _Arg(Struct):
    channel: str = ""


class _Frame(_Outcome):
    event: str = ""
    channel: str = ""
    arg: _Arg = msgspec.field(default_factory=_Arg)
    data: Raw = Raw()


# Fills come on `orders`, as part of an order's update.
# A pushed snapshot is taken row by row, since only REST can close a position by omitting it.
_CHANNELS: dict[str, tuple[Any, Callable[[Any], Iterable[AccountData]]]] = {
    "orders": (list[rows.PushedOrder], rows.read_pushed_order),
    "positions": (list[rows.OkxPosition], rows.read_position),
    "account": (list[rows.OkxWallet], partial(rows.read_wallet, pushed=True)),
}


def _subscription() -> str:
    # Or every position and balance would be sent again every 5 s.
    on_change = {"extraParams": '{"updateInterval":"0"}'}
    args = [
        {"channel": "orders", "instType": "ANY"},
        {"channel": "positions", "instType": "ANY", **on_change},
        {"channel": "account", **on_change},
    ]
    return msgspec.json.encode({"op": "subscribe", "args": args}).decode()


def _decode(frame: bytes) -> Iterable[AccountMessage]:
    if frame == b"pong":
        return [Pong()]
    head = read_lenient(frame, _Frame)
    code = str(head.code)
    match head.event:
        case "" if head.arg.channel in _CHANNELS:
            return convert_rows(head.data, *_CHANNELS[head.arg.channel])
        case "" if not head.arg.channel:
            raise ValueError("a message with neither event nor channel")
        case "login" if code == "0":
            return [LoggedIn()]
        case "subscribe":
            return [Accepted(None)]
        case "login" | "error":
            cause = _DENIALS.get(code)
            return [Denial(cause, head.detail) if cause else Refused(None, head.detail)]
        case "channel-conn-count-error":
            # Documented: this follows a normal acknowledgement, and the subscription is dead.
            return [Refused(None, f"too many connections have its {head.channel} channel open")]
        case "notice" if code == UPGRADE_COMING:
            return [Closing(head.detail)]
    return []


class _Pushed(Struct, rename="camel"):
    p_time: str = ""


class _Push(Struct, rename="camel"):
    event_type: str = ""
    data: list[_Pushed] = []


def _decode_time(frame: bytes) -> int | None:
    # Documented: only a position row says when it was pushed. `uTime` is a row's last change.
    if b'"pTime"' not in frame or (push := read_lenient(frame, _Push)).event_type == "snapshot":
        return None
    return max((int(row.p_time or 0) for row in push.data), default=0) * NS_PER_MS or None


# REST


@attrs.frozen
class _Endpoint:
    """`cursor` is the field of a full page's last row, from which the next page goes on."""

    path: str
    shape: Any
    convert: Callable[[Any], Iterable[AccountData]]
    cursor: str | None = None
    weight: int = _PER_USER

    def query(self, **params: str | int) -> Query:
        params |= {"limit": _PAGE_ROWS} if self.cursor else {}
        return Query(Request(f"/api/v5/{self.path}", params, weight=self.weight), self._decode)

    def _decode(self, request: Request, body: bytes) -> Iterator[AccountData | Query]:
        page = read_lenient(body, DataReply[self.shape]).data  # type: ignore[name-defined]
        for row in page:
            yield from self.convert(row)
        if self.cursor and len(page) >= _PAGE_ROWS:
            yield self.query(**{**request.params, "after": getattr(page[-1], self.cursor)})


_ORDER = _Endpoint("trade/order", rows.OkxOrder, rows.read_order)
_ORDERS = _Endpoint("trade/orders-pending", rows.OkxOrder, rows.read_order, "ord_id")
_STOPS = _Endpoint("trade/orders-algo-pending", rows.StopOrder, rows.read_stop_order, "algo_id")
_FILLS = _Endpoint("trade/fills", rows.OkxFill, rows.read_fill, "bill_id")
_OLD_FILLS = attrs.evolve(_FILLS, path="trade/fills-history", weight=_SCARCE)
_POSITIONS = _Endpoint("account/positions", rows.OkxPosition, rows.read_position)
_BALANCES = _Endpoint("account/balance", rows.OkxWallet, rows.read_wallet)


def _fills(history: History) -> Iterator[Query]:
    recent_ns = max(history.since_ns, history.now_ns - _RECENT_NS)
    yield _FILLS.query(begin=recent_ns // NS_PER_MS)
    if history.since_ns < recent_ns:
        span = {"begin": history.since_ns // NS_PER_MS, "end": recent_ns // NS_PER_MS + 1}
        for inst_type in ("SPOT", "MARGIN", "SWAP", "FUTURES", "OPTION"):
            yield _OLD_FILLS.query(instType=inst_type, **span)


def _find_order(instrument: Instrument, client_order_id: str) -> Query:
    return _ORDER.query(instId=instrument.native, clOrdId=client_order_id)


(_MARKETS,) = OKX.segments
assert _MARKETS.timing is not None

ACCOUNTS = Accounts(
    passphrase=True,
    private_keys=(),
    segments=(
        AccountSegment(
            kinds=("perpetual", "future", "option", "spot"),
            omits=(
                "the funding account",
                "Earn products",
                "trading bots",
                "sub-accounts",
                "event contracts",
                "the margin held in isolated positions",
                "what TWAP, iceberg and chase orders have yet to place",
            ),
            clock=_MARKETS.timing.clock,
            decode_clock=_MARKETS.timing.decode_clock,
            sign=_sign,
            deny=_deny,
            stream=AccountStream(
                addresses={
                    name: f"{hosts.stream}/ws/v5/private"
                    for name, hosts in _MARKETS.environments.items()
                },
                decode=_decode,
                login=_login,
                subscribe=(_subscription(),),
                acknowledgements=len(_CHANNELS),
                heartbeat=_MARKETS.heartbeat,
                decode_time=_decode_time,
            ),
            # Documented: a row names its last trade, and a liquidation moves only its `uTime`.
            rule=BySequence(time_first=True),
            # Stop orders are pushed on another socket, so only a REST snapshot shows them.
            orders=[
                _ORDERS.query(),
                *(
                    _STOPS.query(ordType=kind)
                    for kind in ("conditional,oco", "trigger", "move_order_stop")
                ),
            ],
            positions=[_POSITIONS.query()],
            balances=[_BALANCES.query()],
            fills=_fills,
            find_order=_find_order,
            # The lowest limit of any list that one snapshot can ask for many times.
            rate=Rate(20, 2),
        ),
    ),
)
