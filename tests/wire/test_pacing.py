from random import Random

import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from venuekit.adapter.limits import Rate
from venuekit.wire.pacing import Backoff, RateBudget


@given(st.lists(st.tuples(st.floats(0, 30), st.integers(1, 10), st.sampled_from([0.5, 1]))))
def test_no_window_ever_holds_more_than_the_rate(requests):
    spent = []

    async def ask(budget, at_s, weight, share):
        await trio.sleep(at_s)
        await budget.spend(weight, share)
        spent.append((trio.current_time(), weight))

    async def main():
        budget = RateBudget(Rate(10, 5))
        async with trio.open_nursery() as nursery:
            for request in requests:
                nursery.start_soon(ask, budget, *request)

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    assert len(spent) == len(requests)
    for start_s, _ in spent:
        assert sum(weight for at_s, weight in spent if start_s <= at_s <= start_s + 5) <= 10


async def test_weight_comes_back_as_the_window_slides(autojump_clock):
    budget = RateBudget(Rate(10, 60))
    await budget.spend(6)
    await trio.sleep(20)
    await budget.spend(4)
    assert trio.current_time() == 20
    assert budget.delay_s(6) == pytest.approx(40, abs=0.5)
    assert budget.delay_s(7) == pytest.approx(60, abs=0.5)


async def test_a_request_heavier_than_the_rate_goes_alone(autojump_clock):
    budget = RateBudget(Rate(10, 60))
    await budget.spend(1)
    await budget.spend(50)
    assert trio.current_time() == pytest.approx(60, abs=0.5)


async def test_a_cancelled_wait_spends_nothing(autojump_clock):
    budget = RateBudget(Rate(1, 60))
    await budget.spend()
    with trio.move_on_after(30):
        await budget.spend()
    await budget.spend()
    assert trio.current_time() == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_backoff_doubles_up_to_its_cap_until_it_is_reset(seed):
    backoff = Backoff(Random(seed), first_s=1)
    for _ in range(2):
        for floor_s in (1, 2, 4, 8, *[15] * 2000):
            assert floor_s <= backoff.next_s() <= 2 * floor_s
        backoff.reset()


def test_backoff_never_starts_above_its_cap():
    assert Backoff(Random(0), first_s=100).next_s() <= Backoff.DELAY_S_MAX


def test_backoff_spreads_out_those_who_failed_together():
    dice = Random(0)
    delays_s = [Backoff(dice, first_s=1).next_s() for _ in range(200)]
    assert {int(delay_s * 10) for delay_s in delays_s} == set(range(10, 20))
