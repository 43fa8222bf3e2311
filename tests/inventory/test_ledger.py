"""The ledger alone, under each rule, against a venue whose messages come in any order."""

from decimal import Decimal

import attrs
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.inventory.support import instrument
from venuekit import Fill
from venuekit.adapter.accounts import (
    BySequence,
    ByTime,
    FillData,
    OrderData,
    PositionData,
    RowsOnly,
)
from venuekit.inventory.estimate import Lot, SnapshotWindow, trade
from venuekit.inventory.ledger import AccountSnapshot, Ledger

MARKET = instrument("bybit")
MS = 10**6
LAG_NS = 1000 * MS
RULES = [BySequence(), BySequence(time_first=True), ByTime(), RowsOnly()]


class Account(RuleBasedStateMachine):
    """Each fill has an order of its own, which the ledger knew of beforehand, as the gate would."""

    def __init__(self, fill_rule):
        super().__init__()
        self.rule = fill_rule
        self.now_ns, self.fills, self.flying, self.reads = 10**15, [], [], []
        self.ledger = Ledger("a", "bybit", None, fill_rule, lambda *name: MARKET, lambda _: False)
        self.events = []
        self.ask(0)
        self.answer()
        self.now_ns += MS

    def receive(self, messages, now_ns):
        self.events += self.ledger.receive(messages, now_ns).events

    def row(self, fills, *, pushed):
        size = sum(fill.size if fill.side == "buy" else -fill.size for fill in fills)
        marked = pushed or not isinstance(self.rule, RowsOnly)
        marks = {"sequence": fills[-1].sequence, "venue_ns": fills[-1].venue_ns} if marked else {}
        return PositionData(symbol="X", size=size, **marks)

    @property
    def truth(self):
        return self.row(self.fills, pushed=True).size if self.fills else 0

    @rule(
        side=st.sampled_from(["buy", "sell"]),
        size=st.integers(1, 3),
        ms=st.sampled_from([0, 1, 700]),
    )
    def trade(self, side, size, ms):
        self.now_ns += ms * MS
        number = len(self.fills) + 1
        shared = {
            "symbol": "X",
            "id": str(number),
            "side": side,
            "size": Decimal(size),
            "venue_ns": self.now_ns,
        }
        order = OrderData(state="open", filled=Decimal(0), **shared)
        self.receive([order], self.now_ns)
        self.fills.append(FillData(order_id=order.id, price=Decimal(9), sequence=number, **shared))
        done = attrs.evolve(order, state="filled", filled=order.size)
        self.flying += [self.fills[-1], self.row(self.fills, pushed=True), done]

    @precondition(lambda self: self.flying)
    @rule(at=st.integers(0, 8), fate=st.sampled_from(["once", "once", "again", "lost"]))
    def deliver(self, at, fate):
        at %= len(self.flying)
        message = self.flying[at] if fate == "again" else self.flying.pop(at)
        if fate != "lost":
            self.receive([message], self.now_ns)

    @rule(ms=st.sampled_from([1, 500, 3000]))
    def wait(self, ms):
        self.now_ns += ms * MS

    @precondition(lambda self: not self.reads)
    @rule(behind_ms=st.sampled_from([0, 1, 999]))
    def ask(self, behind_ms):
        self.now_ns += MS
        held = [fill for fill in self.fills if fill.venue_ns < self.now_ns - behind_ms * MS]
        rows = [self.row(held, pushed=False)] if held else []
        window = SnapshotWindow(self.now_ns - LAG_NS, self.now_ns)
        self.reads.append(AccountSnapshot(window, [*(row for row in rows if row.size), *held]))

    @precondition(lambda self: self.reads)
    @rule()
    def answer(self):
        self.events += self.ledger.reconcile(self.reads.pop(), self.now_ns).events

    @invariant()
    def the_gates_bounds_hold_the_truth(self):
        position = self.ledger.positions.get(MARKET.market)
        low, high, _ = position.bounds(pessimistic=False) if position else (0, 0, 0)
        room = {"buy": 0, "sell": 0}
        for order in self.ledger.orders.live.values():
            room[order.side] += order.fillable - order.counted
        assert low - room["sell"] <= self.truth <= high + room["buy"]

    @invariant()
    def no_fill_is_told_twice(self):
        told = [each.id for each in self.events if isinstance(each, Fill)]
        assert len(told) == len(set(told))

    def teardown(self):
        while self.reads:
            self.answer()
        for _ in range(3):
            self.wait(3000)
            self.ask(0)
            self.answer()
        self.receive([x for x in self.flying if isinstance(x, FillData)], self.now_ns)
        if self.fills:
            position = self.ledger.positions[MARKET.market]
            assert position.bounds(pessimistic=True) == (self.truth, self.truth, abs(self.truth))
        assert [*self.ledger.unconfirmed, *self.ledger.disagreeing, *self.ledger.orders.live] == []
        assert sum(isinstance(each, Fill) for each in self.events) == len(self.fills)


@pytest.mark.parametrize("fill_rule", RULES, ids=repr)
def test_any_order_of_arrival(fill_rule):
    chosen = settings(max_examples=120, stateful_step_count=30)
    run_state_machine_as_test(lambda: Account(fill_rule), settings=chosen)


def test_an_inverse_entry_is_the_harmonic_mean():
    lot, _ = trade(Lot(Decimal(100), Decimal(100)), Decimal(300), Decimal(300), inverse=True)
    assert lot == (400, 200)
    assert trade(lot, Decimal(-400), Decimal(400), inverse=True) == (Lot(Decimal(0)), 1)
