"""The ladder in use: compiled, unless it was not built or VENUEKIT_PURE_PYTHON is set."""

import os

__all__ = [
    "IMPLEMENTATION",
    "BookHead",
    "FastPath",
    "FastPathTarget",
    "Ladder",
    "count_levels",
    "merge",
]

try:
    if os.environ.get("VENUEKIT_PURE_PYTHON", "") not in ("", "0"):
        raise ImportError
    from venuekit.book._ladder import (
        BookHead,
        FastPath,
        FastPathTarget,
        Ladder,
        count_levels,
        merge,
    )

    IMPLEMENTATION = "compiled"
except ImportError:
    from venuekit.book.ladder_py import (
        BookHead,
        FastPath,
        FastPathTarget,
        Ladder,
        count_levels,
        merge,
    )

    IMPLEMENTATION = "python"
