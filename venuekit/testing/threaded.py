"""`serve_simulator`: simulated venues on a thread, for programs that do not use Trio."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

from venuekit.model.errors import UsageError
from venuekit.testing.accounts import SimulatedAccount
from venuekit.testing.running import open_simulator
from venuekit.testing.simulator import Simulator
from venuekit.testing.venue import SimulatedVenue

if TYPE_CHECKING:
    from venuekit.bridge.block import Block


def serve_simulator(
    *venues: str | SimulatedVenue, **options: Any
) -> AbstractContextManager[Simulator]:
    """`open_simulator` for a plain `with`, in any program. Its methods work from any thread.

    Give its `endpoints` to the `open_feed` of `venuekit.aio` or `venuekit.blocking`.
    """
    # Imported here, so that a test of a feed alone does not load the inventory and Redis.
    from venuekit.blocking import Opener
    from venuekit.bridge.block import Block

    if options.get("in_memory"):
        raise UsageError("Another thread reaches a simulator only by its ports. Drop `in_memory`.")
    wrap: Callable[[Block[Any], Simulator], Any] = _Proxy
    return Opener(Block(partial(open_simulator, *venues, **options), wrap))


class _Proxy:
    """Stands for a simulator or one of its accounts, and runs each use of it on its own thread."""

    def __init__(self, block: "Block[Any]", target: object) -> None:
        self._block = block
        self._target = target

    def __getattr__(self, name: str) -> Any:
        if name.startswith("open_"):
            raise UsageError(
                f"`{name}` of a simulator is for Trio. Call `{name}(endpoints=simulator.endpoints)`"
                " from `venuekit.aio` or `venuekit.blocking`."
            )
        value = self._call(getattr, self._target, name)
        return partial(self._call, value) if inspect.ismethod(value) else value

    def _call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        value = self._block.call(partial(function, *args, **kwargs))
        return _Proxy(self._block, value) if isinstance(value, SimulatedAccount) else value
