"""The ladder in use: compiled, unless it was not built or VENUEKIT_PURE_PYTHON is set."""

import os

__all__ = ["IMPLEMENTATION", "Express", "Head", "Ladder", "Rider", "count_levels", "merge"]

try:
    if os.environ.get("VENUEKIT_PURE_PYTHON", "") not in ("", "0"):
        raise ImportError
    from venuekit.book._ladder import Express, Head, Ladder, Rider, count_levels, merge

    IMPLEMENTATION = "compiled"
except ImportError:
    from venuekit.book.twin import Express, Head, Ladder, Rider, count_levels, merge

    IMPLEMENTATION = "python"
