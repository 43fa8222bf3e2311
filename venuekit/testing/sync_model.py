"""Delivers a true history to the real BookSync, with faults, and checks each result."""

from collections import deque
from collections.abc import Callable, Sequence
from random import Random
from typing import NoReturn

import attrs
import msgspec

from venuekit.book.chain import Chain, Checks
from venuekit.book.data import BookData
from venuekit.book.rules import SequenceRule, Verdict
from venuekit.book.sync import LOOK_AGAIN, BookSync, Outcome, SavedBook
from venuekit.model.events import Changes, Level
from venuekit.testing.history import BookState, Ids, Sides, TrueVenue, best_first

# The end of each history is reserved for checking recovery.
RECOVERY_UPDATES = 3
_RECOVERY_SNAPSHOTS = 4


class SyncModel:
    """A venue, a wire and a BookSync. Each public method is one thing that can happen to them.

    A failed check raises AssertionError with the history so far. `_clean` is true from a connect
    until the first fault.
    """

    def __init__(self, checks: Checks, history: Sequence[Ids], rng: Random) -> None:
        self._checks = checks
        if checks.rule is not None:
            self._checks = attrs.evolve(checks, rule=_ObservedRule(checks.rule, self._note))
        self._by_rest = bool(checks.snapshot_limit)
        self._story: list[str] = []
        self._verdicts: list[str] = []
        self.wire: deque[BookData] = deque()
        self._venue = TrueVenue(
            history, rng, checks.window, self._checksum if checks.checksum else None
        )
        self.connect()

    def connect(self) -> None:
        self._story.append(f"connect, with the venue at {self._venue.states[-1].sequence}")
        self._sync = BookSync(self._checks)
        self.wire.clear()
        self._clean, self._chained_by_chance, self._ran_low, self._wanted = True, False, False, True
        self._heard = self._asked = self._venue.head
        self._due: int | None = None  # Once the stream is at this position there must be a book.
        self._shown: Chain | None = None
        self._follower: Sides = ({}, {})
        if not self._by_rest:
            self._send_snapshot()

    def move(self, count: int) -> None:
        """Move the market, and put its messages on the wire."""
        for _ in range(count):
            to_come = [ids.sequence for ids in self._venue.future]
            if len(to_come if None in to_come else set(to_come)) > RECOVERY_UPDATES + 1:
                self._publish()

    def deliver(self, count: int) -> None:
        for _ in range(count):
            if not self.wire:
                return
            message = self.wire.popleft()
            assert message.venue_ns is not None
            self._heard = message.venue_ns
            if message.snapshot:
                self._due = self._heard
            self._review(_describe(message), self._sync.receive(message))

    def answer(self, age: int = 0, inside: bool = False) -> None:
        """Give the book a snapshot, if it wants one, taken at some time since it asked."""
        if not self._sync.wants_snapshot:
            return
        if self._by_rest:
            position = max(self._venue.head - age, self._asked)
            if self._due is None:
                self._due = position + 1
            halfway = inside and position > self._asked
            self._offer(self._venue.inside(position) if halfway else self._venue.states[position])
        elif not any(message.snapshot for message in self.wire):
            self._send_snapshot()

    def probe(self) -> None:
        """Confirm a REST snapshot of a market that has stood still since."""
        sync, now = self._sync, self._venue.states[-1]
        waits = sync.candidate is not None and sync.candidate.sequence == now.sequence
        if waits and sync.chain is None and not self.wire:
            sync.confirm()
            self._review("a probe finds that the market has stood still", LOOK_AGAIN)

    def checkpoint(self) -> None:
        saved = msgspec.json.encode(self._sync.save())
        self._sync = BookSync(self._checks)
        self._sync.restore(msgspec.json.decode(saved, type=SavedBook))
        self._review("the book is saved and restored", LOOK_AGAIN)

    def lose(self) -> None:
        if self._next_in_line(1):
            self._fault(f"{_describe(self.wire.popleft())} is lost")

    def repeat(self, later: int) -> None:
        if self._next_in_line(later + 1):
            self._fault(f"{_describe(self.wire[0])} will come twice")
            self.wire.insert(later + 1, self.wire[0])

    def reorder(self, later: int) -> None:
        if self._next_in_line(later + 1):
            self._fault(f"{_describe(self.wire[0])} is overtaken")
            self.wire.insert(later, self.wire.popleft())

    def restart(self, history: Sequence[Ids]) -> None:
        """Begin another history. Only a stream that has snapshots announces this."""
        self._venue.future = deque(history[1:])
        snapshot = self._venue.publish(Ids(history[0].sequence, snapshot=True))
        self._story.append(f"the venue restarts at {snapshot.sequence}")
        if self._by_rest:
            self._clean = False
        else:
            self.wire.append(snapshot)

    def misplace_snapshot(self, age: int) -> None:
        """Deliver an unrequested snapshot, ahead of its updates or long after them."""
        state = self._venue.states[max(self._venue.head - age, 0)]
        self._fault("a snapshot comes out of turn")
        if self._by_rest:
            self._offer(state)
        else:
            self.wire.appendleft(self._venue.snapshot(state))
            self.deliver(1)

    def recover(self) -> None:
        """With no more faults, the book must be right and current within a few updates."""
        self._story.append("from here on nothing goes wrong")
        self._catch_up()
        updates = 0
        while self._venue.future and updates < RECOVERY_UPDATES:
            before = self._venue.states[-1].sequence
            self._publish()
            updates += before is None or before != self._venue.states[-1].sequence
            self._catch_up()
        self.probe()
        chain, true_id = self._sync.chain, self._venue.states[-1].sequence
        is_current = self._sync.synchronized and chain is not None and chain.sequence == true_id
        if updates == RECOVERY_UPDATES and not is_current:
            self._fail(f"The book did not recover within {updates} updates of the last fault.")

    def _note(self, method: str, last_id: int, update: BookData, verdict: Verdict) -> Verdict:
        if verdict not in ("apply", "skip", "gap"):
            raise AssertionError(f"{method}() gave {verdict!r}, not 'apply', 'skip' or 'gap'.")
        self._verdicts.append(f"{method}({last_id}, update {update.sequence}) = {verdict}")
        if verdict == "apply" and not (self._clean or self._chained_by_chance):
            self._chained_by_chance = self._venue.chains_by_chance(last_id, update)
        return verdict

    def _checksum(self, bids: Sequence[Level], asks: Sequence[Level]) -> int:
        assert self._checks.checksum is not None
        levels = self._checks.checksum_levels
        return self._checks.checksum(tuple(bids[:levels]), tuple(asks[:levels]))

    def _publish(self) -> None:
        self.wire.append(self._venue.publish(self._venue.future.popleft()))
        # Once ids have gone back, a REST snapshot's id does not say which book it is.
        if self._by_rest and self._venue.states[-1].era != self._venue.states[-2].era:
            self._clean = False

    def _send_snapshot(self) -> None:
        self.wire.append(self._venue.snapshot(self._venue.states[-1]))

    def _next_in_line(self, count: int) -> bool:
        self.move(count - len(self.wire))
        return len(self.wire) >= count

    def _fault(self, what: str) -> None:
        self._clean = False
        self._story.append(f"FAULT: {what}")

    def _catch_up(self) -> None:
        for _ in range(_RECOVERY_SNAPSHOTS):
            self.deliver(len(self.wire))
            candidate, states = self._sync.candidate, self._venue.states
            if candidate and states[candidate.venue_ns or 0].era != states[-1].era:
                # Live, a snapshot that the stream does not reach is replaced after a while.
                self._offer(states[-1])
            self.answer()
        self.deliver(len(self.wire))

    def _offer(self, state: BookState) -> None:
        self._wanted = False
        snapshot = self._venue.snapshot(state, self._checks.snapshot_limit)
        self._sync.offer(snapshot)
        self._review(f"REST {_describe(snapshot)}", LOOK_AGAIN)

    def _review(self, what: str, outcome: Outcome) -> None:
        sync, was_shown = self._sync, self._shown
        state = "synchronized" if sync.synchronized else "not synchronized"
        at = f" at {sync.chain.sequence}" if sync.chain and self._checks.rule else ""
        why = " ({}: {})".format(*sync.fault) if sync.fault else ""
        verdicts = "".join(f"{verdict}, " for verdict in dict.fromkeys(self._verdicts))
        self._story.append(f"{what}: {verdicts}{state}{at}{why}")
        self._verdicts.clear()
        self._follow(outcome)
        if sync.synchronized and (difference := self._difference()):
            if self._chained_by_chance:
                self._story.append("ids that started again chained by chance: no rule can see it")
                self.connect()
                return
            self._fail(f"The book says that it is synchronized, and is wrong: {difference}.")
        held = _sides(sync.chain.ladder.copy()) if sync.chain and sync.synchronized else None
        if held != (self._follower if self._shown else None):
            self._fail("A follower of what was published does not hold the same book.")
        if self._clean:
            self._demand_progress(was_shown)
        if not self._wanted:
            self._asked = self._heard
        self._wanted = sync.wants_snapshot

    def _follow(self, outcome: Outcome) -> None:
        """Keep a book as a consumer does: from changes, and from the whole of each new chain."""
        if outcome is LOOK_AGAIN:
            shown = self._sync.chain if self._sync.synchronized else None
            if shown is not None and shown is not self._shown:
                self._follower = _sides(shown.ladder.copy())
            self._shown = shown
        elif isinstance(outcome, Changes):
            for side, levels in zip(self._follower, (outcome.bids, outcome.asks), strict=True):
                for price, size in levels:
                    side[int(price)] = int(size)
                    if not size:
                        del side[int(price)]

    def _difference(self) -> str | None:
        chain = self._sync.chain
        assert chain is not None
        ours, depth = _sides(chain.ladder.copy()), None
        if self._checks.rule is None:
            states = [self._venue.states[chain.venue_ns or 0]]
            depth = None if self._clean else self._checks.checksum_levels
        elif not (states := self._venue.states_at(chain.sequence)):
            return f"the venue never had a book with the id {chain.sequence}"
        differences = [
            _compare(best_first(ours, depth), best_first(_known(state, chain), depth))
            for state in states
        ]
        if all(differences):
            return differences[-1]
        return "its best price is unknown" if _known_below(ours, chain, 1) else None

    def _demand_progress(self, was_shown: Chain | None) -> None:
        sync, now = self._sync, self._venue.states[self._heard]
        if sync.fault and sync.fault[0] != "out_of_range":
            self._fail("A valid history with no fault made the book ask for another snapshot.")
        if sync.chain is None:
            if self._due is not None and self._heard >= self._due:
                self._fail("A good snapshot never joined the stream.")
            return
        if sync.chain.sequence != now.sequence:
            self._fail(f"A valid update was skipped: the venue is at {now.sequence}.")
        if sync.fault and was_shown and not _known_below(_known(now, was_shown), was_shown, 1):
            self._fail("A refresh interrupted the book.")
        low = _known_below(_known(now, sync.chain), sync.chain, self._checks.low_water)
        if low and sync.is_settled:
            self._fail("The book is near the edge of its snapshot and wants no other.")
        self._ran_low = low or (self._ran_low and not sync.is_settled)
        if not (sync.is_settled or self._ran_low):
            self._fail("A valid history with no fault made the book ask for another snapshot.")

    def _fail(self, what: str) -> NoReturn:
        raise AssertionError("\n  ".join([f"{what}\nWhat happened:", *self._story]))


@attrs.frozen
class _ObservedRule:
    """The rule under test, with each verdict noted."""

    rule: SequenceRule
    note: Callable[[str, int, BookData, Verdict], Verdict]

    def join(self, snapshot_id: int, update: BookData) -> Verdict:
        return self.note("join", snapshot_id, update, self.rule.join(snapshot_id, update))

    def follow(self, last_id: int, update: BookData) -> Verdict:
        return self.note("follow", last_id, update, self.rule.follow(last_id, update))


def _describe(message: BookData) -> str:
    name = f"#{message.venue_ns}" if message.sequence is None else message.sequence
    ids = {"first": message.first, "previous": message.previous}
    more = ", ".join(f"{key}={value}" for key, value in ids.items() if value is not None)
    return f"{'snapshot' if message.snapshot else 'update'} {name}{f' ({more})' if more else ''}"


def _sides(levels: Changes) -> Sides:
    bids, asks = ({int(p): int(size) for p, size in side} for side in (levels.bids, levels.asks))
    return bids, asks


def _known(state: BookState, chain: Chain) -> Sides:
    """Return the part of a true book that lies within the price range of a chain's snapshot."""
    (bids, asks), (lowest, highest) = state.sides, chain.edges
    return (
        {price: size for price, size in bids.items() if lowest is None or price >= lowest},
        {price: size for price, size in asks.items() if highest is None or price <= highest},
    )


def _known_below(sides: Sides, chain: Chain, count: int) -> bool:
    pairs = zip(sides, chain.edges, strict=True)
    return any(edge is not None and len(side) < count for side, edge in pairs)


def _compare(ours: Sides, theirs: Sides) -> str | None:
    for name, held, true in zip(("bid", "ask"), ours, theirs, strict=True):
        if held != true:
            price = next(p for p in true | held if held.get(p) != true.get(p))
            return f"the {name} at {price} has size {held.get(price, 0)}, not {true.get(price, 0)}"
    return None
