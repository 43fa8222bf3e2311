"""The one switch between the compiled modules and their Python versions.

Compiled code is used unless the ladder was not built, or VENUEKIT_PURE_PYTHON is set.
"""

import logging
import os
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TypeVar

from venuekit.model.log import log

_T = TypeVar("_T")


def _load(module: str) -> ModuleType | None:
    try:
        return import_module(module)
    except ImportError:
        return None


_is_wanted = os.environ.get("VENUEKIT_PURE_PYTHON", "") in ("", "0")
IMPLEMENTATION = "compiled" if _is_wanted and _load("venuekit.book._ladder") else "python"


def prefer_compiled(module: str, name: str, python_version: _T) -> _T:
    """Return `name` from a compiled module, or its Python version if that module is not in use."""
    compiled = _load(module) if IMPLEMENTATION == "compiled" else None
    return python_version if compiled is None else getattr(compiled, name)


@cache
def warn_once_if_not_compiled() -> None:
    """Log why a live feed is slow, since pip says nothing when it cannot compile."""
    if IMPLEMENTATION == "compiled":
        return
    remedy = (
        "Install a C compiler and Python's headers, and then install venuekit again with "
        "pip's --force-reinstall and --no-cache-dir."
        if _is_wanted
        else "Unset VENUEKIT_PURE_PYTHON to use the compiled one."
    )
    log(
        logging.WARNING,
        "The Python ladder is in use, which takes many times the CPU of the compiled ladder. %s",
        remedy,
    )
