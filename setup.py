from pathlib import Path

from setuptools import Extension, setup

setup(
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
    ]
)
