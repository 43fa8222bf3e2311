"""The sync state machine, one situation at a time."""

import json
import zlib
from decimal import Decimal

import msgspec
import pytest

from venuekit import Changes
from venuekit.adapter import BookData, Consecutive, IdRange, NamesPrevious
from venuekit.book import sync as sync_module
from venuekit.book.chain import SKIPS_MAX, Checks
from venuekit.book.sync import LOOK_AGAIN, WAITING_MAX, BookSync, SavedBook

BIDS = [(100, 1), (99, 1), (98, 1)]
ASKS = [(101, 1), (102, 1), (103, 1)]


def update(sequence, bids=(), asks=(), **more):
    return BookData("X", json.dumps(bids).encode(), json.dumps(asks).encode(), sequence, **more)


def snapshot(sequence, bids=BIDS, asks=ASKS, **more):
    return update(sequence, bids, asks, snapshot=True, **more)


def ranged(sequence, bids=(), asks=(), **more):
    """An update of one id, as IdRange and NamesPrevious both take it."""
    return update(sequence, bids, asks, first=sequence, previous=sequence - 1, **more)


def streamed(rule, first=None, **checks):
    sync = BookSync(Checks(rule=rule, **checks))
    assert sync.receive(first or snapshot(100)) is LOOK_AGAIN
    return sync


def by_rest(rule=None, limit=1000, low_water=2):
    return BookSync(Checks(rule=rule or IdRange(), snapshot_limit=limit, low_water=low_water))


def joined(rule=None, limit=1000):
    sync = by_rest(rule, limit)
    sync.receive(ranged(100, venue_ns=100))
    sync.offer(snapshot(100))
    assert sync.synchronized
    return sync


def bids(sync):
    assert sync.synchronized
    return list(sync.chain.ladder.copy().bids)


def assert_lost(sync, reason):
    assert (sync.synchronized, sync.chain, sync.fault[0]) == (False, None, reason)
    assert sync.wants_snapshot


# Gaps


@pytest.mark.parametrize(
    ("rule", "detail"),
    [(NamesPrevious(), "follows 104, not 100"), (Consecutive(), None), (IdRange(), None)],
)
def test_a_gap_discards_the_book_until_a_snapshot_comes(rule, detail):
    sync = streamed(rule)
    assert sync.receive(update(105, first=105, previous=104 if detail else None)) is LOOK_AGAIN
    assert sync.fault == ("gap", detail or "105 came after 100")
    sync.receive(ranged(101))
    assert_lost(sync, "gap")
    sync.receive(snapshot(106))
    assert (bids(sync), sync.fault) == (BIDS, None)


def test_ids_may_jump_stand_still_or_fall_while_they_chain():
    sync = streamed(NamesPrevious())
    for previous, sequence in [(100, 5000), (5000, 5000), (5000, 3), (3, 4)]:
        changes = sync.receive(update(sequence, [(100, sequence)], previous=previous))
        assert changes == Changes(((100, sequence),))
    assert bids(sync)[0] == (100, 4)


def test_a_counter_starts_again_with_a_snapshot():
    sync = streamed(Consecutive())
    sync.receive(snapshot(1, [(90, 1)]))
    sync.receive(update(2, [(91, 1)]))
    assert bids(sync) == [(91, 1), (90, 1)]


@pytest.mark.parametrize("rule", [IdRange(), NamesPrevious(), Consecutive()])
def test_a_repeat_is_skipped(rule):
    sync = streamed(rule)
    sync.receive(ranged(101, venue_ns=1))
    assert sync.receive(ranged(101, [(100, 0)], venue_ns=1)) is None
    assert bids(sync) == BIDS


@pytest.mark.parametrize("refreshed", [False, True])
def test_ids_that_start_again_unannounced_are_a_gap(refreshed):
    sync = joined()
    if refreshed:
        sync.offer(snapshot(100))
    sync.receive(ranged(2, venue_ns=101))
    assert sync.fault == ("gap", "ids went back from 100 to 2")
    sync.offer(snapshot(2))
    assert bids(sync) == BIDS


def test_with_no_times_ids_that_start_again_are_noticed_by_their_number():
    sync = streamed(Consecutive(), snapshot(10**6))
    assert {sync.receive(update(n)) for n in range(SKIPS_MAX)} == {None}
    sync.receive(update(SKIPS_MAX))
    assert_lost(sync, "gap")


@pytest.mark.parametrize("stray", [ranged(5000), update(None)], ids=["old ids", "no id"])
def test_a_stray_update_in_the_buffer_does_not_bar_every_snapshot(stray):
    sync = by_rest()
    sync.receive(stray)
    sync.receive(ranged(2, [(100, 2)]))
    sync.offer(snapshot(1))
    assert bids(sync)[0] == (100, 2)


def test_a_restart_that_happens_to_chain_cannot_be_seen():
    sync = streamed(Consecutive(), snapshot(2))
    # The venue's new snapshot 1 and update 2 were lost.
    assert sync.receive(update(3, [(90, 1)], venue_ns=10**18)) == Changes(((90, 1),))
    assert bids(sync) == [*BIDS, (90, 1)]


@pytest.mark.parametrize(
    "message",
    [update(101, [("NaN", 1)]), update(None), snapshot(None), snapshot(101, None)],
    ids=["level", "update's id", "snapshot's id", "side"],
)
def test_what_cannot_be_read_discards_the_book(message):
    sync = streamed(Consecutive())
    assert sync.receive(message) is LOOK_AGAIN
    assert_lost(sync, "unreadable")


# Joining a REST snapshot


def test_ten_thousand_updates_wait_for_a_slow_snapshot():
    sync = by_rest()
    for sequence in range(91, 10_101):
        sync.receive(ranged(sequence, [(-sequence, 1)]))
    assert not sync.synchronized
    sync.offer(snapshot(100))
    assert bids(sync) == BIDS + [(-sequence, 1) for sequence in range(101, 10_101)]
    assert sync.is_settled


def test_the_buffer_keeps_only_the_newest_updates():
    sync = by_rest()
    for sequence in range(101, 102 + WAITING_MAX):
        sync.receive(ranged(sequence))
    sync.offer(snapshot(100))
    assert_lost(sync, "gap")
    sync.offer(snapshot(101))
    assert (sync.synchronized, sync.chain.sequence) == (True, 101 + WAITING_MAX)


def test_the_buffer_is_bounded_in_bytes_too(monkeypatch):
    monkeypatch.setattr(sync_module, "WAITING_BYTES_MAX", 2500)
    sync = by_rest()
    for sequence in range(101, 110):
        sync.receive(BookData("X", b"[]".ljust(1000), b"[]", sequence, first=sequence))
    assert [waiting.sequence for waiting in sync.save().waiting] == [108, 109]


@pytest.mark.parametrize("rule", [IdRange(), NamesPrevious()])
def test_a_snapshot_that_is_too_old_is_refused_and_the_buffer_kept(rule):
    sync = by_rest(rule)
    sync.receive(ranged(105, [(100, 5)]))
    sync.offer(snapshot(100))
    assert_lost(sync, "gap")
    sync.offer(snapshot(104))
    assert bids(sync)[0] == (100, 5)


@pytest.mark.parametrize("rule", [IdRange(), NamesPrevious()])
@pytest.mark.parametrize("snapshot_id", [100, 101, 103, 105])
def test_a_snapshot_ahead_of_the_stream_is_not_shown_until_they_meet(rule, snapshot_id):
    sync = by_rest(rule)
    sync.offer(snapshot(snapshot_id))
    sync.receive(ranged(99, [(100, 0)]))
    assert (sync.synchronized, sync.wants_snapshot) == (False, False)
    assert sync.receive(update(105, first=101, previous=100)) is LOOK_AGAIN
    assert (bids(sync), sync.chain.sequence) == (BIDS, 105)


def test_a_snapshot_of_a_still_market_is_shown_once_confirmed():
    sync = by_rest()
    sync.offer(snapshot(100))
    assert not sync.synchronized
    sync.confirm()
    assert bids(sync) == BIDS


def test_a_failed_request_is_the_fault_only_of_a_book_that_has_nothing():
    empty, whole = by_rest(), joined()
    for sync in (empty, whole):
        sync.fail_snapshot(("unreachable", "timed out"))
    assert_lost(empty, "unreachable")
    assert (bids(whole), whole.fault) == (BIDS, None)


def test_a_late_answer_to_an_earlier_request_is_dropped():
    sync = joined()
    sync.offer(snapshot(50, [(1, 1)]))
    assert sync.receive(ranged(101)) == Changes()
    assert (bids(sync), sync.candidate) == (BIDS, None)


def test_a_snapshot_replaces_every_level():
    sync = streamed(NamesPrevious())
    old = sync.chain
    assert sync.receive(snapshot(101, [(90, 1)], [(91, 1)])) is LOOK_AGAIN
    assert sync.chain is not old
    assert sync.chain.ladder.copy() == Changes(((90, 1),), ((91, 1),))


# The reach of a snapshot


def test_levels_beyond_a_full_side_are_neither_kept_nor_passed_on():
    sync = joined(limit=3)
    changes = sync.receive(ranged(101, [(95, 1), (98, 2)], [(104, 1)]))
    assert changes == Changes(((98, 2),))
    assert bids(sync) == [(100, 1), (99, 1), (98, 2)]


def test_a_side_shorter_than_the_limit_is_complete():
    sync = joined(limit=4)
    sync.receive(ranged(101, [(100, 0), (99, 0), (98, 0), (95, 1)]))
    assert bids(sync) == [(95, 1)]
    assert sync.is_settled


def test_the_limit_can_be_learnt_late():
    sync = by_rest(limit=1000, low_water=250)
    sync.expect(3)
    sync.receive(ranged(101, [(95, 1)]))
    sync.offer(snapshot(100))
    assert (bids(sync), sync.is_settled) == (BIDS, True)


def test_a_book_out_of_range_goes_on_and_comes_back():
    sync = joined(limit=3)
    assert sync.receive(ranged(101, [(95, 1), (100, 0), (99, 0), (98, 0)])) is LOOK_AGAIN
    assert (sync.synchronized, sync.fault[0], sync.wants_snapshot) == (False, "out_of_range", True)
    sync.receive(ranged(102, asks=[(101, 7)]))
    assert sync.receive(ranged(103, [(99, 4)])) is LOOK_AGAIN
    assert (bids(sync), sync.chain.ladder.ask) == ([(99, 4)], (101, 7))


def near_the_edge():
    sync = joined(limit=3)
    assert not sync.wants_snapshot
    assert sync.receive(ranged(101, [(100, 0), (99, 0)])) == Changes(((100, 0), (99, 0)))
    assert sync.wants_snapshot
    return sync


@pytest.mark.parametrize("offered_before", [102, 103, 104, 105])
def test_a_refresh_joins_without_a_break(offered_before):
    sync = near_the_edge()
    for sequence in range(102, 106):
        if sequence == offered_before:
            sync.offer(snapshot(103, [(98, 103), (97, 1), (96, 1)]))
            assert sync.synchronized
        sync.receive(ranged(sequence, [(98, sequence)]))
        assert bids(sync)[0] == (98, sequence)
    assert bids(sync) == [(98, 105), (97, 1), (96, 1)]
    assert sync.is_settled


def test_a_refresh_that_the_market_has_already_left_is_not_taken():
    sync = near_the_edge()
    dip = [(99, 1), (100, 1), (101, 1)]
    sync.receive(ranged(102, asks=dip))
    sync.receive(ranged(103, asks=[(price, 0) for price, _ in dip]))
    sync.offer(snapshot(102, [(98, 1), (97, 1), (96, 1)], dip))
    assert (bids(sync), sync.chain.ladder.ask) == ([(98, 1)], (102, 1))
    assert sync.wants_snapshot


# Windows and checksums


def crc(bids, asks):
    return zlib.crc32(" ".join(f"{p}:{Decimal(size):.8f}" for p, size in [*bids, *asks]).encode())


def checksummed():
    first = snapshot(None, checksum=crc(BIDS[:2], ASKS[:2]))
    return streamed(None, first, checksum=crc, checksum_levels=2, window=3)


def test_a_level_pushed_out_of_the_window_is_passed_on_as_a_delete():
    sync = streamed(Consecutive(), window=3)
    assert sync.receive(update(101, [("99.5", 1)])) == Changes(((99.5, 1), (98, 0)))
    assert bids(sync) == [(100, 1), (99.5, 1), (99, 1)]


def test_numbers_reach_the_checksum_exactly():
    sync, size = checksummed(), "1234567890.50000001"
    sync.receive(update(None, [(100, size)], checksum=crc([(100, size), (99, 1)], ASKS[:2])))
    assert bids(sync)[0] == (100, Decimal(size))


@pytest.mark.parametrize("make", [update, snapshot])
def test_a_wrong_checksum_discards_the_book(make):
    sync = checksummed()
    assert sync.receive(make(None, checksum=7)) is LOOK_AGAIN
    assert_lost(sync, "checksum")


def test_a_checksum_cannot_see_below_its_levels():
    sync = checksummed()
    sync.receive(update(None, [(98, 555)], checksum=crc(BIDS[:2], ASKS[:2])))
    assert bids(sync)[2] == (98, 555)


def test_a_checksum_that_the_adapter_does_not_declare_is_ignored():
    sync = streamed(Consecutive())
    assert sync.receive(update(101, checksum=0)) == Changes()


# Crossed books


@pytest.mark.parametrize("auctions", [False, True])
@pytest.mark.parametrize("price", [101, 102])
def test_an_update_that_crosses_or_locks_the_book_discards_it(price, auctions):
    sync = streamed(Consecutive(), auctions=auctions)
    assert sync.receive(update(101, [(price, 1)])) is LOOK_AGAIN
    assert_lost(sync, "crossed")
    assert sync.fault[1] == f"bid {price}, ask 101"


def test_crossing_is_judged_after_the_whole_message():
    sync = streamed(Consecutive())
    sync.receive(update(101, [(102, 1)], [(101, 0), (102, 0)]))
    assert bids(sync)[0] == (102, 1)


def test_a_crossed_snapshot_is_refused():
    assert_lost(streamed(Consecutive(), snapshot(100, [(102, 1)])), "crossed")


def test_an_auction_is_waited_out_with_no_new_snapshot():
    sync = streamed(Consecutive(), snapshot(100, [(102, 1)]), auctions=True)
    sync.receive(update(101, [(100, 3)]))
    assert (sync.synchronized, sync.fault[0], sync.wants_snapshot) == (False, "crossed", False)
    assert sync.receive(update(102, [(102, 0)])) is LOOK_AGAIN
    assert bids(sync) == [(100, 3)]
    sync.receive(update(103, [(102, 1)]))
    assert_lost(sync, "crossed")


def test_harmless_oddities_cost_nothing():
    sync = streamed(Consecutive(), snapshot(100, [("98", 1), ("100.00", 1), ("99", 1)], []))
    sync.receive(update(101, [("100.0", "0"), ("42", "0")], [("7", "0")]))
    assert (bids(sync), sync.chain.ladder.ask) == (BIDS[1:], None)
    sync.receive(update(102, [(99, 0), (98, 0)]))
    assert (bids(sync), sync.chain.ladder.bid) == ([], None)


def test_a_probes_snapshot_is_compared_by_value():
    sync = streamed(Consecutive())
    assert not sync.contradicted_by(snapshot(200, [("1e2", "1.0"), *BIDS[1:]]))
    assert sync.contradicted_by(snapshot(100, BIDS[1:]))


# Saving and restoring


def restored(sync, into):
    into.restore(msgspec.json.decode(msgspec.json.encode(sync.save()), type=SavedBook))
    return into


def test_a_restored_book_keeps_its_id_and_its_reach():
    sync = restored(joined(limit=3), by_rest(limit=3))
    assert sync.is_settled
    sync.receive(ranged(101, [(95, 1)]))
    assert bids(sync) == BIDS
    sync.receive(ranged(103))
    assert_lost(sync, "gap")


def test_waiting_updates_and_a_waiting_snapshot_are_restored():
    early, late = by_rest(), by_rest()
    early.offer(snapshot(100))
    late.receive(ranged(101, [(100, 2)]))
    early, late = restored(early, by_rest()), restored(late, by_rest())
    assert (early.synchronized, late.synchronized) == (False, False)
    early.receive(ranged(101, [(100, 2)]))
    late.offer(snapshot(100))
    assert bids(early) == bids(late) == [(100, 2), *BIDS[1:]]


@pytest.mark.parametrize("rule", [IdRange(), NamesPrevious()])
@pytest.mark.parametrize("heard_until", [101, 103, 104])
def test_a_book_is_handed_to_a_connection_that_is_behind_or_ahead(rule, heard_until):
    old, new = joined(rule), by_rest(rule)
    stream = [ranged(n, [(100, n)], venue_ns=n) for n in range(101, 106)]
    for message in stream[:3]:
        old.receive(message)
    for message in stream[: heard_until - 100]:
        new.receive(message)
    restored(old, new)
    for message in stream[heard_until - 100 :]:
        new.receive(message)
    assert bids(new)[0] == (100, 105)
