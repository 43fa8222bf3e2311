"""Work on threads that never waits for the host's.

Trio's default limiter, which its name lookups share, is full while the user has 40 threads busy.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeVar

import trio

T = TypeVar("T")
Purpose = Literal["lookup", "import", "render"]

# For each purpose, so that a crowd of metrics requests cannot hold up a reconnect.
THREADS_MAX = 40

_limiters = trio.lowlevel.RunVar[dict[Purpose, trio.CapacityLimiter]]("venuekit's limiters")


async def run_in_thread(
    purpose: Purpose, work: Callable[[], T], *, abandon_on_cancel: bool = False
) -> T:
    """As `trio.to_thread.run_sync`, behind a limiter of our own."""
    try:
        limiters = _limiters.get()
    except LookupError:
        limiters = defaultdict(partial(trio.CapacityLimiter, THREADS_MAX))
        _limiters.set(limiters)
    return await trio.to_thread.run_sync(
        work, limiter=limiters[purpose], abandon_on_cancel=abandon_on_cancel
    )
