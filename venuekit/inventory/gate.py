"""The check that an order router calls before it sends an order. No I/O, and any thread.

An order passes if the position, every open order and reservation on its side, and the order
itself stay within every limit on that side. The reduce-only orders of a market count only as far
as they have something to close. Whatever is not known refuses.
"""

from collections.abc import Callable, Mapping
from decimal import Decimal
from itertools import takewhile

from venuekit.feed.options import choose
from venuekit.inventory.events import Breach, Halt, OrderRefused
from venuekit.inventory.exposures import Exposures, tidy
from venuekit.inventory.limits import Pool, Scope, Slot, add, multiply, subtract
from venuekit.inventory.orders import Tracked
from venuekit.inventory.tally import ZERO
from venuekit.model.errors import UsageError, excerpt, suggest
from venuekit.model.instruments import Instrument
from venuekit.model.numbers import EXPONENT_MAX, plain

RESERVATIONS_MAX = 100_000
ID_LENGTH_MAX = 128
_SPELLINGS_MAX = 100_000
_SIDES = {"buy": 0, "sell": 1}
_SIZE_MIN, _SIZE_MAX = Decimal(f"1e-{EXPONENT_MAX}"), Decimal(f"1e{EXPONENT_MAX}")

# Gives an account's instrument and its canonical name, or the name alone while the venue's lists
# are not in. Raises OrderRefused.
Resolve = Callable[[str], tuple[str, Instrument | None]]


class Reservation:
    """Room for one order, which is freed once it has ended and its fills are in the ledger."""

    __slots__ = (
        *("_gate", "_market", "_order", "_reduce_only", "_room", "_side", "_size", "_slot"),
        *("account", "client_order_id"),
    )

    def __init__(
        self,
        gate: "Gate",
        account: str,
        client_order_id: str,
        market: str,
        slot: Slot | None,
        side: int,
        size: Decimal,
        reduce_only: bool,
    ) -> None:
        self.account = account
        self.client_order_id = client_order_id
        self._gate = gate
        self._market = market
        self._slot = slot
        self._side = side
        self._size = self._room = size
        self._reduce_only = reduce_only
        self._order: Tracked | None = None

    def release(self) -> None:
        """Free the room of an order that was never sent, or was rejected.

        This does nothing a second time, nor once the venue has shown the order.
        """
        with self._gate._lock:
            if self._order is None:
                self._gate._free(self)

    def __repr__(self) -> str:
        return f"<Reservation {self.client_order_id!r} of {plain(self._room)} on {self._market}>"


class Gate:
    """Made by `open_inventory`. Every method is synchronous, and safe from any thread."""

    def __init__(
        self, exposures: Exposures, accounts: Mapping[str, Resolve], tell: Callable[[Halt], None]
    ) -> None:
        self._exposures = exposures
        self._lock = exposures.lock
        self._accounts = accounts
        self._tell = tell
        self._halted: str | None = None
        self._by_hand = False
        self._places: dict[tuple[str, str], tuple[str, Slot]] = {}
        self._by_id: dict[tuple[str, str], Reservation] = {}
        self._by_order: dict[Tracked, Reservation] = {}
        # Those that the venue has not shown, with the time at which each was made.
        self._unseen: dict[Reservation, float] = {}

    @property
    def halted(self) -> str | None:
        """Why new risk is halted, or None."""
        return self._halted

    def reserve(
        self,
        *,
        account: str,
        market: str,
        side: str,
        size: Decimal,
        client_order_id: str,
        reduce_only: bool = False,
    ) -> Reservation:
        """Reserve room for an order of `size`, in the venue's unit, or raise OrderRefused.

        The order must be sent with this `client_order_id`, and as reduce-only if it is so marked.
        """
        if type(size) is not Decimal or not (size.is_finite() and _SIZE_MIN <= size <= _SIZE_MAX):
            size = _read_size(size)
        if type(client_order_id) is not str or not 0 < len(client_order_id) <= ID_LENGTH_MAX:
            raise _invalid(
                f"client_order_id must be 1 to {ID_LENGTH_MAX} characters", client_order_id
            )
        if type(reduce_only) is not bool:
            raise _invalid("reduce_only must be True or False", reduce_only)
        exposures, slot = self._exposures, None
        with self._lock:
            try:
                turn, (name, slot) = _SIDES[side], self._places[account, market]
            except (KeyError, TypeError):
                turn, (name, slot) = _read_side(side), self._place(account, market)
            key, now_s = (account, client_order_id), exposures.clock()
            if key in self._by_id:
                raise _invalid("client_order_id must not be that of a live order", client_order_id)
            if len(self._unseen) >= RESERVATIONS_MAX:
                raise OrderRefused(
                    "invalid",
                    f"{RESERVATIONS_MAX:,} reservations have met no order. Release unsent ones.",
                )
            if reduce_only and (slot.instrument is None if slot else name.count("-") == 1):
                raise OrderRefused("invalid", f"No venue enforces reduce_only on spot {name}.")
            if (
                slot is not None
                and slot.scale
                and slot.limited
                and not (exposures.blind or slot.guards[0].doubts)
                and exposures.is_current(now_s)
            ) or self._can_judge(account, name, slot, reduce_only):
                assert slot is not None
                self._admit(slot, turn, size, reduce_only)
            elif slot is not None:
                self._order(slot, turn, size, reduce_only)
            room = Reservation(self, account, client_order_id, name, slot, turn, size, reduce_only)
            self._by_id[key], self._unseen[room] = room, now_s
            return room

    def halt(self, reason: str = "halted by hand") -> None:
        """Refuse all but exits until `resume`."""
        with self._lock:
            self._halted, self._by_hand = excerpt(reason) or "halted by hand", True
            self._tell(Halt(self._halted))

    def resume(self) -> None:
        """End a halt, whether it came from `halt` or from a breach. The limits still hold."""
        with self._lock:
            if self._halted is not None:
                self._halted, self._by_hand = None, False
                self._tell(Halt(None))

    # The check. From here on, the caller holds the lock.

    def _place(self, account: str, market: str) -> tuple[str, Slot | None]:
        if not isinstance(account, str) or account not in self._accounts:
            hint = suggest(excerpt(account, 60), self._accounts)
            raise OrderRefused("invalid", f"There is no account {excerpt(account, 60)!r}. {hint}")
        if isinstance(market, str) and (account, market) in self._places:
            return self._places[account, market]
        name, instrument = self._accounts[account](market)
        if instrument is None:
            return name, None
        if len(self._places) >= _SPELLINGS_MAX:
            self._places.clear()
        place = self._places[account, market] = name, self._exposures.slot_for(account, instrument)
        return place

    def _can_judge(self, account: str, market: str, slot: Slot | None, reduce_only: bool) -> bool:
        """False for a reduce-only order that must pass unjudged. Raises for any other."""
        if slot is None:
            why = self._exposures.doubt(None, account) or (
                "starting",
                f"no list that has come so far has a market with the full name {market}",
            )
            refusal = OrderRefused("uncertain", "{1} ({0})".format(*why))
        elif not slot.limited:
            scope = slot.pools[0].scope
            table = f'.markets."{scope.market}"' if scope.market else ""
            refusal = OrderRefused(
                "no_limit",
                f"No limit covers {market}. Set max_net under [limits.{slot.asset}{table}]; "
                "it may be inf.",
            )
        else:
            limits = (each for each in slot.guards if each.scope.account is None)
            shared = any((p.limit.max_net, p.limit.max_gross) != (None, None) for p in limits)
            doubt = self._exposures.doubt(slot.asset, None if shared else account) or slot.doubt
            if shared and doubt is None:  # An option's doubts are in no asset's pool.
                doubt = next(iter(slot.guards[0].doubts.values()), None)
            if (doubt := doubt or (None if slot.scale else slot.lack_of_price())) is None:
                return True
            refusal = OrderRefused(
                "no_price" if doubt[0] == "no_price" else "uncertain",
                f"{slot.asset} is uncertain ({doubt[0]}): {doubt[1]}",
            )
        if reduce_only:
            return False
        raise refusal

    def _admit(self, slot: Slot, side: int, size: Decimal, reduce_only: bool) -> None:
        """Count the order, or raise and change nothing."""
        further = subtract(slot.reach(side, size), slot.reach(side)) if reduce_only else size
        quantity = multiply(further, slot.scale)
        for pool in slot.guards:
            if (worst := add(pool.reach[side], quantity)) > pool.allowed_net:
                raise _over_net(pool, side, quantity, worst)
        if slot.gross_limited and not reduce_only:
            more = subtract(slot.gross_reach(side, size), slot.gross_reach())
            for pool in slot.guards:
                if more > 0 and (worst := add(pool.gross_reach, more)) > pool.allowed_gross:
                    raise OrderRefused(
                        "max_gross",
                        f"The gross of {pool.scope} could reach {plain(worst)}, of which this "
                        f"order is {plain(more)}. {_allowance(pool, pool.allowed_gross)}",
                        tidy(worst),
                        tidy(pool.allowed_gross),
                    )
        if self._halted and not (reduce_only or self._is_exit(slot, side, size, quantity)):
            raise OrderRefused(
                "halted", f"Only exits pass until gate.resume() is called: {self._halted}"
            )
        if reduce_only or slot.gross_limited or pool is not slot.guards[0]:
            slot.order(side, size, reduce_only)
        else:  # One limit on the net, as is usual: its new sum has just been made.
            pool.reach[side], slot.ordered[side] = worst, add(slot.ordered[side], size)

    def _is_exit(self, slot: Slot, side: int, size: Decimal, quantity: Decimal) -> bool:
        if slot.one_way and add(slot.reach(side), size) <= 0:
            return True
        if add(slot.guards[0].reach[side], quantity) <= 0:
            return True
        # The way out of a breach is bounded by the limit on the other side, as it always is.
        return not self._by_hand and any(
            (pool, "max_net") in self._exposures.breached and (pool.net > 0) == bool(side)
            for pool in slot.guards
        )

    def _order(self, slot: Slot, side: int, size: Decimal, reduce_only: bool) -> None:
        slot.order(side, size, reduce_only)
        if not slot.scale:  # Whether a price is missed depends on whether anything is ordered.
            slot.count(-1)
            slot.count(1)

    def _resize(self, room: Reservation, size: Decimal) -> None:
        if room._slot is not None and size != room._room:
            self._order(room._slot, room._side, subtract(size, room._room), room._reduce_only)
        room._room = size

    def _free(self, room: Reservation) -> None:
        self._resize(room, ZERO)
        self._unseen.pop(room, None)
        if self._by_id.get(key := (room.account, room.client_order_id)) is room:
            del self._by_id[key]

    # What the inventory tells it.

    def _breach(self, breach: Breach) -> Halt | None:
        if self._halted is not None:
            return None
        scope = Scope(breach.asset, breach.account, breach.market)
        past = f"past its {breach.rule} of {plain(breach.limit)}"
        self._halted = f"{scope} reached {plain(breach.value)}, {past}"
        return Halt(self._halted)

    def _place_early(self, account: str) -> None:
        """Count the reduce-only orders that passed before their instruments were known."""
        for room in [each for each in self._unseen if not each._slot and each.account == account]:
            try:
                room._market, room._slot = self._place(account, room._market)
            except OrderRefused:
                self._free(room)  # The venue has no such market, and so no such order.
            if room._slot is not None and room._room:
                self._order(room._slot, room._side, room._room, room._reduce_only)

    def _track(self, account: str, order: Tracked) -> None:
        """Hold an order's room, as one with its reservation if it has one."""
        is_new, order.introduced = not order.introduced, bool(order.client_order_id)
        side, key = _SIDES[order.side], (account, order.client_order_id)
        room, ours = self._by_order.get(order), self._by_id.get(key) if is_new else None
        if (
            ours
            and not ours._order
            and (ours._market, ours._side) == (order.instrument.market, side)
        ):
            if room is not None:
                self._free(room)
            room = ours
            del self._unseen[room]
        if room is None:
            slot = self._exposures.slot_for(account, order.instrument)
            room = Reservation(self, *key, order.instrument.market, slot, side, ZERO, False)
        room._order, self._by_order[order] = order, room
        if order.done:
            self._free(self._by_order.pop(order))
            return
        if order.client_order_id:
            room.client_order_id = order.client_order_id
            self._by_id.setdefault(key, room)
        if order.row is not None and order.row.reduce_only != room._reduce_only:
            self._resize(room, ZERO)
            room._reduce_only = order.row.reduce_only
        most = room._size if order.most is None else order.most
        self._resize(room, max(subtract(most, order.counted), ZERO))

    def _awaited(self, account: str, since_s: float) -> list[tuple[Reservation, str, float]]:
        """An account's reservations that the venue has not shown, with market and time.

        Only those made since `since_s` are visited, so that old ones cost an idle account nothing.
        """
        recent = takewhile(lambda item: item[1] >= since_s, reversed(self._unseen.items()))
        return [(room, room._market, at_s) for room, at_s in recent if room.account == account]


def _invalid(rule: str, value: object) -> OrderRefused:
    return OrderRefused("invalid", f"{rule}, not {excerpt(repr(value), 60)}.")


def _read_size(size: object) -> Decimal:
    if isinstance(size, int | Decimal) and not isinstance(size, bool):
        number = Decimal(size)
        if number.is_finite() and _SIZE_MIN <= number <= _SIZE_MAX:
            return number
        size = number  # A huge int has no repr.
    raise _invalid("size must be a Decimal or an int above 0", size)


def _read_side(side: object) -> int:
    try:
        return _SIDES[choose("side", side, _SIDES)]
    except UsageError as error:
        raise OrderRefused("invalid", str(error)) from None


def _over_net(pool: Pool, side: int, quantity: Decimal, worst: Decimal) -> OrderRefused:
    net = pool.net.copy_negate() if side else pool.net
    waiting, worst = subtract(pool.reach[side], net), worst.copy_negate() if side else worst
    return OrderRefused(
        "max_net",
        f"The net of {pool.scope} could reach {plain(worst)}: the position is {plain(pool.net)}, "
        f"{plain(waiting)} more may yet be {'sold' if side else 'bought'}, and this order is "
        f"{plain(quantity)}. {_allowance(pool, pool.allowed_net)}",
        tidy(worst),
        tidy(pool.allowed_net),
    )


def _allowance(pool: Pool, allowed: Decimal) -> str:
    return f"The limit is {plain(allowed)}{' after its buffer' if pool.limit.buffer else ''}."
