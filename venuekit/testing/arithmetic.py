"""A simulated venue computes under a decimal context of its own, whatever its caller's is.

Every way into the simulator sets it, so a venue's simulator may use Decimal's operators freely.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from decimal import Context, localcontext
from functools import wraps
from typing import Any, TypeVar

from venuekit.model.numbers import QUOTIENT

_Class = TypeVar("_Class", bound=type)


def venue_arithmetic() -> AbstractContextManager[Context]:
    """Tasks that are started inside the block keep the context."""
    return localcontext(QUOTIENT)


def with_venue_arithmetic(cls: _Class) -> _Class:
    """Run each public method of a class under `venue_arithmetic`."""
    for name, method in [*vars(cls).items()]:
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, _wrap(method))
    return cls


def _wrap(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with venue_arithmetic():
            return method(*arguments, **options)

    return wrapped
