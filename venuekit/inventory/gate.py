"""The check of an order, before it is sent, against the sums in `limits.py`. No I/O.

An order passes if the position, every open order and reservation on its side, and the order
itself stay within every limit on that side. The reduce-only orders of a market count only as far
as they have something to close. If anything that a limit counts is uncertain, it is refused.
"""

from collections.abc import Callable
from decimal import Decimal

from venuekit.feed.options import choose
from venuekit.inventory.estimate import ZERO
from venuekit.inventory.events import Halt, OrderRefused
from venuekit.inventory.exposures import Exposures, tidy
from venuekit.inventory.limits import SIDES, UNLIMITED, LimitBucket, MarketExposure, add, subtract
from venuekit.inventory.reservations import ReservationBook, ReservedOrder
from venuekit.model.errors import UsageError, excerpt
from venuekit.model.fault import Fault
from venuekit.model.numbers import EXPONENT_MAX, plain

RESERVATIONS_MAX = 100_000
ID_LENGTH_MAX = 128
_SIZE_MIN, _SIZE_MAX = Decimal(f"1e-{EXPONENT_MAX}"), Decimal(f"1e{EXPONENT_MAX}")


class Reservation:
    """One order's share of the limits. It is freed once the order has ended and its fills count."""

    __slots__ = ("_order", "_reservations")

    def __init__(self, reservations: ReservationBook, order: ReservedOrder) -> None:
        self._reservations = reservations
        self._order = order

    @property
    def account(self) -> str:
        return self._order.account

    @property
    def client_order_id(self) -> str:
        return self._order.client_order_id

    def release(self) -> None:
        """Free the reservation of an order that was never sent, or was rejected.

        This does nothing a second time, nor once the venue has reported the order.
        """
        self._reservations.release(self._order)

    def __repr__(self) -> str:
        order = self._order
        return (
            f"<Reservation {order.client_order_id!r} of {plain(order.remaining)} on {order.market}>"
        )


class Gate:
    """An inventory's pre-trade risk check. Every method is synchronous and safe from any thread."""

    def __init__(
        self, exposures: Exposures, reservations: ReservationBook, emit: Callable[[Halt], None]
    ) -> None:
        self._exposures = exposures
        self._lock = exposures.lock
        self._reservations = reservations
        self._emit = emit
        self._halted_by_hand = False

    @property
    def halted(self) -> str | None:
        """Why new risk is halted, or None."""
        return self._exposures.halt_reason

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
        """Reserve an order of `size`, in the venue's unit, or raise OrderRefused.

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
        exposures, reservations, exposure = self._exposures, self._reservations, None
        with self._lock:
            try:
                index, (name, exposure) = SIDES[side], reservations.markets[account, market]
            except (KeyError, TypeError):
                index, (name, exposure) = _read_side(side), reservations.locate(account, market)
            key, now_s = (account, client_order_id), exposures.clock()
            if key in reservations.by_id:
                raise _invalid("client_order_id must not be that of a live order", client_order_id)
            if len(reservations.unseen) >= RESERVATIONS_MAX:
                raise _too_many_reservations()
            # A quick test that nothing is uncertain. If it fails, `_admit` looks for the cause.
            can_judge = bool(
                exposure is not None
                and exposure.scale
                and exposure.has_limit
                and not (exposures.uncertain_segments or exposure.checked[0].faults)
                and exposures.is_current(now_s)
            )
            if (
                exposure is None
                or not can_judge
                or reduce_only
                or exposures.halt_reason
                or not exposure.add_order_quickly(index, size)
            ):
                self._admit(account, name, exposure, index, size, reduce_only, can_judge)
            order = ReservedOrder(
                account, client_order_id, name, exposure, index, size, size, reduce_only
            )
            reservations.by_id[key], reservations.unseen[order] = order, now_s
            return Reservation(reservations, order)

    def headroom(self, account: str, market: str, side: str) -> Decimal:
        """The largest size, in the venue's unit, that `reserve` would approve now.

        It is for an order that is not reduce-only, and is not rounded to the lot. It is 0 if a
        limit or a halt leaves no room, and infinite if nothing bounds it. Where the gate cannot
        judge, or an argument is wrong, this raises the OrderRefused that `reserve` would.
        """
        with self._lock:
            index, (name, exposure) = _read_side(side), self._reservations.locate(account, market)
            if len(self._reservations.unseen) >= RESERVATIONS_MAX:
                raise _too_many_reservations()
            if refusal := self._why_cannot_judge(account, name, exposure):
                raise refusal
            assert exposure is not None
            size = exposure.size_allowed(index)
            if self._exposures.halt_reason:
                size = min(size, self._largest_exit(exposure, index))
        if size < _SIZE_MIN:
            return ZERO
        return tidy(min(size, _SIZE_MAX)) if size.is_finite() else size

    def halt(self, reason: str = "halted by hand") -> None:
        """Refuse all but exits until `resume`."""
        with self._lock:
            self._exposures.halt_reason = excerpt(reason) or "halted by hand"
            self._halted_by_hand = True
            self._emit(Halt(self.halted))

    def resume(self) -> None:
        """End a halt, whether it came from `halt` or from a breach. The limits still hold."""
        with self._lock:
            if self.halted is not None:
                self._exposures.halt_reason, self._halted_by_hand = None, False
                self._emit(Halt(None))

    # The caller of each method below holds the lock.

    def _admit(
        self,
        account: str,
        market: str,
        exposure: MarketExposure | None,
        side: int,
        size: Decimal,
        reduce_only: bool,
        can_judge: bool,
    ) -> None:
        """Count the order in its exposure, or raise OrderRefused and change nothing."""
        if reduce_only and (exposure.instrument is None if exposure else market.count("-") == 1):
            raise OrderRefused("invalid", f"No venue enforces reduce_only on spot {market}.")
        refusal = None if can_judge else self._why_cannot_judge(account, market, exposure)
        if refusal and not reduce_only:
            raise refusal
        if exposure is not None:
            added = exposure.measure(side, size, reduce_only)
            if not refusal:
                self._check_limits(exposure, side, size, added, reduce_only)
            exposure.add_order(side, size, reduce_only, added)

    def _why_cannot_judge(
        self, account: str, market: str, exposure: MarketExposure | None
    ) -> OrderRefused | None:
        if exposure is None:
            fault = self._exposures.fault(None, account) or Fault(
                "starting", f"no list that has come so far has a market with the full name {market}"
            )
            return OrderRefused("uncertain", f"{fault.detail} ({fault.reason})")
        asset, first = exposure.asset, exposure.checked[0]
        if not exposure.has_limit:
            table = f'.markets."{first.scope.market}"' if first.scope.market else ""
            return OrderRefused(
                "no_limit",
                f"No limit covers {market}. Set max_net under [limits.{asset}{table}]; "
                "it may be inf.",
            )
        # Other accounts matter only if a limit counts them too.
        shared = any(x.has_limit and x.scope.account is None for x in exposure.checked)
        found = self._exposures.fault(asset, None if shared else account) or exposure.position.fault
        if shared and found is None:  # The faults of an option are in no asset's bucket.
            found = next(iter(first.faults.values()), None)
        if (found := found or exposure.price_fault) is None:
            return None
        return OrderRefused(
            "no_price" if found.reason == "no_price" else "uncertain",
            f"{asset} is uncertain ({found.reason}): {found.detail}",
        )

    def _check_limits(
        self,
        exposure: MarketExposure,
        side: int,
        size: Decimal,
        added: tuple[Decimal, Decimal],
        reduce_only: bool,
    ) -> None:
        quantity, gross = added
        for bucket in exposure.checked:
            if (worst := add(bucket.worst_net[side], quantity)) > bucket.allowed_net:
                raise _over_net(bucket, side, quantity, worst)
        if reduce_only:
            return
        for bucket in exposure.checked if gross > 0 else ():
            if (worst := add(bucket.worst_gross, gross)) > bucket.allowed_gross:
                raise _over_gross(bucket, gross, worst)
        if self._exposures.halt_reason and size > self._largest_exit(exposure, side):
            raise OrderRefused(
                "halted", f"Only exits pass until gate.resume() is called: {self.halted}"
            )

    def _largest_exit(self, exposure: MarketExposure, side: int) -> Decimal:
        """The largest order that a halt lets pass: one that takes a position no further than 0."""
        # An order against a breached net may cross zero. The limit on its own side still bounds it.
        if not self._halted_by_hand and any(
            (bucket, "max_net") in self._exposures.breached and (bucket.net > 0) == bool(side)
            for bucket in exposure.checked
        ):
            return UNLIMITED
        in_market = exposure.worst_size(side).copy_negate() if exposure.position.one_way else ZERO
        in_asset = exposure.size_within(exposure.checked[0].worst_net[side].copy_negate())
        return max(in_market, in_asset)


def _invalid(rule: str, value: object) -> OrderRefused:
    return OrderRefused("invalid", f"{rule}, not {excerpt(repr(value), 60)}.")


def _too_many_reservations() -> OrderRefused:
    return OrderRefused(
        "invalid", f"{RESERVATIONS_MAX:,} reservations have met no order. Release unsent ones."
    )


def _read_size(size: object) -> Decimal:
    if isinstance(size, int | Decimal) and not isinstance(size, bool):
        number = Decimal(size)
        if number.is_finite() and _SIZE_MIN <= number <= _SIZE_MAX:
            return number
        size = number  # A huge int has no repr.
    raise _invalid("size must be a Decimal or an int above 0", size)


def _read_side(side: object) -> int:
    try:
        return SIDES[choose("side", side, SIDES)]
    except UsageError as error:
        raise OrderRefused("invalid", str(error)) from None


def _over_net(bucket: LimitBucket, side: int, quantity: Decimal, worst: Decimal) -> OrderRefused:
    net = bucket.net.copy_negate() if side else bucket.net
    waiting, worst = subtract(bucket.worst_net[side], net), worst.copy_negate() if side else worst
    return OrderRefused(
        "max_net",
        f"The net of {bucket.scope} could reach {plain(worst)}: the position is "
        f"{plain(bucket.net)}, {plain(waiting)} more may yet be {'sold' if side else 'bought'}, "
        f"and this order is {plain(quantity)}. {_allowance(bucket, bucket.allowed_net)}",
        tidy(worst),
        tidy(bucket.allowed_net),
    )


def _over_gross(bucket: LimitBucket, quantity: Decimal, worst: Decimal) -> OrderRefused:
    return OrderRefused(
        "max_gross",
        f"The gross of {bucket.scope} could reach {plain(worst)}, of which this order is "
        f"{plain(quantity)}. {_allowance(bucket, bucket.allowed_gross)}",
        tidy(worst),
        tidy(bucket.allowed_gross),
    )


def _allowance(bucket: LimitBucket, allowed: Decimal) -> str:
    return f"The limit is {plain(allowed)}{' after its buffer' if bucket.limit.buffer else ''}."
