from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildVenuesInside(build_py):
    """Builds `venues/` as `venuekit.venues`, and its `__init__.py` as the alias `venues.py`."""

    def get_module_outfile(self, build_dir, package, module):
        if [*package, module] == ["venues", "__init__"]:
            package, module = [], "venues"
        elif package and package[0] == "venues":
            package = ["venuekit", *package]
        return super().get_module_outfile(build_dir, package, module)


setup(
    cmdclass={"build_py": BuildVenuesInside},
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            depends=[f.as_posix() for f in source.parent.iterdir() if f.suffix in (".pxi", ".h")],
            include_dirs=[source.parent.as_posix()],
            # A machine with no C compiler installs all the same, and runs on the Python version.
            optional=True,
        )
        for source in sorted(Path("venuekit").glob("*/*.pyx"))
    ],
)
