import pytest
import trio
import trio.testing

from venuekit.wire.tasks import Signal, open_boundary_nursery


async def fail(error):
    raise error


async def idle_in_a_nursery():
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.sleep_forever)
        await trio.sleep_forever()


async def outcome(body, *tasks):
    try:
        async with open_boundary_nursery() as nursery:
            for task in tasks:
                nursery.start_soon(task)
            await body()
    except BaseException as error:
        return error
    return None


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("where", ["body", "task", "nested task"])
async def test_a_lone_error_comes_out_as_itself_with_its_cause(kind, where):
    error, cause = kind(), OSError()

    async def culprit():
        try:
            raise cause
        except OSError:
            raise error from cause

    async def nested():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(culprit)

    body, task = {
        "body": (culprit, idle_in_a_nursery),
        "task": (idle_in_a_nursery, culprit),
        "nested task": (idle_in_a_nursery, nested),
    }[where]
    assert await outcome(body, task) is error
    assert (error.__cause__, error.__context__) == (cause, cause)


@pytest.mark.parametrize("first", [KeyError(), KeyboardInterrupt()], ids=repr)
async def test_two_real_errors_stay_a_group(first):
    second = OSError()
    group = await outcome(lambda: fail(first), lambda: fail(second), trio.sleep_forever)
    assert set(group.exceptions) == {first, second}


@pytest.mark.parametrize("size", [1, 2])
async def test_a_group_raised_by_the_body_is_untouched(size):
    group = ExceptionGroup("the user's", [KeyError() for _ in range(size)])
    assert await outcome(lambda: fail(group), trio.sleep_forever) is group


async def test_a_group_raised_by_the_body_hides_no_error_of_a_task():
    own, other = ExceptionGroup("the user's", [KeyError()]), OSError()
    group = await outcome(lambda: fail(own), lambda: fail(other))
    assert pytest.RaisesGroup(pytest.RaisesGroup(KeyError), OSError).matches(group)


@pytest.mark.parametrize("body", [trio.sleep_forever, idle_in_a_nursery])
async def test_cancellation_from_outside_reaches_its_scope(body, autojump_clock):
    with trio.move_on_after(1) as scope:
        error = await outcome(body, idle_in_a_nursery)
        assert isinstance(error, trio.Cancelled)
        raise error
    assert scope.cancelled_caught


async def test_an_error_during_cancellation_is_neither_lost_nor_wrapped(autojump_clock):
    error = KeyError()

    async def bad_cleanup():
        try:
            await trio.sleep_forever()
        finally:
            raise error

    with trio.move_on_after(1):
        found = await outcome(idle_in_a_nursery, bad_cleanup)
    assert found is error


async def test_cancelling_the_nursery_itself_is_quiet():
    async with open_boundary_nursery() as nursery:
        nursery.start_soon(idle_in_a_nursery)
        nursery.cancel_scope.cancel()
        await idle_in_a_nursery()
    assert nursery.cancel_scope.cancelled_caught


async def test_a_signal_wakes_a_waiter_only_once_its_condition_holds():
    signal, woken = Signal(), []

    async def wait():
        await signal.wait_for(lambda: signal.count >= 2)
        woken.append(signal.count)

    async with open_boundary_nursery() as nursery:
        nursery.start_soon(wait)
        for _ in range(3):
            await trio.testing.wait_all_tasks_blocked()
            signal.notify()
    assert woken == [2]
    with trio.testing.assert_checkpoints():
        await signal.wait_for(lambda: True)
