"""The built-in venues, under a name that no module of the user's can hide.

Their source is the repository's `venues/` folder, which `setup.py` builds into this package.
venuekit finds them by entry point, as it finds any plugin.
"""

from pathlib import Path

_here = Path(__file__).parent
if not (_here / "_adapters.py").exists():  # A checkout, where nothing has been built.
    __path__.append(str(_here.parents[1] / "venues"))
