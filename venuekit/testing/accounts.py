"""A simulated account: its true state, its faults, and the messages that its venue sends."""

import base64
import hmac
import itertools
from collections import deque
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import attrs
import trio

from venuekit.adapter.account_data import DenialCause
from venuekit.feed.options import choose, read_amount
from venuekit.model.errors import UsageError
from venuekit.model.events import Side
from venuekit.model.instruments import Instrument
from venuekit.model.names import parse_name
from venuekit.testing.account_values import (
    Change,
    FillKind,
    TrueBalance,
    TrueFill,
    TrueOrder,
    TruePosition,
)
from venuekit.testing.arithmetic import with_venue_arithmetic
from venuekit.testing.callers import Call, Client
from venuekit.testing.exchange import Exchange
from venuekit.testing.messages import Frame

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

__all__ = [
    "Change",
    "FillKind",
    "SimulatedAccount",
    "TrueBalance",
    "TrueFill",
    "TrueOrder",
    "TruePosition",
    "find_account",
]

ChangeFault: TypeAlias = Literal[
    "lost", "fill_lost", "repeated", "reversed", "delayed", "overtaken"
]
Amount: TypeAlias = Decimal | int | str
Positions: TypeAlias = dict[tuple[str, str], TruePosition]
_State: TypeAlias = tuple[Positions, dict[str, TrueBalance]]

_HISTORY_MAX = 10_000
_STATES_MAX = 200


@attrs.define(eq=False)
class _PrivateStream:
    """One client's subscription to an account, with the frames that are being delayed."""

    client: Client
    encode: Callable[[Change], Iterable[Frame]]
    expire: Callable[[], None] | None
    waiting: deque[tuple[float, Frame]] = attrs.field(factory=deque)

    def send(self, frames: Iterable[Frame], delay_s: float) -> None:
        """Send frames after a delay, but never ahead of earlier frames."""
        self.waiting += ((trio.current_time() + delay_s, frame) for frame in frames)
        self.flush()

    def flush(self) -> None:
        while self.waiting and self.waiting[0][0] <= trio.current_time() + 1e-6:
            self.client.send(self.waiting.popleft()[1])
        if self.waiting:
            delay_s = self.waiting[0][0] - trio.current_time()
            self.client.set_timer(f"account {id(self)}", delay_s, self.flush)


@with_venue_arithmetic
class SimulatedAccount:
    """An account made by `Simulator.add_account`. `latency_s` delays all that its stream sends."""

    def __init__(self, exchange: Exchange, name: str, *, hedged: bool) -> None:
        self.name = name
        self.venue = exchange.name
        self.hedged = hedged
        self.key, self.secret, self.passphrase = (
            f"{part}-of-{name}-{exchange.rng(name + part).getrandbits(64):x}"
            for part in ("key", "secret", "passphrase")
        )
        self.latency_s = 0.0
        self.denial: DenialCause | None = None
        self.orders: dict[int, TrueOrder] = {}
        self.fills: deque[TrueFill] = deque(maxlen=_HISTORY_MAX)
        self.balances: dict[str, TrueBalance] = {}
        self._exchange = exchange
        self._public_key: Ed25519PublicKey | RSAPublicKey | None = None
        self._numbers = exchange.state.setdefault("account numbers", itertools.count(95))
        self._positions: Positions = {}
        self._earlier: deque[tuple[int, _State]] = deque(maxlen=_STATES_MAX)
        self._streams: list[_PrivateStream] = []
        self._change_faults: deque[tuple[ChangeFault, float]] = deque()
        self._read_fault: tuple[str, float] | None = None
        self._faulty_until_s: dict[str, float] = {}
        exchange.state.setdefault("accounts", {})[self.key] = self

    @property
    def settings(self) -> dict[str, str]:
        """The account's table for `open_inventory(accounts=...)`."""
        credentials = {"key": self.key, "secret": self.secret, "passphrase": self.passphrase}
        return {"venue": self.venue, **credentials}

    @property
    def positions(self) -> list[TruePosition]:
        """The legs that are open."""
        return [each for each in self._positions.values() if each.size]

    def size(self, market: str) -> Decimal:
        """The true net position in a market, in the venue's unit."""
        name = self._instrument(market).market
        return sum((x.size for x in self.positions if x.instrument.market == name), Decimal(0))

    def mark_price(self, instrument: Instrument) -> Decimal:
        market = self._exchange.market(instrument.market)
        return (market.book(None, 1).bids or [market.summary().bid])[0].price

    def use_private_key(self, kind: Literal["ed25519", "rsa"]) -> None:
        """Make `secret` a new private key in PEM form. This needs the `keys` extra."""
        try:
            from cryptography.hazmat.primitives import serialization as formats
            from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
        except ImportError:
            raise UsageError(
                "A private key needs the `keys` extra. Install it: pip install 'venuekit[keys]'"
            ) from None
        is_rsa = choose("kind", kind, ("ed25519", "rsa")) == "rsa"
        key = (
            rsa.generate_private_key(65537, 2048)
            if is_rsa
            else ed25519.Ed25519PrivateKey.generate()
        )
        self._public_key = key.public_key()
        self.secret = key.private_bytes(
            formats.Encoding.PEM, formats.PrivateFormat.PKCS8, formats.NoEncryption()
        ).decode()

    # Trading.

    def place(
        self,
        market: str,
        side: Side,
        size: Amount,
        price: Amount | None = None,
        *,
        client_order_id: str = "",
        reduce_only: bool = False,
    ) -> int:
        """Place an order and return its id. In hedge mode it opens a leg, unless `reduce_only`.

        It fills only when `fill` is called, and by default at its `price`.
        """
        instrument, side = self._instrument(market), choose("side", side, get_args(Side))
        is_long = (side == "buy") != reduce_only
        hedged = self.hedged and instrument.kind in ("perpetual", "future")
        order = TrueOrder(
            instrument=instrument,
            id=next(self._numbers),
            client_order_id=client_order_id,
            side=side,
            leg=("long" if is_long else "short") if hedged else "net",
            size=Decimal(size),
            price=self.mark_price(instrument) if price is None else read_amount("price", price),
            is_priced=price is not None,
            reduce_only=reduce_only,
            time_ms=self._exchange.time_ms(),
        )
        self._commit(Change(time_ms=order.time_ms, order=order))
        return order.id

    def fill(self, order_id: int, size: Amount | None = None, price: Amount | None = None) -> None:
        """Fill some or all of what is left. A reduce-only order ends once its leg is closed."""
        order = self._open(order_id)
        left = order.size - order.filled
        if order.reduce_only:
            held = self._leg(order.instrument, order.leg).size
            left = min(left, -held if order.side == "buy" else held)
        if (amount := left if size is None else min(left, Decimal(size))) <= 0:
            return self.cancel(order_id)
        filled, time_ms = order.filled + amount, self._exchange.time_ms()
        state: Literal["open", "filled"] = "filled" if filled == order.size else "open"
        order = attrs.evolve(order, filled=filled, state=state, time_ms=time_ms)
        price = order.price if price is None and order.is_priced else price
        return self._execute(order.instrument, order.leg, order.side, amount, "trade", order, price)

    def cancel(self, order_id: int) -> None:
        time_ms = self._exchange.time_ms()
        order = attrs.evolve(self._open(order_id), state="cancelled", time_ms=time_ms)
        self._commit(Change(time_ms=time_ms, order=order))

    def trade(self, market: str, side: Side, size: Amount, price: Amount | None = None) -> None:
        """Place an order and fill it at once."""
        self.fill(self.place(market, side, size, price or None), price=price)

    def force(self, market: str, kind: FillKind, size: Amount | None = None) -> None:
        """Close some or all of each leg, by "liquidation", "adl", "delivery" or an "unknown" kind.

        With "funding", a record that looks like such a fill is sent, and nothing is closed.
        """
        instrument, kind = self._instrument(market), choose("kind", kind, get_args(FillKind))
        for leg in [each for each in self.positions if each.instrument.market == instrument.market]:
            amount = abs(leg.size) if size is None else min(abs(leg.size), Decimal(size))
            self._execute(instrument, leg.leg, "sell" if leg.size > 0 else "buy", amount, kind)

    def vanish(self, market: str) -> None:
        """Close a position with no record and no message, as an option's expiry may."""
        name, time_ms = self._instrument(market).market, self._exchange.time_ms()
        self._remember(time_ms)
        for key, leg in self._positions.items():
            if leg.instrument.market == name:
                self._positions[key] = attrs.evolve(leg, size=Decimal(0), time_ms=time_ms)

    def deposit(self, asset: str, amount: Amount) -> None:
        balance = self._credit(asset, Decimal(amount))
        self._commit(Change(time_ms=balance.time_ms, balances=(balance,)))

    # Faults.

    def spoil_change(self, how: ChangeFault, delay_s: float = 0.5) -> None:
        """Tamper with the messages of the next change that has a fill.

        "lost", "repeated", "reversed" and "delayed" apply to all of its messages. "fill_lost" drops
        only the fill message, and "overtaken" sends it `delay_s` later than the rest.
        """
        self._change_faults.append((choose("harm", how, get_args(ChangeFault)), delay_s))

    def spoil_read(self, how: Literal["slow", "stale", "partial"], by_s: float = 0.5) -> None:
        """Tamper with the next REST snapshot of positions and the next of balances.

        A "slow" one arrives `by_s` late, a "stale" one is `by_s` old, and a "partial" one is empty.
        """
        self._read_fault = choose("harm", how, ("slow", "stale", "partial")), by_s
        self._faulty_until_s = {}

    def expire_stream(self) -> None:
        """Stop its streams as an expired key does: with any notice, but without a close."""
        streams, self._streams = self._streams, []
        for stream in streams:
            if stream.expire is not None:
                stream.expire()

    def disconnect(self) -> None:
        """Close its streams, and no other connection."""
        streams, self._streams = self._streams, []
        for stream in streams:
            stream.client.close(1001)

    def deny(self, cause: DenialCause | None) -> None:
        """Refuse its requests because of the "key", a "permission" or the "clock", until None."""
        self.denial = cause and choose("cause", cause, get_args(DenialCause))

    # For the code of a simulated venue.

    def has_signed(self, text: str, signature: object) -> bool:
        """Check a signature of `text`: HMAC-SHA256 in hex, or a private key's in base64."""
        if self._public_key is None:
            return signature == hmac.digest(self.secret.encode(), text.encode(), "sha256").hex()
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives import hashes
        from cryptography.hazmat.primitives.asymmetric import padding, rsa

        try:
            raw = base64.b64decode(str(signature), validate=True)
            if isinstance(self._public_key, rsa.RSAPublicKey):
                self._public_key.verify(raw, text.encode(), padding.PKCS1v15(), hashes.SHA256())
            else:
                self._public_key.verify(raw, text.encode())
        except (ValueError, InvalidSignature):
            return False
        return True

    def listen(
        self,
        client: Client,
        encode: Callable[[Change], Iterable[Frame]],
        expire: Callable[[], None] | None = None,
    ) -> None:
        """Send a client the frames that `encode` makes of each change, the fill's frame first."""
        self._streams.append(_PrivateStream(client, encode, expire))

    def read_positions(self, call: Call) -> list[TruePosition]:
        """Return the open legs for a REST reply. `spoil_read` affects the result."""
        return [each for each in self._read(call, "positions")[0].values() if each.size]

    def read_balances(self, call: Call) -> list[TrueBalance]:
        """Return the balances for a REST reply. `spoil_read` affects the result."""
        return list(self._read(call, "balances")[1].values())

    def _read(self, call: Call, listing: str) -> _State:
        now_s, state = trio.current_time(), (self._positions, self.balances)
        if not self._read_fault or now_s > self._faulty_until_s.setdefault(listing, now_s + 0.1):
            return state
        how, by_s = self._read_fault
        if how == "stale":
            since_ms = self._exchange.time_ms() - by_s * 1000
            return next((old for at_ms, old in self._earlier if at_ms > since_ms), state)
        if how == "slow":
            self._exchange.reply_delays_s[call] = by_s
        return state if how == "slow" else ({}, {})

    def _remember(self, time_ms: int) -> None:
        self._earlier.append((time_ms, (dict(self._positions), dict(self.balances))))

    def _instrument(self, market: str) -> Instrument:
        listings = self._exchange.listings
        if (listing := listings.get(market) or listings.get(str(parse_name(market)))) is None:
            raise UsageError(f"The simulated {self.venue} has no {market!r}. See `markets`.")
        return listing.instrument

    def _open(self, order_id: int) -> TrueOrder:
        if (order := self.orders.get(order_id)) is None or order.state != "open":
            raise UsageError(f"Order {order_id!r} of {self.name} is not open.")
        return order

    def _leg(self, instrument: Instrument, leg: str) -> TruePosition:
        flat = TruePosition(instrument=instrument, leg=leg)
        return self._positions.get((instrument.market, leg), flat)

    def _credit(self, asset: str, amount: Decimal) -> TrueBalance:
        total = amount + (self.balances[asset].total if asset in self.balances else 0)
        return TrueBalance(asset=asset, total=total, time_ms=self._exchange.time_ms())

    def _execute(
        self,
        instrument: Instrument,
        leg: str,
        side: Side,
        size: Decimal,
        kind: FillKind,
        order: TrueOrder | None = None,
        price: Amount | None = None,
    ) -> None:
        held, sign = self._leg(instrument, leg), 1 if side == "buy" else -1
        fill = TrueFill(
            instrument=instrument,
            sequence=next(self._numbers),
            kind=kind,
            order=order,
            side=side,
            leg=leg,
            size=size,
            price=self.mark_price(instrument) if price is None else Decimal(price),
            closed=max(Decimal(0), min(size, -sign * held.size)),
            time_ms=self._exchange.time_ms(),
        )
        change = Change(time_ms=fill.time_ms, order=order, fill=fill)
        if instrument.kind == "spot":
            base = self._credit(instrument.base, sign * size)
            quote = self._credit(instrument.quote, -sign * size * fill.price)
            change = attrs.evolve(change, balances=(base, quote))
        elif kind != "funding":
            change = attrs.evolve(change, position=held.after(fill))
        self._commit(change)

    def _commit(self, change: Change) -> None:
        if (order := change.order) is not None:
            self.orders[order.id] = order
            if len(self.orders) > _HISTORY_MAX:
                oldest_ended = next((x.id for x in self.orders.values() if x.state != "open"), 0)
                self.orders.pop(oldest_ended, None)
        if change.position or change.balances:
            self._remember(change.time_ms)
        if (position := change.position) is not None:
            self._positions[position.instrument.market, position.leg] = position
        self.balances |= {each.asset: each for each in change.balances}
        self.fills += [change.fill] if change.fill else []
        harm, delay_s = (
            self._change_faults.popleft() if change.fill and self._change_faults else (None, 0)
        )
        reachable = self._exchange.reachable
        self._streams = [each for each in self._streams if each.client.number in reachable]
        for stream in self._streams:
            frames = list(stream.encode(change))
            if harm == "overtaken":
                late = partial(stream.send, frames[:1], 0)
                stream.client.set_timer(f"late {next(self._numbers)}", delay_s, late)
            spoiled = {"lost": [], "repeated": frames * 2, "reversed": frames[::-1]}
            spoiled |= {"fill_lost": frames[1:], "overtaken": frames[1:]}
            extra_s = delay_s if harm == "delayed" else 0
            stream.send(spoiled.get(harm or "", frames), self.latency_s + extra_s)


def find_account(caller: Call | Client, key: object) -> SimulatedAccount | None:
    """The account that has this API key."""
    accounts: dict[str, SimulatedAccount] = caller.venue_state.get("accounts", {})
    return accounts.get(key) if isinstance(key, str) else None
