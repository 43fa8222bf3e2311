"""The compiled lane does what its Python version does."""

import importlib.util

from hypothesis import given
from hypothesis import strategies as st

from tests.support import require
from venuekit.feed.queue_core import PlainQueueCore

STEPS = st.lists(
    st.sampled_from(["push", "push", "pop", "pop", "await", "hold", "spare"]), max_size=40
)


def story(base, crowded_from, steps):
    told = []

    class Watched(base):
        def _after_push(self, event):
            told.append(("after", event, len(self._queue)))
            self.awaited = False

        def _before_pop(self):
            told.append("before")
            self._holding = 0
            return self._spared.popitem()[1] if self._spared else None

    lane = Watched(5, crowded_from)
    for number, step in enumerate(steps):
        match step:
            case "push":
                lane.push(number)
            case "pop":
                told.append(lane.pop())
            case "await":
                lane.awaited = True
            case "hold":
                lane._holding += 1
            case "spare":
                lane._spared[number] = number
    return told, list(lane._queue), lane.depth, lane.awaited


@given(st.integers(1, 4) | st.just(2**53), STEPS)
def test_the_compiled_lane_equals_its_python_version(crowded_from, steps):
    require(importlib.util.find_spec("venuekit.feed._queue_core"), "the compiled lane is not built")
    from venuekit.feed._queue_core import QueueCore

    assert story(QueueCore, crowded_from, steps) == story(PlainQueueCore, crowded_from, steps)
