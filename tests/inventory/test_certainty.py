"""Ways in which a position could be called certain and be wrong, each in a few steps."""

from decimal import Decimal

import pytest
import trio

from tests.inventory.support import every_venue, instrument, open_desk, watched
from venuekit import AccountStatus, Drift, Exposure
from venuekit.adapter.accounts import (
    BalanceData,
    BySequence,
    ByTime,
    FillData,
    PositionData,
    RowsOnly,
)
from venuekit.inventory.estimate import SnapshotWindow
from venuekit.inventory.ledger import AccountSnapshot, Ledger
from venuekit.inventory.reconciler import PositionReconciler
from venuekit.inventory.trust import AccountEvidence, judge_position

S = 10**9
MARKETS = {"X": instrument("bybit"), "PAIR": instrument("bybit", "spot")}


def fill(number, size, at_s, symbol="X", **more):
    return FillData(
        symbol=symbol,
        id=str(number),
        side="buy" if size > 0 else "sell",
        size=Decimal(abs(size)),
        price=Decimal(9),
        venue_ns=at_s * S,
        **more,
    )


def row(size, at_s=0, **more):
    return PositionData(symbol="X", size=Decimal(size), venue_ns=at_s * S or None, **more)


def balance(total):
    return BalanceData(asset="BTC", total=Decimal(total))


class Books:
    """A ledger that was first read at 1,000 s."""

    def __init__(self, rule, *rows):
        self.ledger = Ledger("a", "bybit", None, rule, lambda _, x: MARKETS[x], "BTC".__eq__)
        self.read(1000, *rows)

    def read(self, at_s, *rows):
        self.ledger.reconcile(
            AccountSnapshot(SnapshotWindow((at_s - 1) * S, at_s * S), rows), at_s * S
        )

    def push(self, at_s, *messages):
        self.ledger.receive(messages, at_s * S)

    @property
    def position(self):
        (position,) = self.ledger.positions.values()
        return position

    @property
    def trusted(self):
        """The size, unless another read is called for."""
        return (
            None if self.ledger.unconfirmed or self.ledger.disagreeing else self.position.live.size
        )


@pytest.mark.parametrize("second", [2, -1])
@pytest.mark.parametrize("read_first", [False, True])
def test_a_read_between_two_fills_of_one_millisecond(second, read_first):
    books, one, two = Books(ByTime()), fill(1, 1, 1010), fill(2, second, 1010)
    books.push(1010, one, row(1, 1010), *([] if read_first else [two]))
    books.read(1010, row(1, 1010), one)
    books.push(1010, two)
    low, high, _ = books.position.bounds(pessimistic=False)
    assert (books.trusted, low <= 1 + second <= high) == (None, True)
    for at_s in (1015, 1017):
        books.read(at_s, *([row(1 + second, 1010)] if 1 + second else []), one, two)
    assert books.trusted == 1 + second


def test_a_read_just_after_a_fill_needs_no_other():
    books = Books(ByTime(), row(5, 900))
    books.push(1010, fill(1, 1, 1010), row(6, 1010))
    books.read(1010, row(6, 1010), fill(1, 1, 1010))
    assert (books.trusted, books.position.is_confirmed) == (6, True)


@pytest.mark.parametrize(
    ("rule", "before", "missed"),
    [
        (RowsOnly(), [row(2)], fill(1, 1, 1010)),
        (RowsOnly(), [], fill(1, 3, 1010)),
        (RowsOnly(), [balance(2)], fill(1, 1, 1010, "PAIR")),
    ],
)
def test_a_row_that_missed_a_fill_does_not_bear_out_a_stale_read(rule, before, missed):
    books = Books(rule, *before)
    books.read(1020, *before, missed)
    assert books.trusted is None
    books.read(1022, row(3) if missed.symbol == "X" else balance(3), missed)
    assert books.trusted == 3


def test_nor_does_one_that_cannot_place_a_fill():
    books, forced = Books(BySequence()), fill(1, 3, 1010)
    books.push(1005, row(0, 1005, sequence=7))
    books.push(1010, forced)
    books.read(1020, forced)
    assert books.trusted is None


def test_nor_does_a_fill_whose_leg_was_a_guess():
    books, opening = Books(BySequence()), fill(1, 3, 1010, sequence=7, legs=("net", "long"))
    books.push(1010, opening, row(3, 1010, leg="long", sequence=7))
    books.read(1020, opening)
    assert (books.trusted, books.position.live.size) == (None, 3)
    books.read(1022, opening, row(3, 1010, leg="long", sequence=7))
    assert books.trusted == 3


def test_a_lost_fill_widens_the_bounds_and_ends_trust_until_a_snapshot():
    """The worked example of the manual."""
    books = Books(BySequence(), row(5, 900, sequence=10))
    ledger, position = books.ledger, books.position
    evidence = AccountEvidence(polled_s=5, confirmed_s=660, latency_s_max=5)
    delta = ledger.receive([fill(11, 2, 1010, sequence=11)], 1010 * S)
    assert (delta.positions, [each.id for each in delta.events]) == ((position,), ["11"])
    assert ledger.receive([row(7, 1010, sequence=11)], 1010 * S).events == ()
    assert judge_position(evidence, ledger, position, 10, 1010 * S) is None
    books.push(1020, row(4, 1020, sequence=12))
    assert position.bounds(pessimistic=False)[:2] == (4, 7)
    lapse = judge_position(evidence, ledger, position, 21, 1021 * S)
    assert (lapse.at_s, lapse.fault.reason) == (25, "mismatch")
    books.read(1030, row(4, 1020, sequence=12), fill(12, -3, 1020, sequence=12))
    assert position.bounds(pessimistic=False)[:2] == (4, 4)
    assert judge_position(evidence, ledger, position, 30, 1030 * S) is None


def test_only_a_later_change_restarts_the_time_of_a_mismatch(monkeypatch):
    books = Books(BySequence(), row(1, 900, sequence=1))
    books.push(1010, row(2, 1010, sequence=2))
    # The last defence, against a read that is taken and yet leaves the two counts apart.
    monkeypatch.setattr(PositionReconciler, "take_snapshot", lambda *arguments, **options: True)
    books.read(1020)
    assert books.ledger.disagreeing == {books.position: 1010 * S}
    books.push(1030, row(3, 1030, sequence=3))
    books.read(1031)
    assert books.ledger.disagreeing == {books.position: 1031 * S}


def test_a_balance_that_only_rest_shows_to_be_new_is_taken_at_once():
    books = Books(RowsOnly(), balance(2))
    books.read(1020, balance("1.99"))
    assert books.trusted == Decimal("1.99")


def test_a_holding_that_has_truly_gone_is_believed_the_second_time():
    books = Books(RowsOnly(), balance(2))
    books.read(1020)
    assert (books.trusted, books.ledger.balances["BTC"].total) == (None, 2)
    books.read(1022)
    assert (books.trusted, books.ledger.balances["BTC"].total) == (0, 0)


@every_venue
@pytest.mark.parametrize("harm", ["partial", "stale"])
async def test_a_bad_list_of_balances_undoes_nothing(venue, harm, autojump_clock):
    async with open_desk(venue) as desk:
        desk.account.deposit("BTC", 2)
        async with desk.watching(spot=True, reconcile_s=20) as inventory:
            desk.account.deposit("BTC", 1)
            desk.account.spoil_read(harm, 60)
            await trio.sleep(1)
            desk.events()
            await trio.sleep(35)
            assert {each.net for each in desk.events(Exposure)} <= {3}
            assert (inventory.net("BTC"), desk.events(Drift)) == (3, [])


def reads(desk, venue):
    return sum("position" in each.text for each in desk.sim.requests(venue))


@pytest.mark.parametrize("venue", ["bybit", "deribit", "okx"])
async def test_what_a_dead_stream_misses_as_it_is_replaced_is_read(venue, autojump_clock):
    async with watched(venue, reconcile_s=30) as desk:
        desk.account.expire_stream()
        desk.trade(1)
        await trio.sleep(10)
        asked = reads(desk, venue)
        while reads(desk, venue) == asked:
            await trio.sleep(0.1)
        await trio.sleep(0.5)
        desk.events()
        desk.trade(2)
        await trio.sleep(5)
        assert desk.inventory.net("BTC") == 3
        await trio.sleep(15)
        assert all(each.certain for each in desk.events(AccountStatus))
        desk.trade(1)
        await trio.sleep(10)
        assert all(each.confirmed_age_s > 5 for each in desk.inventory.accounts())
