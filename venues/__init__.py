"""`venues`, a second name for `venuekit.venues` that gives way to the user's own `venues`.

The files of this folder always load as `venuekit.venues.*`, which is why they import each other
by relative imports. `import venues.okx.market` gives that same module, never a second copy.

This file alone is installed as `venues.py`, so it overwrites no file of a package named `venues`.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

_FILE = Path(__file__).resolve()


class _AliasImporter:
    """Answers an import of `venues.NAME` with the module `venuekit.venues.NAME`."""

    def __init__(self, users_folders: list[str]) -> None:
        self._users_folders = users_folders
        self._package = sys.modules[__name__]

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, *inner = name.split(".")
        if package != __name__ or not inner or sys.modules.get(package) is not self._package:
            return None
        for folder in self._users_folders:
            if _holds_code(Path(folder, inner[0])) or Path(folder, f"{inner[0]}.py").exists():
                return None
        if find_spec(f"venuekit.{name}") is None:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        # Done this early so that no other thread is handed the empty stand-in meanwhile.
        import_module(f"venuekit.{spec.name}")

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = sys.modules[f"venuekit.{module.__name__}"]


def _holds_code(folder: Path) -> bool:
    return folder.is_dir() and any(folder.rglob("*.py"))


def _hidden_module() -> ModuleSpec | None:
    """A `venues` that Python would have found after this one, as an editable install is."""
    home = _FILE.parents[1] if _FILE.stem == "__init__" else _FILE.parent
    entries = [Path(entry).resolve() for entry in sys.path]
    later = sys.path[entries.index(home) + 1 :] if home in entries else []
    specs = [PathFinder.find_spec(__name__, later)]
    later_finders = sys.meta_path[sys.meta_path.index(PathFinder) + 1 :]
    specs += [finder.find_spec(__name__, None) for finder in later_finders]
    return next((s for s in specs if s and s.origin and Path(s.origin).resolve() != _FILE), None)


def _hidden_folders() -> list[str]:
    """The `venues` folders with no `__init__.py`, to which Python prefers any module."""
    folders = dict.fromkeys(Path(entry, __name__).resolve() for entry in sys.path)
    return [str(f) for f in folders if not (f / "__init__.py").exists() and _holds_code(f)]


if (_spec := _hidden_module()) and _spec.loader:
    sys.modules[__name__] = module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
else:
    _folders = _hidden_folders()
    __path__ = _folders or list(import_module("venuekit.venues").__path__)
    sys.meta_path.insert(0, _AliasImporter(_folders))
