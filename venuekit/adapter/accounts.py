"""The names that the account side of an adapter is written with. No I/O.

`Venue.accounts` names an `Accounts` value, which is imported only when an account is opened.
"""

import base64
import hmac
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Literal

import attrs

from venuekit.adapter.account_data import (
    AccountData,
    AccountMessage,
    BalanceData,
    Denial,
    DenialCause,
    Doubt,
    Expired,
    FillData,
    LoggedIn,
    OrderData,
    PositionData,
)
from venuekit.adapter.limits import Rate
from venuekit.adapter.ordering import BySequence, ByTime, FillRule, RowsOnly
from venuekit.adapter.venue import Heartbeat, Request, Signed
from venuekit.model.errors import AdapterError
from venuekit.model.instruments import Instrument
from venuekit.model.names import Kind, MarketName

__all__ = [
    "AccountData",
    "AccountMessage",
    "AccountSegment",
    "AccountStream",
    "Accounts",
    "BalanceData",
    "BySequence",
    "ByTime",
    "Denial",
    "DenialCause",
    "Doubt",
    "Expired",
    "FillData",
    "FillRule",
    "History",
    "ListenKey",
    "LoggedIn",
    "OrderData",
    "PositionData",
    "Query",
    "RowsOnly",
    "Signed",
    "Signer",
]


@attrs.frozen(kw_only=True, repr=False)
class Signer:
    """The inputs of one signature. `time_ns` is on the venue's clock; `nonce` is fresh.

    `secret` is an HMAC secret or, where `Accounts.private_keys` allows, a key as unencrypted PEM.
    """

    key: str
    secret: str
    passphrase: str = ""
    time_ns: int
    nonce: str = ""

    def sign(self, text: str) -> str:
        """Return a secret's HMAC-SHA256 in hex, or a private key's signature in base64.

        An RSA key signs with PKCS #1 v1.5 and SHA-256.
        """
        if self.secret.startswith("-----BEGIN"):
            return base64.b64encode(_load_signing_key(self.secret)(text.encode())).decode()
        return hmac.digest(self.secret.encode(), text.encode(), "sha256").hex()


@lru_cache(maxsize=256)
def _load_signing_key(pem: str) -> Callable[[bytes], bytes]:
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ed25519, padding, rsa

    # The key was validated when the account was opened, and for RSA that is slow.
    key = serialization.load_pem_private_key(
        pem.encode(), None, unsafe_skip_rsa_key_validation=True
    )
    if isinstance(key, rsa.RSAPrivateKey):
        return lambda data: key.sign(data, padding.PKCS1v15(), hashes.SHA256())
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return key.sign
    raise ValueError("only Ed25519 and RSA keys can sign")


@attrs.frozen
class Query:
    """A signed request, and how to read its reply.

    `decode` yields rows, and a Query for each further page or follow-up. It must raise for a row
    that it cannot read, since an omitted position would be treated as closed.
    """

    request: Request
    decode: Callable[[Request, bytes], Iterable["AccountData | Query"]]


@attrs.frozen(kw_only=True)
class History:
    """The fills to ask for: those from `since_ns` to now, which is `now_ns`.

    For a venue that must be asked by symbol or currency, `instruments` are those in which the
    account has a position, an order or a reservation, or has lately had one.
    """

    since_ns: int
    now_ns: int
    instruments: tuple[Instrument, ...]


@attrs.frozen(kw_only=True)
class ListenKey:
    """A secret token for the stream's address. It is fetched before each connect, and renewed.

    `address` makes the stream's address from the declared one and the key.
    """

    request: Request
    decode: Callable[[bytes], str]
    address: Callable[[str, str], str]
    renew: Callable[[str], Request]
    renew_s: float


@attrs.frozen(kw_only=True)
class AccountStream:
    """A private stream: connect, log in, subscribe, and wait for the acknowledgements.

    Attributes:
        addresses: The whole address, for each environment that has one.
        decode: Reads one frame, and raises for one that it cannot read.
        login: The text of a login, which must be answered by `LoggedIn` or `Denial`.
        renew: The text that renews a login, from its token. It is sent when half of `expires_s`
            has passed. Without it, `login` is sent again.
        subscribe: Sent once logged in.
        acknowledgements: How many `Accepted` must come before the stream counts as live.
        heartbeat: The slowest heartbeat that the venue allows. Pings are sent more often if the
            user's latency bound needs it.
        lifetime_s: The connection is replaced before it is this old.
        decode_time: Reads from a frame when the venue sent it, as Unix ns. It gives None if the
            frame does not say, or may carry an old time on a healthy stream.
    """

    addresses: Mapping[str, str] = attrs.field(hash=False)
    decode: Callable[[bytes], Iterable[AccountMessage]]
    listen_key: ListenKey | None = None
    login: Callable[[Signer], str] | None = None
    renew: Callable[[Signer, str], str] | None = None
    subscribe: tuple[str, ...] = ()
    acknowledgements: int = 0
    heartbeat: Heartbeat = Heartbeat(only_when_idle=True)
    lifetime_s: float | None = None
    decode_time: Callable[[bytes], int | None] | None = None


@attrs.frozen(kw_only=True)
class AccountSegment:
    """A part of an account that has its own stream and its own ledger.

    Attributes:
        name: None where an account has only one.
        markets: The market segments that it trades on. It uses the first one's REST address,
            rate limits and `diagnose`.
        kinds: The kinds of market that it reports. With "spot", its balances are spot holdings.
        omits: What it cannot see, in words for the user.
        clock: An unsigned request for the venue's time, which `decode_clock` reads as Unix ns.
        sign: Gives what to send for a request. It is called just before sending.
        deny: Sees the status and body of each signed reply, before the segment's `diagnose`.
        rule: How to tell whether a position report already includes a fill.
        orders: Queries that together list every open order. `positions` and `balances` do the
            same for theirs, and anything that they omit counts as zero.
        fills: Returns queries that together list every fill in a period.
        find_order: Asks for one order, open or not, by its client order id.
        identify: Given a segment and a symbol that the venue's usual lists lack, returns the
            instrument, or the name under which to look it up.
        rate: One account's request limit. The limit for the whole IP address applies too.
        poll_s: The least time from the start of one REST snapshot to the next.
        lag_s: How far a REST reply can be behind the matching engine.
        decode_reply_time: Reads from the body of a signed reply when the venue made it, as Unix
            ns, or gives None if the reply does not say.
        may_be_receipt: Whether a balance's code could stand for a deposit in another product, and
            not for a coin. Such a balance is a position only if a listed market has that code.
        identified: Those of `markets` whose symbols `identify` defines. The account does not wait
            for their lists.
    """

    name: str | None = None
    markets: tuple[str | None, ...] = (None,)
    kinds: tuple[Kind, ...]
    omits: tuple[str, ...] = ()
    clock: Request
    decode_clock: Callable[[bytes], int]
    sign: Callable[[Signer, Request], Signed]
    deny: Callable[[int, bytes], Denial | None]
    stream: AccountStream
    rule: FillRule
    orders: Sequence[Query] = attrs.field(hash=False)
    positions: Sequence[Query] = attrs.field(hash=False)
    balances: Sequence[Query] = attrs.field(hash=False)
    fills: Callable[[History], Iterable[Query]]
    find_order: Callable[[Instrument, str], Query] | None = None
    identify: Callable[[str | None, str], Instrument | MarketName | None] | None = None
    rate: Rate = Rate(10, 1)
    poll_s: float = 2
    lag_s: float = 1
    decode_reply_time: Callable[[bytes], int | None] | None = None
    may_be_receipt: Callable[[str], bool] | None = None
    identified: tuple[str, ...] = ()


@attrs.frozen(kw_only=True)
class Accounts:
    """How a venue's accounts are read. With `passphrase`, its keys have one.

    `private_keys` are the types of PEM key that the venue takes in place of a secret. If it is
    None, a secret reaches the adapter as it was given, whatever it looks like.
    """

    segments: tuple[AccountSegment, ...]
    passphrase: bool = False
    private_keys: tuple[Literal["ed25519", "rsa"], ...] | None = None

    def __attrs_post_init__(self) -> None:
        markets = [market for segment in self.segments for market in segment.markets]
        names = {segment.name for segment in self.segments}
        if not markets or len(set(markets)) < len(markets) or len(names) < len(self.segments):
            raise AdapterError("Accounts needs segments, each with its own name and markets.")
