"""`venuekit.aio` and `venuekit.blocking` offer all that the Trio API does, with its arguments."""

import inspect

import pytest

import venuekit
from venuekit import aio, blocking

CLASSES = ["Feed", "LiveFeed", "Replay", "RedisFeed", "Stream", "Inventory", "InventoryStream"]
every_module = pytest.mark.parametrize("module", [aio, blocking], ids=["aio", "blocking"])


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [(each.name, each.kind, each.default) for each in found]


@every_module
@pytest.mark.parametrize("name", ["open_feed", "open_replay", "open_redis_feed", "open_inventory"])
def test_each_opener_takes_the_same_arguments(module, name):
    assert parameters(getattr(module, name)) == parameters(getattr(venuekit, name))


@every_module
@pytest.mark.parametrize("name", CLASSES)
def test_each_class_has_every_member_with_the_same_arguments(module, name):
    original, face = getattr(venuekit, name), getattr(module, name)
    members = {each for each in dir(original) if not each.startswith("_")} - {"aclose"}
    assert members - set(dir(face)) == set(), "Add them as venuekit/bridge/faces.py says."
    for member in members:
        theirs, ours = getattr(original, member), getattr(face, member)
        if isinstance(theirs, property):
            assert isinstance(ours, property), member
            continue
        expected, waits = parameters(theirs), inspect.iscoroutinefunction(theirs)
        if module is blocking and (waits or member == "batches"):
            expected.append(("timeout_s", inspect.Parameter.KEYWORD_ONLY, None))
        assert parameters(ours) == expected, member
        assert inspect.iscoroutinefunction(ours) == (waits and module is aio), member
